"""An array as NumPy, PyTorch, MATLAB or R prints it, over any number of lines."""

import re

import numpy as np

from unsketch.errors import InvalidInputError
from unsketch.files.stored import Contents, Source, StoredArray

_NUMBER = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|none|na)(?![\w.])"
_WRAPPED = re.compile(
    rb"\s*+(?:[\w.]+ ?= ?)?(?:[\w.]*(?:array|tensor)\()?\[([^\"{:]*)\]"
    rb"(?:(?:,\s*+\w+=(?:\([\d, ]*\)|[\w.':]+))*\))?;?\s*+"
)
_SCALAR_TYPE = re.compile(r"np\.(?:float|u?int)\d+\(([^()]*)\)")
_R_LINE = re.compile(r"^ *\[(\d+)\](.*)$", re.MULTILINE)


def recognises(source: Source) -> bool:
    """What is also JSON is left to that."""
    data = bytes(source.data)
    if re.match(rb" *\[1\] +\S+ +\S", data):
        return True
    if not (match := _WRAPPED.fullmatch(data)):
        return False
    if re.match(rb"\s*\[\[[^\]]*\]\s+\[", data):
        return True
    is_list = data.lstrip().startswith(b"[")
    return not is_list or bool(
        re.search(rb"[\d.n]\s+[-+\dn.]|\.\.\.|;|nan|None|np\.|\d\.\D", match[1])
    )


def read(source: Source) -> Contents:
    text = bytes(source.data).decode()
    source.limits.check_cells(len(text) // 20)
    if "..." in text or "omitted" in text:
        raise InvalidInputError(
            "The array was printed with a part left out. Save it with numpy.save or savetxt."
        )
    match = _WRAPPED.fullmatch(bytes(source.data))
    body = _SCALAR_TYPE.sub(r"\1", match[1].decode()) if match else _from_r(text)
    source.limits.check_cells(sum(1 for _ in re.finditer(r"[^\s,;\[\]]+", body)))
    rows = [re.findall(r"[^\s,\[]+", row) for row in re.split(r"[;\]]", body)]
    rows = [row for row in rows if row]
    words = [word for row in rows for word in row]
    if not all(re.fullmatch(_NUMBER, word, re.I | re.ASCII) for word in words):
        raise InvalidInputError(
            "The printed array holds more than finite numbers. Save it as .npy."
        )
    values = np.array(["nan" if word[0] in "nN" else word for word in words], np.float64)
    if len(rows) > 1 and len(words) > len(rows):
        raise InvalidInputError("This is a matrix, but measurements are one row or column.")
    return Contents({"": StoredArray(values.shape, lambda: values)})


def _from_r(text: str) -> str:
    """Each line starts with the place of its first number."""
    lines, place = _R_LINE.findall(text), 1
    for start, numbers in lines:
        if int(start) != place or len(lines) != len(text.strip().splitlines()):
            raise InvalidInputError(f"The printed vector has a gap after {place - 1} numbers.")
        place += len(numbers.split())
    return " ".join(numbers for _, numbers in lines)
