"""A job bound to its table: turns any block of records into a survey, and inverts it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Floats
from aem.formats.gex import Channel
from aem.formats.result_file import field_variables
from aem.formats.tables.fields import Field
from aem.formats.tables.line_field import LineField
from aem.formats.tables.table import Table
from aem.inversion.data_layout import receiver_shift
from aem.inversion.options import Polarisation
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.sounding_solver import SoundingSolver
from aem.jobs.reading.screening import Content, screened
from aem.jobs.reading.values import BoundValue, unreadable_text
from aem.methods.task import Block
from aem.physics.engine import forward_model
from aem.physics.forward import ALL_COILS
from aem.physics.geometry import COMPONENTS, Geometry, element_units, stack_elements
from aem.physics.system import AnySystem
from aem.processing.processor import with_processed
from aem.survey.line_names import line_variables, named
from aem.survey.noise import noise_model
from aem.survey.result import RESERVED_NAMES, Variables
from aem.survey.survey import Observations, Survey, culling_reasons


@dataclass(frozen=True)
class BoundQuantity:
    value: BoundValue
    prior: dict[str, BoundValue] | None = None  # the fields of a Prior, if it is solved for
    reconstruct: BoundValue | None = None

    def __call__(self, table: Table) -> Prior | ArrayLike:
        if self.prior is None:
            return self.value(table)
        return Prior(**{name: bound(table) for name, bound in self.prior.items()})


@dataclass(frozen=True)
class BoundSystem:
    system: AnySystem
    components: dict[str, dict[str, BoundValue]]  # by the keys of a job's component
    scale_factors: dict[str, BoundQuantity]
    total_field: bool
    amplitude: bool
    height: BoundValue | None = None  # its own, if the moments were not all at one height
    channel: Channel | None = None  # of a .gex file
    noise_scale: float = 1.0


class Parcel(NamedTuple):
    table: Table
    processed: Variables | None  # its data after culling and stacking


@dataclass(frozen=True)
class TableBlock(Block):
    table: Table
    reader: "BlockReader"

    def described(self, found: Variables) -> Variables:
        return self.reader.with_fields(self.table, super().described(found))


@dataclass(frozen=True)
class BlockReader:
    """It holds no open file, so it can be sent to other ranks."""

    systems: list[BoundSystem]
    geometry: dict[str, BoundQuantity]
    conductivity: BoundQuantity
    thickness: BoundQuantity
    layers: int
    positions: dict[str, BoundValue]
    ancillary: list[tuple[Field, BoundValue]]
    solver: SoundingSolver
    line: LineField | None = None  # in place of the position "line", if that is a plain field
    monitor: BoundValue | None = None
    polarisation: Polarisation | None = None

    def bounds(self) -> Iterator[tuple[BoundValue, Content]]:
        """All that a sounding's inversion depends on, and what each holds."""
        quantities: list[tuple[BoundQuantity, Content]] = [
            (one, "length" if element_units(name) == "m" else "angle")
            for name, one in self.geometry.items()
        ]
        quantities += [(self.conductivity, "other"), (self.thickness, "other")]
        for one in self.systems:
            quantities += [(factor, "other") for factor in one.scale_factors.values()]
            for parts in one.components.values():
                for part, bound in parts.items():
                    yield bound, "other" if part == "primary" else "gates"
            if one.height:
                yield one.height, "length"
        for quantity, content in quantities:
            bounds = [quantity.value, quantity.reconstruct, *(quantity.prior or {}).values()]
            yield from ((bound, content) for bound in bounds if bound)

    def needed(self) -> list[tuple[Field, Content]]:
        """The fields without which a sounding cannot be trusted."""
        return [(bound.field, content) for bound, content in self.bounds() if bound.field]

    def survey(self, table: Table) -> Survey:
        """As it was delivered."""
        positions: dict[str, Any] = {name: bound(table) for name, bound in self.positions.items()}
        if self.line:
            positions["line"] = self.line.read(table)[0]
        table = screened(table, self.needed())[0]
        geometry = Geometry(**{name: one.value(table) for name, one in self.geometry.items()})
        return Survey(
            [self._observations(one, table) for one in self.systems],
            geometry,
            record=table._records,
            **positions,
        )

    def read_parcel(self, parcel: Parcel) -> TableBlock:
        return self.read(*parcel)

    def read(self, table: Table, processed: Variables | None = None) -> TableBlock:
        survey = with_processed(self.survey(table), processed) if processed else self.survey(table)
        written, table = table, screened(table, self.needed())[0]
        problem = build_problem(survey, self._unknowns(table))
        culled = culling_reasons(survey)
        reasons = np.where(culled == "", self._reasons(table, problem), culled)
        return TableBlock(survey, problem, reasons, written, self)

    def unknowns(self, table: Table) -> Unknowns:
        return self._unknowns(screened(table, self.needed())[0])

    def _unknowns(self, table: Table) -> Unknowns:
        solved = {name: one(table) for name, one in self.geometry.items()}
        return Unknowns(
            self.conductivity(table),
            self._thickness(table),
            {name: prior for name, prior in solved.items() if isinstance(prior, Prior)},
            {
                (i, c): one(table)
                for i, s in enumerate(self.systems)
                for c, one in s.scale_factors.items()
            },
            self.polarisation,
        )

    def _reasons(self, table: Table, problem: Problem) -> NDArray[Any]:
        """Why each sounding cannot be inverted, with its place in the file."""
        reasons = input_problems(problem)
        if problem.data.is_on_ground and self.geometry["tx_height"].value.field:
            # In a field, it is what an altimeter gives when it fails.
            reasons[problem.element("tx_height") == 0] = (
                "tx_height is not positive; for a loop on the ground, write tx_height = 0"
            )
        for row in np.flatnonzero(reasons != "").tolist():
            element = self.geometry.get(reasons[row].split()[0])
            field = element.value.field if element else None
            reasons[row] = f"{table._place(row)}: {reasons[row]}" + (
                f" (from the field {field.name})" if field else ""
            )
        fields = [field for field, _ in self.needed()]
        needed = {column for field in fields for column in field.columns}
        for fault in reversed(table._faults):
            if fault.column is None or fault.column in needed:
                reasons[fault.row] = fault.message
        for field in fields:
            for row, word in unreadable_text(table, field):
                reasons[row] = (
                    f"{table._place(row)}: {field.name} is '{word[:40]}', which is not a number"
                )
        return reasons

    def _thickness(self, table: Table) -> Prior | ArrayLike:
        """The thicknesses' last axis sets the number of layers, so one band is spread first."""
        thickness = self.thickness(table)
        values = np.asarray(thickness.reference if isinstance(thickness, Prior) else thickness)
        values = np.broadcast_to(values, (*values.shape[:-1], self.layers - 1))
        return replace(thickness, reference=values) if isinstance(thickness, Prior) else values

    def _observations(self, bound: BoundSystem, table: Table) -> Observations:
        secondary, noise, primary = {}, {}, {}
        for name, parts in bound.components.items():
            values = {key: one(table) for key, one in parts.items()}
            secondary[name] = np.broadcast_to(
                values["data"], (len(table), bound.system._window_count)
            )
            noise[name] = _noise(secondary[name], values)
            if "primary" in values:
                primary[name] = values["primary"]
        if bound.total_field and not primary:
            fields = self._reconstructed_primary(bound.system, table)
            primary = {name: fields[:, COMPONENTS.index(name)] for name in secondary}
        if bound.amplitude and all("extra_noise" in bound.components[name] for name in "xz"):
            extra = [bound.components[name]["extra_noise"](table) for name in "xz"]
            fitted = [secondary[c] + (primary[c][..., None] if primary else 0) for c in "xz"]
            noise |= zip(
                "xz", _added_to_amplitude(fitted, [noise["x"], noise["z"]], extra), strict=True
            )
        noise = {name: bound.noise_scale * one for name, one in noise.items()}
        offset = None
        if bound.height:
            # A moment that is missing from a sounding has no height either.
            offset = np.nan_to_num(bound.height(table) - self.geometry["tx_height"].value(table))
        return Observations(
            bound.system, secondary, noise, primary or None, bound.amplitude, height_offset=offset
        )

    def _reconstructed_primary(self, system: AnySystem, table: Table) -> Floats:
        """The field that the contractor removed (Billabong Creek report, section A.2.4)."""
        removed = Geometry(
            **{name: (one.reconstruct or one.value)(table) for name, one in self.geometry.items()}
        )
        model = forward_model(
            (system,), ALL_COILS, (receiver_shift(system, [one.system for one in self.systems]),)
        )
        return model.primary(np.atleast_2d(stack_elements(removed)))

    def with_fields(self, table: Table, found: Variables) -> Variables:
        """With the fields that pass through, and what the header says of the positions."""
        for name, bound in self.positions.items():
            if bound.field and name in "xy" and bound.unit is None:
                found[name].attrs.update(bound.field.attributes)
        for field, bound in self.ancillary:
            ((name, one),) = field_variables(
                table, [field], {*found, *RESERVED_NAMES} - self._same(field, bound)
            ).items()
            if not bound.is_plain:
                one = one._replace(data=np.broadcast_to(bound(table), one.data.shape).copy())
            attrs = found.pop(name).attrs if name in found else {}
            found[name] = one._replace(attrs=attrs | one.attrs)
        return found

    def with_line_names(self, variables: Variables) -> Variables:
        """They are added as the result is written, so a checkpoint need not hold them."""
        line = variables["line"].data
        names = named(line, self.line.names) if self.line else None
        return variables | {k: v for k, v in line_variables(line, names).items() if k != "line"}

    def _same(self, field: Field, bound: BoundValue) -> set[str]:
        """A field that plays the part it is named after is stored once."""
        role = self.positions.get(field.name)
        same = (
            role and role.is_plain and bound.is_plain and role.field == field and not field.is_text
        )
        return {field.name} if same else set()


def _added_to_amplitude(
    fields: list[Floats], noise: list[Floats], extra: list[Floats]
) -> list[Floats]:
    """The noise of X and Z, with which the amplitude's own noise grows by just the extra noise."""
    bare = [one - added for one, added in zip(noise, extra, strict=True)]
    with np.errstate(all="ignore"):
        shares = np.array(fields) / np.hypot(*fields)

        def combined(parts: list[Floats]) -> Floats:
            return np.asarray(np.hypot(shares[0] * parts[0], shares[1] * parts[1]))

        factor = (combined(bare) + combined(extra)) / combined(noise)
    return [one * np.where(np.isfinite(factor), factor, 1) for one in noise]


def _noise(secondary: Floats, values: dict[str, Floats]) -> Floats:
    if "noise" in values:
        noise = values["noise"]
    else:
        parts = [
            values.get(key, np.zeros(())) for key in ("additive_noise", "multiplicative_noise")
        ]
        # A negative part keeps its sign, so that its sounding is refused for it.
        negative = (parts[0] < 0) | (parts[1] < 0)
        noise = np.where(negative, -1, 1) * noise_model(secondary, *map(np.abs, parts))
    return np.where(noise < 0, noise, noise + values.get("extra_noise", 0.0))
