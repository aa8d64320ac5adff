"""One Gauss-Newton update from stored sensitivities (Yang and Oldenburg, Eq. 2).

There are far fewer data than cells, so it is solved among the data. With B = J W⁻¹, the change from
the reference is W⁻¹ B' (B B' + β)⁻¹ d, where d is the residual plus J times the present change.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem._arrays import Flags, Floats
from aem.methods.ranks import Ranks
from aem.methods.volume import Refinement
from aem.methods.volume.cholesky import Reals, SparseSystem
from aem.methods.volume.grids import SIDE, Octree
from aem.survey.result import block_slices

_LINEAR_BELOW = 5.0  # times the noise
_LONGEST_STEP = 1.0  # decades, to which a step is eased
_MOST_DAMPINGS = 12
_GOAL, _UNDERSHOOT = 0.4, 0.8  # of the misfit, and of its target
_NEGLIGIBLE = 1e-2  # of β, for a pattern in one sounding's data
_SIDES_AT_ONCE, _CELLS_AT_ONCE = 96, 4096


class Roughness:
    """W: the Laplacian between cells of ground, plus the reference term. It is symmetric.

    Cells count alike, so the larger, deeper ones are freer. With first differences instead, a
    compact conductor comes out as a ring, since a loop sees nothing directly below itself.
    """

    def __init__(self, tree: Octree, options: Refinement, threads: int) -> None:
        rows, number = np.flatnonzero(tree.is_ground), np.cumsum(tree.is_ground) - 1
        sizes, shape = tree.sizes[rows], (len(rows),) * 2
        links = sparse.csr_array(shape)
        for direction in (*np.eye(3, dtype=np.int64), *-np.eye(3, dtype=np.int64)):
            other = tree.beside(rows, direction)
            is_larger = tree.sizes[other] > sizes if direction.min() else tree.sizes[other] >= sizes
            own = np.flatnonzero(is_larger & tree.is_ground[other] & (other != rows))
            weight = 2 * sizes[own] / (sizes[own] + tree.sizes[other[own]])
            weight *= options.vertical_weight if direction[2] else 1
            links = links + sparse.csr_array((weight, (own, number[other[own]])), shape)
        links = links + links.T
        laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
        reference = options.reference_weight * (sizes / SIDE) ** 2
        system = SparseSystem(laplacian, tree.centres[rows])
        self._factor = system.factorise(reference, np.float32, threads)

    def solve(self, rows: Reals) -> Reals:
        """W⁻¹ times each."""
        return self._factor.solve(
            np.ascontiguousarray(rows.T, np.float32), np.ones(rows.shape[1])
        ).T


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


class Cooling(NamedTuple):
    """β is divided by `factor`, up to so many `times`, while the update would miss its goal."""

    trade_off: float  # NaN on a new mesh
    factor: float
    times: int
    is_careful: bool  # then only while it would better predict a sounding that is left out


class Goal(NamedTuple):
    target: float  # Φd
    groups: Flags  # (group, datum): each must meet it


def _products(rows: Reals) -> Floats:
    """Of each row with each, in double precision."""
    found = np.zeros((len(rows),) * 2)
    for cells in block_slices(rows.shape[1], _CELLS_AT_ONCE):
        part = rows[:, cells].astype(float)
        found += part @ part.T
    return found


class _Patterns:
    """A sounding's windows are so much alike that a few sums of them hold all that they tell."""

    def __init__(self, smoothed: Reals, bases: list[Floats], ranks: Ranks) -> None:
        """`smoothed` is B, and `bases` has each sounding's sums, (datum, pattern)."""
        self._bases, self._ranks = bases, ranks
        own = [basis.T.astype(np.float32) @ one for basis, one in zip(bases, smoothed, strict=True)]
        first = sum(ranks.everyone(sum(map(len, own)))[: ranks.rank])
        self._ends = np.cumsum([first, *map(len, own)])
        self.rows = ranks.joined(
            np.concatenate([np.empty((0, smoothed.shape[2]), np.float32), *own])
        )
        self._products = _products(self.rows)

    def of(self, data: Floats) -> Floats:
        """From this rank's data to all the patterns."""
        sums = (one @ basis for basis, one in zip(self._bases, data, strict=True))
        return self._ranks.joined(np.concatenate([[], *sums]))

    def weights(self, side: Floats, trade_off: float) -> Floats:
        return np.asarray(np.linalg.solve(self._products + trade_off * np.eye(len(side)), side))

    def residuals(self, wanted: Floats, trade_off: float) -> tuple[Floats, Floats]:
        """Linearised; and what each sounding's would be, if it alone were left out."""
        side, residual, unseen = self.of(wanted), wanted.copy(), wanted.copy()
        inverse = np.linalg.inv(self._products + trade_off * np.eye(len(side)))
        weights = inverse @ side
        for index, basis in enumerate(self._bases):
            own = slice(*self._ends[index : index + 2])
            residual[index] -= basis @ (side[own] - trade_off * weights[own])
            unseen[index] -= basis @ (side[own] - np.linalg.solve(inverse[own, own], weights[own]))
        return residual, unseen


class Linearisation:
    """The steps that one Jacobian offers."""

    def __init__(
        self,
        jacobian: NDArray[np.float32],
        residual: Floats,
        change: Floats,
        roughness: Roughness,
        cooling: Cooling,
        ranks: Ranks,
        threads: int,
    ) -> None:
        """Each rank gives its own soundings' `residual` and `jacobian`, which is overwritten.

        `change` is the model less the reference. On a new mesh β starts at the mean eigenvalue of
        B B', at which each sounding's strongest pattern is fitted and its weaker ones are not yet.
        """
        self._residual, self._change, self._roughness = residual, change, roughness
        self._explained, self._ranks = jacobian @ change.astype(np.float32), ranks
        rows = jacobian.reshape(-1, len(change))

        def smooth(some: slice) -> None:
            rows[some] = roughness.solve(rows[some])

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(smooth, block_slices(len(rows), _SIDES_AT_ONCE)))
            spectra = list(pool.map(lambda one: np.linalg.eigh(_products(one)), jacobian))
        if np.isnan(cooling.trade_off):
            trace = ranks.total(sum(float(values.sum()) for values, _ in spectra))
            cooling = cooling._replace(
                trade_off=trace / max(ranks.total(np.count_nonzero(residual)), 1)
            )
        least = _NEGLIGIBLE * cooling.trade_off / cooling.factor**cooling.times
        bases = [vectors[:, values > least] for values, vectors in spectra]
        self._cooling, self._patterns = cooling, _Patterns(jacobian, bases, ranks)
        self.solves = 0

    def trade_off(self, goal: Goal) -> float:
        def by_group(values: Floats) -> Floats:
            return np.asarray(self._ranks.total(goal.groups @ np.sum(values**2, axis=0)))

        def misfits(trade_off: float) -> list[Floats]:
            self.solves += 1
            wanted = self._residual + self._explained
            return list(map(by_group, self._patterns.residuals(wanted, trade_off)))

        trade_off, factor, times, is_careful = self._cooling
        least = _UNDERSHOOT * goal.target * by_group(np.sign(self._residual))
        goals = np.maximum(_GOAL * by_group(self._residual), least)
        fitted, unseen = misfits(trade_off)
        for _ in range(times):
            if (fitted <= goals).all():
                break
            fitted, closer = misfits(trade_off / factor)
            if is_careful and closer[0] > unseen[0]:
                break
            trade_off, unseen = trade_off / factor, closer
        return trade_off

    def _damped(self, trade_off: float, damping: float) -> Floats:
        """`damping` weighs the step's own roughness, as β does that of the whole change."""
        self.solves += 1
        pull = trade_off / (trade_off + damping)
        side = self._patterns.of(self._residual + pull * self._explained)
        weights = self._patterns.weights(side, trade_off + damping).astype(np.float32)
        change = self._roughness.solve(weights[None] @ self._patterns.rows)[0]
        return np.asarray(change - pull * self._change)

    def step(self, trade_off: float, reach: float) -> Floats:
        """It is damped until no cell would change by more than `reach` decades, and then eased."""
        for count in range(_MOST_DAMPINGS):
            step = self._damped(trade_off, trade_off * (3**count - 1))
            if np.abs(step).max() <= reach:
                break
        return np.asarray(_LONGEST_STEP * np.tanh(step / _LONGEST_STEP))
