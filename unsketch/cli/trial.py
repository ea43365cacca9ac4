"""The command that says how many measurements the user's own data needs."""

import json
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option

from unsketch.cli import options, sensing
from unsketch.cli.operator_flags import OperatorFlags, with_flags
from unsketch.cli.shell import printable
from unsketch.cli.trial_runs import Outcome, Trials, next_count
from unsketch.compute.arrays import Array
from unsketch.display.progress import counting
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.layout import Layout
from unsketch.spec import Origin

_SHARES = "1%,2%,5%,10%,20%"
_USUAL_RUNS, _PANEL = 5, 320


@with_flags
def trial(
    sample: options.Tensor,
    operator_flags: OperatorFlags,
    count: Annotated[
        str | None, Option("--count", "-m", help="Counts or shares to try.", show_default=_SHARES)
    ] = None,
    error: Annotated[
        float | None, Option(help="Instead, find the count that reaches this relative error.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The picture.")] = Path("trial.png"),
    effort: options.SolverEffort = None,
    nodata: options.Nodata = None,
    axes: options.Axes = "",
    variable: options.Variable = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure and recover a sample of your data here, to see how many measurements it needs.

    The kind is hadamard unless given. Exits with 3 if no count reaches --error.
    """
    if error is not None and (count or not 0 < error < 1):
        raise InvalidInputError("Give either --count, or an --error between 0 and 1, such as 0.05.")
    if output.suffix.lower() != ".png":
        raise InvalidInputError(f"The picture is a PNG. Name it {output.stem}.png.")
    for source in filter(None, [sample, operator_flags.calibration]):
        options.protect_input(source, output)
    truth, origin, _ = sensing.load(sample, variable, axes, nodata)
    operator_flags.kind = operator_flags.kind or "hadamard"
    operator = sensing.with_seed(truth.shape, operator_flags.fields(), 0)
    full, every = sensing.full_count(operator), operator._instrument.all_patterns
    if operator.kind == "mask" and (count or error):
        raise InvalidInputError(
            "A mask sets the number of readings. Leave out --count and --error, and vary "
            "--per-snapshot instead."
        )
    texts = (count or _SHARES).replace(",", " ").split()
    counts = (
        [every]
        if every and not count
        else sorted({sensing.parse_count(t, operator) for t in texts})
    )
    layout, outcomes = Layout(truth.shape, origin or Origin(), ".png"), list[Outcome]()
    trials = Trials(truth, operator, lambda t: _middle_plane(t, layout), effort)
    with replacing(output) as file, counting("recoveries") as advance:
        while following := (
            next_count(outcomes, error, min(full, every or full))
            if error
            else next(iter(counts[len(outcomes) :]), 0)
        ):
            advance(len(outcomes), max(_USUAL_RUNS, len(outcomes) + 1) if error else len(counts))
            outcomes.append(trials.run(following))
        outcomes.sort(key=lambda outcome: outcome.count)
        file.write(_picture(_middle_plane(truth, layout), outcomes))
    found = next((o.count for o in outcomes if error and o.reaches(error)), None)
    if as_json:
        rows = [_facts(outcome) for outcome in outcomes]
        facts = {
            "operator": operator.to_dict(),
            "trials": rows,
            "count": found,
            "output": str(output),
        }
        print(json.dumps(facts))
    else:
        _print_table(outcomes, layout, operator.kind)
        print(f"\nWrote {printable(str(output))}")
        if found:
            words = [
                "unsketch",
                "measure",
                str(sample),
                "--kind",
                operator.kind,
                "--count",
                str(found),
            ]
            words += replace(operator_flags, kind=None, seed=None).words()
            flags = {"nodata": nodata, "variable": variable}
            words += [f"--{k}={v}" for k, v in options.given(**flags, axes=axes or None).items()]
            print(f"{found:,} measurements ({_share(found / full)}) reach an error of {error:g}:")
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


def _share(share: float) -> str:
    return f"{100 * share:.3g}%"


def _facts(outcome: Outcome) -> dict[str, Any]:
    fields = {name: getattr(outcome, name) for name in ("error", "psnr", "seconds")}
    return {"measurements": outcome.count, "share": outcome.share, **fields}


def _print_table(outcomes: list[Outcome], layout: Layout, kind: str) -> None:
    shape = options.describe_axes(layout.shape, layout.origin.axes)
    print(f"{shape or ' x '.join(map(str, layout.shape))}, with {kind} rows\n")
    print(f"{'Share':>7}  {'Measurements':>12}  {'Error':>13}  {'PSNR, dB':>8}  {'Seconds':>7}")
    for outcome in outcomes:
        share = _share(outcome.share)
        error = "not recovered" if outcome.error is None else f"{outcome.error:.3g}"
        psnr = "" if outcome.psnr is None else f"{outcome.psnr:.1f}"
        print(f"{share:>7}  {outcome.count:>12,}  {error:>13}  {psnr:>8}  {outcome.seconds:>7.1f}")


def _picture(truth: Array, outcomes: list[Outcome]) -> bytes:
    from unsketch.display import pictures

    limits = pictures.value_range(truth)
    panels = [("The sample", pictures.shaded(truth, limits, _PANEL))]
    for outcome in outcomes:
        plane = np.full(truth.shape, limits[0]) if outcome.plane is None else outcome.plane
        said = "not recovered" if outcome.error is None else f"error {outcome.error:.2g}"
        panels.append((f"{_share(outcome.share)}: {said}", pictures.shaded(plane, limits, _PANEL)))
    return pictures.to_png(pictures.captioned_row(panels))
