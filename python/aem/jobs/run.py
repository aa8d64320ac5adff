"""Runs an inversion job: read, invert, checkpoint, write."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from aem.errors import InputError, recorded_warnings, require_choice, warn
from aem.formats.netcdf_table import open_netcdf
from aem.formats.result_file import open_result, write_netcdf
from aem.formats.result_table import write_result_table
from aem.formats.staging import guard_outputs, staged
from aem.formats.table_writer import table_paths
from aem.formats.text import PathLike
from aem.jobs import cluster
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.checks import check_sample
from aem.jobs.prepare import Prepared, prepare
from aem.jobs.summary import Summary
from aem.jobs.toml_job import to_toml
from aem.physics.engine import thread_count
from aem.physics.system import digest
from aem.survey.result import result_attributes

if TYPE_CHECKING:
    import xarray
    from mpi4py.MPI import Intracomm

METHODS = ("sbs",)

# Told how many soundings are finished, and how many there are.
Progress = Callable[[int, int], None]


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
        In place of the job's: "sbs" is sample by sample.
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
    threads: int
    output: Path | None
    overwrite: bool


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
    if request.method is not None:
        require_choice("the method", request.method, METHODS)
    with recorded_warnings() as messages:
        prepared = prepare(request.job)
        outputs = Outputs.of(prepared, request.output)
        checkpoint, fingerprint = Checkpoint(outputs.result), _fingerprint(prepared)
        inputs = [
            request.job,
            *prepared.source.files,
            *(s.file for s in prepared.job.system if s.file),
        ]
        guard_outputs(
            outputs.paths, inputs, request.overwrite or checkpoint.is_publishing(fingerprint)
        )
        sample = check_sample(prepared)

    with checkpoint.locked():
        size = checkpoint.start(
            fingerprint, prepared.recipe.method.block_size(sample), request.overwrite
        )
        total, finished = len(prepared.records), checkpoint.finished()
        done = sum(min(size, total - index * size) for index in finished)
        summary = Summary(
            outputs.result, prepared.job.solver.target_misfit, outputs.table, resumed=done
        )
        stamps = _stamps(prepared)
        if progress:
            progress(done, total)
        tables = prepared.source.blocks(prepared.records, size, finished)
        for index, block in cluster.share(prepared.recipe.invert, tables, request.threads, comm):
            if _stamps(prepared) != stamps and _fingerprint(prepared) != fingerprint:
                raise InputError(
                    f"{prepared.job.input.file} changed while it was being read; restore it to "
                    "resume, or use --overwrite"
                )
            stamps = _stamps(prepared)
            checkpoint.save(index, block)
            done += len(block["record"].data)
            if progress:
                progress(done, total)

        with staged() as staging:
            blocks = (
                summary.add(checkpoint.load(index)) for index in range(math.ceil(total / size))
            )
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


def _stamps(prepared: Prepared) -> list[tuple[int, int]]:
    return [(path.stat().st_size, path.stat().st_mtime_ns) for path in prepared.source.files]


def _fingerprint(prepared: Prepared) -> dict[str, str]:
    """Digests of all that decides the answer. Paths are left out, so a project may be moved."""
    ignored = {"input": {"file", "header", "crs"}, "system": {"__all__": {"file"}}, "output": True}
    settings = prepared.job.model_dump(exclude=ignored, exclude_defaults=True)  # type: ignore[arg-type]
    settings["covariance"] = prepared.job.output.covariance
    # Only what differs from the defaults counts, so that a later version's new options do not.
    for name in ("regularisation", "solver"):
        options = getattr(prepared.job, name)
        settings[name] = {
            key: one for key, one in vars(options).items() if one != getattr(type(options)(), key)
        }
    found = {
        "job": hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest(),
        "system": " ".join(digest(one.system) for one in prepared.recipe.systems),
    }
    for name, path in zip(("data file", "header"), prepared.source.files, strict=False):
        with path.open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found
