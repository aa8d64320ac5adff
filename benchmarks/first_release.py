"""Whole commands beside release 1.0, in turns on the same files, with their fit and model error.

Install that release into another environment, and give its Python.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from common import SHARED, Usage, heading, measure, row

# isort: split
import all_at_once
import inversion
import numpy as np
import products

import aem

CORRELATE = """
import sys, time, aem
single = aem.open_result(sys.argv[1]).load()
aem.correlate(single.isel(sounding=slice(9)))
start = time.perf_counter()
aem.correlate(single, threads=2)
print(time.perf_counter() - start)
"""


class Race:
    def __init__(self, first: Path, folder: Path, rounds: int) -> None:
        self.pythons = {"old": first, "new": sys.executable}
        self.folder, self.rounds = folder, rounds

    def run(self, *words: object, name: str = "") -> list[Usage]:
        """The mean for each release. It writes into its own folder, or to that name in it."""
        runs = [
            measure([python, "-m", "aem", *words, "--overwrite", "-o", self.folder / key / name])
            for _ in range(self.rounds)
            for key, python in self.pythons.items()
        ]
        return [Usage(*np.mean([one[:3] for one in runs[i::2]], axis=0), "") for i in (0, 1)]

    def results(self, name: str) -> list[Path]:
        return [self.folder / key / name / "inversion.output.nc" for key in self.pythons]


def report(work: str, used: Sequence[Usage], misfits: str = "", errors: str = "") -> None:
    old, new = used
    memory = f"{old.memory / 1e3:.1f}, {new.memory / 1e3:.1f}" if old.memory else ""
    row(
        work,
        f"{old.wall:.1f}",
        f"{new.wall:.1f}",
        f"{old.wall / new.wall:.2f}",
        memory,
        misfits,
        errors,
    )


def _misfits(paths: Sequence[Path]) -> str:
    return ", ".join(
        f"{aem.open_result(one, lazy=True).misfit.median().item():.2f}" for one in paths
    )


def _errors(paths: Sequence[Path]) -> str:
    return ", ".join(f"{all_at_once.model_error(one):.3f}" for one in paths)


def real_jobs(folder: Path, rows: int) -> Iterator[tuple[str, Path]]:
    for name, job in list(inversion.JOBS.items())[:3]:
        top = Path(job).parts[0]
        if not (copy := folder / "survey" / top).exists():
            shutil.copytree(SHARED / "data" / top, copy, copy_function=shutil.copyfile)
            for inner in (copy, *copy.rglob("*/")):
                inner.chmod(0o755)
        inversion.write_rows(folder / "survey" / job, np.arange(rows))
        yield name, folder / "survey" / job


def sample_by_sample(race: Race, count: int = 10_240) -> None:
    for name, job in real_jobs(race.folder, count):
        used = race.run("invert", job, "--threads", 1, name=name)
        report(f"{name}, {count:,} soundings, one thread", used, _misfits(race.results(name)))


def whole_survey(race: Race, count: int = all_at_once.PAPER_SOUNDINGS) -> None:
    used = race.run("invert", all_at_once.make_survey(race.folder, count), name="aao")
    paths = race.results("aao")
    report(f"all at once, {count:,} soundings", used, _misfits(paths), _errors(paths))


def correlation(race: Race, count: int = all_at_once.PAPER_SOUNDINGS // 4) -> None:
    job = all_at_once.make_survey(race.folder, count)
    job.write_text(text := job.read_text().replace('"aao"', '"lpc"'))
    used, paths = race.run("invert", job, name="lpc"), race.results("lpc")
    report(f"lateral correlation, {count:,} soundings", used, _misfits(paths), _errors(paths))
    job.write_text(
        text.replace('"lpc"', '"sbs"\noutput = { covariance = true }').replace("log =", "# ")
    )
    measure([sys.executable, "-m", "aem", "invert", job, "-o", single := race.folder / "single"])
    seconds = (
        measure([one, "-c", CORRELATE, single / "inversion.output.nc"]).output
        for one in race.pythons.values()
    )
    report("its middle step", [Usage(float(one), 0, 0, "") for one in seconds])


def maps(race: Race, count: int = 400_000) -> None:
    products.write_result(result := race.folder / "result.nc", count, count // 2000)
    used = race.run("products", result, *products.OPTIONS, name="maps")
    report(f"products, {count:,} soundings", used)
    report("their report", race.run("report", result, name="page.html"))


if __name__ == "__main__":
    parts = {one.__name__: one for one in (sample_by_sample, whole_survey, correlation, maps)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", type=Path, help="of the environment that holds release 1.0")
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--soundings", type=int, help="in place of each part's own number")
    parser.add_argument("--rounds", type=int, default=1)
    given = parser.parse_args()
    heading("work", "1.0, s", "now, s", "ratio", "peak GB", "median misfits", "model errors")
    for part in given.parts:
        with tempfile.TemporaryDirectory() as temporary:
            race = Race(given.python.absolute(), Path(temporary), given.rounds)
            parts[part](race, *[given.soundings] if given.soundings else [])
