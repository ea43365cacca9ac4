"""ENVI cubes: a header of text, and beside it the bare values.

Readers pair the two by name alone, so a new file can change what its neighbours mean.
"""

import math
import re
from pathlib import Path

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.errors import InvalidInputError
from unsketch.files.atomic import replacing
from unsketch.files.decoding import as_utf8
from unsketch.files.formats import gzipped
from unsketch.files.formats.libraries import damaged, decoding
from unsketch.files.layout import Layout, arranged, converted
from unsketch.files.stored import Contents, Source, StoredArray, contents, listing

_DATA_SUFFIXES = ("", ".img", ".envi", ".bsq", ".bil", ".bip", ".dat", ".raw", ".bin", ".cube")
_ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_TYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_FIELD = re.compile(r"^[ \t]*([^;=\n][^=\n]*?)\s*=[ \t]*(\s*\{[^}]*\}|.*)", re.MULTILINE)
_LAYOUT = ("lines", "samples", "bands", "header offset", "data type", "interleave", "byte order")
_KNOWN = {
    "wavelength": "wavelengths",
    "fwhm": "bandwidths",
    "wavelength units": "wavelength_unit",
    "map info": "map_info",
    "reflectance scale factor": "scale_factor",
}
_OF_THE_FILE = ("file type", "file compression", "description", "data ignore value")
_MARK = "; Recovered by unsketch"


def _beside(path: Path, names: set[str]) -> list[Path]:
    """In any case of their letters."""
    wanted = {name.lower() for name in names}
    return sorted(p for p in path.parent.iterdir() if p.name.lower() in wanted and not p.is_dir())


def _fields(header: Path) -> dict[str, str]:
    """Empty unless it is ENVI's."""
    with header.open("rb") as file:
        if not file.read(16).lstrip(b"\xef\xbb\xbf \r\n").startswith(b"ENVI"):
            return {}
    text = re.sub(r"\r\n?", "\n", as_utf8(header.read_bytes()).decode())
    return {" ".join(name.lower().split()): value.strip() for name, value in _FIELD.findall(text)}


def header_of(path: Path) -> Path | None:
    for name in (path.name, f"{path.name}.hdr", f"{path.stem}.hdr"):
        for header in sorted(_beside(path, {name}), key=lambda p: p.stem != Path(name).stem):
            if header.is_file() and _fields(header):
                return header
    return None


def data_of(header: Path) -> list[Path]:
    """The files that a reader may take for its values."""
    return _beside(header, {header.stem + suffix for suffix in _DATA_SUFFIXES})


def recognises(source: Source) -> bool:
    return bool(source.path and header_of(source.path))


def read(source: Source) -> Contents:
    header = header_of(path := source.path or Path()) or path
    fields = _fields(header)
    if header == path:
        if len(found := [p for p in data_of(header) if header_of(p) == header]) != 1:
            there = f"Any of {listing(p.name for p in found)}" if found else "No file beside it"
            raise InvalidInputError(f"{there} may be this header's data. Name the file of values.")
        source = Source(contents(found[0]), path=found[0])
    data = gzipped.unwrapped(source).data if fields.get("file compression") == "1" else source.data
    with decoding("ENVI"):
        fields = {"header offset": "0", "interleave": "bsq", "byte order": "0"} | fields
        if lacking := [name for name in _LAYOUT if name not in fields]:
            raise damaged("ENVI", f"its header lacks {listing(lacking)}")
        *shape, offset, code = (int(fields[name]) for name in _LAYOUT[:5])
        order = _ORDERS[fields["interleave"].lower()]
        dtype = np.dtype("<>"[int(fields["byte order"])] + _TYPES[code])
        declared, line = offset + math.prod(shape) * dtype.itemsize, shape[1] * dtype.itemsize
        if not 0 <= len(data) - declared < line * min(shape[0], shape[2]):
            raise InvalidInputError(
                f"{header.name} declares {declared} bytes, but the data has {len(data)}. It is cut "
                "short, or the header is another cube's. Copy both again."
            )
        stored = np.frombuffer(data, dtype, math.prod(shape), offset)
        cube = stored.reshape([shape[k] for k in order]).transpose(np.argsort(order))
        nodata = float(fields["data ignore value"]) if "data ignore value" in fields else None
    origin: dict[str, object] = {"axes": ["y", "x", "band"], "suffix": ".hdr"}
    for name, fact in _KNOWN.items():
        text = " ".join(fields.get(name, "").strip("{}").split())
        origin[fact] = (text.replace(",", " ").split() if fact.endswith("s") else text) or None
    others = {k: v for k, v in fields.items() if k not in (*_LAYOUT, *_KNOWN, *_OF_THE_FILE)}
    origin["envi"] = others or None
    return Contents({"": StoredArray(cube.shape, lambda: cube, origin=origin, nodata=nodata)})


