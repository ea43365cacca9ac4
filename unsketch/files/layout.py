"""What a tensor's modes mean, and all else that its file needs to open as its source did."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsketch.compute.arrays import Array, Shape, slabs
from unsketch.errors import InvalidInputError
from unsketch.files import places
from unsketch.spec import Origin
from unsketch.spec.validation import parse

_SLAB_ENTRIES = 1 << 20
_OVERSHOOT = 0.25
"""A recovery may leave its source's range by this share of it."""
FACTS = {
    "frame_rate": "frame rate",
    "spacing": "pixel size",
    "affine": "place in space",
    "geotiff": "place on the map",
    "map_info": "map info",
    "wavelengths": "wavelengths",
    "bandwidths": "bandwidths",
    "scale_factor": "scale factor",
    "envi": "other ENVI fields",
    "attributes": "attributes",
}
"""The fields of an `Origin` whose loss is worth a warning."""


@dataclass(frozen=True)
class Layout:
    shape: Shape
    origin: Origin
    suffix: str
    dtype: str | None = None
    """If the user has asked for one."""

    @property
    def picture_axes(self) -> tuple[str, ...]:
        return picture_axes(self.shape, self.origin.axes)

    @property
    def stored_dtype(self) -> str:
        """That of the source, where there is one: viewers are particular."""
        return self.dtype or self.origin.dtype or "float64"

    def refusal(
        self, what: str, cure: str = "Write .npy or .h5, or a part with --slice"
    ) -> Exception:
        shape = " x ".join(map(str, self.shape)) or "a single number"
        return InvalidInputError(f"A {self.suffix} file holds {what}, but this is {shape}. {cure}.")

    def order(self, *, layers: bool) -> list[int] | None:
        """The modes as layers, rows, columns and colours, less those that it lacks or of size 1.

        None if the tensor is no picture, or with `layers`, no stack of pictures.
        """
        axes = self.picture_axes
        if "x" not in axes:
            return None
        plane = [axes.index("y"), axes.index("x")]
        others = [k for k, size in enumerate(self.shape) if k not in plane and size > 1]
        colour = [k for k in others if self.shape[k] in (3, 4) and axes[k] == "colour"]
        if not layers and not colour:
            colour = [k for k in others if self.shape[k] == 3 and axes[k] != "time"]
        rest = [k for k in others if k not in colour[:1]]
        return None if len(rest) != layers else [*rest, *plane, *colour[:1]]


def arranged(tensor: Array, order: list[int]) -> Array:
    """A view with these modes. The others have size 1."""
    rest = [k for k in range(tensor.ndim) if k not in order]
    return tensor.transpose([*order, *rest]).squeeze(tuple(range(len(order), tensor.ndim)))


def with_axes(origin: Origin | None, axes: Sequence[str], shape: Shape) -> Origin | None:
    """The user's word on the modes counts before the file's."""
    if axes:
        origin = parse(Origin, {**(origin.model_dump() if origin else {}), "axes": axes}, "/origin")
    if origin and (problem := origin.mismatch(shape)):
        raise InvalidInputError(problem)
    return origin


def picture_axes(shape: Shape, named: Sequence[str] | None) -> tuple[str, ...]:
    """The source's, unless they hold no picture, as after some slices."""
    return tuple(named) if named and {"x", "y"} <= {*named} else _guessed_axes(shape)


def _guessed_axes(shape: Shape) -> tuple[str, ...]:
    """Three entries are colours. Time is first or last, whichever leaves the squarer picture."""
    axes = ["other"] * len(shape)
    long = [k for k, size in enumerate(shape) if size > 1]
    long = long if len(long) >= 2 else list(range(len(shape)))
    if len(long) > 2 and (colours := [k for k in long if shape[k] == 3]):
        axes[colours[-1]] = "colour"
        long.remove(colours[-1])
    if len(long) == 3:
        a, b, c = np.log([shape[k] for k in long])
        axes[long.pop(0 if abs(b - c) < abs(a - b) else 2)] = "time"
    if len(long) >= 2:
        axes[long[0]], axes[long[1]] = "y", "x"
    return tuple(axes)


def sliced(origin: Origin, shape: Shape, entries: list[int | slice]) -> Origin:
    """That of a part of the tensor."""
    if origin.axes is None or all(entry == slice(None) for entry in entries):
        return origin
    ranges = [
        range(n)[e] if isinstance(e, slice) else None for n, e in zip(shape, entries, strict=True)
    ]
    kept = [k for k, span in enumerate(ranges) if span is not None]
    changes: dict[str, Any] = {"axes": tuple(origin.axes[k] for k in kept)}
    steps = {axis: span.step for axis, span in zip(origin.axes, ranges, strict=True) if span}
    if origin.frame_rate:
        changes["frame_rate"] = origin.frame_rate / abs(steps.get("time", 1))
    if origin.spacing:
        changes["spacing"] = tuple(
            origin.spacing[k] * abs((ranges[k] or range(1)).step) for k in kept
        )
    bands = entries[origin.axes.index("band")] if "band" in origin.axes else slice(None)
    for name in ("wavelengths", "bandwidths"):
        if values := getattr(origin, name):
            changes[name] = values[bands] if isinstance(bands, slice) else (values[bands],)
    spatial = [span for span in ranges[:3] if span]
    if origin.affine and len(spatial) == 3:
        move = np.diag([*(span.step for span in spatial), 1])
        move[:3, 3] = [span.start for span in spatial]
        changes["affine"] = tuple((np.reshape(origin.affine, (4, 4)) @ move).ravel().tolist())
    else:
        changes["affine"] = None
    spans, fields = dict(zip(origin.axes, ranges, strict=True)), dict(origin.envi or {})
    cut = {a: n for a, n, e in zip(origin.axes, shape, entries, strict=True) if e != slice(None)}
    if "band" in cut:
        fields.pop("default bands", None)
        fields = {name: _of_bands(text, bands, cut["band"]) for name, text in fields.items()}
    if "x" in cut or "y" in cut:
        changes |= places.cropped(origin, spans.get("x"), spans.get("y"))
        fields = {name: text for name, text in fields.items() if name not in places.OF_THE_PIXELS}
    return origin.model_copy(update=changes | {"envi": fields or None})


def _of_bands(field: str, bands: int | slice, count: int) -> str:
    """An ENVI field that has an entry for each band follows them."""
    items = field.strip("{}").split(",")
    if len(items) != count or not field.startswith("{") or "[" in field:
        return field
    return "{" + ",".join(items[bands] if isinstance(bands, slice) else [items[bands]]) + "}"


def converted(values: Array, dtype: str) -> Array:
    """Rounded and clipped, if the type holds integers."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    result, limits = np.empty(values.shape, dtype), np.iinfo(dtype)
    for box in slabs(values.shape, _SLAB_ENTRIES):
        result[box] = np.clip(np.rint(values[box]), limits.min, limits.max)
    return result


def display_range(tensor: Array, origin: Origin) -> tuple[float, float]:
    """The values that are black and white: the source's, 0 to 1, 0 to 255, or else the extremes."""
    if origin.dtype == "uint8":
        return 0, 255
    low, high = float(tensor.min()), float(tensor.max())
    for white in (1, 255):
        if low >= -_OVERSHOOT * white and white / 8 < high <= (1 + _OVERSHOOT) * white:
            return 0, white
    return low, high if high > low else low + 1


def to_bytes(values: Array, limits: tuple[float, float]) -> Array:
    return converted((values - limits[0]) * (255 / (limits[1] - limits[0])), "uint8")
