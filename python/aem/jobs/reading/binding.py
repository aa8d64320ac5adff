"""Binds a job's values to the fields of its table, in the units that those declare."""

from dataclasses import dataclass, replace

import numpy as np

from aem._options import changed
from aem.errors import InputError, located, warn
from aem.formats.gex import Channel, read_gex
from aem.formats.places import Key, Places
from aem.formats.soundings.source import GroundSoundings
from aem.formats.systems import is_gex
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Schema, Source
from aem.formats.tables.workbench import WorkbenchData
from aem.formats.units import Dimension, coordinate_unit
from aem.inversion.layering import DEFAULT_DEPTH, DEFAULT_LAYERS
from aem.inversion.sounding_solver import SoundingSolver
from aem.jobs.reading import workbench_job
from aem.jobs.reading.block_reader import BlockReader, BoundQuantity, BoundSystem
from aem.jobs.reading.load import load_system, require_file
from aem.jobs.reading.spec import NO_COMPONENT, Component, InversionJob, Quantity, SystemData
from aem.jobs.reading.values import Bands, BoundValue, bind, parse_field
from aem.physics.earth import layer_thicknesses, require_layers
from aem.physics.geometry import ELEMENTS, element_units
from aem.physics.system import AnySystem, System, time_domain
from aem.survey.survey import POSITIONS

_DEFAULT_CONDUCTIVITY = Quantity(value=0.01, solve=True, std=1.0)
_OFFSETS = ("txrx_dx", "txrx_dy", "txrx_dz")


def _dimension(key: Key) -> Dimension | None:
    """What the value of this key measures, if its field may declare another unit."""
    if key[0] == "geometry":
        return "length" if element_units(str(key[1])) == "m" else "angle"
    if key[0] == "earth" and key[-1] != "std":  # which is in decades
        return "conductivity" if key[1] == "conductivity" else "length"
    if key[-1] == "multiplicative_noise":
        return "ratio"
    return "length" if key[-1] in ("elevation", "tx_height") else None


