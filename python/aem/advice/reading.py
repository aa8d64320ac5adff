"""From a job, or from a delivery with no job, to a `Survey`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aem._progress import Progress
from aem.advice.checks import warn_of_crs
from aem.advice.drafting.draft import Draft, brief_value
from aem.advice.drafting.init import draft_job, listed_paths
from aem.errors import InputError, require_flags
from aem.formats.places import Choice, Places
from aem.formats.tables.reading import warn_of_faults
from aem.formats.tables.table import TableOptions
from aem.formats.text import PathLike
from aem.jobs.loading import inversion_job, is_job
from aem.jobs.opening import load_inversion, open_survey, open_surveys
from aem.jobs.soundings import TableSoundings
from aem.methods.context import Store, Workers
from aem.physics.forward import thread_count
from aem.survey.joining import join_surveys
from aem.survey.observations import altered
from aem.survey.survey import Survey


def read_survey(
    path: PathLike,
    systems: Sequence[PathLike] = (),
    *,
    crs: str | None = None,
    header: PathLike | None = None,
    null: float | None = None,
    group: str | None = None,
    process: bool = True,
) -> Survey:
    """Read the soundings of a job, or those of a contractor's delivery that has no job.

    A job gives the soundings that it would invert, and a delivery is read as `init` would draft it.
    When the survey is printed, it lists whatever had to be guessed, and any geometry, polarisation
    or calibration that should be solved for. `check` then gives the reasons, and the arguments for
    `invert`. To change a guess, draft a job and edit that.

    Parameters
    ----------
    path : path
        A `.toml` job or a ga-aem `.con` file; or a survey's table, whose columns have names.
    systems : list of path, optional
        For a table, its systems as `init` takes them: files, or the names of ready-made systems. By
        default, those that lie beside it. After a file of ground soundings, any further files.
    crs : str, optional
        The coordinate system of x and y, such as "EPSG:28354", in place of any that the files give.
    header : path, optional
        For a table, as for `read_table`.
    null : float, optional
        Likewise.
    group : str, optional
        Likewise.
    process : bool, default True
        Cull, stack and thin as a job's `[processing]` says. False gives the data as delivered.

    Returns
    -------
    Survey
        In the systems' own units and signs, with NaN for nulls, and with its CRS if that is known.

    Raises
    ------
    InputError
        If a file is wrong, or no data of a table suit a system.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.demo_folder()
    >>> aem.read_survey(folder / "job.toml").crs
    'EPSG:28354'
    >>> len(aem.read_survey(folder / "survey.dat", ["helicopter-low", "helicopter-high"]))
    1661
    """
    require_flags(process=process)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path is {path!r:.60}; give one file, and any more ground files as systems"
        )
    path, given = Path(path), listed_paths(systems)
    options = TableOptions(None if header is None else Path(header), null=null, group=group)
    with threadpool_limits(1, "blas"):
        if not is_job(path):
            draft, places = draft_job(path, given, options).draft, Places(path, {})
            if crs:
                draft |= {("input", "crs"): Choice(crs)}
            return _read(open_survey(inversion_job(draft.document(), places), places), draft)
        if given or options != TableOptions():
            raise InputError(f"{path}: a job says how to read its table; give it alone")
        job, places = load_inversion(path)
        tables = open_surveys(
            replace(job, input=replace(job.input, crs=crs or job.input.crs)), places
        )
        surveys = [_read(table if process else replace(table, processing=None)) for table in tables]
    return join_surveys(surveys) if len(surveys) > 1 else surveys[0]


def _read(table: TableSoundings, draft: Draft | None = None) -> Survey:
    """Read a survey, which remembers what was guessed and what its job would solve for."""
    survey, faults = table.processed(Workers(thread_count(None), Store(), Progress())).read_whole()
    warn_of_faults(faults)
    warn_of_crs(table, survey.crs)
    priors = table.unknowns().geometry.items()
    solved: list[tuple[str, object]] = [
        (name, np.asarray(prior.std).item(0)) for name, prior in priors
    ]
    for name in ("polarisation", "calibration"):
        if options := getattr(table.job, name):
            solved.append((name, options))
    guesses = [
        (label, f"{brief_value(choice) or 'none'}. {choice.why}")
        for label, choice in (draft.account() if draft else ())
        if choice.is_guess
        and label not in ("gain_std", "time_constant")  # which stand for what is solved for
    ]
    remarks = {"_guesses": tuple(guesses), "_solved": tuple(solved)}
    return replace(survey, observations=[altered(data, **remarks) for data in survey.observations])
