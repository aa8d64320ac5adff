"""Runs a forward job: a response for each row of a file of models."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats
from aem._progress import Progress
from aem.errors import InputError, located, warn
from aem.formats.places import Places, require_file
from aem.formats.staging import claimed, staged
from aem.formats.tables.forward_files import (
    ModelRow,
    read_model_rows,
    response_header,
    response_names,
    write_responses,
)
from aem.formats.text import open_text
from aem.jobs.loading import load_system
from aem.jobs.spec import ForwardJob
from aem.physics.earth import Earth
from aem.physics.forward import forward
from aem.physics.geometry import Geometry
from aem.physics.system import AnySystem

_ROWS_AT_ONCE = 4096


def forward_responses(
    job: ForwardJob, system: AnySystem, places: Places, threads: int | None = None
) -> Iterator[Floats]:
    """Yield the responses some rows at a time, in the columns of `response_names`."""
    require_file(job.forward.models, places("forward", "models"))
    rows = _as_pelton(read_model_rows(job.forward.models), job.forward.polarisation, places)
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        values = np.empty((len(chunk), response_names(system).count(",") + 1))
        layers = np.array([len(row.conductivity) for row in chunk])
        for count in np.unique(layers):
            alike = [row for row in chunk if len(row.conductivity) == count]
            try:
                values[layers == count] = _respond(system, alike, threads)
            except InputError:
                _blame(system, alike, job.forward.models)
                raise
        yield values


def _as_pelton(rows: Iterator[ModelRow], model: str, places: Places) -> Iterator[ModelRow]:
    """Yield the rows with their conductivities at DC, whichever model the job names."""
    has_warned = False
    for row in rows:
        chargeability = np.array(row.polarisation[: len(row.conductivity)])
        if model == "colecole":
            is_fraction = (chargeability >= 0) & (chargeability < 1)  # or it will be refused
            at_dc = np.array(row.conductivity) * (1 - np.where(is_fraction, chargeability, 0))
            yield row._replace(conductivity=at_dc.tolist())
            continue
        if model == "none" and chargeability.any() and not has_warned:
            has_warned = True
            warn(
                f"{places('forward', 'polarisation')}the chargeabilities, first given on line "
                f"{row.line} of the models, have no effect; choose the model pelton or colecole"
            )
        yield row if model == "pelton" else row._replace(polarisation=[0.0] * len(row.polarisation))


def _earth(conductivity: ArrayLike, thickness: ArrayLike, polarisation: ArrayLike) -> Earth:
    m, tau, c = np.split(np.asarray(polarisation), 3, axis=-1)
    return Earth(conductivity, thickness, chargeability=m, time_constant=tau, exponent=c)


def _respond(system: AnySystem, rows: list[ModelRow], threads: int | None) -> Floats:
    _, geometry, *earth = (np.array(part) for part in zip(*rows, strict=True))
    response = forward(system, _earth(*earth), Geometry(*geometry.T), threads=threads)
    return system._response_columns(response.primary, response.secondary)


def _blame(system: AnySystem, rows: list[ModelRow], path: Path) -> None:
    """Model the rows singly, so that the error names the line at fault."""
    for row in rows:
        with located(f"{path}, line {row.line}: "):
            forward(system, _earth(*row[2:]), Geometry(*row.geometry))


def _line_count(path: Path) -> int:
    with open_text(path) as file:
        return sum(1 for _ in file)


def run_forward(
    job: ForwardJob,
    places: Places,
    folder: Path | None,
    overwrite: bool,
    threads: int | None,
    progress: Progress,
) -> tuple[int, Path]:
    """Write the responses. Return the number of models, and the file."""
    spec, system = job.forward, load_system(job.forward, places, ("forward",))
    table, *header = (
        folder / name.name if folder else places.path.parent / name
        for name in (spec.output, spec.header)
        if name
    )
    inputs, count, total = [places.path, spec.models, spec.file or spec.models], 0, 0
    with (
        claimed([table, *header], inputs, overwrite),
        staged() as staging,
        staging.path_for(table).open("wb") as file,
    ):
        for values in forward_responses(job, system, places, threads):
            if count == 0:
                file.write(response_names(system).encode())
            write_responses(file, values, commas=table.suffix.lower() == ".csv")
            count += len(values)
            total = total or _line_count(spec.models)
            progress.advance(count, max(count, total))
        for path in header:
            staging.write_text(path, response_header(system))
    return count, table
