"""Turns any block of a table's records into soundings, as a job that is bound to it says."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, Integers
from aem.formats.gex import Channel
from aem.formats.result_file import field_variables
from aem.formats.tables.expressions import BoundValue, unreadable_text
from aem.formats.tables.fields import Field
from aem.formats.tables.line_field import LineField
from aem.formats.tables.table import Fault, Table
from aem.inversion.data_layout import Coil, receiver_shift
from aem.inversion.options import Polarisation
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.methods.task import Block
from aem.physics.forward import ALL_COILS, forward_model
from aem.physics.geometry import COMPONENTS, Geometry, element_units, stack_elements
from aem.physics.system import AnySystem
from aem.processing.processor import with_processed
from aem.survey.noise import noise_model
from aem.survey.observations import Observations
from aem.survey.result import RESERVED_NAMES, Variables
from aem.survey.screening import looks_null, out_of_sequence
from aem.survey.survey import Survey, culling_reasons

Content = Literal["gates", "length", "angle", "other"]

# The least size of a null. A bird may well be 99 m behind, and a primary field may be 999.
_LEAST_NULL = {"length": 999, "angle": 99, "other": 9999}


class Nulls(NamedTuple):
    """One value that stands for no data in one field."""

    name: str
    value: float
    rows: Integers


def _nulls_in(values: Floats, content: Content) -> Flags:
    if content == "gates":
        return out_of_sequence(values)
    return looks_null(values) & (np.abs(values) >= _LEAST_NULL[content])


def screened(table: Table, fields: Iterable[tuple[Field, Content]]) -> tuple[Table, list[Nulls]]:
    """Read the undeclared nulls in those fields as nulls. Return the table, and where they were.

    A null gate is left out of its sounding, and any other null keeps the sounding from being used.
    Each row is judged alone, so it does not matter how the table is cut into blocks.
    """
    values, faults, nulls = table._values, list(table._faults), []
    for field, content in fields:
        cells = values[:, field.columns]
        is_null = _nulls_in(cells, content)
        if not is_null.any():
            continue
        for value in np.unique(cells[is_null]).tolist():
            rows = np.flatnonzero((is_null & (cells == value)).any(axis=1))
            nulls.append(Nulls(field.name, value, rows))
            why = f"{field.name} is {value:.10g}, which looks like a null"
            if content != "gates":
                faults += [
                    Fault(i, field.column, f"{table._place(i)}: {why}") for i in rows.tolist()
                ]
        values = values.copy()
        values[:, field.columns] = np.where(is_null, np.nan, cells)
    return replace(table, _values=values, _faults=faults), nulls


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


@dataclass(frozen=True)
class TableBlock(Block):
    """A block that knows the records from which it was read."""

    table: Table
    reader: "BlockReader"

    @property
    def faults(self) -> list[str]:
        return [fault.message for fault in self.table._faults]

    def place(self, row: int) -> str:
        return self.table._place(row)

    def fault_at(self, row: int) -> str:
        return str(self.reasons[row])  # which names its place already

    def proportional_noise(self, coil: Coil) -> Floats | None:
        system = self.reader.systems[coil.system]
        parts = system.components[coil.component]
        if "noise" in parts:
            return None
        percent = (
            parts["multiplicative_noise"](self.table) if "multiplicative_noise" in parts else 0
        )
        data = self.survey.observations[coil.system].secondary[coil.component]
        return np.asarray(system.noise_scale * np.abs(percent / 100 * data))

    def described(self, outcome: Variables) -> Variables:
        return self.reader.with_fields(self.table, super().described(outcome))


@dataclass(frozen=True)
class BlockReader:
    """Turns rows of the table into soundings. It holds no open file, so it can be pickled."""

    systems: list[BoundSystem]
    geometry: dict[str, BoundQuantity]
    conductivity: BoundQuantity
    thickness: BoundQuantity
    layers: int
    positions: dict[str, BoundValue]
    ancillary: list[tuple[Field, BoundValue]]  # the fields that pass through to the result
    crs: str = ""  # of x and y, in metres
    line: LineField | None = None  # in place of the position "line", if that is a plain field
    monitor: BoundValue | None = None
    polarisation: Polarisation | None = None

    def bound_values(self) -> Iterator[tuple[BoundValue, Content]]:
        """Yield every value on which a sounding's inversion depends, and what it holds."""
        quantities: list[tuple[BoundQuantity, Content]] = [
            (element, "length" if element_units(name) == "m" else "angle")
            for name, element in self.geometry.items()
        ]
        quantities += [(self.conductivity, "other"), (self.thickness, "other")]
        for system in self.systems:
            quantities += [(factor, "other") for factor in system.scale_factors.values()]
            for parts in system.components.values():
                for part, bound in parts.items():
                    yield bound, "other" if part == "primary" else "gates"
            if system.height:
                yield system.height, "length"
        for quantity, content in quantities:
            values = [quantity.value, quantity.reconstruct, *(quantity.prior or {}).values()]
            yield from ((bound, content) for bound in values if bound)

    def needed(self) -> list[tuple[Field, Content]]:
        """Return the fields without which a sounding cannot be trusted."""
        return [(bound.field, content) for bound, content in self.bound_values() if bound.field]

    def survey(self, table: Table, processed: Variables | None = None) -> Survey:
        """Return the soundings as they were delivered, or with the data that were `processed`."""
        positions: dict[str, Any] = {name: bound(table) for name, bound in self.positions.items()}
        if self.line:
            positions["line"] = self.line.read(table)[0]
        table = screened(table, self.needed())[0]
        geometry = Geometry(**{name: bound.value(table) for name, bound in self.geometry.items()})
        observations = [self._observations(system, table) for system in self.systems]
        survey = Survey(observations, geometry, record=table._records, **positions, crs=self.crs)
        return with_processed(survey, processed) if processed else survey

    def read(self, table: Table, processed: Variables | None = None) -> TableBlock:
        survey, clean = self.survey(table, processed), screened(table, self.needed())[0]
        problem, culled = build_problem(survey, self._unknowns(clean)), culling_reasons(survey)
        reasons = np.where(culled == "", self._reasons(clean, problem), culled)
        return TableBlock(survey, problem, reasons, table, self)

    def unknowns(self, table: Table) -> Unknowns:
        return self._unknowns(screened(table, self.needed())[0])

    def _unknowns(self, table: Table) -> Unknowns:
        elements = {name: element(table) for name, element in self.geometry.items()}
        solved = {name: prior for name, prior in elements.items() if isinstance(prior, Prior)}
        factors = {
            (index, component): factor(table)
            for index, system in enumerate(self.systems)
            for component, factor in system.scale_factors.items()
        }
        earth = self.conductivity(table), self._thickness(table)
        return Unknowns(*earth, solved, factors, self.polarisation)

    def _reasons(self, table: Table, problem: Problem) -> NDArray[Any]:
        """Say why each sounding cannot be inverted, with its place in the file."""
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
        """Return the thicknesses with a band for each, as that sets the number of layers."""
        thickness = self.thickness(table)
        values = np.asarray(thickness.reference if isinstance(thickness, Prior) else thickness)
        values = np.broadcast_to(values, (*values.shape[:-1], self.layers - 1))
        return replace(thickness, reference=values) if isinstance(thickness, Prior) else values

    def _observations(self, bound: BoundSystem, table: Table) -> Observations:
        secondary, noise, primary = {}, {}, {}
        for name, parts in bound.components.items():
            values = {key: part(table) for key, part in parts.items()}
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
        noise = {name: bound.noise_scale * values for name, values in noise.items()}
        offset = None
        if bound.height:
            # A moment that is missing from a sounding has no height either.
            offset = np.nan_to_num(bound.height(table) - self.geometry["tx_height"].value(table))
        return Observations(
            bound.system, secondary, noise, primary or None, bound.amplitude, height_offset=offset
        )

    def _reconstructed_primary(self, system: AnySystem, table: Table) -> Floats:
        """Model the field that the contractor removed (Billabong Creek report, section A.2.4)."""
        elements = self.geometry.items()
        removed = Geometry(**{name: (at.reconstruct or at.value)(table) for name, at in elements})
        shift = receiver_shift(system, [bound.system for bound in self.systems])
        model = forward_model((system,), ALL_COILS, (shift,))
        return model.primary(np.atleast_2d(stack_elements(removed)))

    def with_fields(self, table: Table, variables: Variables) -> Variables:
        """Add the fields that pass through, and what the header says of the positions."""
        for name, bound in self.positions.items():
            if bound.field and name in "xy" and bound.unit is None:
                variables[name].attrs.update(bound.field.attributes)
        for field, bound in self.ancillary:
            taken = {*variables, *RESERVED_NAMES}
            if self._is_its_own_position(field, bound):
                taken.discard(field.name)  # so that it is stored once
            ((name, copied),) = field_variables(table, [field], taken).items()
            if not bound.is_plain:
                values = np.broadcast_to(bound(table), copied.data.shape)
                copied = copied._replace(data=values.copy())
            attrs = variables.pop(name).attrs if name in variables else {}
            variables[name] = copied._replace(attrs=attrs | copied.attrs)
        return variables

    def _is_its_own_position(self, field: Field, bound: BoundValue) -> bool:
        """Whether a field, such as x, plays the part that it is named after."""
        role = self.positions.get(field.name)
        is_same = role and role.is_plain and bound.is_plain and role.field == field
        return bool(is_same and not field.is_text)


def _added_to_amplitude(
    fields: list[Floats], noise: list[Floats], extra: list[Floats]
) -> list[Floats]:
    """Scale the noise of X and Z, so that the amplitude's own grows by just the extra noise."""
    bare = [whole - added for whole, added in zip(noise, extra, strict=True)]
    with np.errstate(all="ignore"):
        shares = np.array(fields) / np.hypot(*fields)

        def combined(parts: list[Floats]) -> Floats:
            return np.asarray(np.hypot(shares[0] * parts[0], shares[1] * parts[1]))

        factor = (combined(bare) + combined(extra)) / combined(noise)
    return [whole * np.where(np.isfinite(factor), factor, 1) for whole in noise]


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
