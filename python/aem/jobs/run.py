"""Runs an inversion job: read, invert, checkpoint, write."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from threadpoolctl import threadpool_limits

from aem.errors import InputError, recorded_warnings, require_choice, warn
from aem.formats.result_file import open_result
from aem.formats.staging import guard_outputs, staged
from aem.formats.text import PathLike
from aem.inversion.options import METHOD_NAMES, MethodOptions
from aem.jobs.blocks import BlockRun, Progress
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.checks import check_sample
from aem.jobs.fingerprint import Fingerprint
from aem.jobs.methods import ready_method
from aem.jobs.outputs import Outputs
from aem.jobs.prepare import prepare
from aem.jobs.spec import InversionJob, Method
from aem.jobs.summary import Summary
from aem.physics.engine import thread_count

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm


def run(
    job: PathLike,
    *,
    method: str | MethodOptions | None = None,
    threads: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Run a `.toml` or ga-aem `.con` inversion job, write its files and return its result.

    Finished work is kept as it goes, so the same call resumes a run that was stopped.

    Parameters
    ----------
    method
        In place of the job's: "sbs" is sample by sample, "aao" all at once, "lpc" lateral
        correlation, "three-pass" sample by sample from references that it makes, and "3d" 3D.
        Or a method's options, such as `AllAtOnce(radius=300)`, in place of its table too.
    threads
        By default all processors. The result does not depend on it.
    output
        A folder to write to, in place of the job's.
    overwrite
        Replace a finished result, or an unfinished run of a job that has since changed.
    """
    request = Request(
        Path(job),
        method,
        thread_count(threads),
        None if output is None else Path(output),
        overwrite,
    )
    summary = run_job(request)
    if summary.failed:
        warn(
            f"{summary.failed} soundings could not be inverted: "
            f"{'; '.join(summary.failure_lines())}"
        )
    return open_result(summary.result)


@dataclass(frozen=True)
class Request:
    job: Path
    method: str | MethodOptions | None
    threads: int = 1
    output: Path | None = None
    overwrite: bool = False
    petsc_options: tuple[str, ...] = ()

    def applied_to(self, job: InversionJob) -> InversionJob:
        method = self.method or job.method
        if isinstance(method, MethodOptions):
            name, table = METHOD_NAMES[type(method)]
            job, method = job.model_copy(update={table: method}), name
        require_choice("the method", method, get_args(Method))
        if self.petsc_options and method != "aao":
            raise InputError(
                f"{self.petsc_options[0]} is not an option here; PETSc's options serve only "
                "--method aao"
            )
        words = (*job.all_at_once.petsc_options, *self.petsc_options)
        return job.model_copy(
            update={"method": method, "all_at_once": replace(job.all_at_once, petsc_options=words)}
        )


def run_job(
    request: Request, progress: Progress | None = None, comm: "Intracomm | None" = None
) -> Summary:
    """With `comm`, this is rank 0's part; the other ranks call `cluster.serve`."""
    started = time.perf_counter()
    tell: Progress = progress or (lambda done, total, note="": None)
    with recorded_warnings() as messages:
        prepared = prepare(request.job, request.applied_to)
        outputs = Outputs.of(prepared, request.output)
        checkpoint, fingerprint = Checkpoint(outputs.result), Fingerprint(prepared)
        is_resuming = checkpoint.is_publishing(fingerprint.digests)
        claim = (outputs.paths, prepared.inputs, request.overwrite or is_resuming)
        guard_outputs(*claim)
        sample, ranks = check_sample(prepared), comm.size if comm else 1
        method = ready_method(prepared, sample, ranks)
        size = prepared.recipe.method.block_size(
            sample.problem, len(prepared.records), ranks * request.threads
        )
        # BLAS would start a thread for each processor in every rank. Only 3D gains from several.
        blas_threads = request.threads if prepared.job.method == "3d" else 1
        with checkpoint.locked(), threadpool_limits(blas_threads, "blas"):
            guard_outputs(*claim)  # another run may just have finished
            size = checkpoint.start(fingerprint.digests, size, request.overwrite)
            run = BlockRun(prepared, checkpoint, fingerprint, size, request.threads, comm, tell)
            with staged() as staging:
                summary = method.write(run, outputs, staging)
                summary.seconds = time.perf_counter() - started
                if outputs.log:
                    lines = [f"Job: {request.job}", *(f"Warning: {one}" for one in messages)]
                    staging.write_text(outputs.log, "\n".join([*lines, f"{summary}\n"]))
                checkpoint.begin_publishing()
            checkpoint.discard()
    return summary
