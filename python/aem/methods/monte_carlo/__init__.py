"""Trans-dimensional Monte Carlo (Green 1995; Brodie and Sambridge 2012): each sounding alone."""

from aem.methods.contract import Method
from aem.methods.monte_carlo.options import MonteCarlo

METHOD = Method(
    "mcmc",
    "Monte Carlo",
    f"{__name__}.run:SampledPosterior",
    MonteCarlo,
    "monte_carlo",
    accepts=(),
)
