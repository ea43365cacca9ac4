"""The command that writes what an instrument must show."""

import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

import numpy as np
from typer import Option

from unsketch.cli import options, sensing
from unsketch.cli.operator_flags import OperatorFlags, with_flags
from unsketch.cli.shell import show
from unsketch.compute.arrays import Array
from unsketch.display.progress import counting
from unsketch.errors import InvalidInputError
from unsketch.files.formats import WRITERS
from unsketch.files.output import Output
from unsketch.sensing.display_order import Showing
from unsketch.sensing.operator import Operator
from unsketch.spec import Origin


@with_flags
def patterns(
    shape: Annotated[str, Option(help="The tensor's, as in 64,64 or 64,64,200.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A new folder for 1-bit PNGs, or a tensor's file.")
    ],
    operator_flags: OperatorFlags,
    count: sensing.Count = None,
    as_json: options.AsJson = False,
) -> None:
    """Write the patterns that the hardware must show, in the order of the readings."""
    if operator_flags.calibration:
        options.protect_input(operator_flags.calibration, output)
    operator = Operator(
        tuple(options.numbers(shape, "--shape", "64,64")), **operator_flags.fields()
    )
    showing = Showing(operator, sensing.parse_count(count, operator))
    is_file = output.name.lower().endswith((".npy", *WRITERS)) and not output.is_dir()
    with counting("patterns") as advance:

        def batches() -> Iterator[Array]:
            for done, batch in showing:
                advance(done, showing.shape[0])
                yield batch

        (_write_tensor if is_file else _write_pictures)(output, showing, batches())
    lines = {
        "Patterns": f"{showing.shape[0]} of {' x '.join(map(str, showing.shape[1:]))}",
        "Order": showing.order,
        "Wrote": output,
    }
    document = {"operator": operator.to_dict(), "patterns": showing.shape[0], "output": str(output)}
    show(document, lines, as_json=as_json)


def _write_tensor(path: Path, showing: Showing, batches: Iterator[Array]) -> None:
    def send_npy(file: BinaryIO) -> None:
        header = {"descr": showing.dtype.str, "fortran_order": False, "shape": showing.shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(batch.tobytes() for batch in batches)

    axes = ("time", "y", "x") if len(showing.shape) == 3 else None
    output = Output(path, showing.shape, Origin(axes=axes, dtype=showing.dtype.name))
    output.check_path()
    output.write(send_npy)


def _write_pictures(folder: Path, showing: Showing, batches: Iterator[Array]) -> None:
    """White is a mirror that is on. The folder appears whole or not at all."""
    from PIL import Image

    if len(showing.shape) > 3 or not showing.is_binary:
        cause = "are not black and white" if len(showing.shape) <= 3 else "span more than two modes"
        raise InvalidInputError(
            f"These patterns {cause}, so they are no 1-bit pictures. Write a file such as "
            "patterns.npy, or choose patterns of ±1 over two --modes."
        )
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InvalidInputError(f"{folder} is there already. Name a new folder, or empty it.")
    target, digits = folder.resolve(), len(str(showing.shape[0] - 1))
    draft = target.with_name(f".unsketch-{secrets.token_hex(6)}.part")
    try:
        draft.mkdir()
    except OSError as error:
        raise InvalidInputError(
            f"Cannot write {folder}: {error.strerror}. Choose another path."
        ) from None
    try:
        for number, pattern in enumerate(pattern for batch in batches for pattern in batch):
            Image.fromarray(np.atleast_2d(pattern) > 0).save(
                draft / f"pattern-{number:0{digits}}.png"
            )
        draft.replace(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
