"""A bunch job on the real TEMPEST data, beside ga-aem: the fit, the models and the time."""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

from common import AEM, SHARED, heading, measure, row

# isort: split
import numpy as np

import aem

SURVEY = "ga-aem-2024/Tempest-AusAEM-2020"
JOB = "galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con"
CONSTRAINTS = (
    r"LateralConductivity\s+1e3\s+Minimise1st",
    r"LateralGeometry\s+1e4\s+MinimiseAccelerations",
    r"CableLength\s+1\s+InputBunchMean",
)


def write_job(folder: Path, name: str, soundings: int, records: range) -> Path:
    """ga-aem's own example, with one of each of the constraints that it has as comments."""
    text = (folder / JOB).read_text().replace("output/", f"{name}/")
    text = re.sub(r"(?m)^\s*Easting\s+Northing", "X = Easting\nY = Northing", text)
    for constraint in CONSTRAINTS:
        text = re.sub(f"//(?={constraint})", "", text)
    options = (
        f"SoundingsPerBunch = {soundings}\nStartRecord = {records.start + 1}\n"
        f"EndRecord = {records.stop}\nSubsample = {records.step}"
    )
    job = (folder / JOB).with_name(f"{name}.con")
    job.write_text(re.sub(r"(?m)^\s*Subsample\s*= 1", options, text))
    return job


def compare(folder: Path, program: Path, soundings: int, count: int) -> None:
    records = range(100, 1200, 1100 // count)
    job = write_job(folder, "theirs", soundings, records)
    output = measure([program, job.name], job.parent).output
    peer = np.mean([float(one) for one in re.findall(r"Time=\s*([\d.]+)", output)])
    theirs = aem.read_table(next(job.parent.glob("theirs/*.asc")))
    job = write_job(folder, "ours", soundings, range(1277))
    each = measure([*AEM, "invert", job, "--threads", 1]).cpu / 1277
    ours = aem.open_result(next(job.parent.glob("ours/*.nc"))).isel(sounding=list(records))
    heading("record", "ga-aem's misfit", "ours", "model distance")
    distance = np.median(np.abs(np.log10(ours.conductivity / theirs["conductivity"]))[:, :20], 1)
    for record, *found in zip(records, theirs["PhiD"], ours.bunch_misfit, distance, strict=True):
        row(record, *(f"{one:.3f}" for one in found))
    heading("ga-aem, s a bunch", "ours, ms", "ratio")
    row(f"{peer:.0f}", f"{1e3 * each:.1f}", f"{peer / each:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ga-aem", type=Path, required=True, help="the path of galeisbstdem")
    parser.add_argument("--soundings", type=int, default=3, help="in a bunch")
    parser.add_argument("--ga-aem-rows", type=int, default=5, help="spread over the survey")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        copy = Path(temporary) / "survey"
        shutil.copytree(SHARED / "data" / SURVEY, copy, copy_function=shutil.copyfile)
        (copy / JOB).parent.chmod(0o755)
        compare(copy, arguments.ga_aem.resolve(), arguments.soundings, arguments.ga_aem_rows)
