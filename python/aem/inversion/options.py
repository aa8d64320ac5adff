"""The choices that steer an inversion. A job's [regularisation] and [solver] tables are these."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from aem.errors import InputError, require_choice

Norm = Literal["l2", "l1"]
Search = Literal["linearised", "nested"]
Factorisation = Literal["cholesky", "svd"]


def _require_not_negative(options: object, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{name} is {value}; it must be finite and not negative")


@dataclass(frozen=True, kw_only=True)
class Regularisation:
    """The weights α of the model norm (Brodie 2015, Eq. 13). Only their ratios matter.

    Each term is its weight times the mean square of its rows.

    Parameters
    ----------
    conductivity, thickness, geometry, scale_factor
        Weights on the distance from the reference values, in units of their `std`.
    smoothness
        Weight on the vertical roughness of log conductivity. By default it is 30 times the square
        of the mean layer thickness, which suits any layering; or 0 if thicknesses are solved for.
    derivative
        1 for a flat model (Eq. 24), 2 for a smooth one (Eq. 28).
    flat_ends
        With second derivatives, also penalise the slope at the top and at the bottom, as ga-aem
        has done since 2024.
    similarity
        Weight on each layer's difference from the mean of the others.
    """

    conductivity: float = 1.0
    thickness: float = 1.0
    geometry: float = 1.0
    scale_factor: float = 1.0
    smoothness: float | None = None
    derivative: Literal[1, 2] = 2
    flat_ends: bool = True
    similarity: float = 0.0

    def __post_init__(self) -> None:
        weights = (
            "conductivity",
            "thickness",
            "geometry",
            "scale_factor",
            "smoothness",
            "similarity",
        )
        _require_not_negative(self, *weights)
        require_choice("derivative", self.derivative, (1, 2))


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How the objective is minimised, and when to stop (Brodie 2015, section 6).

    Parameters
    ----------
    norm
        "l2" makes the misfit Φd the mean square of the residuals over their noise; "l1" makes it
        their mean absolute value, which outliers pull less.
    target_misfit
        Stop once Φd is this small.
    min_improvement
        After the tenth iteration, stop when Φd has twice running fallen by less than this
        percentage.
    max_iterations
        Stop after this many.
    hold_geometry
        The number of iterations for which the geometry stays at its reference.
    search
        "linearised" chooses λ on the linearised misfit, at about one forward model an iteration.
        "nested" is the paper's search on λ and the step length with the true misfit, at some tens.
    factorisation
        "cholesky" falls back on the singular value decomposition where it must; "svd" always
        uses it.
    """

    norm: Norm = "l2"
    target_misfit: float = 1.0
    min_improvement: float = 1.0
    max_iterations: int = 100
    hold_geometry: int = 0
    search: Search = "linearised"
    factorisation: Factorisation = "cholesky"

    def __post_init__(self) -> None:
        _require_not_negative(
            self, "target_misfit", "min_improvement", "max_iterations", "hold_geometry"
        )
        for name, choices in (("norm", Norm), ("search", Search), ("factorisation", Factorisation)):
            require_choice(name, getattr(self, name), get_args(choices))
