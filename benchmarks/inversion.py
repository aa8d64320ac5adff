"""Whole runs, file to file: ga-aem's own jobs beside ga-aem, a large survey, and the start-up."""

import re
import sys

import common
import numpy as np
import workloads
import xarray
from common import AEM, RESULT, heading, measure, row, run_parts, size
from scipy.stats import gmean

import aem

LARGE_SURVEY = size(400_000, tiny=200)  # soundings
GA_AEM_RECORDS = 6  # of each survey
LARGE_HEADINGS = ("soundings", "work", "minutes", "peak MB", "median misfit", "90th centile")


def control_files(galeisbstdem: str | None) -> None:
    """Time each control file on one thread, and compare its models with ga-aem's stored ones."""
    count = size(5120, tiny=50)
    vectorised = [name for name in common.instruction_sets() if name != "portable"] or ["portable"]
    ratios = {}
    fit_headings = ("fits as well", "model distance", "evaluations")
    heading("job", "instructions", "ms a sounding", *fit_headings, "ga-aem, s", "ratio")
    for name in workloads.CONTROL_FILES:
        reference = aem.read_table(common.SHARED / f"reference/{name}.csv")
        if galeisbstdem:
            theirs = _ga_aem_seconds(galeisbstdem, name, reference["record"].astype(int))
        job = workloads.copy_of_job(name, range(count))
        for instructions in vectorised:
            command = [*AEM, "invert", job, "--threads", 1, "--overwrite"]
            ours = measure(command, AEM_INSTRUCTION_SET=instructions).cpu / count
            beside = "", ""
            if galeisbstdem:
                ratios[name, instructions] = theirs / ours
                beside = f"{theirs:.1f}", f"{theirs / ours:,.0f}"
            fit = _fit_beside(reference, aem.open_result(job.parent / RESULT))
            row(name, instructions, f"{1e3 * ours:.2f}", *fit, *beside)
    if galeisbstdem:
        heading("instructions", "geometric mean of the first three ratios")
        for instructions in vectorised:
            row(
                instructions,
                f"{gmean([ratios[name, instructions] for name in workloads.MAIN_SURVEYS]):,.0f}",
            )


def _ga_aem_seconds(program: str, name: str, records: np.ndarray) -> float:
    """Return ga-aem's CPU seconds a sounding, without the start-up that its own clock shows."""
    job = workloads.copy_of_job(
        name, records[np.linspace(0, len(records) - 1, GA_AEM_RECORDS).astype(int)]
    )
    used = measure([program, job.name], job.parent)
    inverting = sum(map(float, re.findall(r"Time=\s*([\d.]+)", used.output)))
    if not inverting:
        sys.exit(f"ga-aem inverted nothing:\n{used.output[-1000:]}")
    return used.cpu * min(inverting / used.wall, 1) / GA_AEM_RECORDS


def _fit_beside(reference: aem.Table, result: xarray.Dataset) -> tuple[str, str, str]:
    """Return the share that fit as well as ga-aem's, the top 20 layers' distance, and the cost."""
    is_inverted = reference["record"] < result.sizes["sounding"]
    ours = result.isel(sounding=reference["record"][is_inverted].astype(int))
    fits_as_well = ours.misfit <= 1.05 * np.maximum(1, reference["misfit"][is_inverted])
    distance = np.abs(np.log10(ours.conductivity / reference["conductivity"][is_inverted]))
    evaluations = result.evaluations.mean()
    return f"{fits_as_well.mean():.0%}", f"{np.median(distance[:, :20]):.3f}", f"{evaluations:.0f}"


def large_survey() -> None:
    """Invert a survey like Billabong Creek at two sizes, and process it, on two threads."""
    heading(*LARGE_HEADINGS)
    for count in (LARGE_SURVEY // 10, LARGE_SURVEY):
        job = workloads.write_tempest_survey(count)
        used = measure([*AEM, "invert", job, "--threads", 2, "--overwrite"])
        _report(count, "sample by sample", used, *_misfits())
    job.write_text(job.read_text() + workloads.CULL_AND_STACK)
    used = measure([*AEM, "process", job, "--threads", 2])
    _report(LARGE_SURVEY, "culling and stacking", used, "", "")


def amortised() -> None:
    """Give the large survey a posterior. The run's summary compares it with Monte Carlo's."""
    brief_training = "[amortised]\nsimulations = 1000\ntraining_steps = 1\nchecked_soundings = 0\n"
    job = workloads.write_tempest_survey(LARGE_SURVEY, size("", tiny=brief_training))
    used = measure([*AEM, "invert", job, "--threads", 2, "--method", "amortised"])
    heading(*LARGE_HEADINGS)
    _report(LARGE_SURVEY, "amortised", used, *_misfits())
    print(f"\n{used.output}")


def _misfits() -> list[str]:
    with aem.open_result(RESULT) as result:
        return [f"{misfit:.2f}" for misfit in np.percentile(result.misfit, [50, 90])]


def _report(count: int, work: str, used: common.Usage, median: str, centile: str) -> None:
    row(f"{count:,}", work, f"{used.wall / 60:.1f}", f"{used.memory:,.0f}", median, centile)


def start_up() -> None:
    """Time the command's help, as the median of nine runs."""
    seconds = [measure([*AEM, "--help"]).wall for _ in range(size(9, tiny=1))]
    heading("command", "s")
    row("aem --help", f"{np.median(seconds):.2f}")


if __name__ == "__main__":
    run_parts(__doc__, control_files, large_survey, amortised, start_up)
