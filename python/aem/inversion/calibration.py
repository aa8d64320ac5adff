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
from aem.inversion.parameters import Prior
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm
from aem.inversion.sounding_solver import TrialFit
from aem.physics.earth import layer_thicknesses
from aem.physics.frequency_system import CALIBRATION, FrequencySystem, displacement_effect
from aem.physics.system import AnySystem

_THICKNESS = layer_thicknesses(24, 250.0, 1.0)
_PULL = 1.0  # the weight of the model norm beside χ²; so weak that the earths may be rough
_FREE = 0.01  # and its weight on the changes in the earths that may make up for the calibration
_ROUNDS, _STEPS = 10, 3  # and the steps of the earths in each
_WILD = 4.0  # times the median misfit
_NOTICEABLE = 1 / 3  # of the noise


def _birds(problem: Problem) -> dict[int, FrequencySystem]:
    systems = enumerate(problem.data.systems)
    return {index: one for index, one in systems if isinstance(one, FrequencySystem)}


def _columns(problem: Problem, index: int) -> dict[str, slice]:
    """Where each component of one bird lies among the data."""
    found, start = dict[str, slice](), 0
    for (coil, *_), _ in problem.data.series:
        columns = slice(start, start := start + problem.data.windows(coil))
        found |= {coil.component: columns} if coil.system == index else {}
    return found


def _with_values(problem: Problem, values: Floats) -> Problem:
    """`values` is (gain, phase and the two biases; pair), for each bird's pairs in turn."""
    systems, start = list(problem.data.systems), 0
    for index, bird in _birds(problem).items():
        own = values[:, start : (start := start + np.size(bird.frequencies))]
        systems[index] = replace(bird, **dict(zip(CALIBRATION, own, strict=True)))
    return replace(problem, data=replace(problem.data, systems=tuple(systems)))


def _rates(problem: Problem, model: Floats, values: Floats, free: Flags) -> Floats:
    """The data's derivatives by the values that are `free`, (sounding, datum, value)."""
    before, found = problem.predict(model)[0], np.zeros((*problem.observed.shape, *values.shape))
    pair, start = np.full(problem.observed.shape[1], -1), 0
    for index, bird in _birds(problem).items():
        for columns in _columns(problem, index).values():
            pair[columns] = start + np.arange(np.size(bird.frequencies))
        start += np.size(bird.frequencies)
    data = np.flatnonzero(pair >= 0)
    # A pair's values reach only its own data, so one difference serves all the pairs.
    for kind, step in enumerate(1e-4 * np.eye(len(values))):
        after = _with_values(problem, values + step[:, None]).predict(model)[0]
        found[:, data, kind, pair[data]] = (after - before)[:, data] / 1e-4
    return found[:, :, free]


def _settled(objective: Objective, model: Floats, trade_off: Floats) -> Points:
    """Nearer the least of each sounding's objective, at a fixed λ."""
    rows = np.arange(len(model))
    at, damping = objective.evaluate(rows, model), np.zeros(len(model))
    for _ in range(_STEPS):
        fixed, hold = LambdaRange.only(trade_off), np.zeros(len(rows), dtype=bool)
        to = objective.advance(at, objective.step(at, at.misfit, fixed, damping, hold)[0])
        is_better = to.objective(trade_off) < at.objective(trade_off)
        at.put(rows[is_better], to.take(is_better))
        damping = np.where(is_better, damping / 3, 10 * damping + 0.01)
    return at


def calibrated(sample: Problem, options: Calibration) -> tuple[AnySystem, ...]:
    """The sample's systems, with the calibration that is found. It holds only sound soundings."""
    if not (birds := _birds(sample).values()):
        raise InputError("calibration serves only frequency-domain systems; leave it out")
    given = np.hstack([[getattr(one, name) for name in CALIBRATION] for one in birds])
    spread = [options.gain_std, options.phase_std, options.bias_std, options.bias_std]
    std, values = np.broadcast_to(np.array(spread)[:, None], given.shape), given.copy()
    problem = sample.with_earth(Prior(0.02), _THICKNESS, nuisances=True)
    norm, free = model_norm(problem, Regularisation()), std > 0
    count = np.count_nonzero(problem.inverse_noise, axis=1)
    model = TrialFit(problem, Solver(target_misfit=3)).solution.model
    for _ in range(_ROUNDS):
        objective = Objective(problem, norm, Solver(norm="huber"))
        at = _settled(objective, model, _PULL / count)
        model, (residual, weight) = at.model, objective.weighted_residual(at)
        weight *= np.sqrt(count)[:, None]
        earth = at.jacobians * weight[..., None]
        others = np.dstack([_rates(problem, model, values, free), residual]) * weight[..., None]
        normal = earth.swapaxes(1, 2) @ earth + _FREE * norm.hessians[norm.kind]
        steps = np.linalg.solve(normal, earth.swapaxes(1, 2) @ others)
        is_tame = at.misfit <= _WILD * max(float(np.median(at.misfit)), 1)
        left = np.sum((others.swapaxes(1, 2) @ (others - earth @ steps))[is_tame], axis=0)
        prior = std[free] ** -2.0
        values[free] += np.linalg.solve(
            left[:-1, :-1] + np.diag(prior), left[:-1, -1] - prior * (values - given)[free]
        )
        values[0] = np.maximum(values[0], 0.1 * given[0])
        problem = _with_values(problem, values)
    # Few digits, so that a run that resumes on another machine finds the same.
    rounded = np.array(list(map(np.round, values, (3, 2, 1, 1))))
    return _with_values(problem, np.where(free, rounded, given)).data.systems


def warn_of_displacement(sample: Problem, place: str = "") -> None:
    """If what the model leaves out is noticeable beside the noise of these sound soundings."""
    for index, bird in _birds(sample).items():
        parts = [
            (sample.observed[:, one], sample.inverse_noise[:, one])
            for one in _columns(sample, index).values()
        ]
        signal = np.max([np.abs(np.nan_to_num(data)) * weight for data, weight in parts], axis=0)
        if not (rows := signal.any(axis=1)).any():
            continue
        effect = displacement_effect(bird, float(np.median(sample.element("tx_height")[rows])))
        worst = int(np.argmax(size := effect * np.median(signal[rows], axis=0)))
        if size[worst] > _NOTICEABLE:
            warn(
                f"{place}displacement currents are not modelled. At "
                f"{np.asarray(bird.frequencies)[worst]:,.0f} Hz they change the data of system "
                f"{index + 1} by about {effect[worst]:.1%}, and by more over very resistive "
                f"ground; give that pair at least {np.ceil(100 * effect[worst] / _NOTICEABLE):g}% "
                "of noise"
            )
