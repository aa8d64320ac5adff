"""Lateral parameter correlation (Christensen 2016).

`steps` holds the two inversions, `tiles` the correlation between them, and `models` what is
correlated. `run` joins them, and `correlate` is the middle step alone.
"""

from aem.methods.contract import Method
from aem.methods.lateral_correlation.options import LateralCorrelation

METHOD = Method(
    "lpc",
    "lateral correlation",
    f"{__name__}.run:ThreeSteps",
    LateralCorrelation,
    "lateral_correlation",
    accepts=("regularisation", "covariance", "logs", "models", "previous", "surveys"),
)
