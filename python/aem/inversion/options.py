"""The options that methods share, such as a job's [regularisation] and [solver] tables."""

from typing import Literal

from aem._options import Options, option
from aem.errors import InputError, OptionError


class Regularisation(Options):
    """The weights α of the terms in the model norm (Brodie 2015, Eq. 13).

    Each term is its weight times the mean square of its rows. Only the weights' ratios matter,
    since the inversion finds the overall weight λ that fits the data.

    Examples
    --------
    >>> import aem
    >>> aem.Regularisation(derivative=1, smoothness=100).smoothness
    100
    """

    conductivity: float = option(1.0, least=0)
    """The weight on the conductivities' distance from their reference, in units of their `std`."""
    thickness: float = option(1.0, least=0)
    """The weight on the thicknesses' distance from their reference, in units of their `std`."""
    geometry: float = option(1.0, least=0)
    """The weight on the geometry's distance from its reference, in units of its `std`."""
    scale_factor: float = option(1.0, least=0)
    """The weight on the scale factors' distance from their reference, in units of their `std`."""
    smoothness: float | None = option(
        None, least=0, unset="30 × (mean thickness)², or 0 if thicknesses are solved for"
    )
    """The weight on the vertical roughness of log conductivity."""
    vertical: Literal["derivative", "von-karman"] = "derivative"
    """How roughness is measured: by a derivative, or by the broadband covariance of Christensen
    (2016). For the second, `smoothness` is 1/σ_v², with σ_v in decades, and is 10 by default."""
    derivative: Literal[1, 2] = 2
    """The first derivative gives a flat model (Eq. 24), and the second a smooth one (Eq. 28)."""
    flat_ends: bool = True
    """With second derivatives, also penalise the slope at the top and the bottom, as ga-aem has
    done since 2024."""
    flatness: float | None = option(
        None,
        least=0,
        unset="100 × (mean thickness)² beside the default smoothness, and otherwise 0",
    )
    """The weight on the vertical slope of log conductivity (Eq. 24), beside its roughness. It keeps
    a smooth model from overshooting beside a boundary. The blocky and the sharp norm take it as the
    weight on their steps."""
    norm: Literal["l2", "l1", "sharp"] = "l2"
    """How changes between layers are measured. "l2" squares them, which gives smooth models. "l1"
    sums their sizes, which gives blocky ones. "sharp" counts them (minimum gradient support), which
    gives a few units with clear boundaries. The last two start from the smooth model, and all at
    once they act laterally too."""
    similarity: float = option(0.0, least=0)
    """The weight on each layer's difference from the mean of the others."""
    form: Literal["weighted", "weighted-reference", "unweighted", "plain"] | None = option(
        None, unset="as in the method's paper, or weighted for a blocky or sharp model"
    )
    """The form "weighted" weighs each layer by its thickness, as sample-by-sample inversion does.
    "weighted-reference" does so only in the distance from the reference, as the Billabong Creek
    report (Eq. 11 and 15). "unweighted" does not at all, as all-at-once inversion. "plain" also
    takes differences between layers without dividing by their spacing, as galeiallatonce."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.vertical == "von-karman" and (self.derivative != 2 or not self.flat_ends):
            raise InputError(
                'derivative and flat_ends serve only vertical = "derivative"; leave them out'
            )
        if self.norm != "l2" and self.flatness == 0:
            raise InputError(f'norm = "{self.norm}" acts through flatness; leave flatness out')

    @property
    def is_flattened_by_default(self) -> bool:
        """Whether nothing of the vertical terms is chosen, so that the default flatness serves."""
        vertical = self.smoothness, self.flatness, self.derivative, self.vertical
        return vertical == (None, None, 2, "derivative") and self.form in (None, "weighted")


class Solver(Options):
    """How the objective is minimised, and when to stop (Brodie 2015, section 6).

    Examples
    --------
    >>> import aem
    >>> aem.Solver(norm="huber").target_misfit
    1.0
    """

    norm: Literal["l2", "l1", "huber"] = option("l2", ga_aem="NormType")
    """The misfit Φd is the mean square of the residuals over their noise for "l2". It is their mean
    absolute value for "l1", which outliers pull less, and which Gaussian noise makes 0.8. "huber"
    is square up to two standard deviations, and linear beyond."""
    target_misfit: float = option(1.0, least=0, ga_aem="MinimumPhiD")
    """Stop once Φd is this small."""
    stop: Literal["statistical", "target"] = "statistical"
    """The rule "statistical" keeps the smoothest model whose fit is statistically as good as can be
    had, even if its Φd is above the target. "target" keeps the best fit if the target is out of
    reach, as ga-aem does and as a `.con` job means; such a model has fitted its noise."""
    min_improvement: float = option(
        1.0, units="percent", least=0, ga_aem="MinimumPercentageImprovement"
    )
    """After the tenth iteration, stop when Φd has fallen by less than this twice in a row."""
    max_iterations: int = option(100, least=0, ga_aem="MaximumIterations")
    """Stop after this many iterations."""
    hold_geometry: int = option(0, least=0, ga_aem="BeginGeometrySolveIteration")
    """The number of iterations for which the geometry stays at its reference."""
    search: Literal["linearised", "nested"] = "linearised"
    """The search "linearised" chooses λ on the linearised misfit, at about one forward model an
    iteration. "nested" is the paper's search on the true misfit, which takes some twenty."""
    factorisation: Literal["cholesky", "svd"] = "cholesky"
    """Cholesky's method falls back on the singular value decomposition where it must; "svd" always
    uses that."""
    short_cuts: bool = True
    """Steer the search with an approximate forward model, which the exact one then checks; and let
    an iteration of a large all-at-once inversion span three of the paper's."""


