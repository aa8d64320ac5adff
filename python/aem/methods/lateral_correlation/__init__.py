"""Lateral parameter correlation (Christensen 2016).

`inversion` holds the three steps, and `correlation` the mathematics of the middle one.
"""

import math
from typing import Literal

from aem._options import Options, option
from aem.methods.contract import Method


class LateralCorrelation(Options):
    """Invert each sounding, correlate the models, and invert again from those (Christensen 2016).

    Examples
    --------
    >>> import aem
    >>> aem.LateralCorrelation(lateral_std=0.2, direction="layers").last_step
    3
    """

    lateral_std: float = option(0.1, units="decades", least=1e-4, most=10)
    """The standard deviation σ_h of the lateral covariance (Eq. 5). Smaller is smoother. The
    paper's 0.7 would be 0.3 here if its logarithms are natural."""
    vertical_std: float = option(0.5, units="decades", least=1e-3, most=100)
    """The standard deviation σ_v of the vertical covariance, in the single models' variances
    (Eq. 3) and in the last inversion."""
    direction: Literal["horizontal", "layers"] | None = option(
        None, unset="horizontal, unless thicknesses are solved for"
    )
    """Compare the same elevations ("horizontal"), or the same depths below the ground
    ("layers")."""
    extent: Literal["plane", "line"] = "plane"
    """Correlate over the whole plane, or each flight line alone. Logs and other models count either
    way."""
    max_distance: float = option(2000.0, units="metres", least=1, most=math.inf)
    """Models that are further away are left out. It may be infinite."""
    growth: float = option(1.5, least=1.1, most=4)
    """The factor by which the tessellation's radii grow. Over the plane, the time rises steeply as
    it nears 1."""
    distance_unit: float | None = option(
        None,
        units="metres",
        least=0.01,
        most=1e5,
        unset="the mean distance to a sounding's two nearest neighbours",
    )
    """The tessellation's radii start at half of this."""
    log_error: float = option(10.0, units="percent", least=0.1, most=99)
    """The error of borehole logs."""
    last_step: Literal[1, 2, 3] = 3
    """Stop after the single inversions (1), the correlation (2) or the last inversion (3)."""


METHOD = Method(
    "lpc",
    "lateral correlation",
    f"{__name__}.inversion:ThreeSteps",
    LateralCorrelation,
    "lateral_correlation",
    accepts=("regularisation", "covariance", "logs", "models", "previous", "surveys"),
)
