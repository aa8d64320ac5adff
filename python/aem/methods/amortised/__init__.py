"""An amortised posterior: a small network learns the job's prior, then serves every sounding."""

from pathlib import Path
from typing import Literal

from aem._options import option
from aem.inversion.options import PosteriorOptions
from aem.methods.contract import Method


class Amortised(PosteriorOptions):
    """Give every sounding a posterior, from a network that is trained as part of the run.

    The prior and the result are those of `MonteCarlo`. Training takes a few minutes and needs the
    extra "amortised". After that a sounding takes under a millisecond.

    Examples
    --------
    >>> import aem
    >>> aem.Amortised(max_layers=8, max_depth=200, network="helicopter.npz").unlike_prior
    'flag'
    """

    simulations: int = option(500_000, least=1000, most=10**8)
    """The number of earths to model for the training."""
    training_steps: int = option(6000, least=1, most=10**8)
    """The number of steps in the training. Each learns from 1,024 of the simulated earths, with
    fresh noise."""
    network: Path | str | None = option(None, changes_result=False)
    """A `.npz` file in which to keep the network. If it exists it is used in place of training, or
    refused if it does not match the job."""
    unlike_prior: Literal["flag", "mcmc"] = "flag"
    """A sounding that is unlike anything in the prior is flagged and given the prior's own bars, or
    is handed to Monte Carlo."""
    checked_soundings: int = option(8, least=0, most=1000)
    """The number of soundings that are also sampled by Monte Carlo, to check the network
    against."""


METHOD = Method(
    "amortised",
    "an amortised posterior",
    f"{__name__}.inversion:AmortisedPosterior",
    Amortised,
    "amortised",
    accepts=(),
)
