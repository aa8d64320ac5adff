"""3D modelling and inversion (Yang and Oldenburg). Its public names are in `aem.volume`."""

import math

from aem.methods.contract import Method
from aem.methods.volume.options import Refinement

EXTRA = ("3d", "discretize")
METHOD = Method(
    "3d",
    "3D",
    f"{__name__}.run:Volume",
    Refinement,
    "refinement",
    accepts=("previous",),
    result="volume",
    extra=EXTRA,
    first_options={"azimuth": 0, "smallest_cell": math.inf, "closing_soundings": 0, "plate": False},
)
