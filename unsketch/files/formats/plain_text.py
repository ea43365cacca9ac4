"""CSV, logs and any other text: one table."""

from unsketch.files.stored import Contents, Readings, Source, StoredArray
from unsketch.files.tables import framing, readings, text


def recognises(source: Source) -> bool:
    return True


def read(source: Source) -> Contents:
    def load() -> Readings:
        grid = text.grid(framing.bare(bytes(source.data)), source.options, source.limits)
        return readings.read(grid, source.options, source.limits, source.has_detectors)

    return Contents({"": StoredArray((2,), load)})
