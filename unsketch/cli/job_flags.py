"""The many flags that describe a job, declared once for `recover` and `submit`."""

from dataclasses import dataclass
from typing import Any

from unsketch.cli import options
from unsketch.cli.operator_flags import OperatorFlags
from unsketch.errors import InvalidInputError
from unsketch.files import MeasurementFile, ReadOptions, read_measurements
from unsketch.jobs.recovery import job_spec
from unsketch.sensing.operator import Operator
from unsketch.spec import JobSpec
from unsketch.spec.validation import parse


@dataclass
class JobFlags:
    file: options.Measurements
    operator: OperatorFlags
    shape: options.Shape = None
    rank: options.Rank = "auto"
    method: options.SolverMethod = None
    detail: options.Detail = None
    effort: options.SolverEffort = None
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

    def read(self) -> tuple[JobSpec, Operator, MeasurementFile]:
        reading = ReadOptions(**{name: getattr(self, name) for name in ReadOptions.model_fields})
        shape = options.numbers(self.shape, "--shape", "40,40,10") if self.shape else None
        given = self.operator.fields() | options.given(shape=shape)
        file = read_measurements(self.file.read_bytes(), reading, operator=given)
        own: dict[str, Any] = {"calibration": file.calibration.array} if file.calibration else {}
        fields = (file.operator.model_dump() if file.operator else {}) | own | given
        if "shape" not in fields or not fields.keys() & {"seed", "kind"}:
            raise InvalidInputError(
                "The file does not say how it was measured. Give the sensor's --shape and --seed, "
                "or the instrument's --shape, --kind and --calibration."
            )
        operator = Operator(**fields)
        file.check_operator(operator._spec)
        spec = job_spec(operator, options.parse_rank(self.rank), self._solver(), self.label)
        origin = file.origin.model_dump() if file.origin else {}
        origin |= {"axes": options.parse_axes(self.axes)} if self.axes else {}
        document = spec.model_dump(exclude_unset=True) | {"origin": origin or None}
        return parse(JobSpec, document), operator, file

    def _solver(self) -> dict[str, Any]:
        return options.given(
            method=self.method,
            detail={"true": True, "false": False}.get(self.detail or "", self.detail),
            effort=self.effort,
            max_iterations=self.max_iterations,
            tolerance=self.tolerance,
            time_limit=self.time_limit,
            seed=self.solver_seed,
            step=self.step,
            trim=int(self.trim) if self.trim and self.trim.isdecimal() else self.trim,
            gamma=self.gamma,
            relaxation=self.relaxation,
        )
