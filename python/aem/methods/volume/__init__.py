"""3D modelling and inversion (Yang and Oldenburg). Its public names are in `aem.volume`."""

import itertools
import math
from collections.abc import Sequence

from aem._options import Options, option
from aem.errors import OptionError
from aem.methods.contract import Method


class Refinement(Options):
    """Invert in 3D, with adaptive mesh and sounding refinement (Yang and Oldenburg).

    Examples
    --------
    >>> import aem
    >>> aem.volume.Refinement(cell_sizes=[100, 50], tiles=(2, 2)).cell_sizes
    (100.0, 50.0)
    """

    cell_sizes: Sequence[float] = option(
        (), units="metres", unset="4, 2 and 1 times about the flying height"
    )
    """The width of the cells, from the first mesh to the last."""
    tiles: tuple[int, int] | None = option(None, unset="enough to keep each within 24 cells")
    """How many tiles to cut the last mesh into, east and north, such as [2, 2]. On a turned mesh
    they count along its axes that are nearest to those."""
    depth: float | None = option(None, units="metres", above=0, unset="6 times the last cell size")
    """Down to this depth, cells are no thicker than the last mesh's are wide."""
    soundings: int = option(40, above=0)
    """The number of soundings in each update, at first."""
    added_soundings: int = option(10, least=0)
    """The number of soundings that are added whenever an update gains too little."""
    tile_soundings: int = option(40, above=0)
    """The number of soundings from within a tile. Half as many again come from round it."""
    test_soundings: int = option(40, above=0)
    """The number of soundings from which the misfit is estimated. Where there are enough, no update
    uses them."""
    min_improvement: float = option(10.0, units="percent", least=0)
    """An update that lowers the estimated misfit by less than this gains too little."""
    cooling: float = option(5.0, least=1)
    """β falls by this factor after each whole update, unless the next would do well without."""
    reference_weight: float = option(0.02, above=0)
    """The weight on the change from the reference model, beside a weight of 1 on its horizontal
    curvature from cell to cell."""
    vertical_weight: float = option(1.0, least=0)
    """The weight on the vertical curvature of the change from the reference model."""
    seed: int = option(0, least=0)
    """The seed from which soundings are drawn at random."""
    memory_limit: float | None = option(
        None, units="GB", least=0, changes_result=False, unset="its share of what is free"
    )
    """An inversion that would need more memory on a rank is refused."""
    closing_soundings: int = option(160, least=0)
    """The last mesh, or each tile, ends with updates from this many soundings, if that is more than
    it has had."""
    plate: bool | None = option(None, unset="if a steep one explains most of the misfit")
    """Whether to start from the thin plate that fits the survey best, in its own host."""
    smallest_cell: float | None = option(
        None, units="metres", above=0, most=math.inf, unset="half of the last cell size"
    )
    """Where the last mesh cannot fit the data, its cells round conductors and at the surface are
    halved, as long as they stay at least this wide."""
    azimuth: float | None = option(
        None, units="degrees", least=-360, most=360, unset="that of the flight lines"
    )
    """The direction of one of the meshes' axes, clockwise from north. With 0 they run east and
    north, as the result always does."""

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["cell_sizes"] = sizes = tuple(map(float, self.cell_sizes))
        if not all(0 < b < a for a, b in itertools.pairwise((math.inf, *sizes))):
            raise OptionError(
                "cell_sizes", f"cell_sizes is {list(sizes)}; they must be positive, and fall"
            )
        if self.tiles is not None and (len(self.tiles) != 2 or min(self.tiles) < 1):
            raise OptionError("tiles", f"tiles is {self.tiles}; give two counts, as in [2, 2]")


EXTRA = ("3d", "discretize")
METHOD = Method(
    "3d",
    "3D",
    f"{__name__}.inversion:Volume",
    Refinement,
    "refinement",
    accepts=("previous",),
    result="volume",
    extra=EXTRA,
    first_options={"azimuth": 0, "smallest_cell": math.inf, "closing_soundings": 0, "plate": False},
)
