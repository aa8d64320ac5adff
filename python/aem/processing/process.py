"""Processes a survey that is held in memory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import spread
from aem.errors import InputError
from aem.physics.engine import thread_count
from aem.processing.edits import Whereabouts, fiducials
from aem.processing.options import Processing
from aem.processing.plan import Piece, Plan
from aem.processing.processor import Processor, with_processed
from aem.survey.result import Variables, join
from aem.survey.survey import Survey, take_soundings


def process(
    survey: Survey,
    processing: Processing,
    *,
    powerline_monitor: ArrayLike | None = None,
    crs: str = "",
    threads: int | None = None,
) -> Survey:
    """Cull, stack and thin a survey, as a job's `[processing]` table does.

    Parameters
    ----------
    survey : Survey
        Its soundings are in the order in which they were flown. It is not changed.
    processing : Processing
        What to do.
    powerline_monitor : array_like, optional
        The monitor's reading at each sounding, for `max_monitor`.
    crs : str, optional
        The coordinate system of x and y, into which maps of infrastructure are projected.
    threads : int, optional
        By default all processors. The result does not depend on it.

    Returns
    -------
    Survey
        With NaN for what is culled. Its observations' `culled` says why, and `invert` passes that
        on to its result.

    Raises
    ------
    InputError
        If a file is wrong, or a step needs something that the survey lacks.

    Examples
    --------
    >>> import aem
    >>> steps = aem.Processing(cull=True, stack=(20, 100), spacing=40)
    >>> len(aem.process(aem.datasets.demo_survey(), steps))
    836
    """
    if not len(survey):
        raise InputError("the survey has no soundings")
    if (powerline_monitor is None) != (processing.max_monitor is None):
        raise InputError("give both powerline_monitor and max_monitor, or neither")
    monitor = None
    if powerline_monitor is not None:
        monitor = spread("powerline_monitor", powerline_monitor, (len(survey),), "sounding")
    line, x, y = (np.asarray(one) for one in (survey.line, survey.x, survey.y))
    fiducial = fiducials(np.asarray(survey.fiducial), np.asarray(survey.record))
    names = (
        {}
        if survey.line_name is None
        else dict(zip(line, np.asarray(survey.line_name), strict=True))
    )
    plan = Plan.of(line, x, y, processing)
    processor = Processor.of(processing, survey, Whereabouts(line, fiducial, x, y, names), crs)

    def work(piece: Piece) -> Variables:
        rows = slice(piece.seen.start, piece.seen.stop)
        own = None if monitor is None else monitor[rows]
        return processor(take_soundings(survey, rows), own, piece)

    with ThreadPoolExecutor(thread_count(threads)) as pool:
        processed = join(list(pool.map(work, plan.pieces)))
    return with_processed(take_soundings(survey, plan.kept), processed)
