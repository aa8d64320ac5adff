"""3D modelling and inversion (Yang and Oldenburg). It needs the extra `3d`.

The names in `__all__` are public.
"""

import importlib.util

from aem._extras import missing_extra

if not importlib.util.find_spec("discretize"):
    raise missing_extra("3d", "discretize")

from aem.inversion.options import Refinement
from aem.volume.invert import invert
from aem.volume.mesh import design_mesh
from aem.volume.simulation import forward

__all__ = ["Refinement", "design_mesh", "forward", "invert"]
