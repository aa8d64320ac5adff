"""Inverts a survey held in memory for a 3D earth."""

import threading

import xarray
from numpy.typing import ArrayLike

from aem._progress import Callback
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior
from aem.methods.invert import invert as invert_by
from aem.methods.volume.options import Refinement
from aem.survey.survey import Survey


def invert(
    survey: Survey,
    *,
    conductivity: Prior | ArrayLike = 0.01,
    previous: xarray.Dataset | None = None,
    refinement: Refinement | None = None,
    solver: Solver | None = None,
    threads: int | None = None,
    progress: Callback | bool = False,
    cancel: threading.Event | None = None,
) -> xarray.Dataset:
    """Invert a survey for a 3D earth, by the adaptive workflow of Yang and Oldenburg.

    Parameters
    ----------
    survey : Survey
        It needs x and y. Its heading is found from the order of the soundings on each line.
    conductivity : Prior or float, default 0.01
        The halfspace to start from, in S/m. A `Prior` also gives bounds.
    previous : xarray.Dataset, optional
        Layered models to start from instead, such as the result of a layered inversion.
    refinement : Refinement, optional
        The meshes, tiles and numbers of soundings.
    solver : Solver, optional
        Its `target_misfit` counts, and its `max_iterations` for the whole survey and for each tile.
    threads : int, optional
        By default all processors.
    progress : bool or callable, default False
        As for `aem.invert`.
    cancel : threading.Event, optional
        Set it to stop after the iterations that are under way.

    Returns
    -------
    xarray.Dataset
        `conductivity` (level, northing, easting) in S/m, with the fit and the table of iterations.

    Raises
    ------
    InputError
        If the soundings have no positions, or the meshes need more memory than there is.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("tempest"), aem.Geometry(120, txrx_dx=-110)
    >>> z = aem.forward(system, aem.Earth([[0.02], [0.02]]), geometry).secondary[:, 2]
    >>> data = aem.Observations(system, {"z": z}, {"z": aem.noise_model(z, 0.01, 10)})
    >>> survey = aem.Survey([data], geometry, x=[0, 100], y=0, elevation=0)
    >>> options, solver = aem.volume.Refinement(cell_sizes=[200]), aem.Solver(max_iterations=0)
    >>> aem.volume.invert(survey, refinement=options, solver=solver).conductivity.dims
    ('level', 'northing', 'easting')
    """
    return invert_by(
        survey,
        conductivity=conductivity if isinstance(conductivity, Prior) else Prior(conductivity),
        solver=solver,
        method=refinement or Refinement(),
        previous=previous,
        threads=threads,
        progress=progress,
        cancel=cancel,
    )
