"""What can be asked of the products, by `write_products` and by `aem products` alike."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from numpy.typing import ArrayLike

from aem.errors import InputError, suggestion
from aem.spatial.gridding import Microlevelling
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH
from aem.survey.logs import BoreholeLog

COLOURS = "viridis"
DEPTHS = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0, 60.0, 80.0, 100.0, 150.0, 200.0)  # m
THRESHOLD = 0.1  # S/m, of the basement
USUAL_KINDS = ("slices", "grids", "basement", "sections", "logs", "vtk")


@dataclass(frozen=True, eq=False)
class ProductOptions:
    """The options and their defaults. The docstring of `write_products` gives their meanings."""

    only: Collection[str] = USUAL_KINDS
    cell_size: float | None = None
    blank_distance: float | None = None
    crs: str | None = None
    microlevel: Microlevelling | bool = False
    depths: Sequence[float] = DEPTHS
    elevations: Sequence[float] = ()
    mask_doi: bool = False
    threshold: float | None = None
    picks: ArrayLike | None = None
    median_length: float = MEDIAN_LENGTH
    mean_length: float = MEAN_LENGTH
    logs: Sequence[BoreholeLog] = ()
    limits: tuple[float, float] | None = None
    resistivity: bool = False
    colour_map: str = COLOURS
    exceeds: float | None = None

    def __post_init__(self) -> None:
        limits = self.limits
        if limits is not None and not (len(limits) == 2 and 0 < limits[0] < limits[1] < np.inf):
            raise InputError("limits must be two positive conductivities, the lower first")
        if self.colour_map not in colormaps:
            mend = suggestion(self.colour_map, colormaps)
            raise InputError(f"there is no colour map '{self.colour_map}'; {mend}")

    @property
    def basement_threshold(self) -> float:
        return THRESHOLD if self.threshold is None else self.threshold

    def require_all_used(self) -> None:
        """Refuse options that serve none of the kinds of product asked for, or that conflict."""
        is_sliced = len(self.elevations) or self.mask_doi or tuple(self.depths) != DEPTHS
        has_threshold = self.threshold is not None or self.picks is not None
        is_filtered = (self.median_length, self.mean_length) != (MEDIAN_LENGTH, MEAN_LENGTH)
        is_gridded = (self.cell_size, self.blank_distance, self.crs) != (None, None, None)
        coloured, with_basement = ["sections", "slices"], ["basement", "sections"]
        for is_given, name, served in (
            (is_sliced, "the slices' options", ["slices"]),
            (has_threshold, "the threshold and picks", with_basement),
            (self.logs, "logs", ["logs", "sections"]),
            (self.limits is not None, "the colour limits", coloured),
            (self.resistivity or self.colour_map != COLOURS, "the colours", coloured),
            (self.exceeds is not None, "probabilities", coloured),
            (is_filtered, "the basement's filters", with_basement),
            (is_gridded, "the grids' options", ["basement", "grids", "slices"]),
        ):
            if is_given and set(served).isdisjoint(self.only):
                raise InputError(f"{name} serve only {' and '.join(served)}; ask for that too")
        if self.threshold is not None and self.picks is not None:
            raise InputError("give either the basement's threshold, or picks to calibrate it")
        if not self.logs and "logs" in self.only and not set(self.only) >= set(USUAL_KINDS):
            raise InputError("there are no logs to compare; give some")
        if self.microlevel and self.exceeds is not None:
            raise InputError(
                "a posterior's distribution cannot be microlevelled; ask for one or the other"
            )
