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
from aem.inversion.parameters import CHARGEABLE, ParameterLayout, Prior, Quantity, Unknowns
from aem.physics.earth import require_layers
from aem.physics.geometry import ELEMENTS
from aem.physics.system import component_title, time_domain
from aem.survey.survey import Survey

_HIGHEST = 1000.0  # m; from above this no airborne system sees the ground
_PRECISE = 200.0  # times the noise, as a root mean square


@dataclass(frozen=True, eq=False)
class Problem:
    data: DataLayout
    parameters: ParameterLayout
    observed: Floats  # (sounding, datum), as fitted
    noise: Floats
    observed_primary: Floats  # (sounding, coil); 0 unless the total field is fitted
    values: Floats  # (sounding, value), with the reference in place of what is solved for
    reference: Floats  # (sounding, parameter)
    std: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.observed)

    def take(self, rows: slice | Integers) -> "Problem":
        arrays = (field.name for field in fields(self)[2:])
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    def with_prior(self, reference: Floats, std: Floats) -> "Problem":
        """A parameter for which either is null keeps its own."""
        known = np.isfinite(reference + std)
        return replace(
            self,
            reference=np.where(known, reference, self.reference),
            std=np.where(known, std, self.std),
        )

    @staticmethod
    def join(parts: Sequence["Problem"]) -> "Problem":
        arrays = (field.name for field in fields(Problem)[2:])
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(one, name) for one in parts]) for name in arrays
        }
        return replace(parts[0], **joined)

    @property
    def inverse_noise(self) -> Floats:
        """Zero for a datum that is left out."""
        used = np.isfinite(self.observed) & np.isfinite(self.noise) & (self.noise > 1e-150)
        return np.divide(1.0, self.noise, out=np.zeros(self.noise.shape), where=used)

    def group(self, name: str) -> Floats:
        """One group's values, such as "thickness" or "geometry": (sounding, member)."""
        return self.values[:, self.parameters.value_groups[name]]

    def element(self, name: str) -> Floats:
        """One of the geometry's: (sounding,)."""
        return self.group("geometry")[:, ELEMENTS.index(name)]

    def is_flown(self) -> Flags:
        """(sounding, coil). Among several surveys, a sounding has only its own survey's coils."""
        return np.asarray(~np.isnan(self.group("height_offset")) | (not self.data.surveys))

    def at(self, model: Floats) -> "Problem":
        """With the values that these parameters give."""
        values, solved = self.values.copy(), model * self.parameters.steps
        logarithms = self.parameters.is_logarithmic
        solved[:, logarithms] = 10 ** model[:, logarithms]
        values[:, self.parameters.value_index] = solved
        return replace(self, values=values)

    def with_nuisances(self, nuisances: Floats) -> "Problem":
        """With these values of what is solved for beside the earth."""
        values = self.values.copy()
        values[:, self.parameters.value_index[self.parameters.earth.stop :]] = nuisances
        return replace(self, values=values)

    def secondary(self) -> Floats:
        """The part of each observed datum that the ground gives."""
        return self.observed - self.data.without_ground(self.observed_primary)

    def predict(
        self, model: Floats, jacobian: bool = False, is_rough: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """The data, (sounding, datum); and if asked their Jacobian, (sounding, datum,
        parameter)."""
        return self.data.predictor(self.parameters).run(model, self.values, jacobian, is_rough)

    def may_be_rough(self) -> Flags:
        """Where the rough forward model, which is over twice as fast, errs far below the noise."""
        with np.errstate(all="ignore"):
            signal = np.nan_to_num(self.secondary() * self.inverse_noise)
            return np.asarray(np.mean(signal**2, axis=1) < _PRECISE**2)

    def primary(self) -> Floats:
        """Each coil's primary field, without its scale factor: (sounding, coil)."""
        return self.data.forward_model().primary(self.group("geometry"))

    def with_earth(
        self,
        conductivity: Prior | ArrayLike,
        thickness: Prior | Floats,
        nuisances: bool = False,
        **polarisation: Prior,
    ) -> "Problem":
        """The same data and geometry over other layers, which are not chargeable unless it says so.

        Geometry and scale factors are held at their values, unless `nuisances` keeps their priors.
        """
        given: dict[str, Prior | ArrayLike] = {
            one.name: self.values[:, one.values.start]
            for one in self.parameters.quantities
            if not one.is_earth
        }
        for name, index in self.parameters.nuisances.items() if nuisances else ():
            known = (one[:, index] for one in (self.std, self.lower, self.upper))
            given[name] = Prior(self.values[:, self.parameters.value_index[index]], *known)
        given |= {"conductivity": conductivity, "thickness": thickness, **polarisation}
        return _problem(self.data, (self.observed, self.noise, self.observed_primary), given)

    def without_polarisation(self) -> tuple["Problem", Flags]:
        """And which of the parameters it keeps."""
        whole = self.parameters
        is_kept = np.ones(self.values.shape[1], dtype=bool)
        is_kept[np.r_[tuple(whole.value_groups[name] for name in CHARGEABLE)]] = False
        columns = is_kept[whole.value_index]
        priors = (one[:, columns] for one in (self.reference, self.std, self.lower, self.upper))
        parameters = replace(whole, solved=whole.solved - set(CHARGEABLE))
        measured = self.observed, self.noise, self.observed_primary
        return Problem(self.data, parameters, *measured, self.values[:, is_kept], *priors), columns


def observed_data(survey: Survey, data: DataLayout) -> tuple[Floats, Floats, Floats]:
    """The data as they are fitted, their noise, and each coil's primary field."""
    parts = [(survey.observations[coil.system], coil.component) for coil in data.coils]
    primary = [one.primary[name] if one.primary else np.zeros(len(one)) for one, name in parts]
    fields = np.column_stack(primary)
    found = data.assemble(np.hstack([one.secondary[c] for one, c in parts]), fields)
    return found.data, found.noise(np.hstack([one.noise[name] for one, name in parts])), fields


def build_problem(survey: Survey, unknowns: Unknowns) -> Problem:
    """Wrong shapes raise InputError. Wrong values are left for `input_problems` to find."""
    data = DataLayout.of(survey)
    for name, prior in unknowns.geometry.items():
        require_choice("a geometry element", name, ELEMENTS)
        if not isinstance(prior, Prior):
            raise InputError(f"geometry['{name}'] must be a Prior; fixed values go in the survey")
    if not time_domain(data.systems):
        data.systems[0]._require_geometry(survey.geometry, list(unknowns.geometry))
    for key in unknowns.scale_factors:
        require_choice("a scale factor's key", key, map(tuple, data.coils))
    given = {"conductivity": unknowns.conductivity, "thickness": unknowns.thickness}
    given |= vars(survey.geometry) | dict(unknowns.geometry)
    for coil in data.coils:
        one = survey.observations[coil.system]
        offset = 0.0 if one.height_offset is None else one.height_offset
        given[f"scale_factor_{coil.label}"] = unknowns.scale_factors.get(coil, 1.0)
        given[f"height_offset_{coil.label}"] = (
            offset if one._is_flown is None else np.where(one._is_flown, offset, np.nan)
        )
    observed, noise, primary = observed_data(survey, data)
    if options := unknowns.polarisation:
        given |= polarisation_priors(options)
        noise = _raised_at_sign_changes(data, observed, noise)
    return _problem(data, (observed, noise, primary), given)


def polarisation_priors(options: Polarisation) -> dict[str, Prior]:
    def prior(value: float, std: float) -> Prior:
        return Prior(value, std) if std else Prior(value, min=value, max=value)

    return {
        "phase": Prior(0.0, options.phase_std),
        "phase_time_constant": prior(options.time_constant, options.time_constant_std),
        "exponent": prior(options.exponent, options.exponent_std),
    }


def _raised_at_sign_changes(data: DataLayout, observed: Floats, noise: Floats) -> Floats:
    """Noise that is a share of the data vanishes where they pass through zero, but errors in the
    timing and the model do not. So the two gates there get that of the two beyond."""
    owner, found = data.given_series, noise.copy()
    changes = (observed[:, 1:-2] * observed[:, 2:-1] < 0) & (owner[:-3] == owner[3:])
    with np.errstate(invalid="ignore"):
        beyond = np.where(changes, np.sqrt(noise[:, :-3] * noise[:, 3:]), -np.inf)
    for gates in (found[:, 1:-2], found[:, 2:-1]):
        np.copyto(gates, beyond, where=(beyond > gates) & (gates > 0))
    return found


def _problem(
    data: DataLayout, measured: tuple[Floats, ...], given: Mapping[str, Prior | ArrayLike]
) -> Problem:
    """`measured` is what `observed_data` gives, and `given` every quantity of the model."""
    observed = measured[0]
    priors = {name: one for name, one in given.items() if isinstance(one, Prior)}
    start: dict[str, Any] = {
        name: priors[name].reference if name in priors else one for name, one in given.items()
    }
    layers = np.atleast_1d(frozen_floats("thickness", start["thickness"])).shape[-1] + 1
    require_layers(layers)
    parameters = ParameterLayout(layers, tuple(one.label for one in data.coils), frozenset(priors))
    if not parameters.unknowns:
        raise InputError("there is nothing to solve for; solve for the conductivity, at least")

    def columns(one: Quantity, values: Any, part: str = "") -> Floats:
        name = f"the {part} of {one.name}" if part else one.name
        if one.is_earth:
            return spread(name, values, (len(observed), one.size), "sounding, layer")
        return spread(name, values, (len(observed),), "sounding")[:, None]

    def prior_columns(one: Quantity) -> list[Floats]:
        prior, (least, most) = priors[one.name], one.group.widest
        lower = columns(one, least if prior.min is None else prior.min, "min")
        lower = np.where((lower == 0) & one.group.is_logarithmic, least, lower)
        upper = columns(one, most if prior.max is None else prior.max, "max")
        ends = map(one.group.to_parameter, (lower, upper))
        reference = one.group.to_parameter(columns(one, prior.reference))
        return [reference, columns(one, prior.std, "std") / one.group.step, *ends]

    values = [columns(one, start[one.name]) for one in parameters.quantities]
    joined = (
        *([one] for one in measured),
        values,
        *zip(*map(prior_columns, parameters.unknowns), strict=True),
    )
    return Problem(data, parameters, *(np.ascontiguousarray(np.hstack(parts)) for parts in joined))


def usable(reasons: NDArray[Any]) -> Integers:
    """The soundings that have no reason against them. Raises InputError if there are none."""
    if not len(rows := np.flatnonzero(reasons == "")):
        raise InputError(f"no sounding can be inverted; the first: {reasons[0]}")
    return rows


def input_problems(problem: Problem) -> NDArray[Any]:
    """For each sounding, why it cannot be inverted; empty if it can."""
    geometry, scale = problem.group("geometry"), problem.group("scale_factor")
    earth = problem.group("conductivity"), problem.group("thickness")
    offset, is_flown = problem.group("height_offset"), problem.is_flown()
    model = problem.data.forward_model()
    reasons = np.array(
        model.problems(*earth, geometry, np.where(is_flown, 0, offset)), dtype=object
    )

    def blame(wrong: Any, names: list[str], fault: str) -> None:
        for row in np.flatnonzero(wrong.any(axis=1)):
            reasons[row] = reasons[row] or fault.format(names[int(np.argmax(wrong[row]))])

    data = [
        f"window {window + 1} of system {run.coils[0].system + 1} "
        + "".join(component_title(coil.component) for coil in run.coils)
        for run in problem.data.series
        for window in range(problem.data.windows(run.coils[0]))
    ]
    present, names = ~np.isnan(problem.observed), problem.parameters.names
    reasons[np.isnan(geometry).any(axis=1)] = ""
    blame(np.isnan(geometry), list(ELEMENTS), "{} is null")
    lowest = 0.0 if problem.data.is_on_ground else np.nextafter(0, 1)
    blame(geometry[:, :1] < lowest, ["tx_height"], "{} is not positive")
    height = geometry[:, :1] + np.where(is_flown, offset, 0)
    for row in np.flatnonzero(~((height >= lowest) & (height <= _HIGHEST)).all(axis=1)):
        worst = max(height[row], key=lambda one: not lowest <= one <= _HIGHEST)
        reasons[row] = reasons[row] or (
            f"tx_height is {worst:g} m; it must be the height above the ground, from 0 to "
            f"{_HIGHEST:g} m"
        )
    for row, column in np.argwhere(np.abs(geometry[:, 1:]) > _HIGHEST):
        value = geometry[row, column + 1]
        reasons[row] = reasons[row] or f"{ELEMENTS[column + 1]} is {value:g}, which is impossible"
    blame(
        ~np.isfinite(scale),
        [f"scale_factor_{one}" for one in problem.parameters.coils],
        "{} is null",
    )
    blame(np.isinf(problem.observed), data, "{} is infinite")
    with np.errstate(all="ignore"):
        blame(
            np.abs(problem.observed) * problem.inverse_noise > 1e100, data, "{} is absurdly large"
        )
    blame(present & (problem.noise < 0), data, "the noise of {} is negative")
    blame(present & (problem.noise == 0), data, "the noise of {} is zero")
    blame(~problem.inverse_noise.any(axis=1, keepdims=True), ["data"], "all the {} are null")
    blame(~(problem.std > 1e-100), names, "the std of {} is not positive")
    blame(~(problem.lower <= problem.upper), names, "the bounds on {} are null or crossed")
    if any(run.total_field for run in problem.data.series):
        is_total = [run.total_field for run in problem.data.series for _ in run.coils]
        undefined = (~np.isfinite(problem.primary()) & is_flown & is_total).any(
            axis=1, keepdims=True
        )
        blame(undefined, ["primary field"], "the {} is undefined at zero offset")
    return reasons
