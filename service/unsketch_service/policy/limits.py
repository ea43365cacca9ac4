"""This server's limits on one job. A submission is refused by them, and a plan says so first."""

from unsketch.compute.arrays import Shape
from unsketch.errors import invalid
from unsketch.operators import Instrument
from unsketch.spec import Method
from unsketch_service.settings import Settings


def check_size(shape: Shape, count: int, settings: Settings) -> None:
    _within("/operator/shape", "modes", len(shape), "max_modes", settings)
    _within("/operator/shape", "entries along one mode", max(shape), "max_mode_size", settings)
    _within("/measurements", "measurements", count, "max_measurements", settings)


def check_time(seconds: float, settings: Settings) -> None:
    _within("/solver/time_limit", "seconds", seconds, "max_job_seconds", settings)


def _within(pointer: str, what: str, value: float, setting: str, settings: Settings) -> None:
    if value > (limit := getattr(settings, setting)):
        raise invalid(
            pointer,
            f"{value:.12g} {what} are above this server's limit of {limit:.12g}. Stay within "
            f"it, or raise UNSKETCH_{setting.upper()}.",
        )


def check_memory(needed: int, method: Method, instrument: Instrument, settings: Settings) -> None:
    if needed <= settings.max_job_memory:
        return
    cure = "a lower rank, or measure the tensor in smaller parts"
    if method != "auto":
        cure = f'method "auto", which never forms the whole tensor, or {cure}'
    if not instrument.is_random:
        cure = "fewer snapshots or slices in one job, or a part of the picture"
    elif not instrument.works_on_factors:
        cure = f"face-splitting measurements, or {cure}"
    raise invalid(
        "/operator",
        f"This job would need about {needed / 2**30:.3g} GiB of memory, above this server's "
        f"limit of {settings.max_job_memory.human_readable()}. Use {cure}; or raise "
        "UNSKETCH_MAX_JOB_MEMORY.",
    )
