"""One Gauss-Newton update from stored sensitivities (Yang and Oldenburg, Eq. 2)."""

import contextlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from aem._arrays import Flags, Floats
from aem.methods.ranks import Ranks
from aem.methods.volume import cholesky
from aem.methods.volume.options import Refinement

_LINEAR_BELOW = 5.0  # times the noise
_LONGEST_STEP = 1.0  # decades
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 150
_PROBES = 6
_GOAL, _UNDERSHOOT = 0.4, 0.8  # of the misfit, and of its target


def roughness(is_ground: Flags, options: Refinement) -> sparse.csr_array:
    """W: the Laplacian between cells of ground, plus the reference term. It is symmetric.

    Cells count alike, so the larger, deeper ones are freer. With first differences instead, a
    compact conductor comes out as a ring, since a loop sees nothing directly below itself.
    """
    number = np.cumsum(is_ground).reshape(is_ground.shape) - 1
    count = int(is_ground.sum())
    total = options.reference_weight * sparse.eye_array(count)
    for axis, weight in enumerate((options.vertical_weight, 1.0, 1.0)):
        cells, ground = np.moveaxis(number, axis, 0), np.moveaxis(is_ground, axis, 0)
        pairs = ground[1:] & ground[:-1]
        rows = np.arange(pairs.sum())
        entries = (
            np.repeat([1.0, -1.0], len(rows)),
            (np.r_[rows, rows], np.r_[cells[1:][pairs], cells[:-1][pairs]]),
        )
        difference = sparse.csr_array(entries, shape=(len(rows), count))
        total = total + weight * difference.T @ difference
    return sparse.csr_array(total)


def compressed(observed: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Residuals over their noise, and the factor on the Jacobian's rows; both 0 for a null.

    They are differences of inverse hyperbolic sines. Near a fit those are the plain residuals, and
    far from it they are as nearly linear in log conductivity as logarithms are, for either sign.
    """
    used = np.isfinite(noise + observed)
    noise, observed = np.where(used, noise, 1), np.where(used, observed, predicted)
    knee = _LINEAR_BELOW * noise
    weight = used * np.hypot(observed, knee) / noise
    residual = weight * (np.arcsinh(observed / knee) - np.arcsinh(predicted / knee))
    return residual, weight / np.hypot(predicted, knee)


class Update(NamedTuple):
    step: Floats
    trade_off: float  # β
    iterations: int


class Cooling(NamedTuple):
    """β is divided by `factor`, up to so many `times`, while the update would miss its goal."""

    trade_off: float  # NaN on a new mesh
    factor: float
    times: int
    target: float  # Φd


def update(
    jacobian: NDArray[np.float32],
    residual: Floats,
    change: Floats,
    rows: sparse.csr_array,
    cooling: Cooling,
    ranks: Ranks,
) -> Update:
    """Each rank gives its own data. `change` is the model less the reference, and `rows` is W.

    On a new mesh β starts at the mean eigenvalue of J (W'W)⁻¹ J', at which each sounding's
    strongest pattern is fitted and its weaker ones are not yet.
    """
    shape = (len(change), len(change))
    iterations: list[float] = []
    data, misfit = ranks.total(np.array([np.count_nonzero(residual), residual @ residual]))
    goal = max(_GOAL * misfit, _UNDERSHOOT * cooling.target * data)

    def forth(model: Floats) -> Floats:
        return np.asarray(jacobian @ model.astype(np.float32))

    def back(values: Floats) -> Floats:
        return np.asarray(ranks.total((values.astype(np.float32) @ jacobian).astype(float)))

    def solve(beta: float) -> Floats:
        step: Floats = cg(
            LinearOperator(
                shape, lambda v: back(forth(v)) + beta * (rows @ (rows @ v)), dtype=float
            ),
            back(residual) - beta * (rows @ (rows @ change)),
            rtol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
            M=LinearOperator(shape, lambda v: factor.solve(factor.solve(v[None]))[0], dtype=float),
            callback=lambda _: iterations.append(beta),
        )[0]
        return step

    with contextlib.closing(cholesky.factorise(rows, 1)) as factor:
        if np.isnan(trade_off := cooling.trade_off):
            signs = np.random.default_rng(0).choice(
                [-1.0, 1.0], (_PROBES, len(ranks.joined(residual)))
            )
            first = sum(ranks.everyone(len(residual))[: ranks.rank])
            probes = back(signs[:, first : first + len(residual)])
            trade_off = float(np.sum(factor.solve(probes) ** 2) / _PROBES / data)
        step = solve(trade_off)
        for _ in range(cooling.times):
            if ranks.total(np.sum((residual - forth(step)) ** 2)) <= goal:
                break
            step = solve(trade_off := trade_off / cooling.factor)
    return Update(_LONGEST_STEP * np.tanh(step / _LONGEST_STEP), trade_off, len(iterations))
