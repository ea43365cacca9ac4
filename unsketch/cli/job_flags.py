"""The many flags that describe a job, declared once for `recover` and `submit`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from unsketch.cli import options
from unsketch.errors import InvalidInputError
from unsketch.files import MeasurementFile, ReadOptions, read_measurements
from unsketch.jobs.recovery import job_spec
from unsketch.sensing.operator import Operator
from unsketch.spec import JobSpec
from unsketch.spec.validation import parse


@dataclass
class JobFlags:
    file: options.Measurements
    shape: options.Shape = None
    seed: options.Seed = None
    kind: options.OperatorKind = None
    distribution: options.Entries = None
    rank: options.Rank = "auto"
    method: options.SolverMethod = None
    detail: options.Detail = None
    max_iterations: options.Whole = None
    tolerance: options.Number = None
    time_limit: options.Number = None
    solver_seed: options.Whole = None
    step: options.Number = None
    trim: options.Trim = None
    gamma: options.Number = None
    relaxation: options.Number = None
    variable: options.Variable = None
    column: options.Column = None
    index: options.Index = None
    first_index: options.FirstIndex = None
    decimal: options.Decimal = None
    blank_lines: options.BlankLines = None
    odd_lines: options.OddLines = None
    skip_lines: options.SkipLines = None
    raw: options.Raw = None
    label: options.Label = None
    axes: options.Axes = ""

    def read(self) -> tuple[JobSpec, MeasurementFile]:
        reading = ReadOptions(**{name: getattr(self, name) for name in ReadOptions.model_fields})
        file = read_measurements(self.file.read_bytes(), reading)
        shape = options.numbers(self.shape, "--shape", "40,40,10") if self.shape else None
        fields = (file.operator.model_dump() if file.operator else {}) | options.given(
            shape=shape, seed=self.seed, kind=self.kind, distribution=self.distribution
        )
        if not {"shape", "seed"} <= fields.keys():
            raise InvalidInputError(
                "The file does not say how it was measured. Give the sensor's --shape and --seed."
            )
        operator = Operator(**fields)
        file.check_operator(operator._spec)
        spec = job_spec(operator, options.parse_rank(self.rank), self._solver(), self.label)
        origin = file.origin.model_dump() if file.origin else {}
        origin |= {"axes": options.parse_axes(self.axes)} if self.axes else {}
        document = spec.model_dump(exclude_unset=True) | {"origin": origin or None}
        return parse(JobSpec, document), file

    def _solver(self) -> dict[str, Any]:
        return options.given(
            method=self.method,
            detail={"true": True, "false": False}.get(self.detail or "", self.detail),
            max_iterations=self.max_iterations,
            tolerance=self.tolerance,
            time_limit=self.time_limit,
            seed=self.solver_seed,
            step=self.step,
            trim=int(self.trim) if self.trim and self.trim.isdecimal() else self.trim,
            gamma=self.gamma,
            relaxation=self.relaxation,
        )


def with_job_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `JobFlags` in place of the command's first parameter."""
    shared = inspect.signature(JobFlags).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def expanded(**flags: Any) -> None:
        command(JobFlags(**{name: flags.pop(name) for name in shared}), **flags)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*shared.values(), *own)]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded
