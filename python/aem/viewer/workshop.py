"""A job whose settings and edits can be changed, and which inverts one line at a time."""

import re
import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from aem._arrays import Integers, evenly
from aem._progress import Progress
from aem.advice.checks import check_survey
from aem.errors import InputError
from aem.formats.staging import claimed, staged
from aem.formats.tables.edits import Edit, edits_text
from aem.formats.tables.table import TableInMemory
from aem.inversion.regularisation import model_norm
from aem.jobs.binding import Binder
from aem.jobs.opening import Request, input_files, job_attributes, open_job, with_survey
from aem.jobs.outputs import Outputs
from aem.jobs.soundings import JobProcessing, TableSoundings
from aem.jobs.spec import InversionJob
from aem.jobs.toml_files import to_toml
from aem.methods import DEFAULT, every_method
from aem.methods.context import Store, Workers
from aem.methods.contract import Method
from aem.processing.edits import Edits
from aem.processing.options import Processing
from aem.processing.plan import Partition
from aem.processing.processor import Processor
from aem.spatial.lines import FlightLines
from aem.survey.line_names import number_text
from aem.survey.result import to_dataset

_OVERVIEW = 1200  # soundings that are inverted for the map, if the job has no result yet
_FILE_NAME = re.compile(r"\w[\w .+()-]{0,100}")


def quick_methods() -> list[Method]:
    """Return the methods that can invert one line while the user waits."""
    return [
        method
        for method in every_method()
        if method.result == "layers"
        and "regularisation" in method.accepts
        and "neighbours" not in method.accepts
    ]


@dataclass(frozen=True)
class Settings:
    """What the user has changed of a job."""

    method: str
    norm: str
    reference: float | None = None  # S/m; None for the job's own
    smoothness: float = 1.0  # times the job's
    noise: float = 1.0  # likewise
    edits: tuple[Edit, ...] = ()  # beside the job's


