"""Runs an inversion job: read, invert, checkpoint, write."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, get_args

from aem.errors import InputError, recorded_warnings, require_choice, warn
from aem.formats.logs import log_files
from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import open_result, write_netcdf
from aem.formats.result_table import write_result_table
from aem.formats.staging import guard_outputs, staged
from aem.formats.table_writer import table_paths
from aem.formats.text import PathLike
from aem.inversion.outcome import BlockSolver
from aem.jobs import cluster
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.checks import check_sample
from aem.jobs.fingerprint import file_stamps, fingerprint_of
from aem.jobs.prepare import Prepared, prepare
from aem.jobs.spec import InversionJob, Method
from aem.jobs.summary import Summary
from aem.jobs.toml_job import to_toml
from aem.physics.engine import thread_count
from aem.survey.result import result_attributes

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm


class Progress(Protocol):
    def __call__(self, done: int, total: int, note: str = "") -> None:
        """Told how many soundings are finished, how many there are, and any news."""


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
        In place of the job's: "sbs" is sample by sample, and "aao" all at once.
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
        checkpoint, fingerprint = Checkpoint(outputs.result), fingerprint_of(prepared)
        is_resuming = checkpoint.is_publishing(fingerprint)
        guard_outputs(outputs.paths, _inputs(prepared), request.overwrite or is_resuming)
        stamps = file_stamps(prepared)
        sample, whole = check_sample(prepared), None
        if prepared.job.method == "aao":
            from aem.jobs.all_at_once import WholeSurvey

            whole = WholeSurvey.read(prepared, sample, comm.size if comm else 1)

    with checkpoint.locked():
        size = checkpoint.start(
            fingerprint, prepared.recipe.method.block_size(sample), request.overwrite
        )
        total, finished = len(prepared.records), checkpoint.finished()
        done = sum(min(size, total - index * size) for index in finished)
        summary = Summary(
            outputs.result, prepared.job.solver.target_misfit, outputs.table, resumed=done
        )
        solvers: Sequence[BlockSolver] = [prepared.recipe.method] * math.ceil(total / size)
        if whole and done < total:
            solvers = whole.fit(
                checkpoint, size, request.threads, comm, lambda note: tell(done, total, note)
            )
        tell(done, total)
        tables = prepared.source.blocks(prepared.records, size, finished)
        tasks = ((index, (table, solvers[index])) for index, table in tables)
        for index, block in cluster.share(prepared.recipe.invert, tasks, request.threads, comm):
            if file_stamps(prepared) != stamps and fingerprint_of(prepared) != fingerprint:
                raise InputError(
                    f"{prepared.job.input.file} changed while it was being read; restore it to "
                    "resume, or use --overwrite"
                )
            stamps = file_stamps(prepared)
            checkpoint.save(index, block)
            done += len(block["record"].data)
            tell(done, total)

        with staged() as staging:
            blocks = (summary.add(checkpoint.load(index)) for index in range(len(solvers)))
            write_netcdf(staging.path_for(outputs.result), total, blocks, _attributes(prepared))
            if outputs.table:
                with open_netcdf(staging.path_for(outputs.result)) as file:
                    write_result_table(
                        staging, outputs.table, file, prepared.job.output.fields, outputs.headers
                    )
            summary.seconds = time.perf_counter() - started
            if outputs.log:
                lines = [
                    f"Job: {request.job}",
                    *(f"Warning: {one}" for one in messages),
                    f"{summary}\n",
                ]
                staging.write_text(outputs.log, "\n".join(lines))
            checkpoint.begin_publishing()
        checkpoint.discard()
    return summary


def _attributes(prepared: Prepared) -> dict[str, object]:
    job = prepared.job
    crs = job.input.crs or prepared.source.schema.crs
    return result_attributes(job.method, to_toml(job, prepared.places.path.parent)) | (
        {"crs": crs} if crs else {}
    )


def _inputs(prepared: Prepared) -> list[Path]:
    job = prepared.job
    named = [prepared.places.path, job.input.polygon, *(one.file for one in job.system)]
    logs = [file for one in job.log if prepared.logs for file in log_files(one.file)]
    return [*filter(None, named), *prepared.source.files, *logs]
