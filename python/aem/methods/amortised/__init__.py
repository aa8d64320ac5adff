"""An amortised posterior: a small network learns the job's prior, then serves every sounding."""

from aem.methods.amortised.options import Amortised
from aem.methods.contract import Method

METHOD = Method(
    "amortised",
    "an amortised posterior",
    f"{__name__}.run:AmortisedPosterior",
    Amortised,
    "amortised",
    accepts=(),
)
