"""Before an inversion: how well couplings are culled, and how well jobs are drafted."""

import tempfile
from pathlib import Path

import numpy as np
from common import SHARED, heading, row, run_parts, size

import aem
from helpers.couplings import REAL_LINES, is_null, real_line, with_couplings
from helpers.deliveries import HAND_WRITTEN, compared

SEEDS = range(300, 300 + size(60, tiny=1))  # the tests use others
SPOILT = 3  # times its noise, by which a coupling must change a gate


def couplings() -> None:
    """Add couplings to real lines, and count the spoilt and the sound gates that are culled."""
    cull = aem.Processing(cull=True)
    heading("line", "gates that are spoilt", "of those, culled", "of the others", "of a clean line")
    for name in size(REAL_LINES, tiny=["menindee"]):
        clean = real_line(SHARED, name)
        surveys, additions = zip(*(with_couplings(clean, seed) for seed in SEEDS), strict=True)
        is_spoilt = np.vstack(additions) > SPOILT
        is_culled = np.vstack([is_null(aem.process(survey, cull)) for survey in surveys])
        of_clean = is_null(aem.process(clean, cull))
        gates = is_spoilt, is_culled[is_spoilt], is_culled[~is_spoilt], of_clean
        row(name, *(f"{flags.mean():.1%}" for flags in gates))


def drafts() -> None:
    """Draft a job for each public survey, and compare its models with the survey's own job's."""
    heading("survey", "median misfit", "difference from the job written by hand, in decades")
    for name in size(HAND_WRITTEN, tiny=["SkyTEM wedge"]):
        misfit, difference = compared(SHARED, name, Path(tempfile.mkdtemp(dir=Path.cwd())))
        row(name, f"{misfit:.2f}", f"{difference:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, couplings, drafts)
