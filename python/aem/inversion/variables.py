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
from aem.inversion.parameters import CHARGEABLE, ParameterLayout
from aem.inversion.problem import Problem
from aem.survey.culling import Culled
from aem.survey.result import (
    REASONS,
    WINDOW_LABELS,
    WITHIN_NOISE,
    Status,
    Variables,
    earth_variables,
    variable,
)
from aem.survey.survey import Survey


@dataclass(frozen=True, eq=False)
class Solution:
    """Where each sounding's search ended."""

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


def data_variables(survey: Survey, problem: Problem) -> Variables:
    """Return the data as they are fitted; and as they were measured, if that differs."""
    data, order, units = problem.data, problem.data.given_order, _units(problem.data)
    variables = {
        "observed": variable("sounding datum", problem.observed[:, order], "data as fitted", units),
        "noise": variable("sounding datum", problem.noise[:, order], "their noise", units),
        "data_count": variable("sounding", problem.data_count, "data that are not null"),
    }
    variables |= _labels("datum", data, [series.coils for series in data.series_as_given])
    variables |= _processing_variables(survey, data)
    if data == data.as_measured():
        return variables
    coils, null = sorted(data.coils), np.full(len(survey), np.nan)
    secondary, noise, primary, is_total = {}, {}, {}, []
    for coil in coils:
        own, component = survey.observations[coil.system], coil.component
        secondary[coil], noise[coil] = own.secondary[component], own.noise[component]
        primary[coil] = (own.primary[component] if own.primary else null)[:, None]
        is_total += [own.primary is not None] * data.windows(coil)
    flags = np.array(is_total, dtype=np.int8)
    variables["channel_total_field"] = variable("channel", flags, "1 if the total field was fitted")
    variables |= _by_channel(data, "observed_secondary", secondary)
    variables |= _by_channel(data, "noise_secondary", noise)
    variables |= _by_channel(data, "observed_primary", primary)
    return variables | _labels("channel", data, [(coil,) for coil in coils])


def _units(data: DataLayout) -> str:
    """Return one unit; or, if the systems differ, each system's in turn."""
    units = [system.units for system in data.systems]
    return units[0] if len(set(units)) == 1 else "; ".join(units)


def _labels(dim: str, data: DataLayout, series: list[tuple[Coil, ...]]) -> Variables:
    """Return what each window of these series is. A label that its system lacks is NaN."""
    rows = [
        (coils[0].system + 1, "".join(coil.component for coil in coils), window + 1)
        for coils in series
        for window in range(data.windows(coils[0]))
    ]
    system, component, window = zip(*rows, strict=True)
    labels = {
        "system": variable(dim, np.array(system), "system, from 1"),
        "component": variable(dim, np.array(component, dtype=object), "component"),
        "window": variable(dim, np.array(window), "window, from 1"),
    }
    known = {coil: data.systems[coil.system]._window_values(coil.component) for coil, *_ in series}
    wanted = {"time"}.union(*known.values())
    if not any(system._is_calibrated for system in data.systems):
        wanted -= {"gain", "phase", "bias"}
    for name, words in WINDOW_LABELS.items():
        if name in wanted:
            parts = [np.full(data.windows(coil), known[coil].get(name, np.nan)) for coil in known]
            labels[name] = variable(dim, np.concatenate(parts), *words)
    return {f"{dim}_{name}": label for name, label in labels.items()}


def _by_channel(data: DataLayout, name: str, values: dict[Coil, Floats]) -> Variables:
    """Put each coil's (sounding, window) or (sounding, 1) side by side, as one variable."""
    parts = [np.broadcast_to(values[c], (len(values[c]), data.windows(c))) for c in sorted(values)]
    meaning = f"{name.replace('_', ' ')} field"
    return {name: variable("sounding channel", np.hstack(parts), meaning, _units(data))}


def _flags(kind: type[enum.IntEnum]) -> dict[str, Any]:
    meanings = " ".join(member.name.lower() for member in kind)
    return {"flag_values": np.array(list(kind), dtype=np.int8), "flag_meanings": meanings}


