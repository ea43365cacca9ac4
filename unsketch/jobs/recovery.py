"""A job's spec and measurements, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from unsketch.compute.arrays import REAL_KINDS, Array, Shape
from unsketch.compute.foreign import as_array
from unsketch.errors import invalid
from unsketch.jobs.memory import estimate_bytes, result_bytes
from unsketch.lowrank import FORMATS, LowRank, Ranks
from unsketch.operators import Calibration, Instrument, instrument_of
from unsketch.sensing.operator import Operator
from unsketch.spec import JobSpec, RankSpec, SolverSpec
from unsketch.spec.validation import parse

RankLike: TypeAlias = int | str | Sequence[int] | Mapping[str, Any] | None
"""`{"cp": 3}` and the like as in the HTTP API; anything else is a Tucker rank."""
_FEWEST_READINGS = 8


@dataclass(frozen=True)
class Recovery:
    """A job that can be solved. Make one with `check`."""

    spec: JobSpec
    instrument: Instrument
    measurements: Array
    """Flat float64, with NaN for a lost reading."""
    form: type[LowRank]
    ranks: Ranks | None
    """None where the solver is to choose."""

    @classmethod
    def check(
        cls, spec: JobSpec, measurements: ArrayLike, calibration: Calibration | None = None
    ) -> "Recovery":
        instrument = instrument_of(spec.operator, calibration)
        check_choices(instrument, spec.rank, spec.solver)
        flat = instrument.flattened(as_readings(measurements))
        job = cls(spec, instrument, flat, *resolve_rank(spec.rank, spec.operator.shape))
        needed = job.form.count_dof(spec.operator.shape, job.least_ranks)
        needed *= 2 if spec.operator.readout == "pairs" else 1
        if not instrument.is_random and job.count < _FEWEST_READINGS:
            raise invalid(
                "/measurements",
                f"{job.count} readings are too few. Send at least {_FEWEST_READINGS}.",
            )
        if job.count < needed and instrument.is_random:
            lost = len(job.measurements) - job.count
            raise invalid(
                "/measurements",
                f"{job.count} measurements{f' (and {lost} lost)' if lost else ''} cannot "
                f"determine the {job.form.count_dof(instrument.shape, job.least_ranks)} free "
                f"parameters of rank {job.form.describe_ranks(job.least_ranks)}. At least {needed} "
                "are needed, and `unsketch plan` says how many are reliable. "
                + ("Send more, or lower the rank." if job.ranks else "Send more."),
            )
        trim = spec.solver.trim
        if isinstance(trim, int) and trim >= job.count:
            raise invalid(
                "/solver/trim",
                f'Dropping {trim} of {job.count} rows leaves none. Use "auto" or a smaller number.',
            )
        return job

    @cached_property
    def count(self) -> int:
        """Readings that were not lost."""
        return int(np.count_nonzero(~np.isnan(self.measurements)))

    @property
    def least_ranks(self) -> Ranks:
        return self.ranks or (1,) * len(self.spec.operator.shape)

    def memory_bytes(self, ranks: Ranks | None = None, detail_entries: int = 0) -> int:
        ranks, method = ranks or self.least_ranks, self.spec.solver.method
        return estimate_bytes(self.instrument, self.form, ranks, self.count, method, detail_entries)

    def result_bytes(self, memory_limit: int) -> int:
        spare = memory_limit - self.memory_bytes()
        return result_bytes(
            self.instrument, self.form, self.ranks, self.count, self.spec.solver, spare
        )


def check_choices(instrument: Instrument, rank: RankSpec, solver: SolverSpec) -> None:
    """Refuse what supposes random rows, where the instrument has none."""
    if not instrument.is_isotropic and solver.method != "auto":
        raise invalid(
            "/solver/method",
            f'"{solver.method}" needs rows that are random in the whole tensor, and these are not. '
            'Use the method "auto".',
        )
    why = f'A low rank cannot be fitted to the readings of the kind "{instrument.spec.kind}"'
    if not instrument.is_random and rank.tucker != "auto":
        raise invalid("/rank", f'{why}. Leave the rank out, or give {{"tucker": "auto"}}.')
    if not instrument.is_random and solver.detail is False:
        raise invalid("/solver/detail", f"{why}, so all is detail. Leave this out.")


def resolve_rank(rank: RankSpec, shape: Shape) -> tuple[type[LowRank], Ranks | None]:
    ((name, value),) = rank.model_dump().items()
    form = FORMATS[name]
    try:
        return form, None if value == "auto" else form.resolve_ranks(shape, value)
    except ValueError as error:
        raise invalid(f"/rank/{name}", str(error)) from None


def as_readings(values: ArrayLike) -> Array:
    """float64 of the same shape, with NaN for None, NA and masked entries."""
    if (array := as_array(values)).dtype == object:
        raise invalid("/measurements", "Give one list or array of real numbers.")
    if array.dtype.kind not in REAL_KINDS:
        cure = "Recover real and imaginary parts as two jobs" if array.dtype.kind == "c" else ""
        raise invalid(
            "/measurements",
            f"These are {array.dtype.name} values, not real numbers. {cure or 'Convert them'}.",
        )
    with np.errstate(over="ignore", invalid="ignore"):
        own = array.astype(np.float64, copy=array.flags.writeable)
        readings = np.asarray(np.ma.filled(own, np.nan))
    if len(infinite := np.flatnonzero(np.isinf(readings))):
        raise invalid(
            f"/measurements/{infinite[0]}",
            "This reading is infinite. Mark a lost reading with null, or NaN in a file.",
        )
    return readings


def rank_document(rank: RankLike) -> dict[str, Any]:
    """The HTTP API's form of a rank given in Python."""
    named = rank if isinstance(rank, Mapping) else {"tucker": "auto" if rank is None else rank}
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in named.items()}


def job_spec(
    operator: Operator,
    rank: RankLike,
    solver: Mapping[str, Any],
    label: str | None = None,
    origin: Mapping[str, Any] | None = None,
) -> JobSpec:
    """The spec that the arguments of `recover` stand for."""
    if not isinstance(operator, Operator):
        raise invalid("/operator", "Give an Operator first, and the measurements second.")
    document = {"operator": operator._spec, "rank": rank_document(rank), "solver": solver}
    return parse(JobSpec, {**document, "label": label, "origin": origin or None})
