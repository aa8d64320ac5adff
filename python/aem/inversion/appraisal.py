"""How well the data determine a model: sensitivity, uncertainty and depth of investigation."""

import math
from dataclasses import dataclass

import numpy as np

from aem import _core
from aem._arrays import Floats
from aem.inversion.parameters import Prior
from aem.inversion.problem import Problem
from aem.physics.earth import depth_to_top
from aem.physics.engine import instruction_set

# Christiansen and Auken (2012), for natural logarithms of conductivity.
DOI_THRESHOLD = 0.8
_DOI_LAYERS = 24  # the model is split into at least so many
_DOI_EXTRA_LAYERS = 16  # so many more, or twice that for few layers, are cut from the halfspace,
_DOI_REACH = 3000.0  # down to this many metres below its top


@dataclass(frozen=True, eq=False)
class Appraisal:
    sensitivity: Floats  # (sounding, parameter): the sum over the data of |J| / noise
    covariance: Floats  # (sounding, parameter, parameter): (J' J / noise^2 + 1 / std^2)^-1
    doi: Floats  # (sounding,)


def appraise(problem: Problem, model: Floats) -> Appraisal:
    jacobian = problem.predict(model, jacobian=True)[1]
    weight, size = problem.inverse_noise, problem.parameters.size
    precision = np.zeros((len(problem), size, size))
    precision[:, range(size), range(size)] = problem.std**-2.0
    covariance = _core.covariances(
        jacobian, weight, precision, np.arange(len(problem)), instruction_set()
    )
    return Appraisal(
        _sensitivity(jacobian, weight), covariance, depth_of_investigation(problem, model)
    )


def inverses(matrices: Floats) -> Floats:
    """The core's covariance with no data, which is several times as fast as NumPy's inverse."""
    count, size, _ = matrices.shape
    no_data = np.empty((count, 0, size)), np.empty((count, 0))
    return _core.covariances(*no_data, matrices, np.arange(count), instruction_set())


def _sensitivity(jacobian: Floats, inverse_noise: Floats) -> Floats:
    return np.matmul(inverse_noise[:, None, :], np.abs(jacobian))[:, 0]  # type: ignore[no-any-return]


def depth_of_investigation(problem: Problem, model: Floats) -> Floats:
    """The depth below which the summed sensitivity is 0.8 (Christiansen and Auken 2012).

    It is found on a finer and deeper layering of the same earth, so that it depends little on the
    model's own, and may lie in the halfspace.
    """
    problem = problem.at(model)
    conductivity, thickness = problem.group("conductivity"), problem.group("thickness")
    layers = problem.parameters.layers
    parts = math.ceil(_DOI_LAYERS / layers)
    extra = min(_DOI_EXTRA_LAYERS * (1 if parts == 1 else 2), _core.MAX_LAYERS - layers)
    first = np.clip(0.1 * thickness.sum(axis=1, keepdims=True), 5.0, _DOI_REACH / 20)
    below = first * (_DOI_REACH / first) ** np.linspace(0, 1, extra)
    thickness = np.hstack([np.repeat(thickness / parts, parts, axis=1), np.diff(below, prepend=0)])
    conductivity = np.repeat(conductivity, [parts] * (layers - 1) + [extra + 1], axis=1)

    finer = problem.with_earth(Prior(conductivity), thickness)
    jacobian = finer.predict(finer.reference, jacobian=True)[1]
    sensitivity = _sensitivity(jacobian, problem.inverse_noise) / math.log(10)
    summed = np.cumsum(sensitivity[:, ::-1], axis=1)[:, ::-1]  # below each layer's top

    # Between two tops it is taken to fall exponentially.
    tops = depth_to_top(thickness)
    above = np.clip(np.sum(summed >= DOI_THRESHOLD, axis=1) - 1, 0, tops.shape[1] - 2)
    rows = np.arange(len(tops))
    upper, lower = (np.log(np.maximum(summed[rows, above + i], 1e-30)) for i in (0, 1))
    fraction = (upper - math.log(DOI_THRESHOLD)) / np.maximum(upper - lower, 1e-12)
    return np.asarray(tops[rows, above] + np.clip(fraction, 0, 1) * thickness[rows, above])
