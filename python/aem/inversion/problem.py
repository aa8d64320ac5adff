"""A survey and its unknowns as flat arrays, one row a sounding, checked and ready to solve."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem._arrays import Floats, Integers, frozen_floats, spread
from aem.errors import InputError, require_choice
from aem.inversion.layout import Coil, DataLayout, ParameterLayout, Run
from aem.inversion.unknowns import Prior, Unknowns
from aem.physics.earth import require_layers
from aem.physics.geometry import ELEMENTS
from aem.survey.survey import Survey

# Where no bound is given, these keep the model physical.
_WIDEST = {"conductivity": (1e-8, 1e4), "thickness": (1e-2, 1e5)}
_HIGHEST = 1000.0  # m; from above this no airborne system sees the ground


@dataclass(frozen=True, eq=False)
class Problem:
    data: DataLayout
    parameters: ParameterLayout
    observed: Floats  # (sounding, datum), as fitted
    noise: Floats
    settings: Floats  # (sounding, setting), with the reference in place of what is solved for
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

    def settings_for(self, model: Floats) -> Floats:
        values = model.copy()
        values[:, self.parameters.logarithms] = 10 ** model[:, self.parameters.logarithms]
        settings = self.settings.copy()
        settings[:, self.parameters.columns(self.data.coils)] = values
        return settings


def _observed(survey: Survey, run: Run) -> tuple[Floats, Floats]:
    one = survey.observations[run.coils[0].system]
    components = [coil.component for coil in run.coils]
    values = [
        one.secondary[c] + (one.primary[c][:, None] if one.primary else 0) for c in components
    ]
    noise = [one.noise[c] for c in components]
    if len(components) == 1:
        return values[0], noise[0]
    with np.errstate(all="ignore"):
        amplitude = np.hypot(*values)
        weighted = np.hypot(values[0] * noise[0], values[1] * noise[1]) / amplitude
        combined = np.where(amplitude > 0, weighted, np.hypot(*noise) / np.sqrt(2))
    # A negative noise must not hide in the sum of squares.
    least = np.minimum(*noise)
    return amplitude, np.where(least < 0, least, combined)


def _reference(value: Prior | ArrayLike) -> ArrayLike:
    return value.reference if isinstance(value, Prior) else value


def _layouts(survey: Survey, unknowns: Unknowns) -> tuple[DataLayout, ParameterLayout]:
    data = DataLayout.of(survey)
    layers = np.atleast_1d(frozen_floats("thickness", _reference(unknowns.thickness))).shape[-1] + 1
    require_layers(layers)
    for name, prior in unknowns.geometry.items():
        require_choice("a geometry element", name, ELEMENTS)
        if not isinstance(prior, Prior):
            raise InputError(f"geometry['{name}'] must be a Prior; fixed values go in the survey")
    for key in unknowns.scale_factors:
        require_choice("a scale factor's key", key, map(tuple, data.coils))
    parameters = ParameterLayout(
        layers,
        isinstance(unknowns.conductivity, Prior),
        isinstance(unknowns.thickness, Prior) and layers > 1,
        tuple(name for name in ELEMENTS if name in unknowns.geometry),
        tuple(c for c in data.coils if isinstance(unknowns.scale_factors.get(c), Prior)),
    )
    if parameters.size == 0:
        raise InputError("there is nothing to solve for; solve for the conductivity, at least")
    return data, parameters


def build_problem(survey: Survey, unknowns: Unknowns) -> Problem:
    """Wrong shapes raise InputError. Wrong values are left for `input_problems` to find."""
    data, parameters = _layouts(survey, unknowns)
    count = len(survey)
    quantities: list[tuple[str, Prior | ArrayLike, int | None]] = [
        ("conductivity", unknowns.conductivity, parameters.layers),
        ("thickness", unknowns.thickness, parameters.layers - 1),
        *((n, unknowns.geometry.get(n, getattr(survey.geometry, n)), None) for n in ELEMENTS),
        *((_scale_name(c), unknowns.scale_factors.get(c, 1.0), None) for c in data.coils),
        *(("height_offset", _height_offset(survey, c), None) for c in data.coils),
    ]

    def columns(name: str, values: ArrayLike, layers: int | None) -> Floats:
        if layers is None:
            return spread(name, values, (count,), "sounding")[:, None]
        return spread(name, values, (count, layers), "sounding, layer")

    priors: list[list[Floats]] = []
    for name, prior, layers in quantities:
        if not isinstance(prior, Prior):
            continue
        least, most = _WIDEST.get(name, (-np.inf, np.inf))
        reference = columns(name, prior.reference, layers)
        lower = columns(f"the min of {name}", least if prior.min is None else prior.min, layers)
        upper = columns(f"the max of {name}", most if prior.max is None else prior.max, layers)
        if layers is not None:
            with np.errstate(all="ignore"):
                reference, upper = np.log10(reference), np.log10(upper)
                lower = np.log10(np.where(lower == 0, least, lower))
        priors.append([reference, columns(f"the std of {name}", prior.std, layers), lower, upper])

    observed, noise = zip(*(_observed(survey, run) for run in data.runs), strict=True)
    settings = [columns(name, _reference(value), layers) for name, value, layers in quantities]
    joined = (observed, noise, settings, *zip(*priors, strict=True))
    return Problem(data, parameters, *(np.ascontiguousarray(np.hstack(parts)) for parts in joined))


def _height_offset(survey: Survey, coil: Coil) -> ArrayLike:
    offset = survey.observations[coil.system].height_offset
    return 0.0 if offset is None else offset


def _scale_name(coil: Coil) -> str:
    return f"scale_factor_{coil.label}"


def input_problems(problem: Problem) -> NDArray[Any]:
    """For each sounding, why it cannot be inverted; empty if it can."""
    conductivity, thickness, geometry, scale, offset = problem.parameters.split(problem.settings)
    model = problem.data.forward_model()
    reasons = np.array(model.problems(conductivity, thickness, geometry), dtype=object)

    def blame(wrong: Any, names: list[str], fault: str) -> None:
        for row in np.flatnonzero(wrong.any(axis=1)):
            reasons[row] = reasons[row] or fault.format(names[int(np.argmax(wrong[row]))])

    data = [
        f"window {window + 1} of system {run.coils[0].system + 1} "
        + "".join(coil.component.upper() for coil in run.coils)
        for run in problem.data.runs
        for window in range(problem.data.windows(run.coils[0]))
    ]
    present, names = ~np.isnan(problem.observed), problem.parameters.names
    reasons[np.isnan(geometry).any(axis=1)] = ""
    blame(np.isnan(geometry), list(ELEMENTS), "{} is null")
    blame(geometry[:, :1] <= 0, ["tx_height"], "{} is not positive")
    height = geometry[:, :1] + offset
    for row in np.flatnonzero(~((height > 0) & (height <= _HIGHEST)).all(axis=1)):
        worst = max(height[row], key=lambda one: not 0 < one <= _HIGHEST)
        reasons[row] = reasons[row] or (
            f"tx_height is {worst:g} m; it must be the height above the ground, from 0 to "
            f"{_HIGHEST:g} m"
        )
    for row, column in np.argwhere(np.abs(geometry[:, 1:]) > _HIGHEST):
        value = geometry[row, column + 1]
        reasons[row] = reasons[row] or f"{ELEMENTS[column + 1]} is {value:g}, which is impossible"
    blame(~np.isfinite(scale), [_scale_name(c) for c in problem.data.coils], "{} is null")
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
    if any(run.total_field for run in problem.data.runs):
        undefined = ~np.isfinite(model.primary(geometry)).all(axis=1, keepdims=True)
        blame(undefined, ["primary field"], "the {} is undefined at zero offset")
    return reasons
