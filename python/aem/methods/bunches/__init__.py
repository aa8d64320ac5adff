"""Each sounding is inverted with a few beside it on its line, and only its own model is kept.

This is ga-aem's sliding bunch, with its lateral and cable constraints.
"""

from typing import Literal

from aem._options import Options, option
from aem.methods.contract import Method


class Bunches(Options):
    """Invert each sounding together with a few beside it on its line, and keep only its own model.

    Each constraint adds its weight times the mean square of its rows to the model norm.

    Examples
    --------
    >>> import aem
    >>> aem.Bunches(soundings=3, cable_weight=1).cable_constraint
    'input'
    """

    soundings: int = option(5, least=1, most=51, ga_aem="SoundingsPerBunch")
    """The number of soundings that are inverted together."""
    spacing: int = option(1, least=1, most=10_000, ga_aem="BunchSubsample")
    """A bunch's soundings are this many records apart."""
    conductivity_weight: float = option(100.0, least=0)
    """The weight on the lateral constraint of each layer's log conductivity."""
    conductivity_constraint: Literal["similarity", "slope", "curvature"] = "similarity"
    """What `conductivity_weight` acts on: each sounding's difference from the mean of the others,
    over its `std`; the slope between neighbours, in decades a metre; or the change in that
    slope."""
    geometry_weight: float = option(0.0, least=0)
    """The weight on the lateral constraint of each geometry element that is solved for."""
    geometry_constraint: Literal[
        "similarity", "curvature", "curvature-of-change", "fourth-difference"
    ] = "similarity"
    """What `geometry_weight` acts on, over the element's `std`: the difference from the mean of the
    others; the change in slope; the same, of the difference from the reference; or the fourth
    difference over the mean spacing."""
    cable_weight: float = option(0.0, least=0)
    """The weight on the distance between transmitter and receiver, if an offset is solved for."""
    cable_constraint: Literal["input", "input-mean", "similarity"] = "input"
    """The distance between transmitter and receiver is drawn towards the sounding's own as it was
    given; towards the bunch's mean as given; or towards the bunch's mean as it is solved for."""
    cable_std: float = option(0.01, units="metres", above=0)
    """The standard deviation of the distance between transmitter and receiver, about what it is
    drawn towards."""


METHOD = Method(
    "bunches",
    "bunches",
    f"{__name__}.inversion:InBunches",
    Bunches,
    "bunches",
    accepts=("regularisation", "covariance", "neighbours"),
)