def _processing_variables(survey: Survey, data: DataLayout) -> Variables:
    """Return the secondary fields as delivered, and why any was culled, if they were processed."""
    if not any(own.culled for own in survey.observations):
        return {}
    codes, delivered = [], []
    for coil in sorted(data.coils):
        own = survey.observations[coil.system]
        delivered.append((own.delivered or own.secondary)[coil.component])
        codes.append(own.culled[coil.component] if own.culled else np.zeros_like(delivered[-1]))
    dims = "sounding datum" if data == data.as_measured() else "sounding channel"
    why = "why the datum was culled"
    return {
        "culled": variable(dims, np.hstack(codes).astype(np.int8), why, **_flags(Culled)),
        "delivered": variable(dims, np.hstack(delivered), "data before processing", _units(data)),
    }


def predicted_variables(
    solved: Problem, predicted: Floats, predict: Callable[[Problem], Floats]
) -> Variables:
    """Return the model's response, in the same forms as `data_variables`.

    `solved` has the model's geometry, and `predict` gives its response as another problem's data.
    """
    data, flown = solved.data, solved.flown
    owners = data.by_datum([data.coils.index(coil) for coil in data.columns])
    ordered = np.where(flown[:, owners], predicted, np.nan)[:, data.given_order]
    fitted = {
        "predicted": variable("sounding datum", ordered, "the model's response", _units(data))
    }
    measured = data.as_measured()
    if data == measured:
        return fitted
    owners = measured.by_datum(range(len(data.coils)))
    fields = np.where(flown[:, owners], predict(replace(solved, data=measured)), np.nan)
    secondary = {coil: fields[:, columns] for coil, columns in measured.columns.items()}
    fields = np.where(flown, solved.primary() * solved.group("scale_factor"), np.nan)
    primary = {coil: fields[:, i : i + 1] for i, coil in enumerate(data.coils)}
    fitted |= _by_channel(data, "predicted_secondary", secondary)
    return fitted | _by_channel(data, "predicted_primary", primary)


def _model_variables(problem: Problem, model: Floats, appraisal: Appraisal) -> Variables:
    """Return the nuisances as solved, and the sensitivity and uncertainty of every unknown."""
    parameters, variables = problem.parameters, {}
    uncertainty = np.sqrt(np.diagonal(appraisal.covariance, axis1=1, axis2=2))
    for unknown in parameters.unknowns:
        name, group, place = unknown.name, unknown.group, parameters.places[unknown.name]
        parts = [appraisal.sensitivity[:, place] / group.step, uncertainty[:, place] * group.step]
        dims, units = "sounding layer", "decades" if group.is_logarithmic else unknown.units
        if group.is_shared:
            parts = [np.repeat(part, parameters.layers, axis=1) for part in parts]
        elif unknown.is_earth:
            gap = ((0, 0), (0, parameters.layers - unknown.size))  # the halfspace has no thickness
            parts = [np.pad(part, gap, constant_values=np.nan) for part in parts]
        else:
            name, dims, parts = f"inverted_{name}", "sounding", [part[:, 0] for part in parts]
            meaning = f"{unknown.name} as solved"
            variables[name] = variable(dims, model[:, place.start], meaning, units)
        per, meaning = f"1/{units}" if units else "", f"standard deviation of {name}"
        variables[f"{name}_sensitivity"] = variable(dims, parts[0], f"sensitivity to {name}", per)
        variables[f"{name}_uncertainty"] = variable(dims, parts[1], meaning, units)
    for label, values in zip(parameters.coils, problem.group("scale_factor").T, strict=True):
        if "scale_factor" in parameters.groups and f"scale_factor_{label}" not in parameters.solved:
            name = f"input_scale_factor_{label}"
            variables[name] = variable("sounding", values.copy(), "scale factor as given")
    return variables


def _covariance_variables(parameters: ParameterLayout, covariance: Floats) -> Variables:
    covariance = covariance * np.outer(parameters.steps, parameters.steps)
    meaning = "posterior covariance; conductivity and thickness are in decades"
    return {
        "covariance": variable("sounding parameter parameter_column", covariance, meaning),
        "parameter": variable("parameter", np.array(parameters.names, dtype=object), "parameter"),
    }


