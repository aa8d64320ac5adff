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
    """How conductivities are shown; or probabilities that they exceed a value."""

    resistivity: bool = False
    colour_map: str = COLOURS
    exceeds: float | None = None  # S/m

    def __post_init__(self) -> None:
        if self.colour_map not in colormaps:
            mend = suggestion(self.colour_map, colormaps)
            raise InputError(f"there is no colour map '{self.colour_map}'; {mend}")

    @property
    def label(self) -> str:
        if self.exceeds is not None:
            return f"Probability of over {self.exceeds:g} S/m"
        return "Resistivity (Ω·m)" if self.resistivity else CONDUCTIVITY

    def shown(self, values: Floats) -> Floats:
        return 1 / values if self.resistivity and self.exceeds is None else values

    def scale(self, limits: tuple[float, float]) -> ScalarMappable:
        """For what is shown. The limits are conductivities."""
        if self.exceeds is not None:
            return ScalarMappable(Normalize(0, 1), "RdBu_r")
        return ScalarMappable(LogNorm(*sorted(self.shown(np.array(limits)))), self.colour_map)
