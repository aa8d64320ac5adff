"""The variables of a layered result: their values, names, units and meanings."""

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.appraisal import Appraisal, Pull, appraise, depths_of_investigation
from aem.inversion.data_layout import Coil, DataLayout
from aem.inversion.objective import Objective, Points
from aem.inversion.parameters import CHARGEABLE
from aem.inversion.problem import Problem
from aem.physics.frequency_system import FrequencySystem, is_calibrated
from aem.physics.geometry import ELEMENTS, element_units
from aem.survey.culling import Culled
from aem.survey.line_names import line_variables
from aem.survey.result import (
    REASONS,
    WITHIN_NOISE,
    Status,
    Variable,
    Variables,
    earth_variables,
    variable,
)
from aem.survey.survey import Survey


def survey_variables(survey: Survey) -> Variables:
    """Where the soundings are."""
    described = {
        "record": ("row of the input, from 0", ""),
        "line": ("line number", ""),
        "fiducial": ("fiducial", ""),
        "x": ("easting", "m"),
        "y": ("northing", "m"),
        "elevation": ("elevation of the ground", "m"),
    }
    found = {
        name: variable("sounding", np.array(getattr(survey, name)), *words)
        for name, words in described.items()
    }
    if survey.line_name is not None:
        found |= line_variables(found["line"].data, np.asarray(survey.line_name))
    if survey.observations[0]._is_flown is not None:
        number = np.max(
            [(one._survey + 1) * np.asarray(one._is_flown) for one in survey.observations], 0
        )
        found["survey"] = variable("sounding", number, "survey, from 1")
    for index, one in enumerate(survey.observations, 1):
        if one.height_offset is not None:
            meaning = f"height of system {index} above tx_height"
            found[f"input_height_offset_{index}"] = variable(
                "sounding", np.array(one.height_offset), meaning, "m"
            )
    for name in ELEMENTS:
        values = np.full(len(survey), getattr(survey.geometry, name))
        found[f"input_{name}"] = variable(
            "sounding", values, f"{name} as given", element_units(name)
        )
    return found


def _flags(kind: type[enum.IntEnum]) -> dict[str, Any]:
    return {
        "flag_values": np.array(list(kind), dtype=np.int8),
        "flag_meanings": " ".join(one.name.lower() for one in kind),
    }


def status_variables(status: NDArray[Any], reasons: NDArray[Any]) -> Variables:
    flags = _flags(Status)
    return {
        "status": variable("sounding", status.astype(np.int8), "how the inversion ended", **flags),
        "reason": variable("sounding", reasons, "the status in words"),
    }


def model_variables(
    problem: Problem, model: Floats, appraisal: Appraisal, covariance: bool, with_depths: bool
) -> Variables:
    parameters = problem.parameters
    solved = problem.at(model)
    found = earth_variables(solved.group("conductivity"), solved.group("thickness"))
    if with_depths:
        found |= depths_of_investigation(solved, appraisal)
    if parameters.is_chargeable:
        found |= _polarisation_variables(solved)
    uncertainty = np.sqrt(np.diagonal(appraisal.covariance, axis1=1, axis2=2))
    for one in parameters.unknowns:
        place, name = parameters.places[one.name], one.name
        step = one.group.step
        parts = [appraisal.sensitivity[:, place] / step, uncertainty[:, place] * step]
        units = "decades" if one.group.is_logarithmic else one.units
        if one.group.is_shared:
            parts = [np.repeat(part, parameters.layers, axis=1) for part in parts]
        elif one.is_earth:
            gap = ((0, 0), (0, parameters.layers - one.size))  # the halfspace has no thickness
            parts = [np.pad(part, gap, constant_values=np.nan) for part in parts]
        else:
            name, parts = f"inverted_{name}", [part[:, 0] for part in parts]
            found[name] = variable(
                "sounding", model[:, place.start], f"{one.name} as solved", units
            )
        dims, per = "sounding layer" if one.is_earth else "sounding", f"1/{units}" if units else ""
        found[f"{name}_sensitivity"] = variable(dims, parts[0], f"sensitivity to {name}", per)
        found[f"{name}_uncertainty"] = variable(
            dims, parts[1], f"standard deviation of {name}", units
        )
    for label, values in zip(parameters.coils, problem.group("scale_factor").T, strict=True):
        if "scale_factor" in parameters.groups and f"scale_factor_{label}" not in parameters.solved:
            name = f"input_scale_factor_{label}"
            found[name] = variable("sounding", values.copy(), "scale factor as given")
    if covariance:
        meaning = "posterior covariance; conductivity and thickness are in decades"
        found["covariance"] = variable(
            "sounding parameter parameter_column",
            appraisal.covariance * np.outer(parameters.steps, parameters.steps),
            meaning,
        )
        found["parameter"] = variable(
            "parameter", np.array(parameters.names, dtype=object), "parameter"
        )
    return found


