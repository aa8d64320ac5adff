"""Opens a job's files and binds it to its table, so that mistakes show before any work is done."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aem.errors import InputError, located, warn
from aem.formats.gex import read_gex
from aem.formats.logs import log_files, read_logs
from aem.formats.models import read_models
from aem.formats.systems import is_gex
from aem.formats.table import Field, Records, Schema, Source, Table
from aem.formats.tables import open_table
from aem.formats.text_table import TextOptions
from aem.inversion.problem import Problem
from aem.inversion.sample_by_sample import SampleBySample
from aem.jobs.load import load_job, load_system, require_file
from aem.jobs.recipe import Block, BoundQuantity, BoundSystem, Recipe
from aem.jobs.selection import choose_records
from aem.jobs.spec import METHOD_TABLES, InversionJob, Key, Places, Quantity, SystemData
from aem.jobs.values import Bands, Bound, bind, parse_field
from aem.physics.earth import layer_thicknesses, require_layers
from aem.physics.geometry import ELEMENTS
from aem.survey.logs import BoreholeLog
from aem.survey.result import Variables, join
from aem.survey.survey import POSITIONS

if TYPE_CHECKING:
    import xarray

_ROWS_AT_ONCE = 2048
_DEFAULT_LAYERS = 30
_DEFAULT_DEPTH = 300.0  # m
_DEFAULT_CONDUCTIVITY = Quantity(value=0.01, solve=True, std=1.0)
_OFFSETS = ("txrx_dx", "txrx_dy", "txrx_dz")


@dataclass(frozen=True)
class Prepared:
    job: InversionJob
    places: Places
    source: Source
    recipe: Recipe
    records: Records  # those to invert
    logs: list[BoreholeLog]
    models: dict[str, "xarray.Dataset"]  # by file

    @property
    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        job = self.job
        named = [self.places.path, job.input.polygon, job.input.previous]
        named += [one.file for one in job.system] + [one.file for one in job.model]
        logs = [file for one in job.log if self.logs for file in log_files(one.file)]
        return [*filter(None, named), *self.source.files, *logs]

    def read_blocks(self) -> Iterator[tuple[Table, Block]]:
        """Every sounding, a few thousand at a time."""
        for _, table in self.source.blocks(self.records, _ROWS_AT_ONCE):
            yield table, self.recipe.read(table)

    def read_whole(
        self, describe: Callable[[Table, Block], Variables]
    ) -> tuple[Problem, NDArray[Any], Variables]:
        """Every sounding, why each cannot be inverted, and what `describe` keeps of them."""
        problems, reasons, described = [], [], []
        for table, block in self.read_blocks():
            problems.append(block.problem)
            reasons.append(block.reasons)
            described.append(describe(table, block))
        return Problem.join(problems), np.concatenate(reasons), join(described)


def prepare(path: Path, changes: Callable[[InversionJob], InversionJob] | None = None) -> Prepared:
    job, places = load_job(path)
    if not isinstance(job, InversionJob):
        raise InputError(f"{path}: this is a forward job; run it with 'aem forward'")
    return prepare_job(changes(job) if changes else job, places)


def prepare_job(job: InversionJob, places: Places) -> Prepared:
    spec = job.input
    for key in ("file", "header", "previous"):
        if getattr(spec, key):
            require_file(getattr(spec, key), places("input", key))
    options = TextOptions(spec.header, spec.skip_lines, spec.null, spec.decimal, spec.encoding)
    source = open_table(spec.file, options)
    recipe = _Binder(job, places, source.schema).recipe()
    records = choose_records(spec, places, source, recipe.positions)
    _warn_of_idle_tables(job, places)
    return Prepared(job, places, source, recipe, records, _logs(job, places), _models(job, places))


def _warn_of_idle_tables(job: InversionJob, places: Places) -> None:
    for key, given, methods in (
        *(
            ((table,), getattr(job, table) != InversionJob.model_fields[table].default, [method])
            for method, table in METHOD_TABLES.items()
        ),
        (("log",), job.log, ["aao", "lpc"]),
        (("model",), job.model, ["lpc"]),
        (("input", "previous"), job.input.previous, ["lpc", "3d"]),
    ):
        if given and job.method not in methods:
            warn(f"{places(*key)}this has no effect without --method {' or '.join(methods)}")


def _models(job: InversionJob, places: Places) -> dict[str, "xarray.Dataset"]:
    models = {}
    for index, one in enumerate(job.model if job.method == "lpc" else ()):
        with located(places("model", index, "file")):
            name = f"{one.file}" + f" ({index + 1})" * (str(one.file) in models)
            models[name] = read_models(one.file, **one.model_dump(exclude={"file"}))
    return models


def _logs(job: InversionJob, places: Places) -> list[BoreholeLog]:
    if job.method not in ("aao", "lpc"):
        return []
    logs = []
    for index, one in enumerate(job.log):
        with located(places("log", index, "file")):
            logs += read_logs(one.file, **one.model_dump(exclude={"file"}))
    return logs


@dataclass(frozen=True)
class _Binder:
    job: InversionJob
    places: Places
    schema: Schema

    def recipe(self) -> Recipe:
        job = self.job
        systems = [self._system(one, ("system", i)) for i, one in enumerate(job.system)]
        nominal = systems[0].system.receiver_position
        defaults = dict.fromkeys(ELEMENTS, 0.0)
        defaults |= dict(
            zip(_OFFSETS, np.zeros(3) if nominal is None else np.asarray(nominal), strict=True)
        )
        geometry = {
            name: self._quantity(
                getattr(job.geometry, name) or Quantity(value=defaults[name]), ("geometry", name)
            )
            for name in ELEMENTS
        }
        layers, thickness = self._layering()
        conductivity = self._conductivity()
        solved = [conductivity, thickness, *(one for _, one in job.geometry if one)]
        solved += [
            c.scale_factor for s in job.system for c in s.components.values() if c.scale_factor
        ]
        if not any(one.solved for one in solved):
            raise InputError(
                f"{self.places('earth')}there is nothing to solve for; solve for the "
                "conductivity, at least"
            )
        positions = {
            name: self._value(getattr(job.input, name), ("input", name))
            for name in POSITIONS
            if getattr(job.input, name) is not None
        }
        if (
            job.output.table
            and "fields" in job.output.model_fields_set
            and "elevation_interface" in job.output.fields
            and "elevation" not in positions
        ):
            warn(
                f"{self.places('output')}the interface elevations will be null; name the "
                "ground's elevation in the input"
            )
        return Recipe(
            systems,
            geometry,
            self._quantity(
                conductivity, ("earth", "conductivity"), Bands(layers, "layer", fills=True)
            ),
            self._quantity(
                thickness,
                ("earth", "thickness"),
                Bands(layers - 1, "upper layer", spare=1, fills=True),
            ),
            layers,
            positions,
            self._ancillary(positions),
            SampleBySample(job.regularisation, job.solver, job.output.covariance),
        )

    def _value(
        self, value: float | list[float] | str, key: Key, bands: Bands | None = None
    ) -> Bound:
        return bind(self.schema, value, self.places(*key), bands)

    def _quantity(self, spec: Quantity, key: Key, bands: Bands | None = None) -> BoundQuantity:
        given = {
            name: self._value(one, (*key, name), bands)
            for name, one in spec
            if one is not None and name != "solve"
        }
        value = given.get("value") or given.get("reference")
        if value is None:
            raise InputError(f"{self.places(*key)}there is no value; give one")
        if "reconstruct" in given and (
            key[0] != "geometry" or not any(s.reconstruct_primary for s in self.job.system)
        ):
            raise InputError(
                f"{self.places(*key)}reconstruct serves only the geometry of a system with "
                "reconstruct_primary; remove it"
            )
        prior: dict[str, Bound] = {
            name: given[name] for name in ("std", "min", "max") if name in given
        }
        if (
            spec.solve is None
            and not spec.solved
            and (prior or len(given.keys() & {"value", "reference"}) == 2)
        ):
            raise InputError(
                f"{self.places(*key)}bounds and a reference serve only what is solved for; give "
                "its std"
            )
        if spec.solved and "std" not in given:
            raise InputError(f"{self.places(*key)}what is solved for needs a std; give one")
        for name, bound in given.items():
            positive = name == "std" or (key[0] == "earth" and name != "min")
            if positive and bound.field is None and not (bound.constant > 0).all():
                raise InputError(f"{self.places(*key, name)}it must be positive")
        prior["reference"] = given.get("reference", value)
        return BoundQuantity(value, prior if spec.solved else None, given.get("reconstruct"))

    def _conductivity(self) -> Quantity:
        """Unlike the other quantities, it is solved for unless the job says not."""
        spec = self.job.earth.conductivity
        defaults = {name: one for name, one in _DEFAULT_CONDUCTIVITY if getattr(spec, name) is None}
        if spec.reference is not None:
            defaults.pop("value", None)
        return spec.model_copy(update=defaults)

    def _layering(self) -> tuple[int, Quantity]:
        earth = self.job.earth
        spec = earth.thickness or Quantity()
        listed = spec.reference if spec.value is None else spec.value
        layers = len(listed) + 1 if isinstance(listed, list) else _DEFAULT_LAYERS
        layers = layers if earth.layers is None else earth.layers
        with located(self.places("earth")):
            require_layers(layers)
            if listed is not None and (earth.depth or earth.first_thickness):
                raise InputError("give either thickness, or depth and first_thickness")
            if listed is None or layers == 1:
                grown = layer_thicknesses(
                    layers, earth.depth or _DEFAULT_DEPTH, earth.first_thickness
                )
                spec = spec.model_copy(update={"value": grown.tolist(), "reference": None})
        return layers, spec

    def _system(self, spec: SystemData, key: Key) -> BoundSystem:
        system = load_system(spec, self.places, key)
        windows = Bands(len(system.times), "window")
        if spec.first_band is not None:
            windows = replace(windows, skip=spec.first_band - 1, spare=None)
        elif spec.file and is_gex(spec.file):
            channel = read_gex(spec.file, spec.channel)
            windows = replace(windows, skip=channel.removed_gates)
            if channel.component not in spec.components:
                warn(
                    f"{self.places(*key)}this channel measures {channel.component.upper()}, "
                    "which the job does not use; check the channel"
                )
        if spec.total_field and system.output != "B":
            warn(
                f"{self.places(*key)}the total field suits only square-wave B data; this system "
                "measures dB/dt"
            )

        components, factors = {}, {}
        for name, component in spec.components.items():
            noise = replace(windows, fills=True)
            shapes = {"data": windows, "primary": None}
            components[name] = {
                part: self._value(value, (*key, name, part), shapes.get(part, noise))
                for part, value in component
                if value is not None and part != "scale_factor"
            }
            for part, bound in components[name].items():
                if "noise" in part and bound.field is None and (bound.constant < 0).any():
                    raise InputError(
                        f"{self.places(*key, name, part)}the noise is negative; give standard "
                        "deviations"
                    )
            if component.scale_factor:
                factors[name] = self._quantity(component.scale_factor, (*key, name, "scale_factor"))
        return BoundSystem(system, components, factors, spec.total_field, spec.amplitude)

    def _ancillary(self, positions: dict[str, Bound]) -> list[tuple[Field, Bound]]:
        """The fields that pass through: those kept, and then those that place a sounding."""
        found: dict[tuple[object, ...], tuple[Field, Bound]] = {}
        for index, text in enumerate(self.job.input.keep):
            alias, _, expression = (
                ("", "", text) if self.schema.find(text) else text.rpartition("=")
            )
            key = ("input", "keep", index)
            try:
                field, bound = parse_field(self.schema, expression.strip())
            except InputError:
                field, bound = Field(alias.strip() or text), self._value(expression.strip(), key)
            if not bound.is_plain:
                bound = self._value(expression.strip(), key)
            if alias and field.name.startswith("Column "):
                field = replace(field, name=alias.strip())
            found.setdefault((field.name, field.column), (field, bound))
        columns = {bound.field.column for _, bound in found.values() if bound.field}
        for role, bound in positions.items():
            if bound.field and bound.field.column not in columns:
                named = (
                    replace(bound.field, name=role)
                    if bound.field.name.startswith("Column ")
                    else bound.field
                )
                found[role,] = (named, bound)
        return list(found.values())
