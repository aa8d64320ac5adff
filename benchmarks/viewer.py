"""How quickly the viewer answers in headless Chromium, for a result of 400,000 soundings.

The result is a real one of two lines, repeated. The job that is inverted again has those lines.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from common import AEM, heading, row

# isort: split
import numpy as np
import psutil
from large_survey import make_survey

import aem
from aem.formats.result_file import write_result
from aem.survey.result import from_dataset

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers.browser import Tab, chromium


def repeated(result, path, count):
    found = {k: v for k, v in from_dataset(result).items() if k not in ("layer", "spatial_ref")}

    def blocks():
        for index in range(count // result.sizes["sounding"]):
            moved = {"line": 2 * index, "y": 400.0 * index}
            yield found | {k: found[k]._replace(data=found[k].data + v) for k, v in moved.items()}

    write_result(path, count, blocks(), result.attrs)


@contextlib.contextmanager
def viewing(browser, source):
    """The server, its tab, and the seconds from the command to the first view."""
    start, command = time.perf_counter(), [*AEM, "view", source, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            tab = Tab(browser, server.stdout.readline().split()[-1])
            yield server, tab, time.perf_counter() - start
            tab.page.close()
        finally:
            server.terminate()


def seconds(tab, changes, waiting):
    """The median, from the click to the frame that shows its outcome."""
    times = []
    for change in changes:
        with waiting():
            start = time.perf_counter()
            change()
        tab.page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        times.append(time.perf_counter() - start)
        tab.page.wait_for_timeout(500)
    return f"{np.median(times):.2f} s"


def peak_memory(server):
    status = Path(f"/proc/{server.pid}/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return psutil.Process(server.pid).memory_info().rss / 2**20


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soundings", type=int, default=400_000)
    count = parser.parse_args().soundings
    heading("what", "measured")
    with tempfile.TemporaryDirectory() as temporary, chromium() as browser:
        job = make_survey(Path(temporary), 4000)
        repeated(aem.run(job), large := job.with_name("large.nc"), count)
        starts = []
        for _ in range(4):
            with viewing(browser, large) as (_, _, first):
                starts.append(first)
        with viewing(browser, large) as (server, tab, first):
            row("from the command to the first view", f"{np.median([*starts, first]):.1f} s")
            lines = [partial(tab.select, "line", f"{one}") for one in (7, 2, 11, 4, 9)]
            moved = partial(tab.changing, partial(tab.get, "sounding", "text"))
            row("another line, of 2,000 soundings", seconds(tab, lines, moved))
            depths = [partial(tab.slide, "level", one) for one in (0.5, 0.1, 0.7)]
            sliced = partial(tab.changing, partial(tab.get, "map", "title.text"))
            row("another depth slice", seconds(tab, depths, sliced))
            row("the server's peak memory", f"{peak_memory(server):.0f} MB")

        job.write_text(job.read_text().replace("input = { ", "input = { subsample = 4, "))
        with viewing(browser, job) as (_, tab, _):
            moves = [partial(tab.slide, "smoothness", one) for one in (0.75, 0.25, 0.9, 0.1, 0.6)]
            row("a line of 500 soundings, inverted and redrawn", seconds(tab, moves, tab.inverting))
