"""Runs an inversion job: read, invert, checkpoint, write."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from aem.errors import InputError, recorded_warnings, require_choice, warn
from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import open_result, write_netcdf
from aem.formats.result_table import write_result_table
from aem.formats.staging import Staging, guard_outputs, staged
from aem.formats.table_writer import table_paths
from aem.formats.text import PathLike
from aem.jobs.blocks import BlockRun, Progress
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.checks import check_sample
from aem.jobs.fingerprint import Fingerprint
from aem.jobs.methods import ready_method
from aem.jobs.prepare import Prepared, prepare
from aem.jobs.spec import InversionJob, Method
from aem.jobs.summary import Summary
from aem.jobs.toml_job import to_toml
from aem.physics.engine import thread_count
from aem.survey.result import Variables, result_attributes

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm


def run(
    job: PathLike,
    *,
    method: str | None = None,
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
        correlation, and "three-pass" sample by sample from references that it makes.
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
    method: str | None
    threads: int = 1
    output: Path | None = None
    overwrite: bool = False
    petsc_options: tuple[str, ...] = ()

    def applied_to(self, job: InversionJob) -> InversionJob:
        method = self.method or job.method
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


@dataclass(frozen=True)
class Outputs:
    result: Path
    table: Path | None
    log: Path | None
    headers: list[str]

    @classmethod
    def of(cls, prepared: Prepared, folder: Path | None) -> "Outputs":
        spec = prepared.job.output
        chosen = folder or prepared.places.path.parent / spec.folder

        def place(name: str | None) -> Path | None:
            return None if not name else chosen / (Path(name).name if folder else name)

        table = place(spec.table)
        result = place(spec.result) or chosen / f"{table.stem if table else 'inversion.output'}.nc"
        return cls(result, table, place(spec.log), list(dict.fromkeys(spec.headers)))

    @property
    def paths(self) -> list[Path]:
        table = table_paths(self.table, self.headers) if self.table else []
        return [self.result, *table, *([self.log] if self.log else [])]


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
        guard_outputs(outputs.paths, prepared.inputs, request.overwrite or is_resuming)
        sample, ranks = check_sample(prepared), comm.size if comm else 1
        method = ready_method(prepared, sample, ranks)
        size = prepared.recipe.method.block_size(
            sample.problem, len(prepared.records), ranks * request.threads
        )
        with checkpoint.locked():
            size = checkpoint.start(fingerprint.digests, size, request.overwrite)
            run = BlockRun(prepared, checkpoint, fingerprint, size, request.threads, comm, tell)
            summary = Summary(
                outputs.result,
                prepared.job.solver.target_misfit,
                outputs.table,
                resumed=run.soundings_in(checkpoint.finished()),
            )
            solvers = method.solvers(run) if summary.resumed < run.total else []
            with staged() as staging, contextlib.closing(run.invert(solvers)) as blocks:
                _write(staging, outputs, run, map(summary.add, blocks))
                summary.seconds = time.perf_counter() - started
                if outputs.log:
                    lines = [f"Job: {request.job}", *(f"Warning: {one}" for one in messages)]
                    staging.write_text(outputs.log, "\n".join([*lines, f"{summary}\n"]))
                checkpoint.begin_publishing()
            checkpoint.discard()
    return summary


def _write(staging: Staging, outputs: Outputs, run: BlockRun, blocks: Iterator[Variables]) -> None:
    """The result is written while later blocks are still being inverted."""
    partial = staging.path_for(outputs.result, run.checkpoint.folder)
    write_netcdf(partial, run.total, blocks, _attributes(run.prepared))
    if outputs.table:
        with open_netcdf(partial) as file:
            fields = run.prepared.job.output.fields
            write_result_table(staging, outputs.table, file, fields, outputs.headers)


def _attributes(prepared: Prepared) -> dict[str, object]:
    job = prepared.job
    crs = job.input.crs or prepared.source.schema.crs
    return result_attributes(job.method, to_toml(job, prepared.places.path.parent)) | (
        {"crs": crs} if crs else {}
    )
