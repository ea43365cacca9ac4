"""Planes of a tensor as pictures, and rows of them with captions."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from unsketch.compute.arrays import Array

PANEL, MARGIN, CAPTION = 256, 16, 26
_INK = (30, 36, 48)
_SHADES = np.array([(14, 22, 48), (28, 78, 122), (38, 140, 142), (150, 196, 116), (253, 246, 196)])
"""From low to high, rising steadily in lightness."""


def value_range(values: Array) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    return float(low), float(high)


def shaded(plane: Array, limits: tuple[float, float], size: int = PANEL) -> Image.Image:
    """A plane with a third mode is in colour already."""
    low, high = limits
    levels = np.clip((plane - low) / ((high - low) or 1.0), 0, 1)
    stops = np.linspace(0, 1, len(_SHADES))
    if plane.ndim == 3:
        pixels = 255 * levels
    else:
        pixels = np.stack([np.interp(levels, stops, channel) for channel in _SHADES.T], axis=-1)
    width, height = (
        max(size // 4, round(size * n / max(plane.shape[:2]))) for n in plane.shape[1::-1]
    )
    return Image.fromarray(pixels.astype(np.uint8)).resize(
        (width, height), Image.Resampling.NEAREST
    )


def captioned_row(panels: Sequence[tuple[str, Image.Image]]) -> Image.Image:
    pitch = max(PANEL, *(image.width for _, image in panels)) + MARGIN
    height = max(image.height for _, image in panels) + CAPTION + 2 * MARGIN
    sheet = Image.new("RGB", (len(panels) * pitch + MARGIN, height), "white")
    for position, (caption, image) in enumerate(panels):
        left = MARGIN + position * pitch
        write(ImageDraw.Draw(sheet), (left, MARGIN), caption)
        sheet.paste(image, (left, MARGIN + CAPTION))
    return sheet


def write(draw: ImageDraw.ImageDraw, position: tuple[float, float], text: str) -> None:
    draw.text(position, text, _INK, ImageFont.load_default(15))


def to_png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return buffer.getvalue()
