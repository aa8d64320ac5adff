"""Binds a job's values to the fields of its table, in the units that those declare."""

from dataclasses import dataclass, replace
from functools import cached_property

from aem._options import changed
from aem.errors import InputError, located, warn
from aem.formats.gex import Channel, is_gex, read_gex
from aem.formats.places import Key, Places, require_file
from aem.formats.tables.expressions import BoundValue, bind, parse_field
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Bands, Schema, Source
from aem.formats.units import Dimension, coordinate_unit
from aem.inversion.layering import DEFAULT_CONDUCTIVITY, DEFAULT_DEPTH, DEFAULT_LAYERS
from aem.jobs.loading import load_system
from aem.jobs.reader import BlockReader, BoundQuantity, BoundSystem
from aem.jobs.spec import NO_COMPONENT, Component, InversionJob, Quantity, SystemData
from aem.physics.earth import layer_thicknesses, require_layers
from aem.physics.geometry import ELEMENTS, element_units
from aem.physics.system import AnySystem, time_domain
from aem.spatial.crs import field_crs, in_metres
from aem.survey.survey import POSITIONS

_DEFAULT_CONDUCTIVITY = Quantity(value=DEFAULT_CONDUCTIVITY, solve=True, std=1.0)
_OFFSETS = ("txrx_dx", "txrx_dy", "txrx_dz")


def _dimension(key: Key) -> Dimension | None:
    """Return what the value of this key measures, if its field may declare another unit."""
    if key[0] == "geometry":
        return "length" if element_units(str(key[1])) == "m" else "angle"
    if key[0] == "earth" and key[-1] != "std":  # which is in decades
        return "conductivity" if key[1] == "conductivity" else "length"
    if key[-1] == "multiplicative_noise":
        return "ratio"
    return "length" if key[-1] in ("elevation", "tx_height") else None


