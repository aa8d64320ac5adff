"""The choices that steer an inversion. A job's [regularisation] and [solver] tables are these."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from aem.errors import InputError, require_choice, require_positive

Form = Literal["weighted", "unweighted", "plain"]
Vertical = Literal["derivative", "von-karman"]
Direction = Literal["horizontal", "layers"]
Extent = Literal["plane", "line"]
Backend = Literal["auto", "scipy", "petsc"]
Norm = Literal["l2", "l1", "huber"]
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
    vertical
        "derivative" measures roughness by the next two options. "von-karman" measures it by the
        broadband covariance of Christensen (2016), averaged over the layers; `smoothness` is then
        1 / σ_v², with σ_v in decades, and 10 by default.
    derivative
        1 for a flat model (Eq. 24), 2 for a smooth one (Eq. 28).
    flat_ends
        With weighted second derivatives, also penalise the slope at the top and at the bottom, as
        ga-aem has done since 2024.
    similarity
        Weight on each layer's difference from the mean of the others.
    form
        "weighted" weighs each layer by its thickness, as the sample-by-sample paper does.
        "unweighted" does not, as the all-at-once paper. "plain" also takes differences between
        layers without dividing by their spacing, as galeiallatonce. By default, the method's paper.
    """

    conductivity: float = 1.0
    thickness: float = 1.0
    geometry: float = 1.0
    scale_factor: float = 1.0
    smoothness: float | None = None
    vertical: Vertical = "derivative"
    derivative: Literal[1, 2] = 2
    flat_ends: bool = True
    similarity: float = 0.0
    form: Form | None = None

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
        require_choice("form", self.form, (None, *get_args(Form)))
        require_choice("derivative", self.derivative, (1, 2))
        require_choice("vertical", self.vertical, get_args(Vertical))
        if self.vertical == "von-karman" and (self.derivative != 2 or not self.flat_ends):
            raise InputError(
                'derivative and flat_ends serve only vertical = "derivative"; leave them out'
            )


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How the objective is minimised, and when to stop (Brodie 2015, section 6).

    Parameters
    ----------
    norm
        "l2" makes the misfit Φd the mean square of the residuals over their noise; "l1" makes it
        their mean absolute value, which outliers pull less; "huber" is the first up to two standard
        deviations, and linear beyond.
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


@dataclass(frozen=True, kw_only=True)
class AllAtOnce:
    """Invert all soundings together, tied to each other and to logs (Brodie and Ley-Cooper 2018).

    Parameters
    ----------
    radius, power
        Each layer is drawn to the average, over the same elevations, of the soundings within
        `radius` metres, weighted by distance to minus this `power` (Eq. 7).
    lateral_weight
        The weight α_h on that (Eq. 8). By default, 20 times a typical layer's weight in the
        reference and vertical terms.
    log_weight, log_radius, log_error
        The weight α_b on borehole logs (Eq. 9); the distance in metres within which soundings
        answer to one; and their error, in percent. By default, at an error of 10%, a segment of a
        log weighs five times a row of the default lateral term, whatever the survey's size.
    trade_off
        A fixed λ. By default it is lowered until the data are fitted.
    grouping
        Distant neighbours act as one if their group is no wider than this times its distance.
        0 is exact, and far slower.
    tolerance
        Of each linear solve, relative to its right-hand side.
    backend, petsc_options
        "auto" solves with PETSc on several ranks or when it is given options, such as
        ["-ksp_monitor"], and otherwise with SciPy.
    memory_limit
        GB for each rank, above which the inversion is refused. By default, what is free.
    """

    radius: float = 1000.0
    power: float = 2.0
    lateral_weight: float | None = None
    log_weight: float | None = None
    log_radius: float = 250.0
    log_error: float = 10.0
    trade_off: float | None = None
    grouping: float = 0.9
    tolerance: float = 0.1
    backend: Backend = "auto"
    petsc_options: Sequence[str] = ()
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        _require_not_negative(
            self, "radius", "lateral_weight", "log_weight", "log_radius", "memory_limit"
        )
        for name, most in (("power", 20), ("grouping", 2)):
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"{name} is {getattr(self, name)}; give 0 to {most}")
        for name, limit in (("log_error", 100), ("tolerance", 1), ("trade_off", math.inf)):
            if (value := getattr(self, name)) is not None and not 0 < value < limit:
                raise InputError(f"{name} is {value}; it must be above 0 and below {limit}")
        require_choice("backend", self.backend, get_args(Backend))
        words = self.petsc_options
        object.__setattr__(
            self, "petsc_options", tuple(words.split() if isinstance(words, str) else words)
        )


