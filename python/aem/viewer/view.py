"""Opens a result, a job or a survey in the browser."""

import html
import os
import sys
import webbrowser
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aem._extras import require_extra
from aem.errors import InputError, located
from aem.formats.text import PathLike
from aem.physics.forward import thread_count
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.survey import Survey

if TYPE_CHECKING:
    import xarray

    from aem.viewer.shown import Shown
    from aem.viewer.workshop import Workshop

_LARGE_RESULT = 5e7  # bytes; such a file is read only as it is shown
# Bokeh would load its tables, WebGL and TeX too.
_PAGE = """
{% block preamble %}
<link rel="icon" href="data:,"><meta name="referrer" content="no-referrer">
{% endblock %}
{% block js_resources %}
<script src="static/js/bokeh.min.js"></script><script src="static/js/bokeh-widgets.min.js"></script>
{% endblock %}
"""


class Viewer:
    """A viewer that is running, as `view` returns it. In Jupyter it shows itself in the cell.

    Attributes
    ----------
    url : str
        Its address, with its token.

    Examples
    --------
    >>> import aem
    >>> with aem.view(aem.datasets.demo_result(), browser=False) as viewer:
    ...     viewer.url.startswith("http://127.0.0.1:")
    True
    """

    url: str
    _stop: Callable[[], object]

    def stop(self) -> None:
        """Stop the server. It also stops when Python does."""
        self._stop()

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<aem viewer at {self.url}>"

    def _repr_html_(self) -> str:
        address = html.escape(self.url)
        return f'<iframe src="{address}" width="100%" height="850" style="border: 0"></iframe>'


def view(
    source: "xarray.Dataset | Survey | PathLike",
    other: "xarray.Dataset | PathLike | None" = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    port: int = 0,
    browser: bool | None = None,
    threads: int | None = None,
) -> Viewer:
    """Explore a result in the browser; or edit a job or a survey, and see each line inverted.

    It starts a server on this machine and returns. It needs the extra "view".

    Parameters
    ----------
    source : xarray.Dataset, Survey or path
        A result, a table of models, a `.toml` or `.con` job, or a survey.
    other : xarray.Dataset or path, optional
        A second result, to show beside the first.
    logs : list of BoreholeLog, optional
        To draw on the sections, beside any that the job has.
    port : int, default 0
        By default, any that is free.
    browser : bool, optional
        Open the browser. By default it is opened, except in Jupyter.
    threads : int, optional
        For the inversions. By default all processors.

    Returns
    -------
    Viewer
        Its `url` is the address, and `stop` ends it.

    Raises
    ------
    InputError
        If a file is wrong, or the port is taken.

    Examples
    --------
    >>> import aem
    >>> viewer = aem.view(aem.datasets.demo_result(), browser=False)
    >>> viewer.stop()
    """
    require_extra("view", "bokeh")

    from aem.viewer.map_panel import Mapper
    from aem.viewer.server import serve
    from aem.viewer.session import Content, Session
    from aem.viewer.shown import Shown

    if not 0 <= port < 2**16:
        raise InputError(f"port is {port}; give 0 to 65535")
    workshop, logs = _workshop(source, thread_count(threads)), checked_logs(logs)
    if workshop:
        logs, stored, first = [*logs, *workshop.logs], workshop.stored_result, None
        if stored and workshop.is_quick:
            first = _shown(stored, "")
        elif other is None:
            other = stored
        if first is None or not first.lines.rows.keys() & workshop.lines.keys():  # of another job
            first = Shown.of(workshop.overview(), "A quick look")
    else:
        first = _shown(source, "First" if other is not None else "Result")
    shown = [first] if other is None else [first, _shown(other, "Second")]
    title = workshop.title if workshop else first.title
    content = Content(list(map(Mapper, shown)), logs, workshop, ThreadPoolExecutor(1))

    def make_page(document: Any) -> None:
        document.template, document.title = _PAGE, title
        Session(content, document)

    viewer = Viewer()
    viewer.url, viewer._stop = serve(
        make_page, port, lambda: content.worker.shutdown(cancel_futures=True)
    )
    if browser or (browser is None and "ipykernel" not in sys.modules):
        webbrowser.open(viewer.url)
    return viewer


def _workshop(source: object, threads: int) -> "Workshop | None":
    """Return the workshop of a job or a survey, and None for a result."""
    from aem.jobs.loading import is_job
    from aem.methods.invert import as_one_survey
    from aem.viewer.workshop import JobWorkshop, SurveyWorkshop

    if isinstance(source, Survey | list | tuple):
        return SurveyWorkshop(as_one_survey(source), threads)
    if isinstance(source, str | os.PathLike) and is_job(Path(source)):
        return JobWorkshop(Path(source), threads)
    return None


def _shown(source: "xarray.Dataset | Survey | PathLike", title: str) -> "Shown":
    from aem.formats.models import is_result_file, read_models
    from aem.formats.result_file import open_result, result_path
    from aem.viewer.shown import Shown

    if isinstance(source, Survey):
        raise InputError("only a result can be shown beside another; give the survey first")
    if not isinstance(source, str | os.PathLike):
        return Shown.of(source, title)
    path = result_path(source)
    result = (
        open_result(path, lazy=path.stat().st_size > _LARGE_RESULT)
        if is_result_file(path)
        else read_models(path)
    )
    with located(f"{path}: "):
        return Shown.of(result, f"{path.resolve().parent.name}/{path.name}")