@dataclass(frozen=True)
class Binder:
    job: InversionJob
    places: Places
    source: Source
    crs_unit: float | None  # metres, if the CRS is in feet

    @property
    def schema(self) -> Schema:
        return self.source.schema

    @property
    def export(self) -> WorkbenchData | None:
        return self.source if isinstance(self.source, WorkbenchData) else None

    def reader(self) -> BlockReader:
        job = self.job
        if job.geometry.tx_height == Quantity():
            raise InputError(
                f"{self.places('geometry')}[geometry] has no tx_height; add it"
                if ("geometry",) in self.places.known
                else f"{self.places()}there is no [geometry] section; add one"
            )
        systems = [self._system(one, ("system", i)) for i, one in enumerate(job.system)]
        loops = time_domain([one.system for one in systems])
        nominal = loops[0].receiver_position if loops else None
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
        solved = [conductivity, thickness, *filter(None, vars(job.geometry).values())]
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
            and "fields" in changed(job.output)
            and "elevation_interface" in job.output.fields
            and "elevation" not in positions
        ):
            warn(
                f"{self.places('output')}the interface elevations will be null; name the "
                "ground's elevation in the input"
            )
        return BlockReader(
            systems,
            geometry,
            self._quantity(
                conductivity, ("earth", "conductivity"), Bands(layers, "layer", fills=True)
            ),
            self.thickness(),
            layers,
            positions,
            self._ancillary(positions),
            SoundingSolver(job.regularisation, job.solver, job.output.covariance),
            monitor=self._monitor(),
            polarisation=job.polarisation,
        )

    def _monitor(self) -> BoundValue | None:
        key, given = ("input", "powerline_monitor"), self.job.input.powerline_monitor
        is_limited = self.job.processing is not None and self.job.processing.max_monitor is not None
        if is_limited and given is None:
            raise InputError(
                f"{self.places('processing', 'max_monitor')}this needs the monitor's field; give "
                "powerline_monitor under [input]"
            )
        if given is not None and not is_limited:
            warn(f"{self.places(*key)}this has no effect without max_monitor under [processing]")
        return None if given is None else self._value(given, key)

    def thickness(self) -> BoundQuantity:
        layers, spec = self._layering()
        bands = Bands(layers - 1, "upper layer", spare=1, fills=True)
        return self._quantity(spec, ("earth", "thickness"), bands)

    def _value(
        self, value: float | list[float] | list[str] | str, key: Key, bands: Bands | None = None
    ) -> BoundValue:
        place = self.places(*key)
        bound, dimension = bind(self.schema, value, place, bands), _dimension(key)
        if bound.field and key in (("input", "x"), ("input", "y")):
            return bound.converted(
                coordinate_unit(bound.field.unit("length"), self.crs_unit), place
            )
        if bound.field is None or dimension is None:
            return bound
        unit = bound.field.unit(dimension)
        is_unknown = unit is None and dimension == "length" and bound.field.units.strip(" -")
        if is_unknown and not bound.has_factor:
            warn(
                f"{place}the units of {bound.field.name}, '{bound.field.units}', are not known as "
                "a length, so it is read as metres; if it is not, give a factor, as in '* 0.3048'"
            )
        return bound.converted(unit, place)

    def _quantity(self, spec: Quantity, key: Key, bands: Bands | None = None) -> BoundQuantity:
        given = {
            name: self._value(one, (*key, name), bands)
            for name, one in changed(spec).items()
            if name != "solve"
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
        prior: dict[str, BoundValue] = {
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
        defaults = changed(_DEFAULT_CONDUCTIVITY)
        if spec.reference is not None:
            defaults.pop("value", None)
        return Quantity(**defaults | changed(spec))

    def _layering(self) -> tuple[int, Quantity]:
        earth = self.job.earth
        spec = earth.thickness or Quantity()
        listed = spec.reference if spec.value is None else spec.value
        layers = len(listed) + 1 if isinstance(listed, list) else DEFAULT_LAYERS
        layers = layers if earth.layers is None else earth.layers
        with located(self.places("earth")):
            require_layers(layers)
            if listed is not None and (earth.depth or earth.first_thickness):
                raise InputError("give either thickness, or depth and first_thickness")
            if listed is None or layers == 1:
                # An automatic depth is found later, from what this layering lets be read.
                is_found = earth.depth != "auto"
                depth = earth.depth if isinstance(earth.depth, float | int) else DEFAULT_DEPTH
                grown = layer_thicknesses(
                    layers, depth, earth.first_thickness if is_found else None
                )
                spec = replace(spec, value=grown.tolist(), reference=None)
        return layers, spec

    def _system(self, spec: SystemData, key: Key) -> BoundSystem:
        if not spec.components:
            raise InputError(self.places(*key) + NO_COMPONENT)
        channel = self._channel(spec, key)
        # Workbench applies GateFactor as it imports the data, so its exports already have it.
        read = (channel.calibrated() if self.export else channel.system) if channel else None
        if isinstance(self.source, GroundSoundings) and spec.channel is not None and not spec.file:
            with located(self.places(*key, "channel")):
                read = self.source.system(spec.channel)
        system = load_system(spec, self.places, key, read)
        for name in spec.components.keys() - set(known := system._components):
            raise InputError(
                f"{self.places(*key, name)}this system has only {', '.join(known)}; use those"
            )
        if spec.total_field and isinstance(system, System) and system.output != "B":
            warn(
                f"{self.places(*key)}the total field suits only square-wave B data; this system "
                "measures dB/dt"
            )
        windows = Bands(
            system._window_count,
            "window" if isinstance(system, System) else "coil pair",
            skip=channel.removed_gates if channel else 0,
        )
        if spec.first_band is not None:
            windows = replace(windows, skip=spec.first_band - 1, spare=None)

        components, factors, row = {}, {}, None
        for name, component in spec.components.items():
            parts = self._component(
                component, (*key, name), self._gates(spec, key, name, channel, windows)
            )
            if self.export and (data := parts["data"].field):
                with located(self.places(*key, name, "data")):
                    row = workbench_job.channel_of(
                        self.export, data, channel.number if channel else None
                    )
            components[name] = {part: self._in_row(one, row) for part, one in parts.items()}
            if component.scale_factor:
                factors[name] = self._quantity(component.scale_factor, (*key, name, "scale_factor"))
        if spec.time_range:
            system, kept = self._within(system, spec.time_range, key)
            components = {
                name: {
                    part: one if part == "primary" else one.of_bands(kept)
                    for part, one in parts.items()
                }
                for name, parts in components.items()
            }
        height = self._own_height(spec, key, row)
        return BoundSystem(
            system,
            components,
            factors,
            spec.total_field,
            spec.amplitude,
            height,
            channel,
            spec.noise_scale,
        )

    def _within(
        self, system: AnySystem, times: tuple[float, float], key: Key
    ) -> tuple[System, slice]:
        place = self.places(*key, "time_range")
        if not isinstance(system, System):
            raise InputError(f"{place}coil pairs have no windows; remove it")
        inside = np.flatnonzero((system.times >= times[0]) & (system.times <= times[1]))
        if not len(inside):
            raise InputError(
                f"{place}no window lies within it; they run from {system.times.min():.3g} to "
                f"{system.times.max():.3g} s"
            )
        kept = slice(inside[0], inside[-1] + 1)
        return replace(system, windows=np.asarray(system.windows)[kept]), kept

    def _channel(self, spec: SystemData, key: Key) -> Channel | None:
        if spec.file is None or not is_gex(spec.file):
            return None
        require_file(spec.file, self.places(*key, "file"))
        channel = read_gex(spec.file, spec.channel)
        if channel.component not in spec.components:
            warn(
                f"{self.places(*key)}this channel measures {channel.component.upper()}, which the "
                "job does not use; check the channel"
            )
        return channel

    def _gates(
        self, spec: SystemData, key: Key, name: str, channel: Channel | None, windows: Bands
    ) -> Bands:
        """A Workbench export lists its gates' times, which say where each window is."""
        data = spec.components[name].data
        if not (self.export and channel and spec.first_band is None and isinstance(data, str)):
            return windows
        with located(self.places(*key, name, "data")):
            field = parse_field(self.schema, data)[0]
            if field.bands == 1:
                return windows
            return workbench_job.gate_bands(self.export, field, channel, windows)

    def _component(self, component: Component, key: Key, windows: Bands) -> dict[str, BoundValue]:
        shapes = {"data": windows, "primary": None}
        parts = {
            part: self._value(value, (*key, part), shapes.get(part, replace(windows, fills=True)))
            for part, value in changed(component).items()
            if part != "scale_factor"
        }
        for part, bound in parts.items():
            if "noise" in part and bound.field is None and (bound.constant < 0).any():
                raise InputError(
                    f"{self.places(*key, part)}the noise is negative; give standard deviations"
                )
        # A field of relative errors, such as Workbench's DBDT_STD, is relative under any key.
        for part in parts.keys() & {"noise", "additive_noise"}:
            field, place = parts[part].field, self.places(*key, part)
            if field and (unit := field.unit("ratio")):
                if part != "noise" or parts[part].has_factor:
                    raise InputError(
                        f"{place}{field.name} holds errors relative to the data; give it, without "
                        "a factor, as the multiplicative_noise"
                    )
                parts["multiplicative_noise"] = parts.pop(part).converted(unit, place)
        return parts

    def _in_row(self, bound: BoundValue, channel: int | None) -> BoundValue:
        """As one moment's own row of a Workbench export has it."""
        if self.export is None or channel is None or bound.field is None:
            return bound
        return replace(bound, field=self.export.of_channel(bound.field, channel))

    def _own_height(self, spec: SystemData, key: Key, channel: int | None) -> BoundValue | None:
        if spec.tx_height is not None:
            return self._in_row(self._value(spec.tx_height, (*key, "tx_height")), channel)
        shared = self.job.geometry.tx_height.value
        if channel is None or not isinstance(shared, str) or not self.export:
            return None
        bound = self._value(shared, ("geometry", "tx_height", "value"))
        return self._in_row(bound, channel) if len(self.export.channels) > 1 else None

    def _ancillary(self, positions: dict[str, BoundValue]) -> list[tuple[Field, BoundValue]]:
        """The fields that pass through: those kept, and then those that place a sounding."""
        found: dict[tuple[object, ...], tuple[Field, BoundValue]] = {}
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
                found[role,] = (named, replace(bound, unit=None))
        return list(found.values())
