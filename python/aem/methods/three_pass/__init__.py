"""Three inversions, each making the next one's reference (Billabong Creek report, 5.4 and 5.5)."""

from aem._options import Options, option
from aem.methods.contract import Method


class ThreePass(Options):
    """Invert three times, each from a reference made by the last (Billabong Creek report, 5.4-5).

    The first pass finds a halfspace. The second starts from that, smoothed, and the third from the
    second's regolith, tapered into basement (Table 6). Geometry that is solved for starts from its
    reference, moved by the line's mean change in the pass before.

    Examples
    --------
    >>> import aem
    >>> aem.ThreePass(threshold=0.05).smoothing
    600.0
    """

    smoothing: float = option(600.0, units="metres", above=0)
    """The side of the square over which each pass's grids are averaged."""
    threshold: float = option(0.03, units="S/m", above=0)
    """The regolith ends where the second pass's conductivity falls below this, or else at the depth
    of investigation."""
    basement_conductivity: float = option(0.01, units="S/m", above=0)
    """Below the regolith, the last pass's reference falls from the regolith's mean to this."""
    taper: float = option(25.0, units="metres", above=0)
    """The thickness over which the reference falls to `basement_conductivity`."""
    std: float = option(3.0, units="decades", above=0)
    """The reference's standard deviation down to the end of the taper, in place of the job's."""
    basement_std: float = option(1.0, units="decades", above=0)
    """Below the taper, the standard deviation changes to this over a second such thickness."""


METHOD = Method(
    "three-pass",
    "sample by sample, in three passes",
    f"{__name__}.inversion:ThreePasses",
    ThreePass,
    "three_pass",
)
