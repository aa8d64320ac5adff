"""A job bound to its table: turns any block of records into a survey, and inverts it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Floats
from aem.formats.result_file import field_variables
from aem.formats.table import Field, Table
from aem.inversion.layout import receiver_shift
from aem.inversion.outcome import BlockSolver
from aem.inversion.problem import Problem, build_problem, input_problems
from aem.inversion.sample_by_sample import SampleBySample
from aem.inversion.unknowns import Prior, Unknowns
from aem.inversion.variables import data_variables, survey_variables
from aem.jobs.values import Bound, unreadable_text
from aem.physics.engine import forward_model
from aem.physics.forward import ALL_COILS
from aem.physics.geometry import COMPONENTS, Geometry, stack_elements
from aem.physics.system import System
from aem.survey.noise import noise_model
from aem.survey.result import Variables
from aem.survey.survey import Observations, Survey


@dataclass(frozen=True)
class BoundQuantity:
    value: Bound
    prior: dict[str, Bound] | None = None  # the fields of a Prior, if it is solved for
    reconstruct: Bound | None = None

    def __call__(self, table: Table) -> Prior | ArrayLike:
        if self.prior is None:
            return self.value(table)
        return Prior(**{name: bound(table) for name, bound in self.prior.items()})


@dataclass(frozen=True)
class BoundSystem:
    system: System
    components: dict[str, dict[str, Bound]]  # by the keys of a job's component
    scale_factors: dict[str, BoundQuantity]
    total_field: bool
    amplitude: bool


@dataclass(frozen=True)
class Block:
    survey: Survey
    problem: Problem
    reasons: NDArray[Any]  # why each sounding cannot be inverted; empty if it can


@dataclass(frozen=True)
class Recipe:
    """It holds no open file, so it can be sent to other ranks."""

    systems: list[BoundSystem]
    geometry: dict[str, BoundQuantity]
    conductivity: BoundQuantity
    thickness: BoundQuantity
    layers: int
    positions: dict[str, Bound]
    ancillary: list[tuple[Field, Bound]]
    method: SampleBySample

    def needed(self) -> Iterator[Field]:
        """The fields without which a sounding cannot be trusted."""
        quantities = [*self.geometry.values(), self.conductivity, self.thickness]
        bounds: list[Bound | None] = []
        for one in self.systems:
            quantities += one.scale_factors.values()
            bounds += [bound for parts in one.components.values() for bound in parts.values()]
        for quantity in quantities:
            bounds += [quantity.value, quantity.reconstruct, *(quantity.prior or {}).values()]
        return (bound.field for bound in bounds if bound and bound.field)

    def read(self, table: Table) -> Block:
        geometry = Geometry(**{name: one.value(table) for name, one in self.geometry.items()})
        survey = Survey(
            [self._observations(one, table) for one in self.systems],
            geometry,
            record=table._records,
            **{name: bound(table) for name, bound in self.positions.items()},
        )
        solved = {name: one(table) for name, one in self.geometry.items()}
        problem = build_problem(
            survey,
            Unknowns(
                self.conductivity(table),
                self._thickness(table),
                {name: prior for name, prior in solved.items() if isinstance(prior, Prior)},
                {
                    (i, c): one(table)
                    for i, s in enumerate(self.systems)
                    for c, one in s.scale_factors.items()
                },
            ),
        )
        reasons = input_problems(problem)
        for row in np.flatnonzero(reasons != ""):
            reasons[row] = f"{_where(table, int(row))}: {reasons[row]}"
        needed = {
            column for one in self.needed() for column in range(one.column, one.column + one.bands)
        }
        for fault in reversed(table._faults):
            if fault.column is None or fault.column in needed:
                reasons[fault.row] = fault.message
        for field in self.needed():
            for at, word in unreadable_text(table, field):
                reasons[at] = (
                    f"{_where(table, at)}: {field.name} is '{word[:40]}', which is not a number"
                )
        return Block(survey, problem, reasons)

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
            secondary[name] = np.broadcast_to(values["data"], (len(table), len(bound.system.times)))
            noise[name] = _noise(secondary[name], values)
            if "primary" in values:
                primary[name] = values["primary"]
        if bound.total_field and not primary:
            fields = self._reconstructed_primary(bound.system, table)
            primary = {name: fields[:, COMPONENTS.index(name)] for name in secondary}
        return Observations(bound.system, secondary, noise, primary or None, bound.amplitude)

    def _reconstructed_primary(self, system: System, table: Table) -> Floats:
        """The field that the contractor removed (Billabong Creek report, section A.2.4)."""
        removed = Geometry(
            **{name: (one.reconstruct or one.value)(table) for name, one in self.geometry.items()}
        )
        model = forward_model(
            (system,), ALL_COILS, (receiver_shift(system, self.systems[0].system),)
        )
        return model.primary(np.atleast_2d(stack_elements(removed)))

    def invert(self, task: tuple[Table, BlockSolver]) -> Variables:
        table, solver = task
        block = self.read(table)
        solved = solver.solve(block.problem, block.reasons)
        return self.described(table, block, solved | data_variables(block.survey, block.problem))

    def described(self, table: Table, block: Block, variables: Variables) -> Variables:
        """With the positions before them, and the fields that pass through after."""
        found = survey_variables(block.survey) | variables
        for name, bound in self.positions.items():
            if bound.field and name in "xy":
                found[name].attrs.update(bound.field.attributes)
        for field, bound in self.ancillary:
            ((name, one),) = field_variables(
                table, [field], found.keys() - self._same(field, bound)
            ).items()
            if not bound.is_plain:
                one = one._replace(data=np.broadcast_to(bound(table), one.data.shape).copy())
            attrs = found.pop(name).attrs if name in found else {}
            found[name] = one._replace(attrs=attrs | one.attrs)
        return found

    def _same(self, field: Field, bound: Bound) -> set[str]:
        """A field that plays the part it is named after is stored once."""
        role = self.positions.get(field.name)
        same = (
            role and role.is_plain and bound.is_plain and role.field == field and not field.is_text
        )
        return {field.name} if same else set()


def _where(table: Table, row: int) -> str:
    place = (
        f"record {table._records[row] + 1}" if table._lines is None else f"line {table._lines[row]}"
    )
    return f"{table._schema.path.name}, {place}"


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
