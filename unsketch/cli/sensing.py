"""The commands of the sensor's side. They need no server."""

import math
import secrets
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from unsketch.cli import options
from unsketch.cli.shell import show
from unsketch.client.client import Client
from unsketch.errors import InvalidInputError
from unsketch.files import read_tensor, write_sketch
from unsketch.files.atomic import replacing
from unsketch.planning import make_plan
from unsketch.progress import busy
from unsketch.sensor import Operator
from unsketch.spec import PlanRequest
from unsketch.validation import parse


def plan(
    shape: Annotated[str, Option(help="As in 40,40,10.")],
    rank: Annotated[str, Option(help="Tucker: 3 or 6,7,2. CP: cp:3.")],
    kind: options.OperatorKind = None,
    url: Annotated[
        str | None, Option(help="Also ask this server whether it would take the job.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Say how many measurements a tensor needs."""
    operator = options.given(shape=options.numbers(shape, "--shape", "40,40,10"), kind=kind)
    request = parse(PlanRequest, {"operator": operator, "rank": options.parse_rank(rank)})
    if url:
        with Client(url, retry_for=options.RETRY_FOR) as client:
            answer = client.plan(
                Operator(**request.operator.model_dump()), request.rank.model_dump()
            )
    else:
        answer = make_plan(request)
    lines = {
        "Rank": options.describe_rank(answer.rank),
        "Free parameters": answer.degrees_of_freedom,
        "Recommended measurements": answer.recommended_measurements,
        "Compression": f"{answer.compression:.1f} to 1",
        "Solver memory": f"up to {answer.memory_bytes / 2**20:.0f} MiB",
        "Would be refused": answer.refusal,
    }
    show(answer.model_dump(), lines, as_json=as_json)


def measure(
    tensor_file: Annotated[Path, Argument(metavar="TENSOR", help=".npy, .npz or .mat.")],
    output: options.Output,
    count: Annotated[
        str | None, Option("--count", "-m", help="How many: 4000, or a share such as 2%.")
    ] = None,
    rank: Annotated[
        str | None, Option(help="Instead, as many as `plan` says for this rank.")
    ] = None,
    seed: Annotated[int | None, Option(show_default="random")] = None,
    kind: options.OperatorKind = None,
    distribution: options.Entries = None,
    nodata: Annotated[
        float | None, Option(help="Fill entries of this value, and NaN, from their neighbours.")
    ] = None,
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure a tensor, and write one file with the measurements and their operator."""
    if (count is None) == (rank is None):
        raise InvalidInputError("Say how many measurements with either --count or --rank.")
    options.protect_input(tensor_file, output)
    tensor = read_tensor(tensor_file, variable)
    seed = secrets.randbits(32) if seed is None else seed
    operator = Operator(tensor.shape, seed, **options.given(kind=kind, distribution=distribution))
    if count is None:
        request = {"operator": operator.to_dict(), "rank": options.parse_rank(rank or "")}
        total = make_plan(parse(PlanRequest, request)).recommended_measurements
    else:
        total = _count(count, tensor.size)
    with replacing(output) as file, busy("measuring"):
        write_sketch(file, operator, operator.measure(tensor, total, nodata=nodata))
    document = {"operator": operator.to_dict(), "measurements": total, "output": str(output)}
    lines = {
        "Shape": " x ".join(map(str, tensor.shape)),
        "Seed": seed,
        "Measurements": total,
        "Compression": f"{tensor.size / total:.1f} to 1",
        "Wrote": output,
    }
    show(document, lines, as_json=as_json)


def _count(text: str, entries: int) -> int:
    try:
        total = math.ceil(float(text[:-1]) * entries / 100) if text.endswith("%") else int(text)
    except (ValueError, OverflowError):
        total = 0
    if not 0 < total < 2**31:
        raise InvalidInputError("--count must be a number such as 4000, or a share such as 2%.")
    return total
