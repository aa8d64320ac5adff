"""Writes a job's table again, culled, stacked and thinned."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from aem._arrays import Floats
from aem._progress import Progress, tracked
from aem.advice.checks import checked_sample
from aem.errors import InputError
from aem.formats.staging import guard_outputs, staged
from aem.formats.tables.fields import Field, column_number
from aem.formats.tables.table import ROWS_AT_ONCE, Table
from aem.formats.tables.writing import copy_table, require_table_name, table_paths, unique_names
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.opening import Request, input_files, open_job
from aem.jobs.reader import TableBlock
from aem.jobs.resuming import Fingerprint
from aem.jobs.soundings import TableSoundings
from aem.methods.context import Workers
from aem.processing.tally import CullingTally

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def process_job(request: Request, progress: Progress, comm: "Intracomm | None" = None) -> str:
    """Process a job's data, write them to `request.output`, and return a summary."""
    target = request.output or request.job.with_name("processed.dat")
    require_table_name(target)
    setup = open_job(request)
    survey, *others = setup.soundings.surveys
    if others:
        raise InputError(f"{request.job}: it has several surveys; process each by its own job")
    if survey.processing is None:
        raise InputError(
            f"{request.job}: it asks for no processing; add a [processing] table, such as one with "
            "cull = true ('aem convert' makes a TOML job of a .con file)"
        )
    paths = [target] if target.suffix.lower() == ".nc" else table_paths(target, ["dfn"])
    guard_outputs(paths, input_files(setup), request.overwrite)
    checked_sample(setup)
    checkpoint, fingerprint, count = Checkpoint(target), Fingerprint(setup), len(survey.records)
    with checkpoint.locked(), threadpool_limits(1, "blas"):
        guard_outputs(paths, input_files(setup), request.overwrite)  # another may have ended
        checkpoint.start(fingerprint.digests, ROWS_AT_ONCE, request.overwrite)
        survey = replace(survey, watch=fingerprint.require_unchanged)
        cleaned = _Cleaned(survey.processed(Workers(request.threads, checkpoint, progress, comm)))
        crs = survey.source.schema.crs
        with staged() as staging:
            copy_table(staging, target, cleaned.fields, cleaned.tables, count, crs)
        checkpoint.discard()
    wrote = f"Wrote {count:,} soundings to {', '.join(map(str, paths))}"
    return "\n".join([*cleaned.tally.lines(), wrote])


@dataclass
class _Cleaned:
    """The table's own fields, in their own units and signs; then each array's noise and codes.

    Where moments have rows of their own, which are joined, their arrays cannot keep their places,
    and are added too.
    """

    survey: TableSoundings
    tally: CullingTally = field(default_factory=CullingTally)  # of the last reading

    @property
    def fields(self) -> list[Field]:
        fields, line = self.survey.source.shared_fields, self.survey.reader.line
        if line and line.names:
            named = line.written.columns
            fields = [replace(f, is_text=True) if f.columns == named else f for f in fields]
        added = list(self._added())
        start = -sum(array.bands for array in added)  # they are the last columns
        for array in added:
            fields.append(replace(array, columns=range(start, start + array.bands)))
            start += array.bands
        names = unique_names(written.name for written in fields)
        return [replace(written, name=name) for written, name in zip(fields, names, strict=True)]

    def _added(self) -> Iterator[Field]:
        is_joined = bool(self.survey.source.moments)
        for index, system in enumerate(self.survey.reader.systems):
            for component, parts in system.components.items():
                if (data := parts["data"].field) is None:
                    place = self.survey.place("system", index, component, "data")
                    raise InputError(f"{place}only a field of the table can be written again")
                is_nameless = is_joined or column_number(data.name)
                stem = f"System{index + 1}{component.upper()}" if is_nameless else data.name
                like = Field(stem, range(data.bands), units=data.units)
                if is_joined:
                    yield like
                noise = "standard deviation after processing"
                yield replace(like, name=f"{stem}_processed_noise", description=noise)
                yield Field(f"{stem}_culled", like.columns, description="why culled, or 0")

    def tables(self) -> Iterator[Table]:
        self.tally = CullingTally()
        chunks, count = self.survey.chunks(ROWS_AT_ONCE), len(self.survey.records)
        for _, read in tracked(chunks, count, "records written", ROWS_AT_ONCE):
            block = read()
            self.tally.add(block.described({}))
            yield self._table(block)

    def _table(self, block: TableBlock) -> Table:
        values, added = block.table._values.copy(), []
        for system, measured in zip(block.reader.systems, block.survey.observations, strict=True):
            for component, parts in system.components.items():
                data, noise = measured.secondary[component], measured.noise[component]
                bound = parts["data"]
                columns = np.array(bound.field.columns if bound.field else [])
                # What processing left alone keeps every digit.
                is_same = data == (measured.delivered or measured.secondary)[component]
                written = np.where(is_same, values[:, columns], _rounded(bound.written(data)))
                if self.survey.source.moments:
                    added.append(written)
                else:
                    values[:, columns] = written
                size = np.abs(bound.written(noise) - bound.written(0 * noise))
                added.append(_rounded(np.where(np.isnan(data), np.nan, size)))
                added.append((measured.culled or {})[component])
        return replace(block.table, _values=np.hstack([values, *added]))


def _rounded(values: Floats) -> Floats:
    """Round to seven significant digits."""
    return np.char.mod("%.6e", values).astype(float)
