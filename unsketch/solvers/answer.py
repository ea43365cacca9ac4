"""What a method hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from unsketch.compute.arrays import Array
from unsketch.lowrank import LowRank
from unsketch.spec import Verdict

USELESS = 0.8
"""An estimated error from which on the answer is hardly better than zero."""


@dataclass(frozen=True)
class Answer:
    model: LowRank
    verdict: Verdict
    error: float
    residual: float
    outliers: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """Positions among the readings."""
    residuals: Array = field(default_factory=lambda: np.empty(0))
    """Per reading, as if it were unseen. Evidence of drift or shifts is looked for in these."""
    offset: float = 0.0
    detail: bool = False
    note: str | None = None
    diverged: bool = False
    cut_short: bool = False
    """Whether a limit on time or iterations ended the method."""

    def noting(self, *notes: str | None) -> "Answer":
        return replace(self, note=" ".join(filter(None, [self.note, *notes])) or None)


@dataclass(frozen=True)
class Pause:
    """Many readings have explained little. The method waits for them to be checked."""

    effort: float
    """What going on would take."""
    resume: Callable[[], Answer]


def finished(outcome: Answer | Pause) -> Answer:
    return outcome.resume() if isinstance(outcome, Pause) else outcome
