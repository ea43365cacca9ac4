"""The many flags that describe a job, declared once for `recover` and `submit`."""

from dataclasses import dataclass
from typing import Any

from unsketch.cli import options
from unsketch.cli.operator_flags import OperatorFlags
from unsketch.client.client import Client
from unsketch.client.job import Job
from unsketch.errors import InvalidInputError
from unsketch.files import MeasurementFile, ReadOptions, read_measurements
from unsketch.files.layout import with_axes
from unsketch.jobs.recovery import job_spec
from unsketch.sensing.operator import Operator
from unsketch.spec import JobSpec


@dataclass(frozen=True)
class Order:
    spec: JobSpec
    operator: Operator
    file: MeasurementFile
    source: str

    def submit(self, client: Client) -> Job:
        return client.submit(
            self.operator,
            self.file.measurements,
            self.spec.rank.model_dump(),
            solver=self.spec.solver.model_dump(),
            label=self.spec.label,
            origin=self.spec.origin.model_dump() if self.spec.origin else None,
            source=self.source,
        )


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
    newest: options.Newest = None
    hex: options.Hex = None
    raw: options.Raw = None
    label: options.Label = None
    axes: options.Axes = ""

    def read(self) -> Order:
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
        origin = with_axes(file.origin, options.parse_axes(self.axes), operator.shape)
        rank, facts = options.parse_rank(self.rank), origin.model_dump() if origin else None
        spec = job_spec(operator, rank, self._solver(), self.label, facts)
        return Order(spec, operator, file, f"{self.file.name}: {file.summary}")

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
