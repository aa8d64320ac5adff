"""How well the data determine a model: its uncertainty and its depth of investigation."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Floats
from aem.inversion.parameters import CHARGEABLE, GROUPS, Prior
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm
from aem.physics.earth import depth_to_top
from aem.physics.engine import instruction_set
from aem.survey.result import Variables, variable

# What a change of a decade in the whole reference may cost, in χ². With less, the search has been
# fitting noise. With more, the reference happened to fit, and λ would fall if it were changed.
_LEAST_PULL, _MOST_PULL = 1.0, 200.0


class Pull(NamedTuple):
    """How a job's reference acted on each model."""

    norm: ModelNorm
    trade_off: Floats  # λ; NaN if the reference fitted at once


@dataclass(frozen=True, eq=False)
class Appraisal:
    sensitivity: Floats  # (sounding, parameter): the sum over the data of |J| / noise
    covariance: Floats  # (sounding, parameter, parameter): (J' J / noise^2 + 1 / std^2)^-1
    noise_scale: Floats  # (sounding,): how much larger than stated the residuals show the noise is
    reference_index: Floats | None  # (sounding, layer), for a model of many fixed layers


def appraise(problem: Problem, model: Floats, misfit: Floats, pull: Pull | None) -> Appraisal:
    """The covariance takes the stated `std`s as the prior, whatever λ and the weights were."""
    jacobian, weight = problem.predict(model, jacobian=True)[1], problem.inverse_noise
    if (phase := problem.parameters.groups.get("phase")) is not None:
        jacobian[..., phase] *= (problem.upper[:, phase] > 0)[:, None]  # where it is held at zero
    precision = np.zeros((*problem.std.shape, problem.parameters.size))
    np.einsum("ijj->ij", precision)[...] = problem.std**-2.0
    covariance = _core.covariances(
        jacobian, weight, precision, np.arange(len(problem)), instruction_set()
    )
    scale, index = np.sqrt(np.clip(misfit, 1, 1e100)), None
    if pull and problem.parameters.has_many_layers:
        index = _reference_index(jacobian, weight / scale[:, None], scale, pull)
    return Appraisal(summed_sensitivity(jacobian, weight), covariance, scale, index)


def _reference_index(jacobian: Floats, weight: Floats, scale: Floats, pull: Pull) -> Floats:
    """The share of a change to the whole reference by which each layer would follow it.

    This is the index of Oldenburg and Li (1999), linearised. It is the Gauss-Newton step that the
    change's gradient alone would cause.
    """
    norm, layers = pull.norm, pull.norm.groups["conductivity"]
    gradient = np.zeros(norm.reference.shape)
    gradient[:, layers] = -norm.diagonal[norm.kind, layers]
    cost = np.maximum(-gradient.sum(axis=1), 1e-9)
    trade_off = pull.trade_off * np.count_nonzero(weight, axis=1) / scale**2
    trade_off = np.fmax(np.fmin(trade_off, _MOST_PULL / cost), _LEAST_PULL / np.maximum(cost, 1))
    zero, free = np.zeros(len(weight)), np.full(gradient.shape, np.inf)
    step = _core.regularised_steps(
        *(jacobian, np.arange(len(weight)), norm.hessians, norm.kind),
        *(np.zeros(weight.shape), weight, gradient, -free, free),
        np.column_stack([zero, trade_off, trade_off, trade_off, zero, zero]),
        *(layers.stop, False, instruction_set()),
    )[0]
    return np.asarray(step[:, layers])


def inverses(matrices: Floats) -> Floats:
    """Of symmetric positive definite matrices; three times as fast as NumPy's."""
    count, size = matrices.shape[:2]
    no_data = np.zeros((count, 0, size)), np.zeros((count, 0))
    return _core.covariances(*no_data, matrices, np.arange(count), instruction_set())


def summed_sensitivity(jacobian: Floats, inverse_noise: Floats) -> Floats:
    return np.matmul(inverse_noise[:, None, :], np.abs(jacobian))[:, 0]  # type: ignore[no-any-return]


# The depth of investigation: above it the data, and not the reference, set the model.
#
# It is the shallower of two depths. The first asks how well the data give the mean log conductivity
# of all the ground below, when the layers above, and whatever else is solved for, are free to
# make up for it. The second asks how far each layer would follow a change in the reference.


class _Limits(NamedTuple):
    meaning: str
    deviation: float  # decades: the standard deviation of that mean
    followed: float  # the share of a change in the reference that a layer may follow


_LIMITS = {
    "doi": _Limits("depth of investigation", 1.0, 0.05),
    "doi_conservative": _Limits("conservative depth of investigation", 0.25, 0.025),
}
_FOLLOWED_ABOVE = 0.12  # the most for any layer above, such as a resistive one over a conductor
_FREEDOM = 1.0  # decades: the deviation of the mean of the layers above, over each e-fold of depth
_SHALLOWEST = 5.0  # m, added to depths so that the top layers do not span endless e-folds
_SUMMED_THRESHOLD = 0.8  # Christiansen and Auken (2012), for natural logarithms of conductivity
_LAYERS = 24  # the model is split into at least so many
_EXTRA_LAYERS = 16  # so many more, or twice that for few layers, are cut from the halfspace,
_REACH = 3000.0  # down to this many metres below its top


