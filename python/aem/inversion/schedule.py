"""The misfit schedule and the stopping rule that all layered methods share (Brodie 2015, 6.2-3)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aem.inversion.options import Solver

MISFIT_RATIO = 0.7  # Eq. 39
FALSE_MINIMUM = 2.0  # times the misfit that an earlier pass reached, above which a minimum is false
_UNDERSHOOT = 0.99  # the last step aims just below the target misfit, so as to cross it
GRACE_ITERATIONS = 10  # before which a small improvement stops nothing
_LONG_SEARCH = 20  # iterations


def takes_short_cuts(solver: Solver) -> bool:
    """The paper's own search takes none, and nor does one that is cut short on purpose."""
    is_long = solver.max_iterations >= _LONG_SEARCH
    return solver.short_cuts and solver.search == "linearised" and is_long


def misfit_goal(target: ArrayLike, misfit: ArrayLike, iterations: ArrayLike = 1) -> Any:
    """What the misfit should be after so many more iterations."""
    return np.maximum(np.power(MISFIT_RATIO, iterations) * misfit, np.multiply(_UNDERSHOOT, target))


def improved(solver: Solver, before: ArrayLike, after: ArrayLike) -> Any:
    return np.less(after, np.multiply(before, 1 - solver.min_improvement / 100))


def has_stalled(slow: ArrayLike, iterations: ArrayLike) -> Any:
    """`slow` counts the latest iterations in a row that did not improve."""
    return np.greater_equal(slow, 2) & np.greater(iterations, GRACE_ITERATIONS)
