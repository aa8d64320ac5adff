"""What is done with a result of 400,000 soundings: its products, its report, and the viewer."""

import contextlib
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import workloads
from common import AEM, heading, measure, row, run_parts, size

import aem
from helpers.browser import Tab, chromium

LINES, PER_LINE = size((200, 2000), tiny=(4, 60))


def maps() -> None:
    """Time `aem products`, with microlevelling and every product, and `aem report`."""
    result = workloads.write_basin_result(LINES * PER_LINE, PER_LINE)
    few_slices = size((), tiny=("--depths=0,10", "--elevations=150,125"))
    heading("command", "s", "peak GB")
    for command, output, options in (
        ("products", "maps", workloads.PRODUCT_OPTIONS + few_slices),
        ("report", "page.html", ()),
    ):
        used = measure([*AEM, command, result, "--output", output, *options])
        row(f"aem {command}", f"{used.wall:.1f}", f"{used.memory / 1e3:.1f}")


def viewer() -> None:
    """Time the viewer's answers in headless Chromium."""
    job = workloads.write_tempest_survey(2 * PER_LINE, per_line=PER_LINE)
    result = _write_repeated(job)
    heading("what", "measured")
    with chromium() as browser:
        starts = []
        for _ in range(size(4, tiny=0)):
            with _viewing(browser, result) as (_, _, seconds):
                starts.append(seconds)
        with _viewing(browser, result) as (server, tab, seconds):
            row("from the command to the first view", f"{np.median([*starts, seconds]):.1f} s")
            moving = partial(tab.changing, partial(tab.get, "sounding", "text"))
            lines = size(["7", "2", "11", "4", "9"], tiny=["2"])
            row("another line", _answer(tab, partial(tab.select, "line"), lines, moving))
            slicing = partial(tab.changing, partial(tab.get, "map", "title.text"))
            levels = size([0.5, 0.1, 0.7], tiny=[0.5])
            row("another depth slice", _answer(tab, partial(tab.slide, "level"), levels, slicing))
            row("the server's peak memory", f"{_peak_memory(server):.0f} MB")

        job.write_text(job.read_text().replace("[input]", "[input]\nsubsample = 4"))
        with _viewing(browser, job) as (_, tab, _):
            places = size([0.75, 0.25, 0.9, 0.1, 0.6], tiny=[0.75])
            answer = _answer(tab, partial(tab.slide, "smoothness"), places, tab.inverting)
            row(f"a line of {PER_LINE // 4} soundings, inverted and redrawn", answer)


def _write_repeated(job: Path) -> Path:
    """Invert a job of two lines, and write its result over and over, ever further north."""
    pair = aem.run(job)
    repeat, sounding = np.divmod(np.arange(LINES * PER_LINE), pair.sizes["sounding"])
    result = pair.isel(sounding=sounding)
    result.line.values += 2 * repeat
    result.y.values += 400.0 * repeat
    result.to_netcdf("large.nc")
    return Path("large.nc")


@contextlib.contextmanager
def _viewing(browser, source: Path) -> Iterator[tuple[subprocess.Popen, Tab, float]]:
    """Start the viewer. Yield its server, its tab, and the seconds until the first view."""
    start, command = time.perf_counter(), [*AEM, "view", source, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            tab = Tab(browser, server.stdout.readline().split()[-1])
            yield server, tab, time.perf_counter() - start
            tab.page.close()
        finally:
            server.terminate()


def _answer(tab: Tab, change: Callable, values: list, waiting: Callable) -> str:
    """Return the median time from a change to the frame that shows its outcome."""
    times = []
    for value in values:
        with waiting():
            start = time.perf_counter()
            change(value)
        tab.page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        times.append(time.perf_counter() - start)
        tab.page.wait_for_timeout(500)
    return f"{np.median(times):.2f} s"


def _peak_memory(server: subprocess.Popen) -> float:
    """Return a running process's peak MB; or, where the system does not keep that, its present."""
    status = Path(f"/proc/{server.pid}/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return psutil.Process(server.pid).memory_info().rss / 2**20


if __name__ == "__main__":
    run_parts(__doc__, maps, viewer)
