"""The command that says how many measurements the user's own data needs."""

import json
import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option

from unsketch.cli import options, sensing
from unsketch.cli.shell import printable
from unsketch.cli.trial_runs import Outcome, Trials, next_count
from unsketch.compute.arrays import Array
from unsketch.display.progress import counting
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.layout import Layout
from unsketch.sensing.operator import Operator
from unsketch.spec import Kind, Origin

_SHARES = "1%,2%,5%,10%,20%"
_USUAL_RUNS, _PANEL = 5, 320


def trial(
    sample: options.Tensor,
    count: Annotated[
        str | None, Option("--count", "-m", help="Counts or shares to try.", show_default=_SHARES)
    ] = None,
    error: Annotated[
        float | None, Option(help="Instead, find the count that reaches this relative error.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The picture.")] = Path("trial.png"),
    seed: options.Seed = 0,
    kind: Annotated[Kind, Option()] = "hadamard",
    distribution: options.Entries = None,
    nodata: options.Nodata = None,
    axes: options.Axes = "",
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure and recover a sample of your data here, to see how many measurements it needs.

    Exits with 3 if no count reaches --error.
    """
    if error is not None and (count or not 0 < error < 1):
        raise InvalidInputError("Give either --count, or an --error between 0 and 1, such as 0.05.")
    if output.suffix.lower() != ".png":
        raise InvalidInputError(f"The picture is a PNG. Name it {output.stem}.png.")
    options.protect_input(sample, output)
    truth, origin, _ = sensing.load(sample, variable, axes, nodata)
    operator = Operator(truth.shape, seed or 0, kind, **options.given(distribution=distribution))
    texts = (count or _SHARES).replace(",", " ").split()
    counts = sorted({sensing.parse_count(text, truth.size) for text in texts})
    layout = Layout(truth.shape, origin or Origin(), ".png")
    trials, outcomes = Trials(truth, operator, lambda t: _middle_plane(t, layout)), list[Outcome]()
    with replacing(output) as file, counting("recoveries") as advance:
        while following := (
            next_count(outcomes, error, truth.size)
            if error
            else next(iter(counts[len(outcomes) :]), 0)
        ):
            advance(len(outcomes), max(_USUAL_RUNS, len(outcomes) + 1) if error else len(counts))
            outcomes.append(trials.run(following))
        outcomes.sort(key=lambda outcome: outcome.count)
        file.write(_picture(_middle_plane(truth, layout), outcomes, truth.size))
    found = next((o.count for o in outcomes if error and o.reaches(error)), None)
    if as_json:
        rows = [_facts(outcome, truth.size) for outcome in outcomes]
        facts = {
            "operator": operator.to_dict(),
            "trials": rows,
            "count": found,
            "output": str(output),
        }
        print(json.dumps(facts))
    else:
        _print_table(outcomes, layout, kind)
        print(f"\nWrote {printable(str(output))}")
        if found:
            words = ["unsketch", "measure", str(sample), "--kind", kind, "--count", str(found)]
            flags = {"distribution": distribution, "nodata": nodata, "variable": variable}
            words += [f"--{k}={v}" for k, v in options.given(**flags, axes=axes or None).items()]
            print(
                f"{found:,} measurements ({_share(found, truth.size)}) reach an error of {error:g}:"
            )
            print(f"  {printable(shlex.join(words))} -o sketch.npz")
        elif error:
            print(f"No count up to {outcomes[-1].count:,} reaches an error of {error:g}.")
    if error and not found:
        raise Exit(3)


def _middle_plane(tensor: Array, layout: Layout) -> Array:
    """Rows, columns and any colours."""
    axes = layout.picture_axes
    kept = [axes.index(axis) for axis in ("y", "x", "colour") if axis in axes]
    rest = [mode for mode in range(tensor.ndim) if mode not in kept]
    plane = tensor.transpose([*rest, *kept])[tuple(tensor.shape[mode] // 2 for mode in rest)]
    if plane.ndim == 3:
        plane = plane[..., :3] if plane.shape[2] >= 3 else plane[..., 0]
    return np.asarray(plane, np.float64)


def _share(count: int, entries: int) -> str:
    return f"{100 * count / entries:.3g}%"


def _facts(outcome: Outcome, entries: int) -> dict[str, Any]:
    fields = {name: getattr(outcome, name) for name in ("error", "psnr", "seconds")}
    return {"measurements": outcome.count, "share": outcome.count / entries, **fields}


def _print_table(outcomes: list[Outcome], layout: Layout, kind: str) -> None:
    shape = options.describe_axes(layout.shape, layout.origin.axes)
    print(f"{shape or ' x '.join(map(str, layout.shape))}, with {kind} rows\n")
    print(f"{'Share':>7}  {'Measurements':>12}  {'Error':>13}  {'PSNR, dB':>8}  {'Seconds':>7}")
    for outcome in outcomes:
        share = _share(outcome.count, math.prod(layout.shape))
        error = "not recovered" if outcome.error is None else f"{outcome.error:.3g}"
        psnr = "" if outcome.psnr is None else f"{outcome.psnr:.1f}"
        print(f"{share:>7}  {outcome.count:>12,}  {error:>13}  {psnr:>8}  {outcome.seconds:>7.1f}")


def _picture(truth: Array, outcomes: list[Outcome], entries: int) -> bytes:
    from unsketch.display import pictures

    limits = pictures.value_range(truth)
    panels = [("The sample", pictures.shaded(truth, limits, _PANEL))]
    for outcome in outcomes:
        plane = np.full(truth.shape, limits[0]) if outcome.plane is None else outcome.plane
        said = "not recovered" if outcome.error is None else f"error {outcome.error:.2g}"
        panels.append(
            (f"{_share(outcome.count, entries)}: {said}", pictures.shaded(plane, limits, _PANEL))
        )
    return pictures.to_png(pictures.captioned_row(panels))
