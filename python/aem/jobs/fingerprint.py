"""Tells whether a job and its input are still those that a checkpoint was made for."""

import hashlib
import json
from pathlib import Path

import numpy as np

from aem.errors import InputError
from aem.formats.workbench_data import WorkbenchData
from aem.jobs.prepare import Prepared
from aem.jobs.spec import METHOD_TABLES
from aem.physics.system import digest
from aem.survey.line_names import number_in

_IGNORED = {
    "input": {"file", "header", "crs", "polygon", "previous"},
    "system": {"__all__": {"file"}},
    "log": True,
    "model": {"__all__": {"file", "header"}},
    "output": True,
}
_ONLY_HOW = ("backend", "petsc_options", "memory_limit")


class Fingerprint:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._stamps, self.digests = self._file_stamps(), _digests(prepared)

    def _file_stamps(self) -> list[tuple[int, int]]:
        return [
            (one.st_size, one.st_mtime_ns) for one in map(Path.stat, self._prepared.source.files)
        ]

    def require_unchanged(self) -> None:
        """The data are read again only if their size or date differs."""
        stamps = self._file_stamps()
        if stamps != self._stamps and _digests(self._prepared) != self.digests:
            raise InputError(
                f"{self._prepared.job.input.file} changed while it was being read; restore it to "
                "resume, or use --overwrite"
            )
        self._stamps = stamps


def _digests(prepared: Prepared) -> dict[str, str]:
    """Digests of all that decides the answer. Paths are left out, so a project may be moved."""
    settings = prepared.job.model_dump(exclude=_IGNORED, exclude_defaults=True)  # type: ignore[arg-type]
    settings["covariance"] = prepared.job.output.covariance
    # Only what differs from the defaults counts, so that a later version's new options do not.
    for name in ("regularisation", "solver", *METHOD_TABLES.values()):
        options = getattr(prepared.job, name)
        usual = vars(type(options)())
        settings.pop(name, None)
        settings |= {
            f"{name}.{key}": one
            for key, one in vars(options).items()
            if one != usual[key] and key not in _ONLY_HOW
        }
    logs = [
        (one.name, one.x, one.y, one.elevation, one.depth, one.conductivity)
        for one in prepared.logs
    ]
    found = {
        "job": _digest(settings),
        "system": " ".join(digest(one.system) for one in prepared.recipe.systems),
        "logs": _digest(logs),
        "polygon": _digest(prepared.records if prepared.job.input.polygon else None),
    }
    # Release 1.0 misread these inputs, so what it finished of them must not be resumed.
    recipe = prepared.recipe
    bounds = [*(bound for bound, _ in recipe.bounds()), *recipe.positions.values()]
    units = [(bound.unit.factor, bound.unit.power) for bound in bounds if bound.unit]
    lines = recipe.line.numbers if recipe.line else {}
    moved = {name: number for name, number in lines.items() if number != number_in(name)}
    if units or moved or isinstance(prepared.source, WorkbenchData):
        found["reading of the data"] = _digest([units, moved])
    files = dict(zip(("data file", "header"), prepared.source.files, strict=False))
    for index, one in enumerate(prepared.job.model if prepared.models else (), 1):
        given = {f"models {index}": one.file, f"header of models {index}": one.header}
        files |= {name: path for name, path in given.items() if path}
    if prepared.job.input.previous:
        files["previous result"] = prepared.job.input.previous
    for name, path in files.items():
        with path.open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()
