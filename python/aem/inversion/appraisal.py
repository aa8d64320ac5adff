"""How well the data determine a model: its uncertainty and its depth of investigation.

The covariance is (J' J / noise² + 1 / std²)⁻¹: the stated `std`s are the prior, whatever λ was.

Above the depth of investigation the data, and not the reference, set the model. It is the shallower
of two depths. The first asks how well the data give the mean log conductivity of all the ground
below, when the layers above, and whatever else is solved for, are free to make up for it. The
second asks how far each layer would follow a change in the reference.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats
from aem.inversion.objective import LambdaRange
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm
from aem.physics.earth import depth_to_top
from aem.physics.forward import instruction_set
from aem.survey.result import Variables, variable

_SUMMED_THRESHOLD = 0.8  # Christiansen and Auken (2012), for natural logarithms of conductivity
# The rest were chosen by trial. Each depth has its meaning; the standard deviation of that mean, in
# decades; and the share of a change in the reference that a layer may follow.
_LIMITS = {
    "doi": ("depth of investigation", 1.0, 0.05),
    "doi_conservative": ("conservative depth of investigation", 0.25, 0.025),
}
_FOLLOWED_ABOVE = 0.12  # the most for any layer above, such as a resistive one over a conductor
_FREEDOM = 1.0  # decades: the deviation of the mean of the layers above, over each e-fold of depth
_SHALLOWEST = 5.0  # m, added to depths so that the top layers do not span endless e-folds
_LAYERS = 24  # the model is split into at least so many
_EXTRA_LAYERS = 16  # so many more, or twice that for few layers, are cut from the halfspace,
_REACH = 3000.0  # down to this many metres below its top
_FIRST_SHARE, _FIRST_RANGE = 0.1, (5.0, 150.0)  # the first of them: of the depth above; in metres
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
    covariance: Floats  # (sounding, parameter, parameter)
    noise_scale: Floats  # (sounding,): how much larger than stated the residuals show the noise is
    reference_index: Floats | None  # (sounding, layer), for a model of many fixed layers


def appraise(problem: Problem, model: Floats, misfit: Floats, pull: Pull | None) -> Appraisal:
    """Linearise at each model. Without a `pull`, the reference index is left out."""
    jacobian, weight = problem.predict(model, jacobian=True)[1], problem.inverse_noise
    jacobian[..., problem.phases] *= (problem.upper[:, problem.phases] > 0)[:, None]  # if not held
    covariance = covariances(jacobian, weight, problem.std**-2.0)
    scale, index = np.sqrt(np.clip(misfit, 1, 1e100)), None
    if pull and problem.parameters.has_many_layers:
        index = _reference_index(jacobian, weight / scale[:, None], scale, pull)
    return Appraisal(_summed_sensitivity(jacobian, weight), covariance, scale, index)


def covariances(jacobian: Floats, weight: Floats, prior: Floats) -> Floats:
    """Return (J' w² J + diag(prior))⁻¹ for each sounding."""
    precision = np.zeros((*prior.shape, prior.shape[1]))
    np.einsum("ijj->ij", precision)[...] = prior
    return _core.covariances(jacobian, weight, precision, np.arange(len(prior)), instruction_set())


def inverses(matrices: Floats) -> Floats:
    """Invert symmetric positive definite matrices, three times as fast as NumPy does."""
    count, size = matrices.shape[:2]
    no_data = np.zeros((count, 0, size)), np.zeros((count, 0))
    return _core.covariances(*no_data, matrices, np.arange(count), instruction_set())


def _summed_sensitivity(jacobian: Floats, inverse_noise: Floats) -> Floats:
    return np.asarray(np.matmul(inverse_noise[:, None, :], np.abs(jacobian))[:, 0])


def _reference_index(jacobian: Floats, weight: Floats, scale: Floats, pull: Pull) -> Floats:
    """Return the share of a change to the whole reference by which each layer would follow it.

    This is the index of Oldenburg and Li (1999), linearised. It is the Gauss-Newton step that the
    change's gradient alone would cause.
    """
    norm, layers = pull.norm, pull.norm.groups["conductivity"]
    gradient = np.zeros(norm.reference.shape)
    gradient[:, layers] = -norm.diagonal[norm.kind, layers]
    cost = np.maximum(-gradient.sum(axis=1), 1e-9)
    trade_off = pull.trade_off * np.count_nonzero(weight, axis=1) / scale**2
    trade_off = np.fmax(np.fmin(trade_off, _MOST_PULL / cost), _LEAST_PULL / np.maximum(cost, 1))
    unbounded = np.full(gradient.shape, np.inf)
    step, _, _ = _core.regularised_steps(
        data=(jacobian, np.arange(len(weight)), np.zeros(weight.shape), weight),
        norm=(norm.hessians, norm.kind, gradient),
        bounds=(-unbounded, unbounded),
        search=LambdaRange.only(trade_off).as_search(),
        watched=layers.stop,
        svd=False,
        instruction_set=instruction_set(),
    )
    return step[:, layers]


def depths_of_investigation(problem: Problem, appraisal: Appraisal) -> Variables:
    """Return the depths of investigation of the models that the problem's values hold.

    The first depth is found on a finer and deeper layering of the same earth, so it depends little
    on the model's own, and may lie in its halfspace.
    """
    finer, weight = _finer(problem), problem.inverse_noise
    jacobian = finer.predict(finer.reference, True, approximate=problem.may_approximate())[1]
    tops, layers = depth_to_top(finer.group("thickness")), finer.parameters.groups["conductivity"]
    by_layer = _summed_sensitivity(jacobian[..., layers], weight) / math.log(10)
    summed = np.cumsum(by_layer[:, ::-1], axis=1)[:, ::-1]
    jacobian *= (weight / appraisal.noise_scale[:, None])[..., None]
    precision, depths = _precision_below(jacobian, finer, tops), {}
    for name, (meaning, deviation, followed) in _LIMITS.items():
        depth = _depth_where(tops, precision, deviation**-2)
        if appraisal.reference_index is not None:
            index = np.abs(appraisal.reference_index)
            depth = np.minimum(depth, _depth_followed(problem, index, followed))
        depths[name] = variable("sounding", depth, meaning, "m")
    depth = _depth_where(tops, summed, _SUMMED_THRESHOLD)
    meaning = "depth where summed sensitivity is 0.8"
    return depths | {"sensitivity_depth": variable("sounding", depth, meaning, "m")}


def last_rise(middles: Floats, values: Floats, limit: float, is_under: Flags) -> Floats:
    """Return the depth at which values reach the limit, after the last layer that `is_under` it."""
    rows, count = np.arange(len(values)), values.shape[1]
    last = count - 1 - np.argmax(is_under[:, ::-1], axis=1)
    below = np.minimum(last + 1, count - 1)
    rise = np.maximum(values[rows, below] - values[rows, last], 1e-9)
    share = (limit - values[rows, last]) / rise
    depth = middles[rows, last] + share * (middles[rows, below] - middles[rows, last])
    return np.where(is_under.any(axis=1), depth, 0.0)


def _depth_followed(problem: Problem, index: Floats, limit: float) -> Floats:
    """Return where the layers start to follow the reference; infinity if the halfspace does not."""
    tops = depth_to_top(problem.group("thickness"))
    middles = np.hstack([(tops[:, :-1] + tops[:, 1:]) / 2, tops[:, -1:]])
    is_set = (index < limit) & ~np.maximum.accumulate(index > _FOLLOWED_ABOVE, axis=1)
    return np.where(is_set[:, -1], np.inf, last_rise(middles, index, limit, is_set))


def _finer(problem: Problem) -> Problem:
    """Return the same earth in thinner layers, with more cut from its halfspace."""
    thickness, layers = problem.group("thickness"), problem.parameters.layers
    parts = math.ceil(_LAYERS / layers)
    extra = min(_EXTRA_LAYERS * (1 if parts == 1 else 2), _core.MAX_LAYERS - layers)
    first = np.clip(_FIRST_SHARE * thickness.sum(axis=1, keepdims=True), *_FIRST_RANGE)
    below = first * (_REACH / first) ** np.linspace(0, 1, extra)
    thickness = np.hstack([np.repeat(thickness / parts, parts, axis=1), np.diff(below, prepend=0)])
    return problem.with_layers_split([parts] * (layers - 1) + [extra + 1], thickness)


def _precision_below(weighted: Floats, problem: Problem, tops: Floats) -> Floats:
    """Return 1 / variance of a change to all the ground below each top, with all above it free."""
    layers, size = problem.parameters.layers, problem.parameters.size
    span = np.diff(np.log(tops + _SHALLOWEST))
    # The parameters are put in order from the air down.
    prior = np.hstack([problem.std[:, layers:] ** -2.0, span / _FREEDOM**2, span[:, -1:]])
    ordered = np.roll(weighted, size - layers, axis=2) if size > layers else weighted
    own = _core.precision_steps(ordered, prior, instruction_set())[:, size - layers :]
    return np.asarray(np.cumsum(own[:, ::-1], axis=1)[:, ::-1])


def _depth_where(tops: Floats, values: Floats, threshold: float) -> Floats:
    """Return where values last fall below the threshold, as an exponential between two tops."""
    values = np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    above = np.clip(np.sum(values >= threshold, axis=1) - 1, 0, tops.shape[1] - 2)
    rows = np.arange(len(tops))
    upper, lower = (np.log(np.maximum(values[rows, above + i], 1e-30)) for i in (0, 1))
    fraction = np.clip((upper - math.log(threshold)) / np.maximum(upper - lower, 1e-12), 0, 1)
    return np.asarray(tops[rows, above] + fraction * (tops[rows, above + 1] - tops[rows, above]))
