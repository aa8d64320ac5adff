"""Trans-dimensional Monte Carlo (Green 1995; Brodie and Sambridge 2012): each sounding alone."""

from aem._options import option
from aem.errors import OptionError
from aem.inversion.options import PosteriorOptions, require_range
from aem.methods.contract import Method


class MonteCarlo(PosteriorOptions):
    """Sample each sounding's posterior over earths of any number of layers, in a few seconds.

    Give it to `invert` or `run` as the method. The prior's conductivities lie between the `min` and
    `max` of the conductivity's `Prior`, or else between 0.001 and 10 S/m. The fixed thicknesses
    are only the cells in which the result is given.

    Examples
    --------
    >>> import aem
    >>> aem.MonteCarlo(max_layers=8, max_depth=200).chains
    4
    """

    chains: int = option(4, least=2, most=64)
    """The number of independent chains, which run until they agree."""
    temperatures: int = option(3, least=1, most=64, ga_aem="NChains")
    """The number of replicas in each chain. They exchange models, and only the coldest is kept."""
    hottest: float = option(3.0, least=1, ga_aem="HighTemperature")
    """The highest temperature. The others are evenly spaced in their logarithms, from 1."""
    max_r_hat: float = option(1.1, above=1)
    """The chains agree when R-hat is at most this, in every cell down to the depth of
    investigation and for every other unknown."""
    effective_samples: int = option(100, least=10, most=10**6)
    """The number of independent samples that the chains must be worth, as well as agreeing."""
    max_evaluations: int = option(300_000, least=1, most=2**62)
    """A sounding stops after about this many forward models, whether or not its chains agree."""
    noise_percent: tuple[tuple[float, float], ...] = option((), units="percent")
    """In place of `noise_factor`: the range of an unknown multiplicative noise, for each component
    of each system in turn. The job's own must be the least of that range."""
    receiver_distance: tuple[float, float] | None = option(None, units="metres")
    """If `txrx_dx` and `txrx_dz` are solved for: a range in which the receiver's distance is
    uniform."""
    receiver_angle: tuple[float, float] | None = option(None, units="degrees")
    """With `receiver_distance`: the range of the receiver's angle, upwards from straight ahead."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for ends in self.noise_percent:
            require_range("noise_percent", ends)
        if self.noise_percent and self.noise_factor:
            raise OptionError("noise_percent", "give either noise_percent or noise_factor")
        require_range("receiver_distance", self.receiver_distance, 1e-3)
        require_range("receiver_angle", self.receiver_angle, -360)
        if (self.receiver_distance is None) != (self.receiver_angle is None):
            raise OptionError("receiver_distance", "give both receiver_distance and receiver_angle")


METHOD = Method(
    "mcmc",
    "Monte Carlo",
    f"{__name__}.inversion:SampledPosterior",
    MonteCarlo,
    "monte_carlo",
    accepts=(),
)
