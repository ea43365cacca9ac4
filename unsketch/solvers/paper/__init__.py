"""The paper's three methods. Each is one data step inside the loop of `thresholding`."""

from collections.abc import Callable

from unsketch.solvers.paper.kacz_tiht import KaczTiht
from unsketch.solvers.paper.thresholding import Iteration
from unsketch.solvers.paper.tiht import Tiht
from unsketch.solvers.paper.trim_tiht import TrimTiht
from unsketch.solvers.run import Run

THRESHOLDING_METHODS: dict[str, Callable[[Run], Iteration]] = {
    "tiht": Tiht,
    "trim_tiht": TrimTiht,
    "kacz_tiht": KaczTiht,
}
