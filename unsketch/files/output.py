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
from unsketch.files.formats import envi, frames, numpy_files, video_writing
from unsketch.files.stored import Source
from unsketch.results.streams import parse_slice, sliced_shape
from unsketch.spec import JobInfo, Origin


def origin_of(job: JobInfo) -> Origin:
    """A newer server may know more of it."""
    known = {k: v for k, v in job.spec.get("origin", {}).items() if k in Origin.model_fields}
    return Origin.model_validate(known)


def would_harm(output: Path, source: Path) -> bool:
    """Whether it would replace a file of the source, or become one of a folder's frames."""
    if source.is_dir():
        is_inside = output.resolve().parent == source.resolve()
        return is_inside and output.suffix.lower() in frames.PICTURES
    writer, kept = formats.WRITERS.get(output.suffix.lower()), [source]
    # ENVI and NIfTI may keep a header beside the values, and the user may have named either.
    if (
        source.is_file()
        and (header := envi.header_of(source) or source.with_suffix(".hdr")).exists()
    ):
        kept += [header, *envi.data_of(header)]
    written = envi.files(output) if writer and writer.name == "ENVI" else [output]
    return any(a.exists() and b.exists() and a.samefile(b) for a in written for b in kept)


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
        origin = layout.with_axes(origin, axes, shape) or Origin()
        part = sliced_shape(selection, shape)
        suffix = formats.suffix_of(path) or ".npy"
        self.path, self._writer = path, formats.WRITERS.get(suffix)
        kept = layout.sliced(origin, shape, parse_slice(selection, shape))
        self.layout = layout.Layout(part, kept, suffix, dtype)
        self.warning = self._losses(origin)
        self.format = self._writer.name if self._writer else ".npy"
        if self._writer:
            if 0 in part:
                raise InvalidInputError("The slice is empty. Ask for another.")
            self._writer.check(self.layout)

    def _losses(self, whole: Origin) -> str | None:
        """What the source had, and the format or the slice leaves no place for."""
        keeps = self._writer.keeps.split() if self._writer else []
        if self.layout.suffix in video_writing.CODECS and not whole.spacing_unit:
            keeps.append("spacing")  # It is only the pixels' shape.
        kept = [fact for fact in keeps if getattr(self.layout.origin, fact)]
        lost = [words for f, words in layout.FACTS.items() if getattr(whole, f) and f not in kept]
        lacking = f"This {self.layout.suffix} file will lack the source's {', '.join(lost)}."
        return lacking if lost else None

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
        # Again, since the work may have taken hours.
        envi.check_neighbours(self.path, is_envi=self.format == "ENVI")
        self._writer.write(self.path, tensor, self.layout)
