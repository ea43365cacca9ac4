"""The flags that several commands share, and what their text means."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from unsketch.errors import InvalidInputError, quoted
from unsketch.files.output import would_harm
from unsketch.results.streams import OutputType
from unsketch.spec import Distribution, Effort, Kind, Method

RETRY_FOR = 10.0
"""Long enough for a restart, and short enough for someone who forgot to start the server."""
OPERATOR_PANEL, _SOLVER, _FILE, _SERVICE = "Operator", "Solver", "Ambiguous files", "Service"

AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
JobId = Annotated[str, Argument(metavar="ID", help="Or any start of it that is unique.")]
Tensor = Annotated[
    Path,
    Argument(help=".npy, .npz, .mat, HDF5, TIFF, ENVI, NIfTI, a picture, a folder of them, video."),
]
Nodata = Annotated[
    float | None,
    Option(
        help="Fill entries of this value, and NaN, from their neighbours.",
        show_default="the file's",
    ),
]
Axes = Annotated[
    str,
    Option(help="What each mode is, as in time,y,x,colour.", show_default="the file's, or a guess"),
]
Measurements = Annotated[
    Path,
    Argument(
        metavar="FILE", help="From `unsketch measure`; or .npy, .mat, HDF5, .xlsx, JSON, CSV, text."
    ),
]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
TensorOutput = Annotated[
    Path,
    Option("--output", "-o", help=".npy, .npz, .mat, .h5, .tif, .nii, .hdr (ENVI), .png, .mp4, …"),
]
Slice = Annotated[str, Option("--slice", help="Write only this part, as in 0:10,:,3.")]
Dtype = Annotated[OutputType | None, Option(show_default="float64; for viewers, the source's")]
Label = Annotated[str | None, Option(help="Your own note on the job.", rich_help_panel=_SERVICE)]
Url = Annotated[
    str | None,
    Option(help="Else UNSKETCH_URL. A key goes in UNSKETCH_API_KEY.", rich_help_panel=_SERVICE),
]
Timeout = Annotated[
    float, Option(min=0, help="Seconds to wait for the job.", rich_help_panel=_SERVICE)
]
RetryFor = Annotated[
    float, Option(min=0, help="Seconds to retry a service that is away.", rich_help_panel=_SERVICE)
]

Shape = Annotated[str | None, Option(help="As in 40,40,10.", rich_help_panel=OPERATOR_PANEL)]
Seed = Annotated[int | None, Option(help="The operator's seed.", rich_help_panel=OPERATOR_PANEL)]
OperatorKind = Annotated[
    Kind | None, Option(show_default="face_splitting", rich_help_panel=OPERATOR_PANEL)
]
Entries = Annotated[
    Distribution | None,
    Option(show_default="gaussian; rademacher for hadamard", rich_help_panel=OPERATOR_PANEL),
]

Rank = Annotated[
    str, Option(help="Tucker: auto, 3 or 6,7,2. CP: cp:auto or cp:3.", rich_help_panel=_SOLVER)
]
SolverMethod = Annotated[Method | None, Option(show_default="auto", rich_help_panel=_SOLVER)]
Detail = Annotated[
    Literal["auto", "true", "false"] | None,
    Option(
        help="Recover what low rank misses. true lifts the budget of about two minutes.",
        show_default="auto",
        rich_help_panel=_SOLVER,
    ),
]
SolverEffort = Annotated[
    Effort | None,
    Option(
        help="For pictures. quick is several times faster.",
        show_default="thorough",
        rich_help_panel=_SOLVER,
    ),
]
Number = Annotated[float | None, Option(rich_help_panel=_SOLVER)]
Whole = Annotated[int | None, Option(rich_help_panel=_SOLVER)]
Trim = Annotated[str | None, Option(help="Rows to drop, or auto.", rich_help_panel=_SOLVER)]

Variable = Annotated[
    str | None, Option(help="Which array or sheet; s.y reaches inside s.", rich_help_panel=_FILE)
]
Column = Annotated[
    str | None, Option(help="A header, or a position from 1.", rich_help_panel=_FILE)
]
Index = Annotated[
    str | None, Option(help="The column that counts the rows, or none.", rich_help_panel=_FILE)
]
FirstIndex = Annotated[int | None, Option(min=0, help="The index of row 0.", rich_help_panel=_FILE)]
OddLines = Annotated[
    Literal["lost", "skip"] | None,
    Option(help="What a line is that does not fit the others.", rich_help_panel=_FILE),
]
Newest = Annotated[
    Literal["first", "last"] | None, Option(help="Where the newest row is.", rich_help_panel=_FILE)
]
Hex = Annotated[
    Literal["signed", "unsigned"] | None, Option(help="What 0xFFFE is.", rich_help_panel=_FILE)
]
Raw = Annotated[
    str | None, Option(help="The type of bare numbers: int16, float32be, …", rich_help_panel=_FILE)
]
Decimal = Annotated[Literal["point", "comma"] | None, Option(rich_help_panel=_FILE)]
BlankLines = Annotated[Literal["lost", "skip"] | None, Option(rich_help_panel=_FILE)]
SkipLines = Annotated[
    int | None, Option(min=0, help="Lines at the top that are no readings.", rich_help_panel=_FILE)
]


def numbers(text: str, flag: str, example: str) -> list[int]:
    parts = re.split(r"\s*[,x\u00d7]\s*|\s+", text.strip("()[] ").lower())
    if not all(re.fullmatch(r"\d{1,18}", part, re.ASCII) for part in parts):
        raise InvalidInputError(f"{flag} {quoted(text)} cannot be read. Write it like {example}.")
    return [int(part) for part in parts]


def parse_rank(text: str) -> dict[str, Any]:
    form, _, value = text.lower().replace("=", ":").rpartition(":")
    if value == "auto":
        return {form or "tucker": value}
    ranks = numbers(value, "--rank", "auto, 3, 6,7,2, cp:auto or cp:3")
    return {form or "tucker": ranks[0] if len(ranks) == 1 else ranks}


def parse_axes(text: str) -> tuple[str, ...]:
    names = re.findall(r"[^,\s]+", text.lower())
    return tuple({"color": "colour", "t": "time"}.get(name, name) for name in names)


def describe_axes(shape: tuple[int, ...], axes: tuple[str, ...] | None) -> str | None:
    return ", ".join(f"{a} ({n})" for a, n in zip(axes, shape, strict=True)) if axes else None


def describe_rank(rank: dict[str, Any]) -> str:
    ((form, value),) = rank.items()
    return f"{form}:{','.join(map(str, value)) if isinstance(value, list) else value}"


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def protect_input(source: Path, output: Path) -> None:
    if would_harm(output, source):
        raise InvalidInputError(
            f"Writing to {output} would destroy the input. Choose another name."
        )
