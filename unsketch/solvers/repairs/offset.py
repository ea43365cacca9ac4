"""A constant that was added to every reading, as by a converter that is centred on 2048.

The generator's entries are as often negative as positive, so clean readings are symmetric about
zero whatever the tensor, and so are a fit's residuals. A surplus of one sign is evidence of an
offset. A large one shows in the readings, and a small one in the residuals.

With hadamard rows, the tensor's first entry adds to every reading alike. A higher rank or the
detail stage would take an offset for a spike there, so the search for a rank looks at every rung.

Subtracting the readings' mean would leave an error of their spread over sqrt(m), which no exact fit
survives. So the median only brings the readings near zero, and the rest is one more unknown:
`Fit` takes the residuals' own location out of them, and Gauss-Newton differentiates what is left.
"""

import math

from unsketch.solvers.robust import EVIDENT

_NEGLIGIBLE = 1e-6
"""Of a typical reading."""


def is_real(offset: float, misfit: float, count: int) -> bool:
    """Whether a fitted offset differs from zero. Corruption of one sign is evidence, too."""
    return abs(offset) > max(EVIDENT * misfit / math.sqrt(count), _NEGLIGIBLE)
