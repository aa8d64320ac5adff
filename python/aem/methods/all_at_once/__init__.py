"""All-at-once inversion with lateral and borehole constraints (Brodie and Ley-Cooper 2018).

Models are (sounding, parameter), with the soundings in the order of a `Placement`, and each rank
holds one run of them. The objective is the paper's times the number of soundings, so that a
sounding's own terms are just those of a sample-by-sample inversion.
"""

from collections.abc import Sequence
from typing import Literal

from aem._options import Options, option
from aem.methods.contract import Method


class AllAtOnce(Options):
    """Invert all soundings together, tied to each other and to logs (Brodie and Ley-Cooper 2018).

    Each layer is drawn towards the weighted average of its neighbours over the same elevations.

    Examples
    --------
    >>> import aem
    >>> aem.AllAtOnce(radius=300).power
    2.0
    """

    radius: float = option(1000.0, units="metres", least=0, ga_aem="CorrelationRadius")
    """A sounding's neighbours lie within this distance (Eq. 7)."""
    power: float = option(2.0, least=0, most=20, ga_aem="InverseDistancePower")
    """A neighbour's weight is its distance raised to minus this power."""
    lateral_weight: float | None = option(
        None,
        least=0,
        ga_aem="AlphaHorizontal",
        unset="20 times a typical layer's weight in the reference and vertical terms",
    )
    """The weight α_h on the lateral constraint (Eq. 8)."""
    log_weight: float | None = option(
        None,
        least=0,
        ga_aem="AlphaConductivityLogs",
        unset="such that a segment of 10% error weighs five rows of the default lateral term",
    )
    """The weight α_b on borehole logs (Eq. 9)."""
    log_radius: float = option(250.0, units="metres", least=0, ga_aem="MaximumDistance")
    """Soundings within this distance of a log are drawn towards it."""
    log_error: float = option(10.0, units="percent", above=0, below=100, ga_aem="PercentError")
    """The error of the logs."""
    trade_off: float | None = option(None, above=0, unset="lowered until the data are fitted")
    """A fixed weight λ on the whole model norm."""
    grouping: float = option(0.9, least=0, most=2)
    """Distant neighbours act as one if their group is no wider than this times its distance. Zero
    is exact, and far slower."""
    tolerance: float = option(0.1, above=0, below=1)
    """The relative residual, in the preconditioner's norm, at which a linear solve ends. A
    fixed `trade_off` needs 0.001, or the models are rougher than they should be."""
    backend: Literal["auto", "scipy", "petsc"] = option("auto", changes_result=False)
    """The library that solves the linear system. "auto" is PETSc on several ranks or when it is
    given options, and otherwise SciPy."""
    petsc_options: Sequence[str] = option((), changes_result=False)
    """Options for PETSc, such as ["-ksp_monitor"]."""
    memory_limit: float | None = option(
        None, units="GB", least=0, changes_result=False, unset="its share of what is free"
    )
    """An inversion that would need more memory on a rank is refused."""

    def __post_init__(self) -> None:
        if isinstance(self.petsc_options, str):
            vars(self)["petsc_options"] = self.petsc_options.split()
        super().__post_init__()
        vars(self)["petsc_options"] = tuple(self.petsc_options)


METHOD = Method(
    "aao",
    "all at once",
    f"{__name__}.inversion:WholeSurvey",
    AllAtOnce,
    "all_at_once",
    accepts=("regularisation", "covariance", "logs", "polarisation", "surveys"),
)
