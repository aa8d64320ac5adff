"""3D modelling and inversion (Yang and Oldenburg). It needs the extra `3d`.

The names in `__all__` are public.
"""

from aem._extras import require_extra
from aem.methods.volume import EXTRA

require_extra(*EXTRA)

from aem.methods.volume import Refinement  # noqa: E402
from aem.methods.volume.inversion import invert  # noqa: E402
from aem.methods.volume.mesh import design_mesh  # noqa: E402
from aem.methods.volume.simulation import forward  # noqa: E402

__all__ = ["Refinement", "design_mesh", "forward", "invert"]