def _polarisation_variables(solved: Problem) -> Variables:
    """Return the polarisation both as a phase and in Pelton's form, if the ground has any."""
    if not solved.parameters.is_chargeable:
        return {}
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


def outcome_variables(
    objective: Objective,
    solution: Solution,
    reasons: NDArray[Any],
    covariance: bool,
    other_terms: Mapping[str, tuple[Floats, Floats]] | None = None,
    pull: Pull | None = None,
    with_depths: bool = True,
) -> Variables:
    """Return the models with their appraisal and fit, and NaN for the soundings with a reason.

    `objective` and `solution` hold only those without one. `other_terms` of the model norm are each
    a weight and a value, for each of those. `pull` is needed if the objective's norm is not the one
    through which the job's reference acted.
    """
    problem, norm, model = objective.problem, objective.norm, solution.model
    pull, solved = pull or Pull(norm, solution.trade_off), problem.at(model)
    appraisal = appraise(problem, model, solution.misfit, pull if with_depths else None)
    variables = earth_variables(solved.group("conductivity"), solved.group("thickness"))
    if with_depths:
        variables |= depths_of_investigation(solved, appraisal)
    variables |= _polarisation_variables(solved) | _model_variables(problem, model, appraisal)
    if covariance:
        variables |= _covariance_variables(problem.parameters, appraisal.covariance)
    variables |= predicted_variables(solved, solution.predicted, lambda own: own.predict(model)[0])
    terms = {
        name: (norm.weights[name][norm.kind], term) for name, term in norm.terms(model).items()
    }
    terms |= other_terms or {}
    for name, values, meaning in (
        ("misfit", solution.misfit, "data misfit, PhiD"),
        ("model_norm", sum(value for _, value in terms.values()), "model norm, PhiM"),
        ("trade_off", solution.trade_off, "lambda, the weight on the model norm"),
        ("iterations", solution.iterations, "iterations"),
        ("evaluations", solution.evaluations, "forward models computed in the search"),
    ):
        variables[name] = variable("sounding", np.asarray(values), meaning)
    for name, (weight, value) in terms.items():
        variables[f"model_norm_{name}"] = variable("sounding", value, f"the {name} term of PhiM")
        variables[f"alpha_{name}"] = variable("sounding", weight, f"weight on the {name} term")

    endings = np.array([REASONS[status] for status in solution.status.tolist()], dtype=object)
    if objective.solver.stop == "statistical" and not other_terms:
        is_above = solution.misfit > objective.solver.target_misfit
        endings[is_above & (solution.status == Status.FITTED)] = WITHIN_NOISE
    return with_left_out(variables, reasons, solution.status, endings)


def with_left_out(
    variables: Variables, reasons: NDArray[Any], status: NDArray[Any], endings: ArrayLike
) -> Variables:
    """Give the soundings that have a reason their rows back, with NaN, and add every status.

    The other arguments hold only the soundings without one. `endings` is their status in words.
    """
    good, solved = np.flatnonzero(reasons == ""), status != Status.FAILED
    every, reasons = np.full(len(reasons), Status.BAD_INPUT), reasons.copy()
    every[good], reasons[good] = status, endings
    for name, part in variables.items():
        if part.by_sounding and not (every < Status.BAD_INPUT).all():
            filler = np.nan if part.data.dtype.kind == "f" else 0
            whole = np.full((len(every), *part.data.shape[1:]), filler, part.data.dtype)
            whole[good[solved]] = part.data[solved]
            variables[name] = part._replace(data=whole)
    return variables | status_variables(every, reasons)


def status_variables(status: NDArray[Any], reasons: NDArray[Any]) -> Variables:
    flags = _flags(Status)
    return {
        "status": variable("sounding", status.astype(np.int8), "how the inversion ended", **flags),
        "reason": variable("sounding", reasons, "the status in words"),
    }