def files(path: Path) -> tuple[Path, Path]:
    """The header and the data that an output's name stands for."""
    if path.suffix.lower() != ".hdr":
        return path.with_suffix(".hdr"), path
    has_suffix = Path(path.stem).suffix.lower() in _DATA_SUFFIXES[1:]
    return path, path.with_suffix("" if has_suffix else ".img")


def check_neighbours(path: Path, *, is_envi: bool) -> None:
    """Refuse an output that would replace a cube's other file, or be taken for one."""
    header, data = files(path)
    headers = _headers_near(data) if path.parent.is_dir() else []
    if not is_envi:
        is_like_data = path.suffix.lower() in _DATA_SUFFIXES and not path.exists()
        harmed = headers if is_like_data else []
    elif header.is_file() and _is_of_a_result(header):
        harmed = [p for p in (*headers, *data_of(header)) if p not in (header, data)]
    else:
        harmed = [p for p in (*headers, data) if p != path and p.exists()]
        harmed += data_of(header) if header.exists() and not harmed else []
    if harmed:
        raise InvalidInputError(
            f"Writing {path.name} would change or hide {listing(p.name for p in harmed)}, since "
            "ENVI's two files find each other by name. Choose another name, or another folder."
        )


def _headers_near(data: Path) -> list[Path]:
    """For "a.img": "a.hdr", and any such as "a.dat.hdr" whose file "a.hdr" could be taken for."""
    names = re.compile(rf"{re.escape(data.stem)}(\.\w+)?\.hdr", re.IGNORECASE)
    found = ((path, names.fullmatch(path.name)) for path in sorted(data.parent.iterdir()))
    return [p for p, match in found if match and (not match[1] or p.with_suffix("").exists())]


def _is_of_a_result(header: Path) -> bool:
    """Earlier releases left no mark, but unlike ENVI and GDAL they stated no file type."""
    if header.is_symlink() or not (fields := _fields(header).keys()):
        return False
    return {*_LAYOUT} <= fields <= {*_LAYOUT, *_KNOWN} or _MARK.encode() in header.read_bytes()


def _order(layout: Layout) -> list[int] | None:
    axes = layout.origin.axes or ()
    if len(layout.shape) not in (2, 3):
        return None
    plane = [axes.index("y"), axes.index("x")] if {"x", "y"} <= {*axes} else [0, 1]
    return plane + [k for k in range(len(layout.shape)) if k not in plane]


def check(layout: Layout) -> None:
    if _order(layout) is None:
        raise layout.refusal("lines, samples and bands")


def write(path: Path, tensor: Array, layout: Layout) -> None:
    dtype = {"int8": "int16", "float16": "float32"}.get(layout.stored_dtype, layout.stored_dtype)
    cube = np.atleast_3d(arranged(tensor, _order(layout) or []))
    interleave = layout.suffix[1:] if layout.suffix[1:] in _ORDERS else "bsq"
    code = next(code for code, name in _TYPES.items() if np.dtype(name) == dtype)
    values = (*cube.shape, 0, code, interleave, int(not np.little_endian))
    own: dict[str, object] = dict(zip(_LAYOUT, values, strict=True))
    for name, fact in _KNOWN.items():
        if value := getattr(layout.origin, fact):
            is_list = isinstance(value, tuple)
            text = ", ".join(map(str, value)) if is_list else value
            own[name] = f"{{{text}}}" if is_list or name == "map info" else text
    others = {_plain(k.lower().replace("=", " ")): v for k, v in (layout.origin.envi or {}).items()}
    others = {k: v for k, v in others.items() if k not in (*own, *_OF_THE_FILE)}
    lines = ["ENVI", _MARK, "file type = ENVI Standard"]
    for name, value in (own | others).items():
        text = f"{{{_plain(value)}}}" if str(value).startswith("{") else _plain(value)
        lines.append(f"{name} = {text}")
    header, data = files(path)
    with replacing(header) as top, replacing(data) as file:
        top.write("\n".join([*lines, ""]).encode())
        for plane in cube.transpose(_ORDERS[interleave]):
            file.write(converted(plane, dtype).tobytes())


def _plain(value: object) -> str:
    """Without what would end a header's field."""
    return " ".join(re.sub(r"[\x00-\x1f{}]", " ", str(value)).split())
