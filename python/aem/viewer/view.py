"""Opens a result or a job in the browser."""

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
from aem.physics.engine import thread_count
from aem.survey.logs import BoreholeLog, checked_logs

if TYPE_CHECKING:
    import xarray

    from aem.viewer.shown import Shown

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
    source: "xarray.Dataset | PathLike",
    other: "xarray.Dataset | PathLike | None" = None,
    *,
    logs: Sequence[BoreholeLog] = (),
    port: int = 0,
    browser: bool | None = None,
    threads: int | None = None,
) -> Viewer:
    """Explore a result in the browser; or edit a job, and see each line inverted again at once.

    It starts a server on this machine and returns. It needs the extra "view".

    Parameters
    ----------
    source : xarray.Dataset or path
        A result, a table of models, or a `.toml` or `.con` job.
    other : xarray.Dataset or path, optional
        A second result, to show beside the first.
    logs : list of BoreholeLog, optional
        To draw on the sections, beside any that the job has.
    port : int, default 0
        By default, any that is free.
    browser : bool, optional
        Open the browser. By default it is opened, except in Jupyter.
    threads : int, optional
        For a job's inversions. By default all processors.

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
    workshop, logs = None, checked_logs(logs)
    if _is_job(source):
        from aem.viewer.workshop import Workshop

        workshop = Workshop(Path(str(source)), thread_count(threads))
        logs, stored = [*logs, *workshop.logs], workshop.stored_result
        if stored and workshop.is_quick:
            first = _shown(stored, "")
        else:
            first, other = (
                Shown.of(workshop.overview(), "A quick look"),
                stored if other is None else other,
            )
        if not first.lines.rows.keys() & workshop.lines.keys():
            first = Shown.of(workshop.overview(), "A quick look")  # the result is of another job
    else:
        first = _shown(source, "First" if other is not None else "Result")
    shown = [first] if other is None else [first, _shown(other, "Second")]
    title = workshop.path.name if workshop else first.title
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


def _is_job(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (
        ".toml",
        ".con",
    )


def _shown(source: "xarray.Dataset | PathLike", title: str) -> "Shown":
    from aem.formats.models import is_result_file, read_models
    from aem.formats.result_file import open_result, result_path
    from aem.viewer.shown import Shown

    if not isinstance(source, str | os.PathLike):
        return Shown.of(source, title)
    path = result_path(source)
    result = (
        open_result(path, lazy=path.stat().st_size > 5e7)
        if is_result_file(path)
        else read_models(path)
    )
    with located(f"{path}: "):
        return Shown.of(result, f"{path.resolve().parent.name}/{path.name}")
