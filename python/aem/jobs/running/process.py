"""Writes a job's table again, culled, stacked and thinned."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from aem._arrays import Floats
from aem._progress import Progress, tracked
from aem.errors import InputError
from aem.formats.staging import guard_outputs, staged
from aem.formats.tables.fields import Field, column_number
from aem.formats.tables.table import ROWS_AT_ONCE, Table
from aem.formats.tables.workbench import WorkbenchData
from aem.formats.tables.writing import copy_table, require_table_name, table_paths, unique_names
from aem.jobs.checking.checks import check_sample
from aem.jobs.reading.block_reader import TableBlock
from aem.jobs.reading.load import load_job
from aem.jobs.reading.open_job import OpenJob
from aem.jobs.running.checkpoint import Checkpoint
from aem.jobs.running.fingerprint import Fingerprint
from aem.jobs.running.run import Request
from aem.methods.context import Workers
from aem.processing.tally import CullingTally

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def process_job(request: Request, progress: Progress, comm: "Intracomm | None" = None) -> str:
    """`request.output` is the table to write. Returns a summary."""
    target = request.output or request.job.with_name("processed.dat")
    require_table_name(target)
    opened = request.opened(*load_job(request.job))
    if opened.others:
        raise InputError(f"{request.job}: it has several surveys; process each by its own job")
    if opened.processing is None:
        raise InputError(
            f"{request.job}: it asks for no processing; add a [processing] table, such as one with "
            "cull = true ('aem convert' makes a TOML job of a .con file)"
        )
    paths = [target] if target.suffix.lower() == ".nc" else table_paths(target, ["dfn"])
    guard_outputs(paths, opened.inputs, request.overwrite)
    check_sample(opened)
    checkpoint, fingerprint = Checkpoint(target), Fingerprint(opened)
    with checkpoint.locked(), threadpool_limits(1, "blas"):
        guard_outputs(paths, opened.inputs, request.overwrite)  # another run may just have finished
        checkpoint.start(fingerprint.digests, ROWS_AT_ONCE, request.overwrite)
        opened = replace(opened, watch=fingerprint.require_unchanged)
        cleaned = _Cleaned(opened.processed(Workers(request.threads, checkpoint, progress, comm)))
        with staged() as staging:
            copy_table(
                staging,
                target,
                cleaned.fields,
                cleaned.tables,
                len(opened.records),
                opened.source.schema.crs,
            )
        checkpoint.discard()
    wrote = f"Wrote {len(opened.records):,} soundings to {', '.join(map(str, paths))}"
    return "\n".join([*cleaned.tally.lines(), wrote])


@dataclass
class _Cleaned:
    """The table's own fields, in their own units and signs; then each array's noise and codes."""

    opened: OpenJob
    tally: CullingTally = field(default_factory=CullingTally)  # of the last reading

    @property
    def _is_export(self) -> bool:
        """A Workbench export's moments are joined, so its arrays cannot keep their places."""
        return isinstance(self.opened.source, WorkbenchData)

    @property
    def fields(self) -> list[Field]:
        source, line = self.opened.source, self.opened.reader.line
        own = list(source.schema.fields)
        if line and line.names:
            own = [
                replace(f, is_text=True) if f.columns == line.written.columns else f for f in own
            ]
        if isinstance(source, WorkbenchData):
            own = [one for one in own if one.bands == 1 and one != source.field("channel")]
        added = list(self._added())
        ends = np.cumsum([0, *(one.bands for one in added)])
        ends = (ends - ends[-1]).tolist()  # they are the last columns
        own += [
            replace(f, columns=range(a, b)) for f, a, b in zip(added, ends, ends[1:], strict=False)
        ]
        names = unique_names(one.name for one in own)
        return [replace(one, name=name) for one, name in zip(own, names, strict=True)]

    def _added(self) -> Iterator[Field]:
        for index, system in enumerate(self.opened.reader.systems):
            for component, parts in system.components.items():
                if (data := parts["data"].field) is None:
                    place = self.opened.places("system", index, component, "data")
                    raise InputError(f"{place}only a field of the table can be written again")
                is_nameless = self._is_export or column_number(data.name)
                stem = f"System{index + 1}{component.upper()}" if is_nameless else data.name
                like = Field(stem, range(data.bands), units=data.units)
                yield from [like] * self._is_export
                noise = "standard deviation after processing"
                yield replace(like, name=f"{stem}_processed_noise", description=noise)
                yield Field(f"{stem}_culled", like.columns, description="why culled, or 0")

    def tables(self) -> Iterator[Table]:
        self.tally = CullingTally()
        count = len(self.opened.records)
        for block in tracked(self.opened.read_blocks(), count, "records written", ROWS_AT_ONCE):
            self.tally.add(block.described({}))
            yield _cleaned(block, self._is_export)


def _cleaned(block: TableBlock, is_export: bool) -> Table:
    values, added = block.table._values.copy(), []
    for system, one in zip(block.reader.systems, block.survey.observations, strict=True):
        for component, parts in system.components.items():
            bound, data, noise = parts["data"], one.secondary[component], one.noise[component]
            columns = np.array(bound.field.columns if bound.field else [])
            # What processing left alone keeps every digit.
            is_same = data == (one.delivered or one.secondary)[component]
            written = np.where(is_same, values[:, columns], _rounded(bound.written(data)))
            if is_export:
                added.append(written)
            else:
                values[:, columns] = written
            size = np.abs(bound.written(noise) - bound.written(0 * noise))
            added += [
                _rounded(np.where(np.isnan(data), np.nan, size)),
                (one.culled or {})[component],
            ]
    return replace(block.table, _values=np.hstack([values, *added]))


def _rounded(values: Floats) -> Floats:
    """To seven significant digits."""
    return np.char.mod("%.6e", values).astype(float)
