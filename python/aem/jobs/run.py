"""Runs an inversion job: read, invert, checkpoint, write."""

import contextlib
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from aem._arrays import Floats
from aem._options import Options
from aem._progress import Callback, Progress, progress_for
from aem.advice.checks import checked_sample
from aem.advice.thresholds import is_unfitted
from aem.errors import InputError, recorded_warnings, warn
from aem.formats.result_file import open_result
from aem.formats.staging import guard_outputs, staged
from aem.formats.text import PathLike
from aem.inversion.layering import depth_below_model
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.opening import Request, input_files, open_job
from aem.jobs.outputs import Outputs
from aem.jobs.resuming import Fingerprint, migrated, with_first_rules
from aem.jobs.soundings import joined
from aem.methods.context import Context, Workers
from aem.physics.forward import thread_count
from aem.processing.tally import CullingTally
from aem.survey.result import WITHIN_NOISE, Status, Variables, failures, join

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm

_EXAMPLES = 5  # of the soundings that could not be inverted


def run(
    job: PathLike,
    *,
    method: str | Options | None = None,
    threads: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: Callback | bool = False,
    cancel: threading.Event | None = None,
) -> "xarray.Dataset":
    """Run an inversion job, write its files and return its result.

    Finished work is kept as it goes, so the same call resumes a run that was stopped or cancelled.

    Parameters
    ----------
    job : path
        A `.toml` job, or a ga-aem `.con` file.
    method : str or a method's options, optional
        In place of the job's method: a name that `aem invert --method` takes, or options such as
        `AllAtOnce(radius=300)`, which replace that method's table too.
    threads : int, optional
        By default all processors. The result does not depend on it.
    output : path, optional
        A folder to write to, in place of the job's.
    overwrite : bool, default False
        Replace a finished result, or an unfinished run of a job that has since changed.
    progress : bool or callable, default False
        As for `invert`.
    cancel : threading.Event, optional
        As for `invert`.

    Returns
    -------
    xarray.Dataset
        The result, as `open_result` gives it.

    Raises
    ------
    InputError
        If the job or one of its files is wrong, or an output exists.
    concurrent.futures.CancelledError
        If `cancel` is set.

    Examples
    --------
    >>> import aem
    >>> aem.run(aem.datasets.demo_folder() / "job.toml").conductivity.dims
    ('sounding', 'layer')
    """
    if not isinstance(job, str | os.PathLike):
        raise InputError("give the path of a job; aem.invert takes a Survey")
    folder = None if output is None else Path(output)
    with progress_for(progress, cancel) as shown:
        summary = run_job(
            Request(Path(job), method, thread_count(threads), folder, overwrite), shown
        )
    if summary.failed:
        warn(
            f"{summary.failed} soundings could not be inverted: "
            f"{'; '.join(summary.failure_lines())}"
        )
    return open_result(summary.result)


def run_job(request: Request, progress: Progress, comm: "Intracomm | None" = None) -> "Summary":
    """Run a job, or resume it. With `comm`, this is rank 0's part; the others `sharing.serve`."""
    started, threads, ranks = time.perf_counter(), request.threads, comm.size if comm else 1
    with recorded_warnings() as messages:
        setup = open_job(request)
        outputs = Outputs.of(setup, request.output)
        checkpoint, fingerprint = Checkpoint(outputs.result), Fingerprint(setup)
        if checkpoint.resumed_version(fingerprint.digests) == 1:
            progress.note("Release 1.0 began this run, so it keeps that release's stopping rule")
            setup = with_first_rules(setup)
        may_replace = request.overwrite or checkpoint.is_publishing(fingerprint.digests)
        guard_outputs(outputs.paths, input_files(setup), may_replace)
        sample = checked_sample(setup)
        inversion = setup.inversion(sample, ranks)
        size = inversion.block_size(ranks * threads)
        # BLAS would start a thread for each processor in every rank.
        with checkpoint.locked(), threadpool_limits(1, "blas"), staged() as staging:
            guard_outputs(outputs.paths, input_files(setup), may_replace)  # another may have ended
            size = checkpoint.start(fingerprint.digests, size, request.overwrite)
            watch = fingerprint.require_unchanged
            surveys = [replace(survey, watch=watch) for survey in setup.soundings.surveys]
            if any(survey.processing for survey in surveys):
                progress.note("Processing the data")
                del inversion  # it has refused what it cannot do, and now needs the processed data
                workers = Workers(threads, checkpoint, progress, comm)
                surveys = [survey.processed(workers) for survey in surveys]
                setup = replace(setup, soundings=joined(surveys))
                inversion = setup.inversion(setup.soundings.sample(), ranks)
            soundings = joined(surveys)
            context = Context(threads, checkpoint, progress, comm, soundings=soundings, size=size)
            target, resumed = setup.solver.solver.target_misfit, context.soundings_finished()
            summary = Summary(outputs.result, target, outputs.table, resumed, inversion.summarise)
            with contextlib.closing(inversion.run(context)) as blocks:
                finished = (summary.add(migrated(surveys[0], block)) for block in blocks)
                outputs.write(staging, setup, sample, finished, checkpoint.folder)
            setup.warn_if_shallow(sample, np.concatenate(summary.below_model))
            summary.seconds = time.perf_counter() - started
            if outputs.log:
                lines = [f"Job: {request.job}", *(f"Warning: {text}" for text in messages)]
                staging.write_text(outputs.log, "\n".join([*lines, f"{summary}\n"]))
            checkpoint.begin_publishing()
            staging.publish()
            checkpoint.discard()
    return summary