@dataclass(frozen=True, kw_only=True)
class LateralCorrelation:
    """Invert singly, correlate the models, and invert again from those (Christensen 2016).

    Parameters
    ----------
    lateral_std
        σ_h, in decades (base 10). Smaller is smoother.
    vertical_std
        σ_v, in decades, of the vertical covariance in the single models' variances (Eq. 3) and in
        the last inversion.
    direction
        "horizontal" compares the same elevations, and "layers" the same depths. By default the
        first; but thicknesses that are solved for are correlated layer by layer.
    extent
        "plane", or only the sounding's own "line". Logs and other models count either way.
    max_distance
        Metres beyond which models are left out. It may be infinite.
    growth, distance_unit
        The tessellation's radii start at half the unit, and grow by this factor. By default the
        unit is the mean distance to a sounding's two nearest neighbours.
    log_error
        Of borehole logs, in percent.
    last_step
        Stop after the single inversions (1), the correlation (2) or the last inversion (3).
    """

    lateral_std: float = 0.1
    vertical_std: float = 0.5
    direction: Direction | None = None
    extent: Extent = "plane"
    max_distance: float = 2000.0
    growth: float = 1.5
    distance_unit: float | None = None
    log_error: float = 10.0
    last_step: Literal[1, 2, 3] = 3

    def __post_init__(self) -> None:
        for name, least, most in (
            ("lateral_std", 1e-4, 10),
            ("vertical_std", 1e-3, 100),
            ("max_distance", 1, math.inf),
            ("growth", 1.1, 4),
            ("distance_unit", 0.01, 1e5),
            ("log_error", 0.1, 99),
        ):
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name} is {value}; give {least:g} to {most:g}")
        require_choice("direction", self.direction, (None, *get_args(Direction)))
        require_choice("extent", self.extent, get_args(Extent))
        require_choice("last_step", self.last_step, (1, 2, 3))


@dataclass(frozen=True, kw_only=True)
class ThreePass:
    """Invert three times, each from a reference made by the last (Billabong Creek report, 5.4-5).

    The first pass finds a halfspace, from the top layer's reference. The second starts from that,
    smoothed; the third from the second's regolith, tapered into basement (Table 6). Geometry that
    is solved for starts from its reference, moved by the line's mean change in the pass before.

    Parameters
    ----------
    smoothing
        The side, in metres, of the square over which each pass's grids are averaged.
    threshold
        S/m; the regolith ends where the second pass's conductivity falls below this.
    basement_conductivity, taper
        The last reference falls to this, in S/m, over so many metres below the regolith.
    std, basement_std
        Of the reference, in decades, in place of the job's. It goes from the first to the second
        over a further `taper`.
    """

    smoothing: float = 600.0
    threshold: float = 0.03
    basement_conductivity: float = 0.01
    taper: float = 25.0
    std: float = 3.0
    basement_std: float = 1.0

    def __post_init__(self) -> None:
        require_positive(**vars(self))


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """3D inversion with adaptive mesh and sounding refinement (Yang and Oldenburg).

    Parameters
    ----------
    cell_sizes
        Metres across, from the first mesh to the last. By default the last is about the flying
        height, and each before it twice as large.
    tiles
        How many to cut the last mesh into, east and north. By default, enough to keep each within
        24 cells.
    depth
        Metres down to which cells are no thicker than the last size; by default 6 times that.
    soundings, added_soundings
        In each update at first; and added whenever an update gains too little.
    tile_soundings
        From within a tile. Half as many again come from round it.
    test_soundings
        From which the misfit is estimated. Where there are enough, no update uses them.
    min_improvement
        The percentage by which an update should lower that misfit.
    cooling
        β falls by this factor after each whole update, unless the next would do well without.
    reference_weight, vertical_weight
        Weights on the change from the reference model and on its vertical curvature, beside a
        weight of 1 on its horizontal curvature. All are from cell to cell.
    seed
        Of the random soundings.
    memory_limit
        GB for each rank, above which the inversion is refused. By default, what is free.
    """

    cell_sizes: Sequence[float] = ()
    tiles: tuple[int, int] | None = None
    depth: float | None = None
    soundings: int = 40
    added_soundings: int = 10
    tile_soundings: int = 40
    test_soundings: int = 40
    min_improvement: float = 10.0
    cooling: float = 5.0
    reference_weight: float = 0.02
    vertical_weight: float = 1.0
    seed: int = 0
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        sizes = tuple(map(float, self.cell_sizes))
        object.__setattr__(self, "cell_sizes", sizes)
        if not all(0 < b < a for a, b in itertools.pairwise((math.inf, *sizes))):
            raise InputError(f"cell_sizes is {list(sizes)}; they must be positive, and fall")
        if self.tiles is not None and (len(self.tiles) != 2 or min(self.tiles) < 1):
            raise InputError(f"tiles is {self.tiles}; give two counts, as in [2, 2]")
        _require_not_negative(
            self, "added_soundings", "min_improvement", "vertical_weight", "seed", "memory_limit"
        )
        names = ("depth", "soundings", "tile_soundings", "test_soundings", "reference_weight")
        require_positive(**{name: getattr(self, name) for name in names})
        if not 1 <= self.cooling < math.inf:
            raise InputError(f"cooling is {self.cooling}; it must be 1 or more")


MethodOptions = AllAtOnce | LateralCorrelation | ThreePass | Refinement
# Each one's method, and its table in a job.
METHOD_NAMES: dict[type, tuple[str, str]] = {
    AllAtOnce: ("aao", "all_at_once"),
    LateralCorrelation: ("lpc", "lateral_correlation"),
    ThreePass: ("three-pass", "three_pass"),
    Refinement: ("3d", "refinement"),
}
