"""CSV, logs and any other text: one table."""

from unsketch.files.stored import Readings, Source, StoredArray
from unsketch.files.tables import readings, text


def recognises(source: Source) -> bool:
    return True


def arrays(source: Source) -> dict[str, StoredArray]:
    def load() -> Readings:
        grid = text.grid(bytes(source.data), source.options, source.limits)
        return readings.read(grid, source.options, source.limits, source.has_detectors)

    return {"": StoredArray((2,), load)}
