"""From a job, or from a delivery with no job, to a `Survey`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from aem._progress import Progress
from aem.advice.drafting.draft import Draft, brief_value
from aem.advice.drafting.init import draft_job, listed_paths
from aem.errors import InputError
from aem.formats.places import Places
from aem.formats.tables.reading import warn_of_faults
from aem.formats.tables.table import TableOptions
from aem.formats.text import PathLike
from aem.jobs.loading import inversion_job, is_job
from aem.jobs.opening import load_inversion, open_survey, open_surveys
from aem.jobs.soundings import TableSoundings
from aem.methods.context import Store, Workers
from aem.physics.engine import thread_count
from aem.survey.joining import join_surveys
from aem.survey.survey import Survey, altered


def read_survey(
    path: PathLike,
    systems: Sequence[PathLike] = (),
    *,
    header: PathLike | None = None,
    null: float | None = None,
    group: str | None = None,
    process: bool = True,
) -> Survey:
    """Read the soundings of a job, or those of a contractor's delivery that has no job.

    A job gives the soundings that it would invert. Its earth, its calibration and what it solves
    for are not part of a survey; give those to `invert`.

    A delivery is read as `init` would draft it. The survey lists whatever had to be guessed when it
    is printed, and `check` gives the reasons. To change a guess, draft a job and edit that.

    Parameters
    ----------
    path : path
        A `.toml` job or a ga-aem `.con` file; or a survey's table, whose columns have names.
    systems : list of path, optional
        For a table, its systems as `init` takes them. By default, those that lie beside it.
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
    path, given = Path(path), listed_paths(systems)
    options = TableOptions(None if header is None else Path(header), null=null, group=group)
    with threadpool_limits(1, "blas"):
        if not is_job(path):
            draft, places = draft_job(path, given, options).draft, Places(path, {})
            survey = _read(open_survey(inversion_job(draft.document(), places), places))
            return _with_guesses(survey, draft)
        if given or options != TableOptions():
            raise InputError(f"{path}: a job says how to read its table; give nothing beside it")
        tables = open_surveys(*load_inversion(path))
        surveys = [_read(table if process else replace(table, processing=None)) for table in tables]
    return join_surveys(surveys) if len(surveys) > 1 else surveys[0]


def _read(table: TableSoundings) -> Survey:
    workers = Workers(thread_count(None), Store(), Progress())
    survey, faults = table.processed(workers).read_whole()
    warn_of_faults(faults)
    return survey


def _with_guesses(survey: Survey, draft: Draft) -> Survey:
    """Have the survey remember what was guessed, and what the draft would go on to solve for."""
    guesses = []
    for label, choice in draft.account():
        if isinstance(choice.value, dict) and "std" in choice.value:
            prior = f"aem.Prior(survey.geometry.{label}, std={choice.value['std']:g})"
            guesses.append(
                (label, f'{choice.why} To do so, invert with geometry={{"{label}": {prior}}}.')
            )
        elif choice.is_guess:
            guesses.append((label, f"{brief_value(choice) or 'none'}. {choice.why}"))
    observations = [altered(data, _guesses=tuple(guesses)) for data in survey.observations]
    return replace(survey, observations=observations)
