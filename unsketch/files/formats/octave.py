"""The text that Octave's `save` writes: a section per variable, each headed by comments."""

import math
import re
from functools import partial

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.files.formats.libraries import decoding
from unsketch.files.stored import Contents, Source, StoredArray, unreadable

_SECTION = re.compile(r"^# name: (.*?)\s*\n# type: (.*?)\s*$", re.MULTILINE)
_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(matrix|scalar)")


def recognises(source: Source) -> bool:
    return _SECTION.search(source.data[:4096].decode(errors="ignore")) is not None


def read(source: Source) -> Contents:
    source.limits.check_cells(sum(map(bytes(source.data).count, (b" ", b"\n"))) // 2)
    _, *parts = _SECTION.split(bytes(source.data).decode())
    found: dict[str, StoredArray] = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        name = f"{name}#{len(found)}" if name in found else name
        sizes = re.findall(r"^# (?:rows|columns): (\d{1,12})", body, re.MULTILINE)
        words = re.sub(r"^#.*", "", body, flags=re.MULTILINE).split()
        if "# ndims:" in body:
            sizes, words = _split_off_sizes(body, words)
        shape = tuple(map(int, sizes))
        if _NUMERIC.fullmatch(kind):
            found[name] = StoredArray(shape, partial(_values, words, shape))
        elif "complex" in kind or "sparse" in kind:
            found[name] = unreadable(shape, f"This is a {kind[:30]}. Save plain real numbers.")
    return Contents(found)


def _split_off_sizes(body: str, words: list[str]) -> tuple[list[str], list[str]]:
    count = int((re.search(r"# ndims: (\d)", body) or "00")[1])
    return [word for word in words[:count] if word.isdecimal()], words[count:]


def _values(words: list[str], shape: tuple[int, ...]) -> Array:
    with decoding("Octave"):
        return np.array([math.nan if word == "NA" else float(word) for word in words]).reshape(
            shape
        )