@dataclass
class Summary:
    """How well a run fitted its data. It is shown each block of the result in turn."""

    result: Path
    target: float
    table: Path | None
    resumed: int  # soundings that an earlier run had finished
    own_lines: Callable[[Variables], list[str]]  # the method's
    seconds: float = 0.0
    failed: int = 0
    below_model: list[Floats] = field(default_factory=list)  # how far the data see
    culling: CullingTally = field(default_factory=CullingTally)
    _reasons: list[str] = field(default_factory=list)  # of the first few failures
    _endings: Counter[tuple[int, str]] = field(default_factory=Counter)  # status and reason
    _blocks: list[Variables] = field(default_factory=list)

    def add(self, block: Variables) -> Variables:
        """Keep what is small of a block: its misfits and flags, and all that is not by sounding."""
        rows = failures(block)
        self.failed += len(rows)
        self._reasons += block["reason"].data[rows[: _EXAMPLES - len(self._reasons)]].tolist()
        self.culling.add(block)
        self.below_model.append(depth_below_model(block))
        if "status" in block:
            endings = zip(block["status"].data.tolist(), block["reason"].data, strict=True)
            self._endings.update(ending for ending in endings if ending[0] < Status.BAD_INPUT)
        kept = {}
        for name, variable in block.items():
            is_flag = variable.data.dtype == np.int8 and name != "culled"
            if variable.by_sounding:
                is_kept = is_flag or name.endswith("misfit")
            else:
                is_kept = not self._blocks and variable.data.ndim < 2
            if is_kept:
                kept[name] = variable._replace(data=variable.data.copy())
        self._blocks.append(kept)
        return block

    def failure_lines(self) -> list[str]:
        if more := self.failed - len(self._reasons):
            return [*self._reasons, f"and {more:,} more; see 'reason' in the result"]
        return self._reasons

    def __str__(self) -> str:
        kept = join(self._blocks)
        total, misfit = len(kept["misfit"].data), kept["misfit"].data
        misfit = misfit[~np.isnan(misfit)]
        inverted = total - self.failed - self.culling.soundings
        resumed = f" ({self.resumed:,} resumed from an earlier run)" if self.resumed else ""
        lines = [f"Inverted {inverted:,} of {total:,} soundings in {self.seconds:.1f} s{resumed}."]
        lines += self.culling.lines()
        if len(misfit) and "status" in kept:
            median, high = np.percentile(misfit, [50, 90])
            lines.append(
                f"Misfit PhiD (target {self.target:g}): median {median:.2f}, 90th centile "
                f"{high:.2f}, worst {misfit.max():.2f}"
            )
            for ending in sorted(self._endings, key=lambda e: (e[0], e[1] == WITHIN_NOISE, e[1])):
                count = self._endings[ending]
                share = f"{count:>11,} {count / total:6.1%} "
                lines.append(f"{'As a whole:' if 'overall_misfit' in kept else share} {ending[1]}")
        if self.failed:
            lines.append(f"{self.failed:>11,} {self.failed / total:6.1%}  could not be inverted:")
            lines += [f"{'':22}{line}" for line in self.failure_lines()]
        lines += self.own_lines(kept)
        if len(misfit) and is_unfitted(float(np.median(misfit)), self.target):
            lines.append("Most soundings are far from fitted; 'aem check' looks for the cause.")
        lines.append(f"Result: {self.result}")
        if self.table:
            lines.append(f"Table:  {self.table}")
        return "\n".join(lines)
