"""Pictures of a result. Only the pixels shown are expanded, whatever the tensor's size."""

import math

import numpy as np
from PIL import Image, ImageDraw

from unsketch.compute.arrays import Array, Shape
from unsketch.display.pictures import (
    CAPTION,
    MARGIN,
    PANEL,
    captioned_row,
    shaded,
    to_png,
    value_range,
    write,
)
from unsketch.errors import invalid
from unsketch.results.streams import Model, Selection

_CURVE_HEIGHT = 190
_PLANE_PIXELS = 512
_SLICES = 4
_FAINT, _LINE = (222, 226, 232), (31, 111, 139)


def plane_modes(shape: Shape) -> tuple[int, int]:
    """The modes shown as rows and columns: the first two that have an extent."""
    first, second = sorted(sorted(range(len(shape)), key=lambda k: shape[k] == 1)[:2])
    return first, second


def _thinned(part: Selection, most: int) -> Array:
    return part.thinned([most] * len(part.extents))


def _value_range(model: Model) -> tuple[float, float]:
    """One scale for all slices, from a grid across the tensor."""
    modes = max(1, sum(size > 1 for size in model.shape))
    return value_range(_thinned(Selection(model, ""), int(300_000 ** (1 / modes))))


def plane_png(model: Model, selection: str) -> bytes:
    part = Selection(model, selection)
    shape = part.shape
    if len(shape) != 2 or 0 in shape:
        raise invalid(
            "/slice", "A picture needs a plane: two ranges, and an index in each other mode."
        )
    plane = _thinned(part, _PLANE_PIXELS).reshape([min(n, _PLANE_PIXELS) for n in shape])
    return to_png(shaded(plane, _value_range(model), _PLANE_PIXELS))


def preview_png(model: Model, history: Array) -> bytes:
    shape, shown = model.shape, plane_modes(model.shape)
    limits, panels = _value_range(model), {}
    for place in (np.arange(_SLICES) + 0.5) / _SLICES:
        selection = ",".join(
            ":" if k in shown else str(int(place * n)) for k, n in enumerate(shape)
        )
        plane = _thinned(Selection(model, selection), PANEL)
        panels[f"[{selection}]"] = shaded(plane.reshape([plane.shape[k] for k in shown]), limits)
    top = captioned_row(list(panels.items()))
    sheet = Image.new("RGB", (max(top.width, 560), top.height + _CURVE_HEIGHT), "white")
    sheet.paste(top)
    _draw_curve(ImageDraw.Draw(sheet), history, top.height, sheet.width)
    return to_png(sheet)


def _draw_curve(draw: ImageDraw.ImageDraw, history: Array, top: int, width: int) -> None:
    write(draw, (MARGIN, top), f"Relative residual over {len(history)} iterations")
    if not len(history):
        return
    exponents = np.log10(np.maximum(history, 1e-16))
    lowest = math.floor(exponents.min())
    highest = max(math.ceil(exponents.max()), lowest + 1)
    left, right = 4 * MARGIN, width - MARGIN
    heights = (top + _CURVE_HEIGHT - MARGIN, top + CAPTION + 8)
    for exponent in range(highest, lowest - 1, -math.ceil((highest - lowest) / 5)):
        y = float(np.interp(exponent, (lowest, highest), heights))
        draw.line([(left, y), (right, y)], _FAINT)
        write(draw, (MARGIN, y - 9), f"1e{exponent}")
    xs, ys = (
        np.linspace(left, right, len(history)),
        np.interp(exponents, (lowest, highest), heights),
    )
    points = list(zip(xs.tolist(), ys.tolist(), strict=True))
    draw.line(points, _LINE, width=2)
    draw.circle(points[-1], 4, _LINE)
