"""A result's file, in the format that its name says."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unsketch.compute.arrays import Array, Shape
from unsketch.compute.mapped import Mapped
from unsketch.errors import InvalidInputError
from unsketch.files import formats, layout
from unsketch.files.atomic import replacing
from unsketch.files.formats import envi, numpy_files
from unsketch.files.stored import Source
from unsketch.results.streams import parse_slice, sliced_shape
from unsketch.spec import JobInfo, Origin


def origin_of(job: JobInfo) -> Origin:
    """A newer server may know more of it."""
    known = {k: v for k, v in job.spec.get("origin", {}).items() if k in Origin.model_fields}
    return Origin.model_validate(known)


def files_of(path: Path) -> list[Path]:
    """All that a name stands for: with ENVI, two."""
    writer = formats.WRITERS.get(path.suffix.lower())
    return list(envi.files(path)) if writer and writer.name == "ENVI" else [path]


class Output:
    """Making one checks that the format can hold the tensor, and `check_path` all else."""

    def __init__(
        self,
        path: Path,
        shape: Shape,
        origin: Origin | None,
        selection: str = "",
        dtype: str | None = None,
        axes: Sequence[str] = (),
    ) -> None:
        origin, part = (
            layout.with_axes(origin, axes, shape) or Origin(),
            sliced_shape(selection, shape),
        )
        suffix = formats.suffix_of(path) or ".npy"
        self.path, self.selection, self._writer = path, selection, formats.WRITERS.get(suffix)
        kept = layout.sliced(origin, shape, parse_slice(selection, shape))
        self.layout = layout.Layout(part, kept, suffix, dtype)
        keeps = self._writer.keeps.split() if self._writer else []
        lost = [
            w
            for f, w in layout.FACTS.items()
            if getattr(origin, f) and not (f in keeps and getattr(kept, f))
        ]
        self.warning = (
            f"This {suffix} file will lack the source's {', '.join(dict.fromkeys(lost))}."
            if lost
            else None
        )
        self.format = self._writer.name if self._writer else ".npy"
        if self._writer:
            if 0 in part:
                raise InvalidInputError("The slice is empty. Ask for another.")
            self._writer.check(self.layout)

    def check_path(self) -> None:
        if self.path.is_dir():
            raise InvalidInputError(f"{self.path} is a folder. Name a file in it.")
        if self.path.is_file() or not self.path.exists():
            self._scratch().close()
            envi.check_neighbours(self.path, is_envi=self.format == "ENVI")
        if self.warning:
            warnings.warn(self.warning, stacklevel=1)  # Once, however often it is checked.

    def _scratch(self) -> BinaryIO:
        """Beside the output, since the system's temporary folder may be in memory."""
        try:
            return tempfile.TemporaryFile(dir=self.path.resolve().parent)
        except OSError as error:
            message = f"Cannot write {self.path}: {error.strerror}. Choose another path."
            raise InvalidInputError(message) from None

    def write(self, send_npy: Callable[[BinaryIO], object]) -> None:
        """`send_npy` writes the tensor, or the slice, as .npy."""
        if self._writer is None:
            with replacing(self.path) as file:
                send_npy(file)
            return
        with self._scratch() as scratch:
            send_npy(scratch)
            stored = numpy_files.read(Source(Mapped.of(scratch))).arrays[""]
        self.write_tensor(np.asarray(stored.load()))

    def write_tensor(self, tensor: Array) -> None:
        """For a format other than .npy."""
        assert self._writer
        envi.check_neighbours(
            self.path, is_envi=self.format == "ENVI"
        )  # The work may have taken hours.
        self._writer.write(self.path, tensor, self.layout)