def _polarisation_variables(solved: Problem) -> Variables:
    phase, time, exponent = np.broadcast_arrays(*map(solved.group, CHARGEABLE))
    rows = np.stack([np.maximum(phase, 0) / 1e3, time, exponent], axis=-1).reshape(-1, 3)
    chargeability, pelton, phase = _core.from_phase(rows).T.reshape(3, *phase.shape)
    return {
        name: variable("sounding layer", values.copy(), meaning, units)
        for name, values, meaning, units in (
            ("chargeability", chargeability, "chargeability, as a fraction", "1"),
            ("time_constant", pelton, "Pelton's time constant", "s"),
            ("exponent", exponent, "frequency exponent", "1"),
            ("phase", 1e3 * phase, "greatest phase of the conductivity", "mrad"),
            ("phase_time_constant", time, "time constant of the greatest phase", "s"),
        )
    }


def _units(data: DataLayout) -> str:
    """One unit; or, if the systems differ, each system's in turn."""
    units = [system.units for system in data.systems]
    return units[0] if len(set(units)) == 1 else "; ".join(units)


def _labels(dim: str, data: DataLayout, runs: list[tuple[Coil, ...]]) -> Variables:
    rows = [
        (coils[0].system + 1, "".join(coil.component for coil in coils), window + 1)
        for coils in runs
        for window in range(data.windows(coils[0]))
    ]
    system, component, window = zip(*rows, strict=True)

    def along(attribute: str, meaning: str, units: str = "") -> Variable:
        """NaN for the systems of the other kind."""
        parts = [
            getattr(
                data.systems[coil.system],
                attribute.format(coil.component),
                np.full(data.windows(coil), np.nan),
            )
            for coil, *_ in runs
        ]
        return variable(dim, np.concatenate(parts), meaning, units)

    found = {
        "system": variable(dim, np.array(system), "system, from 1"),
        "component": variable(dim, np.array(component, dtype=object), "component"),
        "window": variable(dim, np.array(window), "window, from 1"),
        "time": along("times", "middle of the window", "s"),
    }
    if birds := [one for one in data.systems if isinstance(one, FrequencySystem)]:
        found["frequency"] = along("frequencies", "frequency of the coil pair", "Hz")
    if any(map(is_calibrated, birds)):
        found["gain"] = along("gain", "gain of the coil pair")
        found["phase"] = along("phase", "phase of the coil pair", "degrees")
        found["bias"] = along("{}_bias", "bias", "ppm")
    return {f"{dim}_{name}": one for name, one in found.items()}


def _by_channel(data: DataLayout, name: str, values: dict[Coil, Floats]) -> Variables:
    """Each coil's (sounding, window) or (sounding, 1), side by side."""
    parts = [np.broadcast_to(values[c], (len(values[c]), data.windows(c))) for c in sorted(values)]
    meaning = f"{name.replace('_', ' ')} field"
    return {name: variable("sounding channel", np.hstack(parts), meaning, _units(data))}


def data_variables(survey: Survey, problem: Problem) -> Variables:
    """The data as fitted; and as measured, if that differs."""
    data, order, units = problem.data, problem.data.given_order, _units(problem.data)
    count = np.count_nonzero(problem.inverse_noise, axis=1)
    found = {
        "observed": variable("sounding datum", problem.observed[:, order], "data as fitted", units),
        "noise": variable("sounding datum", problem.noise[:, order], "their noise", units),
        "data_count": variable("sounding", count, "data that are not null"),
    }
    found |= _labels("datum", data, [run.coils for run in data.series_as_given])
    found |= _processing_variables(survey, data)
    if data == data.as_measured():
        return found
    secondary, noise, primary = {}, {}, {}
    for coil in data.coils:
        one, component = survey.observations[coil.system], coil.component
        secondary[coil], noise[coil] = one.secondary[component], one.noise[component]
        primary[coil] = (one.primary[component] if one.primary else np.full(len(one), np.nan))[
            :, None
        ]
    total = [survey.observations[c.system].primary is not None for c in sorted(data.coils)]
    flags = np.repeat(total, [data.windows(c) for c in sorted(data.coils)]).astype(np.int8)
    found["channel_total_field"] = variable("channel", flags, "1 if the total field was fitted")
    return (
        found
        | _by_channel(data, "observed_secondary", secondary)
        | _by_channel(data, "noise_secondary", noise)
        | _by_channel(data, "observed_primary", primary)
        | _labels("channel", data, [(coil,) for coil in sorted(data.coils)])
    )


def _processing_variables(survey: Survey, data: DataLayout) -> Variables:
    """For the secondary fields as they were measured, if those were processed."""
    if not any(one.culled for one in survey.observations):
        return {}
    codes, delivered = [], []
    for coil in sorted(data.coils):
        one = survey.observations[coil.system]
        delivered.append((one.delivered or one.secondary)[coil.component])
        codes.append(one.culled[coil.component] if one.culled else np.zeros_like(delivered[-1]))
    dims = "sounding datum" if data == data.as_measured() else "sounding channel"
    why = "why the datum was culled"
    return {
        "culled": variable(dims, np.hstack(codes).astype(np.int8), why, **_flags(Culled)),
        "delivered": variable(dims, np.hstack(delivered), "data before processing", _units(data)),
    }


