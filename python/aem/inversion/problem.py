"""A survey and its unknowns as flat arrays, one row a sounding, checked and ready to solve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Flags, Floats, Integers, frozen_floats, spread
from aem.errors import InputError, require_choice
from aem.inversion.data_layout import DataLayout
from aem.inversion.options import Polarisation
from aem.inversion.parameters import CHARGEABLE, GROUPS, ParameterLayout, Prior, Quantity, Unknowns
from aem.physics.earth import require_layers
from aem.physics.geometry import ELEMENTS
from aem.physics.system import component_title
from aem.survey.observations import flown_soundings
from aem.survey.survey import Survey

_HIGHEST = 1000.0  # m; from above this no airborne system sees the ground
_PRECISE = 200.0  # signal over noise, beyond which the approximate model's error of 0.1% shows
_HELD = 1e-3  # the standard deviation of a parameter whose bounds meet


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of some soundings, the values of their models, and the prior on the parameters."""

    data: DataLayout
    parameters: ParameterLayout
    observed: Floats  # (sounding, datum), as fitted
    noise: Floats
    observed_primary: Floats  # (sounding, coil); 0 unless the total field is fitted
    flown: Flags  # (sounding, coil)
    values: Floats  # (sounding, value), with the reference in place of what is solved for
    reference: Floats  # (sounding, parameter)
    std: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.observed)

    def take(self, rows: slice | Integers) -> "Problem":
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    @staticmethod
    def join(parts: Sequence["Problem"]) -> "Problem":
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
        return Problem(parts[0].data, parts[0].parameters, *arrays)

    @property
    def measured(self) -> tuple[Floats, Floats, Floats, Flags]:
        """The arrays that do not depend on the model, in the order of the fields."""
        return self.observed, self.noise, self.observed_primary, self.flown

    @property
    def inverse_noise(self) -> Floats:
        """1 / noise, and zero for a datum that is left out."""
        used = np.isfinite(self.observed) & np.isfinite(self.noise) & (self.noise > 1e-150)
        return np.divide(1.0, self.noise, out=np.zeros(self.noise.shape), where=used)

    @property
    def data_count(self) -> Integers:
        return np.asarray(np.count_nonzero(self.inverse_noise, axis=1))

    @property
    def start(self) -> Floats:
        """The reference, brought within the bounds."""
        return np.clip(self.reference, self.lower, self.upper)

    def group(self, name: str) -> Floats:
        """Return one group's values, such as "thickness" or "geometry": (sounding, member)."""
        return self.values[:, self.parameters.value_groups[name]]

    def element(self, name: str) -> Floats:
        """Return one element of the geometry: (sounding,)."""
        return self.group("geometry")[:, ELEMENTS.index(name)]

    def is_flown(self) -> Flags:
        """Return which coils measured each sounding: among several surveys, only its own's."""
        return self.flown

    def primary(self) -> Floats:
        """Return each coil's primary field, without its scale factor: (sounding, coil)."""
        return self.data.forward_model().primary(self.group("geometry"))

    def secondary(self) -> Floats:
        """Return the part of each observed datum that the ground gives."""
        return self.observed - self.data.without_ground(self.observed_primary)

    def predict(
        self, model: Floats, jacobian: bool = False, approximate: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """Return the data, and if asked their Jacobian, (sounding, datum, parameter)."""
        return self.data.predictor(self.parameters).run(
            model, self.values, jacobian=jacobian, is_approximate=approximate, is_flown=self.flown
        )

    def may_approximate(self) -> Flags:
        """Return where the approximate forward model, twice as fast, errs far below the noise."""
        with np.errstate(all="ignore"):
            signal = np.nan_to_num(self.secondary() * self.inverse_noise)
            return np.asarray(np.mean(signal**2, axis=1) < _PRECISE**2)

    def at(self, model: Floats) -> "Problem":
        """Return the problem with the values that these parameters give."""
        values, solved = self.values.copy(), model * self.parameters.steps
        logarithms = self.parameters.is_logarithmic
        solved[:, logarithms] = 10 ** model[:, logarithms]
        values[:, self.parameters.value_index] = solved
        return replace(self, values=values)

    def with_nuisances(self, nuisances: Floats) -> "Problem":
        """Return the problem with these values of what is solved for beside the earth."""
        values = self.values.copy()
        values[:, self.parameters.value_index[self.parameters.earth.stop :]] = nuisances
        return replace(self, values=values)

    def with_prior(self, reference: Floats, std: Floats) -> "Problem":
        """Return the problem with this prior, except where either part of it is null."""
        known = np.isfinite(reference + std)
        reference, std = np.where(known, reference, self.reference), np.where(known, std, self.std)
        return replace(self, reference=reference, std=std)

    def with_earth(
        self,
        conductivity: Prior | ArrayLike,
        thickness: Prior | Floats,
        nuisances: bool = False,
        **polarisation: Prior,
    ) -> "Problem":
        """Return the same data and geometry over other layers, chargeable only by `polarisation`.

        Geometry and scale factors are held at their values, unless `nuisances` keeps their priors.
        """
        given: dict[str, Any] = {
            quantity.name: self.values[:, quantity.values.start]
            for quantity in self.parameters.quantities
            if not quantity.is_earth
        }
        if nuisances:
            for name, i in self.parameters.nuisances.items():
                given[name] = Prior(given[name], self.std[:, i], self.lower[:, i], self.upper[:, i])
        given |= {"conductivity": conductivity, "thickness": thickness, **polarisation}
        return _problem(self.data, self.measured, given)

    def with_layers_split(self, parts: Sequence[int], thickness: Floats) -> "Problem":
        """Return the same earth, with each layer cut into so many parts of these thicknesses."""
        polarisation = {}
        for name in self.parameters.solved.intersection(CHARGEABLE):
            values, first = self.group(name), [self.parameters.places[name].start]
            is_free = self.upper[:, first] > self.lower[:, first]
            std = np.where(is_free, self.std[:, first], _HELD) * GROUPS[name].step
            is_shared = GROUPS[name].is_shared
            polarisation[name] = Prior(values if is_shared else np.repeat(values, parts, 1), std)
        conductivity = Prior(np.repeat(self.group("conductivity"), parts, axis=1))
        return self.with_earth(conductivity, thickness, nuisances=True, **polarisation)

    def without_polarisation(self) -> tuple["Problem", Flags]:
        """Return the problem without any chargeability, and a mask of the parameters kept."""
        whole = self.parameters
        is_kept = np.ones(self.values.shape[1], dtype=bool)
        for name in CHARGEABLE:
            is_kept[whole.value_groups[name]] = False
        columns = is_kept[whole.value_index]
        prior = (part[:, columns] for part in (self.reference, self.std, self.lower, self.upper))
        layout = replace(whole, solved=whole.solved - set(CHARGEABLE))
        return Problem(self.data, layout, *self.measured, self.values[:, is_kept], *prior), columns

    @property
    def phases(self) -> slice:
        """The parameters that are the layers' phases; none, if the ground is not chargeable."""
        return self.parameters.groups.get("phase", slice(0, 0))

    def without_phase(self, where: Flags) -> "Problem":
        """Return the problem with the phases of these soundings held at zero."""
        upper = self.upper.copy()
        upper[where, self.phases] = 0
        return replace(self, upper=upper)


_ARRAYS = [field.name for field in fields(Problem)[2:]]


def build_problem(survey: Survey, unknowns: Unknowns) -> Problem:
    """Lay out a survey and its unknowns. Wrong values are left for `input_problems` to find."""
    data = DataLayout.of(survey)
    for name, prior in unknowns.geometry.items():
        require_choice("a geometry element", name, ELEMENTS)
        if not isinstance(prior, Prior):
            raise InputError(f"geometry['{name}'] must be a Prior; fixed values go in the survey")
    if not any(system._has_decays for system in data.systems):  # so no receiver is towed
        data.systems[0]._require_geometry(survey.geometry, list(unknowns.geometry))
    for key in unknowns.scale_factors:
        require_choice("a scale factor's key", key, map(tuple, data.coils))
    given = {"conductivity": unknowns.conductivity, "thickness": unknowns.thickness}
    given |= vars(survey.geometry) | dict(unknowns.geometry)
    secondary, noises, primaries, flown = [], [], [], []
    for coil in data.coils:
        own, component = survey.observations[coil.system], coil.component
        secondary.append(own.secondary[component])
        noises.append(own.noise[component])
        primaries.append(own.primary[component] if own.primary else np.zeros(len(own)))
        flown.append(flown_soundings(own))
        offset = 0.0 if own.height_offset is None else np.where(flown[-1], own.height_offset, 0.0)
        given[f"height_offset_{coil.label}"] = offset
        given[f"scale_factor_{coil.label}"] = unknowns.scale_factors.get(coil, 1.0)
    primary = np.column_stack(primaries)
    assembled = data.assemble(np.hstack(secondary), primary)
    noise = assembled.noise(np.hstack(noises))
    if unknowns.polarisation:
        given |= polarisation_priors(unknowns.polarisation)
        noise = _raised_at_sign_changes(data, assembled.data, noise)
    return _problem(data, (assembled.data, noise, primary, np.column_stack(flown)), given)


def polarisation_priors(options: Polarisation) -> dict[str, Prior]:
    def prior(value: float, std: float) -> Prior:
        return Prior(value, std) if std else Prior(value, min=value, max=value)

    return {
        "phase": Prior(0.0, options.phase_std),
        "phase_time_constant": prior(options.time_constant, options.time_constant_std),
        "exponent": prior(options.exponent, options.exponent_std),
    }


def _raised_at_sign_changes(data: DataLayout, observed: Floats, noise: Floats) -> Floats:
    """Return the noise, with the two gates at each change of sign given that of the two beyond.

    Noise that is a share of the data vanishes there, but errors in the timing and the model do not.
    """
    series, raised = data.given_series, noise.copy()
    changes = (observed[:, 1:-2] * observed[:, 2:-1] < 0) & (series[:-3] == series[3:])
    with np.errstate(invalid="ignore"):
        beyond = np.where(changes, np.sqrt(noise[:, :-3] * noise[:, 3:]), -np.inf)
    for gates in (raised[:, 1:-2], raised[:, 2:-1]):
        np.copyto(gates, beyond, where=(beyond > gates) & (gates > 0))
    return raised


def _problem(
    data: DataLayout, measured: Sequence[NDArray[Any]], given: Mapping[str, Any]
) -> Problem:
    """Return the problem of `Problem.measured`, given a Prior or a value for every quantity."""
    count = len(measured[0])
    priors = {name: prior for name, prior in given.items() if isinstance(prior, Prior)}
    start = {**given} | {name: prior.reference for name, prior in priors.items()}
    layers = np.atleast_1d(frozen_floats("thickness", start["thickness"])).shape[-1] + 1
    require_layers(layers)
    layout = ParameterLayout(layers, tuple(coil.label for coil in data.coils), frozenset(priors))
    if not layout.unknowns:
        raise InputError("there is nothing to solve for; solve for the conductivity, at least")

    def columns(quantity: Quantity, values: Any, part: str = "") -> Floats:
        name = f"the {part} of {quantity.name}" if part else quantity.name
        if quantity.is_earth:
            return spread(name, values, (count, quantity.size), "sounding, layer")
        return spread(name, values, (count,), "sounding")[:, None]

    def prior_columns(unknown: Quantity) -> list[Floats]:
        """Return its reference, std, lower bound and upper bound, as parameters."""
        prior, group, (least, most) = priors[unknown.name], unknown.group, unknown.group.widest
        lower = columns(unknown, least if prior.min is None else prior.min, "min")
        lower = np.where((lower == 0) & group.is_logarithmic, least, lower)
        upper = columns(unknown, most if prior.max is None else prior.max, "max")
        reference = group.to_parameter(columns(unknown, prior.reference))
        std = columns(unknown, prior.std, "std") / group.step
        return [reference, std, group.to_parameter(lower), group.to_parameter(upper)]

    values = np.hstack([columns(quantity, start[quantity.name]) for quantity in layout.quantities])
    prior = map(np.hstack, zip(*map(prior_columns, layout.unknowns), strict=True))
    return Problem(data, layout, *map(np.ascontiguousarray, (*measured, values, *prior)))


def usable(reasons: NDArray[Any]) -> Integers:
    """Return the soundings that have no reason against them. Raise InputError if there are none."""
    rows = np.flatnonzero(reasons == "")
    if not len(rows):
        raise InputError(f"no sounding can be inverted; the first: {reasons[0]}")
    return rows


def input_problems(problem: Problem) -> NDArray[Any]:
    """Return, for each sounding, why it cannot be inverted; an empty string if it can."""
    data, geometry = problem.data, problem.group("geometry")
    earth = problem.group("conductivity"), problem.group("thickness")
    reasons = np.array(data.forward_model().problems(*earth, geometry, problem.flown), dtype=object)

    def blame(wrong: Any, names: Sequence[str], fault: str) -> None:
        """Give each sounding that has no reason yet its first column that is `wrong`."""
        for row in np.flatnonzero(wrong.any(axis=1)):
            reasons[row] = reasons[row] or fault.format(names[int(np.argmax(wrong[row]))])

    reasons[np.isnan(geometry).any(axis=1)] = ""
    blame(np.isnan(geometry), ELEMENTS, "{} is null")
    lowest = 0.0 if data.is_on_ground else np.nextafter(0, 1)
    blame(geometry[:, :1] < lowest, ELEMENTS, "{} is not positive")
    height = geometry[:, :1] + problem.group("height_offset")
    for row, coil in np.argwhere(~((height >= lowest) & (height <= _HIGHEST))):
        reasons[row] = reasons[row] or (
            f"tx_height is {height[row, coil]:g} m; it must be the height above the ground, from 0 "
            f"to {_HIGHEST:g} m"
        )
    for row, column in np.argwhere(np.abs(geometry[:, 1:]) > _HIGHEST):
        value = geometry[row, column + 1]
        reasons[row] = reasons[row] or f"{ELEMENTS[column + 1]} is {value:g}, which is impossible"
    is_null = ~np.isfinite(problem.group("scale_factor"))
    blame(is_null, problem.parameters.coils, "scale_factor_{} is null")

    windows = [
        f"window {window + 1} of system {series.coils[0].system + 1} "
        + "".join(component_title(coil.component) for coil in series.coils)
        for series in data.series
        for window in range(data.windows(series.coils[0]))
    ]
    present, weight = ~np.isnan(problem.observed), problem.inverse_noise
    blame(np.isinf(problem.observed), windows, "{} is infinite")
    with np.errstate(all="ignore"):
        blame(np.abs(problem.observed) * weight > 1e100, windows, "{} is absurdly large")
    blame(present & (problem.noise < 0), windows, "the noise of {} is negative")
    blame(present & (problem.noise == 0), windows, "the noise of {} is zero")
    blame(~weight.any(axis=1, keepdims=True), ["data"], "all the {} are null")
    names = problem.parameters.names
    blame(~(problem.std > 1e-100), names, "the std of {} is not positive")
    blame(~(problem.lower <= problem.upper), names, "the bounds on {} are null or crossed")
    is_total = [series.total_field for series in data.series for _ in series.coils]
    if any(is_total):
        is_undefined = ~np.isfinite(problem.primary()) & problem.flown & is_total
        blame(
            is_undefined, problem.parameters.coils, "the primary field is undefined at zero offset"
        )
    return reasons
