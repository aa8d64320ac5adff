"""A job whose settings and edits can be changed, and which inverts one line at a time."""

import re
import threading
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from aem._arrays import Integers
from aem._progress import Progress
from aem.errors import InputError
from aem.formats.staging import claimed, staged
from aem.formats.tables.edits import Edit, edits_text
from aem.formats.tables.table import Records, Source, Table, take_rows
from aem.inversion.regularisation import model_norm
from aem.jobs.checking.checks import check_sample
from aem.jobs.reading.load import load_job
from aem.jobs.reading.open_job import OpenJob
from aem.jobs.reading.processing import JobProcessing
from aem.jobs.reading.spec import InversionJob
from aem.jobs.reading.toml_job import to_toml
from aem.jobs.running.outputs import Outputs, job_attributes
from aem.jobs.running.run import Request
from aem.methods import DEFAULT, every_method
from aem.methods.context import Context, Store, Workers
from aem.methods.contract import Method
from aem.processing.edits import Edits
from aem.processing.options import Processing
from aem.processing.plan import Plan
from aem.processing.processor import Processor
from aem.spatial.lines import FlightLines
from aem.survey.line_names import number_text
from aem.survey.result import join, to_dataset

_OVERVIEW = 1200  # soundings that are inverted for the map, if the job has no result yet
_FILE_NAME = re.compile(r"\w[\w .+()-]{0,100}")


def quick_methods() -> list[Method]:
    return [
        one
        for one in every_method()
        if one.result == "layers"
        and "regularisation" in one.accepts
        and "neighbours" not in one.accepts
    ]


@dataclass(frozen=True)
class Settings:
    method: str
    norm: str
    reference: float | None = None  # S/m; None for the job's own
    smoothness: float = 1.0  # times the job's
    noise: float = 1.0  # likewise
    edits: tuple[Edit, ...] = ()  # beside the job's