def predicted_variables(
    solved: Problem, predicted: Floats, predict: Callable[[Problem], Floats]
) -> Variables:
    """The model's response, in the same forms as `data_variables`.

    `solved` has the model's geometry, and `predict` gives its response as another problem's data.
    """
    data = solved.data
    is_flown = solved.is_flown()
    owners = [
        data.coils.index(one.coils[0])
        for one in data.series
        for _ in range(data.windows(one.coils[0]))
    ]
    ordered = np.where(is_flown[:, owners], predicted, np.nan)[:, data.given_order]
    found = {"predicted": variable("sounding datum", ordered, "the model's response", _units(data))}
    if data == data.as_measured():
        return found
    counts = [data.windows(coil) for coil in data.coils]
    fields = predict(replace(solved, data=data.as_measured()))
    fields, ends = np.where(np.repeat(is_flown, counts, axis=1), fields, np.nan), np.cumsum(counts)
    secondary = dict(zip(data.coils, np.split(fields, ends[:-1], axis=1), strict=True))
    fields = np.where(is_flown, solved.primary() * solved.group("scale_factor"), np.nan)
    primary = {coil: fields[:, i : i + 1] for i, coil in enumerate(data.coils)}
    return (
        found
        | _by_channel(data, "predicted_secondary", secondary)
        | _by_channel(data, "predicted_primary", primary)
    )


@dataclass(frozen=True, eq=False)
class Solution:
    model: Floats
    predicted: Floats
    misfit: Floats
    trade_off: Floats
    iterations: Integers
    evaluations: Integers
    status: NDArray[Any]

    def put(self, at: Points, trade_off: Floats) -> None:
        rows = at.soundings
        self.model[rows], self.predicted[rows] = at.model, at.predicted
        self.misfit[rows], self.trade_off[rows] = at.misfit, trade_off


def outcome_variables(
    objective: Objective,
    solution: Solution,
    reasons: NDArray[Any],
    covariance: bool,
    other_terms: Mapping[str, tuple[Floats, Floats]] | None = None,
    pull: Pull | None = None,
    with_depths: bool = True,
) -> Variables:
    """`objective` and `solution` hold the soundings without a reason; the others get NaN.

    `other_terms` of the model norm are each a weight and a value, for every sounding. `pull` is
    needed if the objective's norm is not the one through which the job's reference acted.
    """
    problem, norm = objective.problem, objective.norm
    pull = pull or Pull(norm, solution.trade_off)
    appraisal = appraise(problem, solution.model, solution.misfit, pull if with_depths else None)
    found = model_variables(problem, solution.model, appraisal, covariance, with_depths)
    found |= predicted_variables(
        problem.at(solution.model), solution.predicted, lambda one: one.predict(solution.model)[0]
    )
    terms = {
        name: (norm.weights[name][norm.kind], one)
        for name, one in norm.terms(solution.model).items()
    }
    terms |= other_terms or {}
    for name, values, meaning in (
        ("misfit", solution.misfit, "data misfit, PhiD"),
        ("model_norm", sum(value for _, value in terms.values()), "model norm, PhiM"),
        ("trade_off", solution.trade_off, "lambda, the weight on the model norm"),
        ("iterations", solution.iterations, "iterations"),
        ("evaluations", solution.evaluations, "forward models computed in the search"),
    ):
        found[name] = variable("sounding", np.asarray(values), meaning)
    for name, (weight, value) in terms.items():
        found[f"model_norm_{name}"] = variable("sounding", value, f"the {name} term of PhiM")
        found[f"alpha_{name}"] = variable("sounding", weight, f"weight on the {name} term")

    endings = np.array([REASONS[one] for one in solution.status.tolist()], dtype=object)
    if objective.solver.stop == "statistical" and not other_terms:
        is_above = solution.misfit > objective.solver.target_misfit
        endings[is_above & (solution.status == Status.FITTED)] = WITHIN_NOISE
    return with_left_out(found, reasons, solution.status, endings)


def with_left_out(
    found: Variables, reasons: NDArray[Any], status: NDArray[Any], endings: ArrayLike
) -> Variables:
    """Gives the soundings that have a reason their rows back, with NaN, and adds every status.

    The other arguments hold only the soundings without one. `endings` is their status in words.
    """
    good, solved = np.flatnonzero(reasons == ""), status != Status.FAILED
    every, reasons = np.full(len(reasons), Status.BAD_INPUT), reasons.copy()
    every[good], reasons[good] = status, endings
    for name, one in found.items():
        if one.by_sounding and not (every < Status.BAD_INPUT).all():
            filler = np.nan if one.data.dtype.kind == "f" else 0
            whole = np.full((len(every), *one.data.shape[1:]), filler, one.data.dtype)
            whole[good[solved]] = one.data[solved]
            found[name] = one._replace(data=whole)
    return found | status_variables(every, reasons)