@dataclass(frozen=True)
class Binder:
    """Checks a job against its table, and makes the reader that turns records into soundings."""

    job: InversionJob
    places: Places
    source: Source

    @property
    def schema(self) -> Schema:
        return self.source.schema

    @cached_property
    def _crs(self) -> tuple[str, float | None]:
        """The CRS in metres, or ""; and the metres in its own unit, if it is in feet."""
        stated, x = self.job.input.crs or self.schema.crs, self.job.input.x
        if not stated and isinstance(x, str) and (field := self.schema.find(x)):
            stated = field_crs({**field.attributes, "comment": field.description})
        return in_metres(stated)

    def reader(self) -> BlockReader:
        job = self.job
        if job.geometry.tx_height == Quantity():
            raise InputError(
                f"{self.places('geometry')}[geometry] has no tx_height; add it"
                if ("geometry",) in self.places.known
                else f"{self.places()}there is no [geometry] section; add one"
            )
        systems = [self._system(spec, ("system", index)) for index, spec in enumerate(job.system)]
        geometry = self._geometry([bound.system for bound in systems])
        (layers, thickness), conductivity = self._layering(), self._conductivity()
        quantities = [conductivity, thickness, *vars(job.geometry).values()]
        quantities += [
            part.scale_factor for spec in job.system for part in spec.components.values()
        ]
        if not any(quantity and quantity.solved for quantity in quantities):
            raise InputError(
                f"{self.places('earth')}there is nothing to solve for; solve for the "
                "conductivity, at least"
            )
        positions = {
            name: self._value(getattr(job.input, name), ("input", name))
            for name in POSITIONS
            if getattr(job.input, name) is not None
        }
        extras = changed(job.output).get("fields", ())
        if job.output.table and "elevation_interface" in extras and "elevation" not in positions:
            warn(
                f"{self.places('output')}the interface elevations will be null; name the "
                "ground's elevation in the input"
            )
        per_layer = Bands(layers, "layer", fills=True)
        return BlockReader(
            systems,
            geometry,
            self._quantity(conductivity, ("earth", "conductivity"), per_layer),
            self.thickness(),
            layers,
            positions,
            self._ancillary(positions),
            crs=self._crs[0],
            monitor=self._monitor(),
            polarisation=job.polarisation,
        )

    def _geometry(self, systems: list[AnySystem]) -> dict[str, BoundQuantity]:
        """Bind each element. The receiver is by default where the first loop's system has it."""
        defaults, loops = dict.fromkeys(ELEMENTS, 0.0), time_domain(systems)
        if loops and (nominal := loops[0]._receiver_position) is not None:
            defaults |= zip(_OFFSETS, nominal.tolist(), strict=True)
        return {
            name: self._quantity(
                getattr(self.job.geometry, name) or Quantity(value=default), ("geometry", name)
            )
            for name, default in defaults.items()
        }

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
            return bound.converted(coordinate_unit(bound.field.unit("length"), self._crs[1]), place)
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
            name: self._value(part, (*key, name), bands)
            for name, part in changed(spec).items()
            if name != "solve"
        }
        value = given.get("value") or given.get("reference")
        if value is None:
            raise InputError(f"{self.places(*key)}there is no value; give one")
        if "reconstruct" in given and (
            key[0] != "geometry"
            or not any(system.reconstruct_primary for system in self.job.system)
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
        """Return the conductivity with its defaults. It is solved for unless the job says not."""
        spec = self.job.earth.conductivity
        defaults = changed(_DEFAULT_CONDUCTIVITY)
        if spec.reference is not None:
            defaults.pop("value", None)
        return Quantity(**defaults | changed(spec))

    def _layering(self) -> tuple[int, Quantity]:
        """Return the number of layers, and their thicknesses."""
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
        system = self._loaded_system(spec, key, channel)
        removed = channel.removed_gates if channel else 0
        windows = Bands(system._window_count, system._window_noun, skip=removed)
        if spec.first_band is not None:
            windows = replace(windows, skip=spec.first_band - 1, spare=None)

        components, factors, moment = {}, {}, None
        for name, component in spec.components.items():
            bands = self._gates(spec, key, name, channel, windows)
            parts = self._component(component, (*key, name), bands)
            if data := parts["data"].field:
                with located(self.places(*key, name, "data")):
                    moment = self.source.moment_of(data, channel.number if channel else None)
            components[name] = {part: self._in_moment(parts[part], moment) for part in parts}
            if component.scale_factor:
                factors[name] = self._quantity(component.scale_factor, (*key, name, "scale_factor"))
        if spec.time_range:
            with located(self.places(*key, "time_range")):
                system, kept = system._within(*spec.time_range)
            for parts in components.values():
                parts |= {part: parts[part].of_bands(kept) for part in parts if part != "primary"}
        height = self._own_height(spec, key, moment)
        form = spec.total_field, spec.amplitude
        return BoundSystem(system, components, factors, *form, height, channel, spec.noise_scale)

    def _loaded_system(self, spec: SystemData, key: Key, channel: Channel | None) -> AnySystem:
        """Load a table's system, and see that it has the components that the table gives."""
        system: AnySystem | None = None
        if channel:
            system = channel.calibrated() if self.source.has_gate_factor else channel.system
        elif self.source.systems and spec.channel is not None and not spec.file:
            with located(self.places(*key, "channel")):
                system = self.source.system(spec.channel)
        system = load_system(spec, self.places, key, system)
        known = system._components
        if foreign := [name for name in spec.components if name not in known]:
            raise InputError(
                f"{self.places(*key, foreign[0])}this system has only {', '.join(known)}; use those"
            )
        if spec.total_field and any(loop.output != "B" for loop in time_domain([system])):
            warn(
                f"{self.places(*key)}the total field suits only square-wave B data; this system "
                "measures dB/dt"
            )
        return system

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
        """Return the bands that hold a component's windows, which its file may say."""
        data = spec.components[name].data
        if not (
            self.source.moments and channel and spec.first_band is None and isinstance(data, str)
        ):
            return windows
        with located(self.places(*key, name, "data")):
            field = parse_field(self.schema, data)[0]
            return self.source.gate_bands(field, channel, windows) if field.bands > 1 else windows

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

    def _in_moment(self, bound: BoundValue, moment: int | None) -> BoundValue:
        """Return the value as that moment's own row has it."""
        if moment is None or bound.field is None:
            return bound
        return replace(bound, field=self.source.in_moment(bound.field, moment))

    def _own_height(self, spec: SystemData, key: Key, moment: int | None) -> BoundValue | None:
        """Return a system's own height, if the job gives it one or it has rows of its own."""
        if spec.tx_height is not None:
            return self._in_moment(self._value(spec.tx_height, (*key, "tx_height")), moment)
        shared = self.job.geometry.tx_height.value
        if moment is None or not isinstance(shared, str) or len(self.source.moments) < 2:
            return None
        return self._in_moment(self._value(shared, ("geometry", "tx_height", "value")), moment)

    def _ancillary(self, positions: dict[str, BoundValue]) -> list[tuple[Field, BoundValue]]:
        """Return the fields that pass through: those kept, and then those that place a sounding."""
        passed: dict[tuple[object, ...], tuple[Field, BoundValue]] = {}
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
            passed.setdefault((field.name, field.column), (field, bound))
        columns = {bound.field.column for _, bound in passed.values() if bound.field}
        for role, bound in positions.items():
            if bound.field and bound.field.column not in columns:
                named = (
                    replace(bound.field, name=role)
                    if bound.field.name.startswith("Column ")
                    else bound.field
                )
                passed[role,] = (named, replace(bound, unit=None))
        return list(passed.values())
