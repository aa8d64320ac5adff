"""Whole inversions, file to file, beside ga-aem; then on two threads and two ranks."""

import argparse
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from common import AEM, MPIEXEC, SHARED, heading, measure, row

# isort: split
import numpy as np

import aem
from aem import _core
from aem.jobs.reading.load import load_job

TEMPEST = "ga-aem-2024/Tempest-AusAEM-2020/galeisbstdem/galeisbstdem-"
JOBS = {
    "tempest-components": f"{TEMPEST}xzcomponents-solve-offsets-and-rxpitch.con",
    "geotem": "ga-aem-2024/GeoTEM3-GSQ823-1996/galeisbstdem/galeisbstdem.con",
    "menindee-skytem": "menindee-skytem/invert.con",
    "tempest-amplitude": f"{TEMPEST}xzamplitude-solve-offsets.con",
    "synthetic-skytem": "synthetic-skytem/invert.con",
}


def write_rows(job: Path, choose: np.ndarray) -> int:
    """Give the job these rows of its original data, going round again at the end."""
    data = load_job(job)[0].input.file
    rows = (
        (SHARED / "data" / Path(*data.parts[data.parts.index("survey") + 1 :]))
        .read_text()
        .splitlines()
    )
    if "\t" in rows[0]:  # ga-aem needs rows of one length, and one format in each field
        rows = ["".join(f"{float(word):18.9e}" for word in line.split()) for line in rows]
    data.write_text("".join(rows[i % len(rows)] + "\n" for i in choose))
    return len(choose)


def ga_aem_seconds(program: Path, job: Path, records: np.ndarray) -> float:
    """CPU seconds a sounding. Its own clock tells the share of start-up, which is left out."""
    count = write_rows(job, records)
    used = measure([program, job.name], job.parent)
    inverting = sum(map(float, re.findall(r"Time=\s*([\d.]+)", used.output)))
    if not inverting:
        sys.exit(f"ga-aem inverted nothing:\n{used.output[-1000:]}")
    return used.cpu * min(inverting / used.wall, 1) / count


def compare(
    folder: Path, names: list[str], rows: int, program: Path | None, peer_rows: int
) -> None:
    instruction_sets = _core.instruction_sets()[:-1] or ["portable"]
    heading(
        "job",
        "instructions",
        "ms a sounding",
        "ga-aem, s",
        "ratio",
        "fits as well",
        "model distance",
        "evaluations",
    )
    ratios: dict[str, list[float]] = {name: [] for name in instruction_sets}
    for name in names:
        job, theirs = folder / JOBS[name], aem.read_table(SHARED / "reference" / f"{name}.csv")
        records = theirs["record"].astype(int)
        spread = records[np.linspace(0, len(records) - 1, peer_rows).astype(int)]
        peer = ga_aem_seconds(program, job, spread) if program else np.nan
        write_rows(job, np.arange(rows))
        for instructions in instruction_sets:
            command = [*AEM, "invert", job, "--threads", 1, "--overwrite"]
            each = measure(command, AEM_INSTRUCTION_SET=instructions).cpu / rows
            result = aem.open_result(job.parent / "output/inversion.output.nc")
            ours = result.isel(sounding=records)
            fits = np.mean(ours.misfit <= 1.05 * np.maximum(1, theirs["misfit"]))
            distance = np.median(
                np.abs(np.log10(ours.conductivity / theirs["conductivity"]))[:, :20]
            )
            ratios[instructions].append(peer / each)
            row(
                name,
                instructions,
                f"{1e3 * each:.2f}",
                f"{peer:.1f}",
                f"{peer / each:,.0f}",
                f"{fits:.0%}",
                f"{distance:.3f}",
                f"{result.evaluations.mean():.0f}",
            )
    for instructions, found in ratios.items():
        row(
            "geometric mean of the first three",
            instructions,
            "",
            "",
            f"{np.exp(np.mean(np.log(found[:3]))):,.0f}",
            "",
            "",
            "",
        )


def scale(folder: Path, names: list[str], rows: int, rounds: int) -> None:
    """A shared machine's speed drifts, so the ways take turns, and their times are summed.

    Two separate runs at once show what the machine's second core is worth.
    """
    heading(f"job, {rows:,} rows", "one thread, s", "two threads", "two ranks", "two separate runs")
    for name in names:
        job = folder / JOBS[name]
        write_rows(job, np.arange(rows))
        command = [*AEM, "invert", job, "--overwrite", "--threads"]
        pair = [shlex.join(map(str, [*command, 1, "--output", folder / one])) for one in "ab"]
        ways = [[*command, 1], [*command, 2], [MPIEXEC, "-n", 2, *command, 1]]
        ways.append(["sh", "-c", f"{pair[0]} & {pair[1]}; wait"])
        one, *others = np.mean([[measure(way).wall for way in ways] for _ in range(rounds)], axis=0)
        row(
            name,
            f"{one:.1f}",
            *(f"{ratio:.2f} times" for ratio in one / np.array(others) * [1, 1, 2]),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ga-aem", type=Path, help="the path of galeisbstdem")
    parser.add_argument("--ga-aem-rows", type=int, default=6, help="spread over the survey")
    parser.add_argument("--rows", type=int, default=5120, help="0 leaves the comparison out")
    parser.add_argument("--scaling-rows", type=int, default=10240, help="0 leaves scaling out")
    parser.add_argument("--rounds", type=int, default=2, help="of the scaling runs")
    parser.add_argument("--jobs", nargs="+", default=list(JOBS), choices=JOBS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        copy = Path(temporary) / "survey"
        shutil.copytree(SHARED / "data", copy, copy_function=shutil.copyfile)
        for inner in (copy, *copy.rglob("*/")):
            inner.chmod(0o755)
        if arguments.rows:
            compare(
                copy,
                arguments.jobs,
                arguments.rows,
                arguments.ga_aem and arguments.ga_aem.resolve(),
                arguments.ga_aem_rows,
            )
        if arguments.scaling_rows:
            scale(copy, arguments.jobs[:3], arguments.scaling_rows, arguments.rounds)
    print(f"\naem --help: {np.median([measure([*AEM, '--help']).wall for _ in range(9)]):.2f} s")
