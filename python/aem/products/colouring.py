"""How conductivities become colours."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from aem._arrays import Floats
from aem.errors import InputError, suggestion

COLOURS = "viridis"
CONDUCTIVITY = "Conductivity (S/m)"
MISFIT = "Misfit Φd"


@dataclass(frozen=True)
class Colouring:
    """How conductivities are shown; or the probabilities of high ones; or chargeabilities."""

    resistivity: bool = False
    colour_map: str = COLOURS
    exceeds: float | None = None  # S/m
    most_chargeability: float | None = None  # the top of the scale, if that is what is shown

    def __post_init__(self) -> None:
        if self.colour_map not in colormaps:
            mend = suggestion(self.colour_map, colormaps)
            raise InputError(f"there is no colour map '{self.colour_map}'; {mend}")

    @property
    def fraction(self) -> str:
        """The name of what is shown, if that runs from 0 to 1; and empty for conductivity."""
        if self.exceeds is not None:
            return f"probability of over {self.exceeds:g} S/m"
        return "chargeability" if self.most_chargeability else ""

    @property
    def label(self) -> str:
        if self.fraction:
            return self.fraction[0].upper() + self.fraction[1:]
        return "Resistivity (Ω·m)" if self.resistivity else CONDUCTIVITY

    def shown(self, values: Floats) -> Floats:
        return 1 / values if self.resistivity and not self.fraction else values

    def scale(self, limits: tuple[float, float]) -> ScalarMappable:
        """For what is shown. The limits are conductivities."""
        if self.exceeds is not None:
            return ScalarMappable(Normalize(0, 1), "RdBu_r")
        if self.most_chargeability:
            return ScalarMappable(Normalize(0, self.most_chargeability), "YlOrRd")
        return ScalarMappable(LogNorm(*sorted(self.shown(np.array(limits)))), self.colour_map)
