"""What the methods that give a posterior distribution share: its prior, and its variables."""

from typing import Literal

from aem._options import Options, option
from aem.errors import OptionError


def require_range(name: str, ends: tuple[float, ...] | None, least: float = 0.0) -> None:
    if ends is not None and not (len(ends) == 2 and least <= ends[0] <= ends[1] < 1e6):
        raise OptionError(
            name, f"{name} is {ends}; give the least and the greatest, from {least:g}"
        )


class PosteriorOptions(Options):
    min_layers: int = option(1, least=1, most=100, ga_aem="NLayersMin")
    """The fewest layers that the earth may have, counting the halfspace."""
    max_layers: int = option(30, least=1, most=100, ga_aem="NLayersMax")
    """The most layers. Each number between the two is equally likely beforehand."""
    max_depth: float | None = option(
        None,
        units="metres",
        above=1,
        most=1e4,
        unset="the last fixed boundary, or 300",
        ga_aem="DepthMax",
    )
    """The deepest that an interface may lie."""
    conductivity_range: tuple[float, float] | None = option(
        None, units="S/m", unset="the conductivity's `min` and `max`, or 0.001 to 10"
    )
    """The least and the greatest conductivity. Bounds that are over six decades apart only guard a
    search, so by default they are narrowed as if there were none."""
    depth_scale: Literal["linear", "log10"] = option("linear", ga_aem="DepthScaling")
    """An interface is equally likely at any depth, or in any decade of depth from 1 m down."""
    conductivity_scale: Literal["log10", "linear"] = option("log10", ga_aem="ConductivityScaling")
    """Whether the logarithm of the conductivity is uniform between its bounds, or the conductivity
    itself."""
    noise_factor: tuple[float, float] | None = option(None, unset="the noise is as stated")
    """The range of an unknown factor on all of a sounding's noise, such as [0.5, 5]. It is uniform
    in its logarithm."""
    seed: int = option(0, least=0, most=2**62)
    """The same seed gives the same result."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_layers > self.max_layers:
            raise OptionError("min_layers", "min_layers is above max_layers; lower it")
        require_range("conductivity_range", self.conductivity_range, 1e-8)
        require_range("noise_factor", self.noise_factor, 1e-3)
