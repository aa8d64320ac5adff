"""Each sounding is inverted with a few beside it on its line, and only its own model is kept.

This is ga-aem's sliding bunch, with its lateral and cable constraints.
"""

from aem.methods.bunches.options import Bunches
from aem.methods.contract import Method

METHOD = Method(
    "bunches",
    "bunches",
    f"{__name__}.run:InBunches",
    Bunches,
    "bunches",
    accepts=("regularisation", "covariance", "neighbours"),
)