class _Held:
    """Some records of a table, in memory."""

    def __init__(self, source: Source, table: Table) -> None:
        self.schema, self.files, self._table = source.schema, source.files, table

    def blocks(
        self, records: Records, size: int, skip: Container[int] = ()
    ) -> Iterator[tuple[int, Table]]:
        rows = np.searchsorted(self._table._records, records)
        for index in (one for one in range(-(-len(rows) // size)) if one not in skip):
            yield index, take_rows(self._table, rows[index * size :][:size])


class Workshop:
    """It holds no settings itself, so that each browser tab has its own."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path, self._threads = path, threads
        self.opened = opened = Request(path, None).opened(*load_job(path))
        if opened.others:
            raise InputError(
                f"{path}: it has several surveys; view its result, or edit each by its own job"
            )
        sample, job, places = check_sample(opened), opened.job, opened.whereabouts
        self._records = np.asarray(
            opened.processing.delivered if opened.processing else opened.records
        )
        self.is_quick = opened.method in quick_methods()
        self.first = Settings(
            job.method if self.is_quick else DEFAULT.name, job.regularisation.norm
        )
        sound = sample.problem.take(np.flatnonzero(sample.reasons == "")[:1])
        self.reference = float(10 ** np.mean(np.log10(sound.group("conductivity"))))
        weights = model_norm(sound, replace(job.regularisation, norm="l2")).weights
        self._weights = {
            k: float(weights[k][0]) for k in ("smoothness", "flatness") if k in weights
        }
        is_placed = np.isfinite(places.x + places.y).any()
        order = np.arange(len(places.x), dtype=np.float64)
        x, y = (places.x, places.y) if is_placed else (order, np.zeros(len(order)))
        self.lines = FlightLines(x, y, places.line).rows
        self._held: dict[float, _Held] = {}
        self._lock = threading.Lock()

    @property
    def stored_result(self) -> Path | None:
        return found if (found := Outputs.of(self.opened, None).result).is_file() else None

    def line_name(self, number: float) -> str:
        """Empty if the survey has no lines."""
        places = self.opened.whereabouts
        is_known = np.isfinite(places.line[self.lines[number][0]])
        return places.line_names.get(number) or number_text(number) if is_known else ""

    def job(self, settings: Settings) -> InversionJob:
        job = self.opened.job
        weights: dict[str, Any] = {"norm": settings.norm}
        if settings.smoothness != 1:
            weights |= {
                k: float(f"{settings.smoothness * v:.4g}") for k, v in self._weights.items()
            }
        earth = job.earth
        if settings.reference is not None:
            given = replace(earth.conductivity, value=settings.reference, reference=None)
            earth = replace(earth, conductivity=given)
        systems = (replace(one, noise_scale=one.noise_scale * settings.noise) for one in job.system)
        return replace(
            job,
            method=settings.method,
            regularisation=replace(job.regularisation, **weights),
            earth=earth,
            system=tuple(systems),
            processing=job.processing or (Processing() if settings.edits else None),
        )

    def _edits(self, settings: Settings) -> list[Edit]:
        own = self.opened.processing.processor.edits.written if self.opened.processing else ()
        return [*own, *settings.edits]

    def _table(self, rows: Integers) -> _Held:
        ((_, table),) = self.opened.source.blocks(self._records[rows], len(rows))
        return _Held(self.opened.source, table)

    def overview(self) -> xarray.Dataset:
        """Some soundings from all over the survey, as delivered and each alone."""
        rows = np.arange(0, len(self._records), -(-len(self._records) // _OVERVIEW))
        job = replace(self.job(replace(self.first, method=DEFAULT.name)), processing=None)
        found = self._inverted(self._narrowed(job, self._table(rows), rows), Progress())
        numbers = np.full(len(self._records), np.nan)
        for number, own in self.lines.items():
            numbers[own] = number
        return found.assign_coords(line=("sounding", numbers[rows]))

    def invert(self, number: float, settings: Settings, cancel: threading.Event) -> xarray.Dataset:
        """One line. Raises CancelledError once `cancel` is set."""
        rows, progress = self.lines[number], Progress(cancel=cancel)
        with self._lock:
            if number not in self._held:
                self._held = {number: self._table(rows)}
            opened = self._narrowed(self.job(settings), self._held[number], rows)
        if opened.job.processing:
            steps = self._processing(opened, settings)
            opened = replace(opened, processing=steps).processed(
                Workers(self._threads, Store(), progress)
            )
        found = self._inverted(opened, progress)
        return found.assign_coords(line=("sounding", np.full(found.sizes["sounding"], number)))

    def _narrowed(self, job: InversionJob, source: Any, rows: Integers) -> OpenJob:
        whole = self.opened
        reader = replace(whole.binder, job=job).reader()
        reader = replace(reader, line=whole.reader.line, ancillary=whole.reader.ancillary)
        return replace(
            whole,
            job=job,
            source=source,
            reader=reader,
            records=self._records[rows],
            whereabouts=whole.whereabouts.take(rows),
            processing=None,
        )

    def _processing(self, opened: OpenJob, settings: Settings) -> JobProcessing:
        """With the maps that were read for the whole survey."""
        whole, places = self.opened.processing, opened.whereabouts
        options = opened.job.processing or Processing()
        edits = Edits.numbered(self._edits(settings), places.line_names)
        processor = (
            replace(whole.processor, edits=edits)
            if whole
            else Processor(options, edits, np.empty(0), [])
        )
        return JobProcessing(
            processor, Plan.of(places.line, places.x, places.y, options), np.asarray(opened.records)
        )

    def _inverted(self, opened: OpenJob, progress: Progress) -> xarray.Dataset:
        inversion = opened.inversion(opened.sample())
        size = inversion.block_size(self._threads)
        context = Context(self._threads, Store(), progress, soundings=opened, size=size)
        found = opened.reader.with_line_names(join(list(inversion.run(context))))
        return to_dataset(found, job_attributes(opened))

    def targets(self, name: str, settings: Settings) -> list[Path]:
        """The job and any edits file that `save` writes, which lie beside the first job."""
        stem = name.strip().removesuffix(".toml")
        if not _FILE_NAME.fullmatch(stem):
            raise InputError("give a plain name, such as edited.toml; it is saved beside the job")
        names = [f"{stem}.toml", *[f"{stem}-edits.csv"] * bool(settings.edits)]
        return [self.path.with_name(one) for one in names]

    def save(
        self, name: str, settings: Settings, only: float | None, overwrite: bool
    ) -> list[Path]:
        """With `only`, the job inverts that line alone."""
        job, paths = self.job(settings), self.targets(name, settings)
        files: dict[str, Any] = {
            key: Path(one).name
            for key in ("result", "table", "log")
            if (one := getattr(job.output, key))
        }
        job = replace(
            job, output=replace(job.output, folder=Path(f"{paths[0].stem}-output"), **files)
        )
        if only is not None and self.line_name(only):
            is_named = bool(self.opened.whereabouts.line_names)
            job = replace(
                job, input=replace(job.input, lines=(self.line_name(only) if is_named else only,))
            )
        elif only is not None:
            first, last = (self._records[self.lines[only][[0, -1]]] + 1).tolist()
            job = replace(job, input=replace(job.input, first_record=first, last_record=last))
        with claimed(paths, self.opened.inputs, overwrite), staged() as staging:
            if job.processing and settings.edits:
                job = replace(job, processing=replace(job.processing, edits=paths[1]))
            staging.write_text(paths[0], to_toml(job, self.path.parent, comments=True))
            for path in paths[1:]:
                staging.write_text(path, edits_text(self._edits(settings)))
        return paths
