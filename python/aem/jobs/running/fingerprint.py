"""Tells whether a job and its input are still those that a checkpoint was made for."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from aem._options import Options, changed
from aem.errors import InputError
from aem.formats.tables.workbench import WorkbenchData
from aem.jobs.reading.open_job import OpenJob
from aem.survey.line_names import number_in

STOPPING_RULE = "stopping rule"  # which a checkpoint of format 1 does not record
CORNERS = "corners of the loop"  # nor these, as release 1.0 modelled a circle


class Fingerprint:
    def __init__(self, opened: OpenJob) -> None:
        self._opened = opened
        self._stamps, self.digests = self._file_stamps(), _digests(opened)

    def _file_stamps(self) -> list[tuple[int, int]]:
        files = [path for one in self._opened.surveys for path in one.source.files]
        return [(one.st_size, one.st_mtime_ns) for one in map(Path.stat, files)]

    def require_unchanged(self) -> None:
        """The data are read again only if their size or date differs."""
        stamps = self._file_stamps()
        if stamps != self._stamps and _digests(self._opened) != self.digests:
            raise InputError(
                f"{self._opened.job.input.file} changed while it was being read; restore it to "
                "resume, or use --overwrite"
            )
        self._stamps = stamps


def _changes(value: Any) -> Any:
    """Only what differs from the defaults counts, so that a later version's new options do not."""
    if isinstance(value, Options):
        counted = {one.name for one in fields(value) if one.metadata.get("changes_result", True)}
        given = changed(value).items()
        return {k: _changes(v) for k, v in given if k in counted and not isinstance(v, Path)}
    if isinstance(value, Path):
        return None
    return list(map(_changes, value)) if isinstance(value, tuple) else value


def _digests(opened: OpenJob) -> dict[str, str]:
    """Digests of all that decides the answer. Paths are left out, so a project may be moved."""
    job = opened.job
    settings = _changes(job) | {"covariance": job.output.covariance}
    settings.pop("tables", None)
    for name, options in {
        "regularisation": job.regularisation,
        "solver": job.solver,
        **(job.tables or {}),
    }.items():
        settings.pop(name, None)
        settings |= {f"{name}.{key}": one for key, one in _changes(options).items()}
    stop = settings.pop("solver.stop", None)
    if opened.places.path.suffix.lower() != ".toml":  # a control file has no key for that
        settings = {key: one for key, one in settings.items() if not key.endswith(".tolerance")}
    logs = [
        (one.name, one.x, one.y, one.elevation, one.depth, one.conductivity) for one in opened.logs
    ]
    found = {
        "job": _digest(settings),
        STOPPING_RULE: _digest(stop),
        "system": " ".join(one.system._as_circle()._digest for one in opened.reader.systems),
        "logs": _digest(logs),
        "polygon": _digest(opened.records if opened.job.input.polygon else None),
    }
    if any(one.system._as_circle() != one.system for one in opened.reader.systems):
        found[CORNERS] = " ".join(one.system._digest for one in opened.reader.systems)
    for number, other in enumerate(opened.others, 2):
        found[f"survey {number}"] = _digest(_digests(other))
    # Release 1.0 misread these inputs, so what it finished of them must not be resumed.
    reader = opened.reader
    bounds = [*(bound for bound, _ in reader.bounds()), *reader.positions.values()]
    units = [(bound.unit.factor, bound.unit.power) for bound in bounds if bound.unit]
    lines = reader.line.numbers if reader.line else {}
    moved = {name: number for name, number in lines.items() if number != number_in(name)}
    if units or moved or isinstance(opened.source, WorkbenchData):
        found["reading of the data"] = _digest([units, moved])
    if opened.processing:
        steps = opened.processing.processor
        maps = [one.wkb_hex for one in steps.shapes]
        found["edits, maps or protected areas"] = _digest(
            [repr(steps.edits.edits), maps, steps.polygons]
        )
    files = dict(zip(("data file", "header"), opened.source.files, strict=False))
    files |= {f"data file {i}": path for i, path in enumerate(job.input.more_files, 2)}
    for index, one in enumerate(opened.job.model if opened.models else (), 1):
        given = {f"models {index}": one.file, f"header of models {index}": one.header}
        files |= {name: path for name, path in given.items() if path}
    if opened.job.input.previous:
        files["previous result"] = opened.job.input.previous
    for name, path in files.items():
        with path.open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()
