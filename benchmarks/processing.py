"""How well couplings are culled, and how drafted jobs compare with those written by hand.

It needs the shared surveys. The tests use other seeds than these.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import SHARED, heading, row

import aem

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers.couplings import REAL_LINES, is_null, real_line, with_couplings
from helpers.deliveries import HAND_WRITTEN, compared


def couplings():
    cull = aem.Processing(cull=True)
    heading(
        "line", "gates that are spoilt", "of those, culled", "of the others", "of the clean line"
    )
    for name in REAL_LINES:
        clean = real_line(SHARED, name)
        spoilt = [with_couplings(clean, seed) for seed in range(300, 360)]
        is_culled = np.vstack([is_null(aem.process(one, cull)) for one, _ in spoilt])
        is_bad = np.vstack([size for _, size in spoilt]) > 3
        shares = (is_bad, is_culled[is_bad], is_culled[~is_bad], is_null(aem.process(clean, cull)))
        row(name, *(f"{one.mean():.1%}" for one in shares))


def drafts():
    heading("survey", "median misfit", "difference from the job written by hand, in decades")
    for name in HAND_WRITTEN:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", aem.AemWarning)
            row(name, *(f"{one:.2f}" for one in compared(SHARED, name, Path(folder))))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    couplings()
    drafts()
