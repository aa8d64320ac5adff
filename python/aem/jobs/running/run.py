"""Runs an inversion job: read, invert, checkpoint, write."""

import contextlib
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from aem._options import Options
from aem._progress import Callback, Progress, progress_for
from aem.errors import InputError, recorded_warnings, warn
from aem.formats.places import Places
from aem.formats.result_file import open_result
from aem.formats.staging import guard_outputs, staged
from aem.formats.text import PathLike
from aem.jobs.checking.checks import checked_sample
from aem.jobs.reading.load import load_job
from aem.jobs.reading.open_job import OpenJob, open_job
from aem.jobs.reading.spec import ForwardJob, InversionJob
from aem.jobs.running.checkpoint import Checkpoint
from aem.jobs.running.fingerprint import Fingerprint
from aem.jobs.running.migration import migrated, with_first_rules
from aem.jobs.running.outputs import Outputs
from aem.jobs.running.summary import Summary
from aem.methods import every_method, find_method
from aem.methods.context import Context, Workers
from aem.physics.engine import thread_count

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm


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


@dataclass(frozen=True)
class Request:
    job: Path
    method: str | Options | None
    threads: int = 1
    output: Path | None = None
    overwrite: bool = False
    petsc_options: tuple[str, ...] = ()

    def opened(self, job: InversionJob | ForwardJob, places: Places) -> OpenJob:
        """The job as this request changes it, with its files open."""
        if not isinstance(job, InversionJob):
            raise InputError(f"{self.job}: this is a forward job; run it with 'aem forward'")
        method = find_method(self.method or job.method)
        job = replace(job, method=method.name)
        options: Any = self.method if isinstance(self.method, Options) else job.options
        if self.petsc_options:
            if not hasattr(options, "petsc_options"):
                takers = (
                    one.name for one in every_method() if hasattr(one.options, "petsc_options")
                )
                raise InputError(
                    f"{self.petsc_options[0]} is not an option here; PETSc's options serve only "
                    f"--method {' or '.join(takers)}"
                )
            options = replace(options, petsc_options=(*options.petsc_options, *self.petsc_options))
        tables = (job.tables or {}) | ({method.table: options} if options else {})
        return open_job(replace(job, tables=tables), places)


def run_job(request: Request, progress: Progress, comm: "Intracomm | None" = None) -> Summary:
    """With `comm`, this is rank 0's part; the other ranks call `sharing.serve`."""
    started = time.perf_counter()
    with recorded_warnings() as messages:
        opened = request.opened(*load_job(request.job))
        outputs = Outputs.of(opened, request.output)
        checkpoint, fingerprint = Checkpoint(outputs.result), Fingerprint(opened)
        if checkpoint.resumed_version(fingerprint.digests) == 1:
            progress.note("Release 1.0 began this run, so it keeps that release's stopping rule")
            opened = with_first_rules(opened)
        is_resuming = checkpoint.is_publishing(fingerprint.digests)
        claim = (outputs.paths, opened.inputs, request.overwrite or is_resuming)
        guard_outputs(*claim)
        sample, ranks = checked_sample(opened), comm.size if comm else 1
        inversion = opened.inversion(sample, ranks)
        size = inversion.block_size(ranks * request.threads)
        # BLAS would start a thread for each processor in every rank.
        with checkpoint.locked(), threadpool_limits(1, "blas"), staged() as staging:
            guard_outputs(*claim)  # another run may just have finished
            size = checkpoint.start(fingerprint.digests, size, request.overwrite)
            ready = opened.watched(fingerprint.require_unchanged)
            if any(one.processing for one in opened.surveys):
                progress.note("Processing the data")
                del inversion  # it has refused what it cannot do, and now needs the processed data
                ready = ready.processed(Workers(request.threads, checkpoint, progress, comm))
                inversion = ready.inversion(ready.soundings.sample(), ranks)
            context = Context(
                request.threads, checkpoint, progress, comm, soundings=ready.soundings, size=size
            )
            target, resumed = opened.job.solver.target_misfit, context.soundings_finished()
            summary = Summary(outputs.result, target, outputs.table, resumed, inversion.summarise)
            with contextlib.closing(inversion.run(context)) as blocks:
                finished = (summary.add(migrated(opened, one)) for one in blocks)
                outputs.write(staging, opened, finished, checkpoint.folder)
            below = np.concatenate([[], *summary.below_model])
            opened.warn_if_shallow(sample.problem.parameters, below)
            summary.seconds = time.perf_counter() - started
            if outputs.log:
                lines = [f"Job: {request.job}", *(f"Warning: {one}" for one in messages)]
                staging.write_text(outputs.log, "\n".join([*lines, f"{summary}\n"]))
            checkpoint.begin_publishing()
            staging.publish()
            checkpoint.discard()
    return summary
