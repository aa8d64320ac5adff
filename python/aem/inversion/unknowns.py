"""What is solved for, and what is known of it beforehand (Brodie 2015, section 3)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Prior:
    """A quantity to solve for. Each field is one number, or broadcasts to (sounding[, layer]).

    Parameters
    ----------
    reference
        The starting value, towards which the answer is drawn.
    std
        Its uncertainty: in decades for conductivity and thickness, otherwise in its own units.
    min, max
        Bounds, in the quantity's own units.
    """

    reference: ArrayLike
    std: ArrayLike = 1.0
    min: ArrayLike | None = None
    max: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The arguments of `invert` that describe the model. Plain values are held fixed."""

    conductivity: Prior | ArrayLike
    thickness: Prior | ArrayLike = ()
    geometry: Mapping[str, Prior] = field(default_factory=dict)
    scale_factors: Mapping[tuple[int, str], Prior | ArrayLike] = field(default_factory=dict)