def depths_of_investigation(problem: Problem, appraisal: Appraisal) -> Variables:
    """Of the models that the problem's values hold.

    The first depth is found on a finer and deeper layering of the same earth, so it depends little
    on the model's own, and may lie in its halfspace.
    """
    finer = _finer(problem)
    jacobian = finer.predict(finer.reference, True, problem.may_be_rough())[1]
    weight = problem.inverse_noise
    tops, layers = depth_to_top(finer.group("thickness")), finer.parameters.groups["conductivity"]
    each = summed_sensitivity(jacobian[..., layers], weight) / math.log(10)
    summed = np.cumsum(each[:, ::-1], axis=1)[:, ::-1]
    jacobian *= (weight / appraisal.noise_scale[:, None])[..., None]
    precision, found = _precision_below(jacobian, finer, tops), {}
    for name, limits in _LIMITS.items():
        depth = _depth_where(tops, precision, limits.deviation**-2)
        if appraisal.reference_index is not None:
            followed = _depth_followed(problem, np.abs(appraisal.reference_index), limits.followed)
            depth = np.minimum(depth, followed)
        found[name] = variable("sounding", depth, limits.meaning, "m")
    depth = _depth_where(tops, summed, _SUMMED_THRESHOLD)
    meaning = "depth where summed sensitivity is 0.8"
    return found | {"sensitivity_depth": variable("sounding", depth, meaning, "m")}


def _depth_followed(problem: Problem, index: Floats, limit: float) -> Floats:
    """Where the layers start to follow the reference. It is infinite if the halfspace does not."""
    tops = depth_to_top(problem.group("thickness"))
    middles = np.hstack([(tops[:, :-1] + tops[:, 1:]) / 2, tops[:, -1:]])
    is_set = (index < limit) & ~np.maximum.accumulate(index > _FOLLOWED_ABOVE, axis=1)
    rows, count = np.arange(len(tops)), tops.shape[1]
    last = count - 1 - np.argmax(is_set[:, ::-1], axis=1)
    below = np.minimum(last + 1, count - 1)
    share = (limit - index[rows, last]) / np.maximum(index[rows, below] - index[rows, last], 1e-9)
    depth = middles[rows, last] + share * (middles[rows, below] - middles[rows, last])
    return np.where(is_set.any(axis=1), np.where(last < below, depth, np.inf), 0)


def _finer(problem: Problem) -> Problem:
    conductivity, thickness = problem.group("conductivity"), problem.group("thickness")
    layers = problem.parameters.layers
    parts = math.ceil(_LAYERS / layers)
    extra = min(_EXTRA_LAYERS * (1 if parts == 1 else 2), _core.MAX_LAYERS - layers)
    first = np.clip(0.1 * thickness.sum(axis=1, keepdims=True), 5.0, _REACH / 20)
    below = first * (_REACH / first) ** np.linspace(0, 1, extra)
    thickness = np.hstack([np.repeat(thickness / parts, parts, axis=1), np.diff(below, prepend=0)])
    repeats, polarisation = [parts] * (layers - 1) + [extra + 1], {}
    for name in CHARGEABLE if problem.parameters.is_chargeable else ():
        values, place = problem.group(name), problem.parameters.places[name].start
        is_free = problem.upper[:, [place]] > problem.lower[:, [place]]
        std = np.where(is_free, problem.std[:, [place]], 1e-3) * GROUPS[name].step
        polarisation[name] = Prior(
            np.repeat(values, repeats, axis=1) if name == "phase" else values, std
        )
    conductivity = np.repeat(conductivity, repeats, axis=1)
    return problem.with_earth(Prior(conductivity), thickness, nuisances=True, **polarisation)


def _precision_below(weighted: Floats, problem: Problem, tops: Floats) -> Floats:
    """1 / variance of a change to all the ground below each top, with what lies above it free.

    The parameters are put in order from the air down.
    """
    layers, size = problem.parameters.layers, problem.parameters.size
    span = np.diff(np.log(tops + _SHALLOWEST))
    prior = np.hstack([problem.std[:, layers:] ** -2.0, span / _FREEDOM**2, span[:, -1:]])
    ordered = np.roll(weighted, size - layers, axis=2) if size > layers else weighted
    own = _core.precision_steps(ordered, prior, instruction_set())[:, size - layers :]
    return np.asarray(np.cumsum(own[:, ::-1], axis=1)[:, ::-1])


def _depth_where(tops: Floats, values: Floats, threshold: float) -> Floats:
    """Where values fall below the threshold for the last time; exponentially, between two tops."""
    values = np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    above = np.clip(np.sum(values >= threshold, axis=1) - 1, 0, tops.shape[1] - 2)
    rows = np.arange(len(tops))
    upper, lower = (np.log(np.maximum(values[rows, above + i], 1e-30)) for i in (0, 1))
    fraction = np.clip((upper - math.log(threshold)) / np.maximum(upper - lower, 1e-12), 0, 1)
    return np.asarray(tops[rows, above] + fraction * (tops[rows, above + 1] - tops[rows, above]))
