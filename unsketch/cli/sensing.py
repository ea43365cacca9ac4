"""The commands of the sensor's side. They need no server."""

import math
import secrets
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from unsketch.cli import options
from unsketch.cli.operator_flags import OperatorFlags, with_flags
from unsketch.cli.shell import show
from unsketch.client.client import Client
from unsketch.compute.arrays import REAL_KINDS, Array
from unsketch.display.progress import busy
from unsketch.errors import InvalidInputError
from unsketch.files import open_tensor, write_sketch
from unsketch.files.atomic import replacing
from unsketch.files.formats import envi
from unsketch.jobs.planning import make_plan
from unsketch.sensing.nodata import filled
from unsketch.sensing.operator import Operator
from unsketch.spec import Origin, PlanRequest
from unsketch.spec.validation import parse

Count = Annotated[
    str | None, Option("--count", "-m", help="How many patterns: 4000, or a share such as 2%.")
]


@with_flags
def plan(
    shape: Annotated[str, Option(help="As in 40,40,10.")],
    rank: Annotated[str, Option(help="Tucker: 3 or 6,7,2. CP: cp:3.")],
    operator_flags: OperatorFlags,
    url: Annotated[
        str | None, Option(help="Also ask this server whether it would take the job.")
    ] = None,
    retry_for: options.RetryFor = options.RETRY_FOR,
    as_json: options.AsJson = False,
) -> None:
    """Say how many measurements a tensor of a known rank needs. For real data, use `trial`."""
    sizes = tuple(options.numbers(shape, "--shape", "40,40,10"))
    operator = Operator(sizes, **{"seed": 0, **operator_flags.fields()}).to_dict()
    request = parse(PlanRequest, {"operator": operator, "rank": options.parse_rank(rank)})
    if url:
        with Client(url, retry_for=retry_for) as client:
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


@with_flags
def measure(
    tensor: options.Tensor,
    output: options.Output,
    operator_flags: OperatorFlags,
    count: Count = None,
    rank: Annotated[
        str | None, Option(help="Instead, as many as `plan` says for this rank.")
    ] = None,
    nodata: options.Nodata = None,
    axes: options.Axes = "",
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure a tensor, and write one file with the measurements and their operator."""
    if (count and rank) or not (
        count or rank or operator_flags.kind in ("walsh", "patterns", "mask")
    ):
        raise InvalidInputError("Say how many measurements with either --count or --rank.")
    for source in filter(None, [tensor, operator_flags.calibration]):
        options.protect_input(source, output)
    envi.check_neighbours(output, is_envi=False)
    values, origin, gaps = load(tensor, variable, axes, nodata)
    operator = with_seed(values.shape, operator_flags.fields(), secrets.randbits(32))
    if rank:
        request = {"operator": operator.to_dict(), "rank": options.parse_rank(rank)}
        patterns = make_plan(parse(PlanRequest, request)).recommended_measurements
    else:
        patterns = parse_count(count, operator)
    with replacing(output) as file, busy("measuring"):
        total = len(readings := operator.measure(values, patterns))
        write_sketch(file, operator, readings, origin)
    document: dict[str, Any] = {
        "operator": operator.to_dict(),
        "measurements": total,
        "output": str(output),
    }
    document["axes"] = origin and origin.axes
    lines = {
        "Shape": " x ".join(map(str, values.shape)),
        "Axes": options.describe_axes(values.shape, origin.axes if origin else None),
        "No data": gaps,
        "Seed": operator.seed,
        "Measurements": total,
        "Compression": f"{values.size / total:.1f} to 1",
        "Wrote": output,
    }
    show(document, lines, as_json=as_json)


def load(
    path: Path, variable: str | None, axes: str, nodata: float | None
) -> tuple[Array, Origin | None, str | None]:
    """The tensor with its gaps filled, its origin, and words on what was filled."""
    with busy("reading"):
        file = open_tensor(path, variable, options.parse_axes(axes))
        tensor, marks = file.tensor, [m for m in (file.nodata, nodata) if m is not None]
        if not marks or tensor.dtype.kind not in REAL_KINDS or not tensor.size:
            return tensor, file.origin, None
        if len(marks) == 2:
            tensor = np.ma.masked_where(tensor == marks[0], tensor)
        whole = filled(tensor, marks[-1])
    named = ", ".join(dict.fromkeys(f"{mark:g}" for mark in marks)).replace("nan", "NaN or masked")
    note = None if np.may_share_memory(whole, tensor) else f"{named}: filled from the neighbours"
    return whole, file.origin, note


def with_seed(shape: tuple[int, ...], fields: dict[str, Any], seed: int) -> Operator:
    """The operator, with this seed if it needs one and was given none."""
    seeded = Operator(shape, **{"seed": seed, **fields})
    return seeded if seeded._spec.is_generated else Operator(shape, **fields)


def full_count(operator: Operator) -> int:
    """The patterns that would give as many signed readings as there are entries."""
    return math.prod(operator.shape) // math.prod(operator._instrument.per_pattern)


def parse_count(text: str | None, operator: Operator) -> int:
    if text is None and (every := operator._instrument.all_patterns):
        return every
    text = text or ""
    try:
        is_share = text.endswith("%")
        total = math.ceil(float(text[:-1]) * full_count(operator) / 100) if is_share else int(text)
    except (ValueError, OverflowError):
        total = 0
    if not 0 < total < 2**31:
        raise InvalidInputError("--count must be a number such as 4000, or a share such as 2%.")
    operator._instrument.check_count(total, "")
    return total
