"""Lengths and times, as files spell them."""

import re

_PREFIXES = {"": 1, "k": 1e3, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SPELLINGS = {
    r"\\u00b5|[\u00b5\u03bc]|micro(?!n)": "u",
    r"microns?": "um",
    r"([kcmnp])(?:ilo|enti|illi|ano|ico)": r"\1",
    r"met(?:er|re)s?": "m",
    r"sec(?:ond)?s?": "s",
}
METRES = {f"{p}m": size for p, size in _PREFIXES.items()}
METRES |= {"inch": 0.0254, "in": 0.0254} | dict.fromkeys(["angstrom", "\u00e5"], 1e-10)
SECONDS = {f"{p}s": size for p, size in _PREFIXES.items()}
SECONDS |= dict.fromkeys(["min", "minute", "minutes"], 60.0) | {"d": 86400.0}
SECONDS |= dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0)


def symbol(unit: object) -> str:
    """That of a known unit. Any other is left as it is."""
    text = str(unit or "").strip().lower()
    for spelling, short in _SPELLINGS.items():
        text = re.sub(spelling, short, text)
    return text if text in METRES | SECONDS else str(unit or "")


def converted(size: float, unit: object, into: object, scale: dict[str, float]) -> float | None:
    """None if either unit is unknown."""
    ours, theirs = symbol(unit), symbol(into)
    if ours == theirs:
        return size
    return (
        float(f"{size * scale[ours] / scale[theirs]:.12g}")
        if {ours, theirs} <= scale.keys()
        else None
    )
