"""How well the data determine a model: its sensitivity, uncertainty and debt to the reference."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Floats
from aem.inversion.problem import Problem
from aem.inversion.regularisation import ModelNorm
from aem.physics.engine import instruction_set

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
