"""Inverts a survey held in memory for a 3D earth."""

import json
from dataclasses import asdict

import numpy as np
import xarray
from numpy.typing import ArrayLike

from aem.errors import warn
from aem.inversion.options import Refinement, Solver
from aem.inversion.problem import build_problem, input_problems
from aem.inversion.unknowns import Prior, Unknowns
from aem.inversion.variables import data_variables, survey_variables
from aem.physics.engine import thread_count
from aem.survey.dataset import to_dataset
from aem.survey.result import result_attributes
from aem.survey.survey import Survey
from aem.volume.plan import make_plan
from aem.volume.result import volume_variables
from aem.volume.workflow import Runner, invert_plan


def invert(
    survey: Survey,
    *,
    conductivity: Prior | ArrayLike = 0.01,
    previous: xarray.Dataset | None = None,
    refinement: Refinement | None = None,
    solver: Solver | None = None,
    threads: int | None = None,
) -> xarray.Dataset:
    """Invert for conductivity(level, northing, easting), by the workflow of Yang and Oldenburg.

    The survey needs x and y. Its heading is found from the order of the soundings on each line.

    Parameters
    ----------
    conductivity
        S/m, of the halfspace to start from. A `Prior` also gives bounds.
    previous
        Layered models to start from instead, such as a 1D result.
    solver
        Its `target_misfit`, and its `max_iterations` for the whole survey and for each tile.
    """
    options, solver = refinement or Refinement(), solver or Solver()
    prior = conductivity if isinstance(conductivity, Prior) else Prior(conductivity)
    problem = build_problem(survey, Unknowns(prior))
    reasons, given = (
        input_problems(problem),
        survey_variables(survey) | data_variables(survey, problem),
    )
    plan = make_plan(problem, reasons, given, previous, options, solver)
    if len(bad := np.flatnonzero(reasons != "")):
        warn(
            f"{len(bad)} of {len(survey)} soundings are left out; sounding {bad[0]}: "
            f"{reasons[bad[0]]}"
        )
    outcome = invert_plan(plan, Runner(thread_count(threads)))
    job = json.dumps({"refinement": asdict(options), "solver": asdict(solver)}, default=float)
    return to_dataset(volume_variables(plan, outcome, given, reasons), result_attributes("3d", job))
