"""Tells whether a job and its input are still those that a checkpoint was made for."""

import hashlib
import json

import numpy as np

from aem.jobs.prepare import Prepared
from aem.physics.system import digest

_IGNORED = {
    "input": {"file", "header", "crs", "polygon"},
    "system": {"__all__": {"file"}},
    "log": True,
    "output": True,
}
_ONLY_HOW = ("backend", "petsc_options", "memory_limit")


def file_stamps(prepared: Prepared) -> list[tuple[int, int]]:
    return [(path.stat().st_size, path.stat().st_mtime_ns) for path in prepared.source.files]


def fingerprint_of(prepared: Prepared) -> dict[str, str]:
    """Digests of all that decides the answer. Paths are left out, so a project may be moved."""
    settings = prepared.job.model_dump(exclude=_IGNORED, exclude_defaults=True)  # type: ignore[arg-type]
    settings["covariance"] = prepared.job.output.covariance
    # Only what differs from the defaults counts, so that a later version's new options do not.
    for name in ("regularisation", "solver", "all_at_once"):
        options = getattr(prepared.job, name)
        usual = vars(type(options)())
        settings[name] = {
            key: one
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
    for name, path in zip(("data file", "header"), prepared.source.files, strict=False):
        with path.open("rb") as file:
            found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()
