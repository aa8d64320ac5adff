"""Three inversions, each making the next one's reference (Billabong Creek report, 5.4 and 5.5)."""

from aem.methods.contract import Method
from aem.methods.three_pass.options import ThreePass

METHOD = Method(
    "three-pass",
    "sample by sample, in three passes",
    f"{__name__}.passes:ThreePasses",
    ThreePass,
    "three_pass",
)
