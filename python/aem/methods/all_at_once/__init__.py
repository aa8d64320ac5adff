"""All-at-once inversion with lateral and borehole constraints (Brodie and Ley-Cooper 2018).

Models are (sounding, parameter), with the soundings in the order of a `Placement`, and each rank
holds one run of them. The objective is the paper's times the number of soundings, so that a
sounding's own terms are just those of a sample-by-sample inversion.
"""

from aem.methods.all_at_once.options import AllAtOnce
from aem.methods.contract import Method

METHOD = Method(
    "aao",
    "all at once",
    f"{__name__}.run:WholeSurvey",
    AllAtOnce,
    "all_at_once",
    accepts=("regularisation", "covariance", "logs", "polarisation", "surveys"),
)
