"""Low-rank tensor formats behind one interface."""

from unsketch.lowrank.base import LowRank, Ranks
from unsketch.lowrank.cp import CP
from unsketch.lowrank.tucker import Tucker

__all__ = ["CP", "FORMATS", "LowRank", "Ranks", "Tucker"]

FORMATS: dict[str, type[LowRank]] = {form.name: form for form in (Tucker, CP)}
