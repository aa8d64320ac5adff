"""The gain, phase and bias of a bird's coil pairs, from soundings all over its survey.

They are solved for together with a smooth earth under each sounding (Brodie and Sambridge 2006).
Each earth is eliminated from the normal equations, which leaves a few unknowns for each pair. Only
the residuals that hardly any earth could explain are used. The model norm's own pull is left out,
since all the soundings would pull the calibration the same way.
"""

from dataclasses import replace

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError, warn
from aem.inversion.objective import LambdaRange, Objective, Points
from aem.inversion.options import Calibration, Regularisation, Solver
from aem.inversion.parameters import Prior, consecutive
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.sounding_solver import TrialFit
from aem.physics.earth import layer_thicknesses
from aem.physics.frequency_system import CALIBRATION, FrequencySystem, displacement_effect
from aem.physics.system import AnySystem

# All were chosen by trial.
_START, _THICKNESS = 0.02, layer_thicknesses(24, 250.0, 1.0)  # S/m and m, of the smooth earths
_FIRST_TARGET = 3.0  # Φd, to which they are fitted before there is any calibration
_PULL = 1.0  # the weight of the model norm beside χ²; so weak that the earths may be rough
_FREE = 0.01  # and its weight on the changes in the earths that may make up for the calibration
_ROUNDS, _STEPS = 10, 3  # and the steps of the earths in each
_EASE, _RAISE, _LEAST_DAMPING = 3, 10, 0.01  # the damping's changes after a good step, and a bad
_OUTLIER = 4.0  # times the median misfit
_LEAST_GAIN = 0.1  # times the system's own
_DIFFERENCE = 1e-4  # the step in each value, for its derivative
_DECIMALS = (3, 2, 1, 1)  # so few that a run that resumes on another machine finds the same
_NOTICEABLE = 1 / 3  # of the noise


def _birds(problem: Problem) -> dict[int, FrequencySystem]:
    systems = enumerate(problem.data.systems)
    return {index: system for index, system in systems if isinstance(system, FrequencySystem)}


def _pairs(problem: Problem) -> dict[int, slice]:
    """Return where each bird's coil pairs lie among those of all."""
    return consecutive({index: bird._window_count for index, bird in _birds(problem).items()})


def _with_values(problem: Problem, values: Floats) -> Problem:
    """Return the problem with this calibration: (gain, phase and the two biases; pair)."""
    systems = list(problem.data.systems)
    for index, pairs in _pairs(problem).items():
        calibration = dict(zip(CALIBRATION, values[:, pairs], strict=True))
        systems[index] = systems[index]._with_calibration(**calibration)
    return replace(problem, data=replace(problem.data, systems=tuple(systems)))


def _rates(problem: Problem, model: Floats, values: Floats, free: Flags) -> Floats:
    """Return the data's derivatives by the values that are `free`, (sounding, datum, value)."""
    before, rates = problem.predict(model)[0], np.zeros((*problem.observed.shape, *values.shape))
    pairs = _pairs(problem)
    # A pair's values reach only its own data, so one difference serves all the pairs.
    for kind, step in enumerate(_DIFFERENCE * np.eye(len(values))):
        change = _with_values(problem, values + step[:, None]).predict(model)[0] - before
        for coil, columns in problem.data.columns.items():
            if coil.system in pairs:
                own = np.r_[pairs[coil.system]]
                rates[:, np.r_[columns], kind, own] = change[:, columns] / _DIFFERENCE
    return rates[:, :, free]


def _settled(objective: Objective, model: Floats, trade_off: Floats) -> Points:
    """Return points nearer the least of each sounding's objective, at a fixed λ."""
    rows, fixed = np.arange(len(model)), LambdaRange.only(trade_off)
    at, damping = objective.evaluate(rows, model), np.zeros(len(rows))
    for _ in range(_STEPS):
        step = objective.step(at, at.misfit, fixed, damping, np.zeros(len(rows), dtype=bool))[0]
        to = objective.advance(at, step)
        is_better = to.objective(trade_off) < at.objective(trade_off)
        at.put(rows[is_better], to.take(is_better))
        damping = np.where(is_better, damping / _EASE, _RAISE * damping + _LEAST_DAMPING)
    return at


def calibrated(sample: Problem, options: Calibration) -> tuple[AnySystem, ...]:
    """Return the systems of a sample of sound soundings, with the calibration that fits them."""
    birds = _birds(sample).values()
    if not birds:
        raise InputError("calibration serves only frequency-domain systems; leave it out")
    given = np.hstack([[getattr(bird, name) for name in CALIBRATION] for bird in birds])
    spread = [options.gain_std, options.phase_std, options.bias_std, options.bias_std]
    std, values = np.broadcast_to(np.array(spread)[:, None], given.shape), given.copy()
    problem = sample.with_earth(Prior(_START), _THICKNESS, nuisances=True)
    norm, free, count = model_norm(problem, Regularisation()), std > 0, problem.data_count
    model = TrialFit(problem, Solver(target_misfit=_FIRST_TARGET)).solution.model
    for _ in range(_ROUNDS):
        objective = Objective(problem, norm, Solver(norm="huber"))
        at = _settled(objective, model, _PULL / count)
        model, (residual, weight) = at.model, objective.weighted_residual(at)
        weight *= np.sqrt(count)[:, None]
        earth = at.jacobians * weight[..., None]
        others = np.dstack([_rates(problem, model, values, free), residual]) * weight[..., None]
        normal = earth.swapaxes(1, 2) @ earth + _FREE * norm.hessians[norm.kind]
        steps = np.linalg.solve(normal, earth.swapaxes(1, 2) @ others)
        is_kept = at.misfit <= _OUTLIER * max(float(np.median(at.misfit)), 1)
        # The Schur complement, with the right side as its last column.
        schur = np.sum((others.swapaxes(1, 2) @ (others - earth @ steps))[is_kept], axis=0)
        prior = std[free] ** -2.0
        descent = schur[:-1, -1] - prior * (values - given)[free]
        values[free] += np.linalg.solve(schur[:-1, :-1] + np.diag(prior), descent)
        values[0] = np.maximum(values[0], _LEAST_GAIN * given[0])
        problem = _with_values(problem, values)
    rounded = np.array(list(map(np.round, values, _DECIMALS)))
    return _with_values(problem, np.where(free, rounded, given)).data.systems


def warn_of_displacement(sample: Problem, place: str = "") -> None:
    """Warn if displacement currents, which are not modelled, show above these soundings' noise."""
    for index, bird in _birds(sample).items():
        over_noise = np.abs(np.nan_to_num(sample.observed)) * sample.inverse_noise
        own = [columns for coil, columns in sample.data.columns.items() if coil.system == index]
        signal = np.max([over_noise[:, columns] for columns in own], axis=0)
        rows = signal.any(axis=1)
        if not rows.any():
            continue
        effect = displacement_effect(bird, float(np.median(sample.element("tx_height")[rows])))
        size = effect * np.median(signal[rows], axis=0)
        worst = int(np.argmax(size))
        if size[worst] > _NOTICEABLE:
            warn(
                f"{place}displacement currents are not modelled. At "
                f"{np.asarray(bird.frequencies)[worst]:,.0f} Hz they change the data of system "
                f"{index + 1} by about {effect[worst]:.1%}, and by more over very resistive "
                f"ground; give that pair at least {np.ceil(100 * effect[worst] / _NOTICEABLE):g}% "
                "of noise",
                "noise",
            )