class Polarisation(Options):
    """Solve for induced polarisation too, in the maximum phase angle of Fiandaca et al. (2018).

    Each layer has its own greatest phase. A sounding's layers share the time constant and the
    exponent, as its data cannot tell those apart by depth.

    Examples
    --------
    >>> import aem
    >>> aem.Polarisation(exponent=0.4, exponent_std=0).time_constant
    0.001
    """

    phase_std: float = option(50.0, units="milliradians", above=0)
    """The standard deviation of the phase about 0. A smaller one makes chargeability cost more
    beside conductivity."""
    time_constant: float = option(1e-3, units="seconds", least=1e-6, most=1)
    """The reference for τ_φ. The phase is greatest at the angular frequency 1 / τ_φ."""
    time_constant_std: float = option(1.0, units="decades", least=0)
    """The standard deviation of τ_φ. 0 holds it fixed."""
    exponent: float = option(0.5, least=0.1, most=1)
    """The reference for the frequency exponent c."""
    exponent_std: float = option(0.2, least=0)
    """The standard deviation of the frequency exponent. 0 holds it fixed."""


class Calibration(Options):
    """Solve for each coil pair's gain, phase and bias, as one value for the whole survey.

    They are found first, from a sample of the soundings, and every method then holds them.

    Examples
    --------
    >>> import aem
    >>> aem.Calibration(gain_std=0).bias_std
    10.0
    """

    gain_std: float = option(0.05, least=0, most=1)
    """The standard deviation of each gain about the system's. 0 holds it fixed."""
    phase_std: float = option(1.0, units="degrees", least=0, most=30)
    """The standard deviation of each phase about the system's. 0 holds it fixed."""
    bias_std: float = option(10.0, units="ppm", least=0)
    """The standard deviation of each bias, in the in-phase and in the quadrature. 0 holds them
    fixed."""


def require_range(name: str, ends: tuple[float, ...] | None, least: float = 0.0) -> None:
    if ends is not None and not (len(ends) == 2 and least <= ends[0] <= ends[1] < 1e6):
        raise OptionError(
            name, f"{name} is {ends}; give the least and the greatest, from {least:g}"
        )


class PosteriorOptions(Options):
    """The prior of the methods that give a posterior distribution."""

    min_layers: int = option(1, least=1, most=100, ga_aem="NLayersMin")
    """The fewest layers that the earth may have, counting the halfspace."""
    max_layers: int = option(30, least=1, most=100, ga_aem="NLayersMax")
    """The most layers that the earth may have. Each number from `min_layers` to this is equally
    likely beforehand."""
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
