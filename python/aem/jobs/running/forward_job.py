"""Runs a forward job: a response for each row of a file of models."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, located
from aem.formats.places import Places
from aem.formats.staging import claimed, staged
from aem.formats.tables.forward_files import (
    ModelRow,
    read_model_rows,
    response_header,
    response_names,
    write_responses,
)
from aem.jobs.reading.load import load_system, require_file
from aem.jobs.reading.spec import ForwardJob
from aem.physics.earth import Earth
from aem.physics.forward import forward
from aem.physics.geometry import Geometry
from aem.physics.system import System

_ROWS_AT_ONCE = 4096


def forward_responses(
    job: ForwardJob, places: Places, threads: int | None = None
) -> Iterator[Floats]:
    """Runs of rows: three primaries, then the X, Y and Z windows."""
    system = load_system(job.forward, places, ("forward",))
    require_file(job.forward.models, places("forward", "models"))
    rows = read_model_rows(job.forward.models)
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        values = np.empty((len(chunk), 3 + 3 * len(system.times)))
        layers = np.array([len(row.conductivity) for row in chunk])
        for count in np.unique(layers):
            alike = [row for row in chunk if len(row.conductivity) == count]
            try:
                values[layers == count] = _respond(system, alike, threads)
            except InputError:
                _blame(system, alike, job.forward.models)
                raise
        yield values


def _respond(system: System, rows: list[ModelRow], threads: int | None) -> Floats:
    _, geometry, conductivity, thickness = (np.array(part) for part in zip(*rows, strict=True))
    response = forward(
        system, Earth(conductivity, thickness), Geometry(*geometry.T), threads=threads
    )
    return np.hstack([response.primary, response.secondary.reshape(len(rows), -1)])


def _blame(system: System, rows: list[ModelRow], path: Path) -> None:
    for row in rows:
        with located(f"{path}, line {row.line}: "):
            forward(system, Earth(row.conductivity, row.thickness), Geometry(*row.geometry))


def run_forward(
    job: ForwardJob, places: Places, folder: Path | None, overwrite: bool, threads: int | None
) -> tuple[int, Path]:
    """Returns the number of models, and where their responses are."""
    spec = job.forward
    table, *header = (
        folder / name.name if folder else places.path.parent / name
        for name in (spec.output, spec.header)
        if name
    )
    inputs, count = [places.path, spec.models, spec.file or spec.models], 0
    with (
        claimed([table, *header], inputs, overwrite),
        staged() as staging,
        staging.path_for(table).open("wb") as file,
    ):
        for values in forward_responses(job, places, threads):
            windows = values.shape[1] // 3 - 1
            if count == 0:
                file.write(response_names(windows).encode())
            write_responses(file, values, commas=table.suffix.lower() == ".csv")
            count += len(values)
        for path in header:
            staging.write_text(path, response_header(windows))
    return count, table