class Workshop:
    """Inverts a job's lines as the viewer asks. Each browser tab holds its own `Settings`."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path, self._threads = path, threads
        self._setup = setup = open_job(Request(path))
        self._survey, *others = setup.soundings.surveys
        if others:
            raise InputError(
                f"{path}: it has several surveys; view its result, or edit each by its own job"
            )
        sample, job, places = (
            check_survey(setup, self._survey),
            self._survey.job,
            self._survey.positions,
        )
        self.logs, self.inputs = setup.logs, input_files(setup)
        self._records = np.asarray(self._survey.chosen)
        self.is_quick = setup.method in quick_methods()
        self.first = Settings(
            job.method if self.is_quick else DEFAULT.name, job.regularisation.norm
        )
        sound = sample.problem.take(sample.sound_rows[:1])
        self.reference = float(10 ** np.mean(np.log10(sound.group("conductivity"))))
        weights = model_norm(sound, replace(job.regularisation, norm="l2")).weights
        self._weights = {
            k: float(weights[k][0]) for k in ("smoothness", "flatness") if k in weights
        }
        is_placed = np.isfinite(places.x + places.y).any()
        order = np.arange(len(places.x), dtype=np.float64)
        x, y = (places.x, places.y) if is_placed else (order, np.zeros(len(order)))
        self.lines = FlightLines(x, y, places.line).rows
        self._held: dict[float, TableInMemory] = {}  # the line that was last inverted
        self._lock = threading.Lock()

    @property
    def stored_result(self) -> Path | None:
        result = Outputs.of(self._setup, None).result
        return result if result.is_file() else None

    def line_name(self, number: float) -> str:
        """Return what to call a line; nothing if the survey has no lines."""
        places = self._survey.positions
        is_known = np.isfinite(places.line[self.lines[number][0]])
        return places.line_names.get(number) or number_text(number) if is_known else ""

    def job(self, settings: Settings) -> InversionJob:
        """Return the job as those settings change it, but without their edits."""
        job = self._survey.job
        weights: dict[str, Any] = {"norm": settings.norm}
        if settings.smoothness != 1:
            weights |= {
                k: float(f"{settings.smoothness * v:.4g}") for k, v in self._weights.items()
            }
        earth = job.earth
        if settings.reference is not None:
            given = replace(earth.conductivity, value=settings.reference, reference=None)
            earth = replace(earth, conductivity=given)
        systems = (
            replace(spec, noise_scale=spec.noise_scale * settings.noise) for spec in job.system
        )
        return replace(
            job,
            method=settings.method,
            regularisation=replace(job.regularisation, **weights),
            earth=earth,
            system=tuple(systems),
            processing=job.processing or (Processing() if settings.edits else None),
        )

    def _edits(self, settings: Settings) -> list[Edit]:
        processing = self._survey.processing
        return [*(processing.processor.edits.written if processing else ()), *settings.edits]

    def _table(self, rows: Integers) -> TableInMemory:
        source = self._survey.source
        return TableInMemory(source.read(self._records[rows]), source.files)

    def overview(self) -> xarray.Dataset:
        """Invert some soundings from all over the survey, as delivered and each alone."""
        rows = np.arange(len(self._records))[evenly(len(self._records), _OVERVIEW)]
        job = replace(self.job(replace(self.first, method=DEFAULT.name)), processing=None)
        result = self._inverted(self._narrowed(job, self._table(rows), rows), Progress())
        numbers = np.full(len(self._records), np.nan)
        for number, own in self.lines.items():
            numbers[own] = number
        return result.assign_coords(line=("sounding", numbers[rows]))

    def invert(self, number: float, settings: Settings, cancel: threading.Event) -> xarray.Dataset:
        """Invert one line. Raises CancelledError once `cancel` is set."""
        rows, progress = self.lines[number], Progress(cancel=cancel)
        with self._lock:
            if number not in self._held:
                self._held = {number: self._table(rows)}
            line = self._narrowed(self.job(settings), self._held[number], rows)
        if line.job.processing:
            line = replace(line, processing=self._processing(line, settings))
            line = line.processed(Workers(self._threads, Store(), progress))
        result = self._inverted(line, progress)
        return result.assign_coords(line=("sounding", np.full(result.sizes["sounding"], number)))

    def _narrowed(self, job: InversionJob, source: TableInMemory, rows: Integers) -> TableSoundings:
        """Return only those soundings, as another job reads them."""
        whole = self._survey
        reader = Binder(job, whole.places, whole.source).reader()
        reader = replace(reader, line=whole.reader.line, ancillary=whole.reader.ancillary)
        chosen = self._records[rows], whole.positions.take(rows)
        return TableSoundings(job, whole.places, source, reader, *chosen)

    def _processing(self, line: TableSoundings, settings: Settings) -> JobProcessing:
        """Partition a line's processing, with the maps that were read for the whole survey."""
        whole, places = self._survey.processing, line.positions
        options = line.job.processing or Processing()
        edits = Edits.numbered(self._edits(settings), places.line_names)
        processor = (
            replace(whole.processor, edits=edits)
            if whole
            else Processor(options, edits, np.empty(0), [])
        )
        plan = Partition.of(places.line, places.x, places.y, options)
        return JobProcessing(processor, plan, np.asarray(line.chosen))

    def _inverted(self, survey: TableSoundings, progress: Progress) -> xarray.Dataset:
        setup, sample = with_survey(self._setup, survey), survey.sample()
        variables = setup.invert_in_memory(sample, self._threads, progress)
        return to_dataset(variables, job_attributes(setup, sample))

    def targets(self, name: str, settings: Settings) -> list[Path]:
        """Return the job and any edits file that `save` writes, which lie beside the first job."""
        stem = name.strip().removesuffix(".toml")
        if not _FILE_NAME.fullmatch(stem):
            raise InputError("give a plain name, such as edited.toml; it is saved beside the job")
        endings = [".toml", "-edits.csv"] if settings.edits else [".toml"]
        return [self.path.with_name(stem + ending) for ending in endings]

    def save(
        self, name: str, settings: Settings, only: float | None, overwrite: bool
    ) -> list[Path]:
        """Write the job with those settings. With `only`, it inverts that line alone."""
        job, paths = self.job(settings), self.targets(name, settings)
        files: dict[str, Any] = {
            key: Path(getattr(job.output, key)).name
            for key in ("result", "table", "log")
            if getattr(job.output, key)
        }
        job = replace(
            job, output=replace(job.output, folder=Path(f"{paths[0].stem}-output"), **files)
        )
        if only is not None and self.line_name(only):
            is_named = bool(self._survey.positions.line_names)
            job = replace(
                job, input=replace(job.input, lines=(self.line_name(only) if is_named else only,))
            )
        elif only is not None:
            first, last = (self._records[self.lines[only][[0, -1]]] + 1).tolist()
            job = replace(job, input=replace(job.input, first_record=first, last_record=last))
        with claimed(paths, self.inputs, overwrite), staged() as staging:
            if job.processing and settings.edits:
                job = replace(job, processing=replace(job.processing, edits=paths[1]))
            staging.write_text(paths[0], to_toml(job, self.path.parent, comments=True))
            for path in paths[1:]:
                staging.write_text(path, edits_text(self._edits(settings)))
        return paths
