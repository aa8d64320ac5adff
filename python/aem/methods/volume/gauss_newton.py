"""One Gauss-Newton update from stored sensitivities (Yang and Oldenburg, Eq. 2).

The change x from the reference minimises |d - J x|² + β |W x|², where d is the residual plus J
times the present change, and W the roughness. There are far fewer data than cells, so it is solved
among the data: with B = J W⁻¹,

    x = W⁻¹ B' (B B' + β)⁻¹ d.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem._arrays import Flags, Floats
from aem._pool import in_parallel
from aem.methods.ranks import Ranks
from aem.methods.volume import Refinement
from aem.methods.volume.cholesky import Reals, SparseSystem
from aem.methods.volume.octree import SIDE, Octree
from aem.survey.result import block_slices

# These were chosen by trial.
_LINEAR_BELOW = 5.0  # times the noise, for the compression of the data
_LONGEST_STEP = 1.0  # decades, to which a step is eased
_MOST_DAMPINGS, _DAMPING_GROWTH = 12, 3
_GOAL, _UNDERSHOOT = 0.4, 0.8  # a step aims at this share of the misfit, or of its target if more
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
        """Return W⁻¹ times each row."""
        sides = np.ascontiguousarray(rows.T, np.float32)
        return self._factor.solve(sides, np.ones(len(sides))).T


def compressed(observed: Floats, predicted: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return residuals over their noise, and the factor on the Jacobian's rows; 0 for a null.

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


def _gram(rows: Reals) -> Floats:
    """Return the product of each row with each, in double precision."""
    products = np.zeros((len(rows),) * 2)
    for cells in block_slices(rows.shape[1], _CELLS_AT_ONCE):
        part = rows[:, cells].astype(float)
        products += part @ part.T
    return products


class _Patterns:
    """B, cut down to a few sums of each sounding's windows, which hold all that those tell."""

    def __init__(self, smoothed: Reals, bases: list[Floats], ranks: Ranks) -> None:
        """`smoothed` is this rank's B, and `bases` has each sounding's sums, (datum, pattern)."""
        self._bases, self._ranks = bases, ranks
        own = [basis.T.astype(np.float32) @ b for basis, b in zip(bases, smoothed, strict=True)]
        first = sum(ranks.everyone(sum(map(len, own)))[: ranks.rank])
        self._ends = np.cumsum([first, *map(len, own)])
        no_rows = np.empty((0, smoothed.shape[2]), np.float32)
        self._rows = ranks.joined(np.concatenate([no_rows, *own]))
        self._gram = _gram(self._rows)

    def _sums(self, data: Floats) -> Floats:
        """Turn this rank's data into every rank's patterns."""
        sums = (windows @ basis for basis, windows in zip(self._bases, data, strict=True))
        return self._ranks.joined(np.concatenate([[], *sums]))

    def solve(self, data: Floats, trade_off: float) -> Reals:
        """Return B' (B B' + β)⁻¹ d, as one row."""
        side = self._sums(data)
        weights = np.linalg.solve(self._gram + trade_off * np.eye(len(side)), side)
        return np.asarray(weights.astype(np.float32)[None] @ self._rows)

    def residuals(self, data: Floats, trade_off: float) -> tuple[Floats, Floats]:
        """Return the linearised residuals, and each sounding's if it alone were left out."""
        side, residual, unseen = self._sums(data), data.copy(), data.copy()
        inverse = np.linalg.inv(self._gram + trade_off * np.eye(len(side)))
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

        def smooth(block: slice) -> None:
            rows[block] = roughness.solve(rows[block])

        list(in_parallel(smooth, block_slices(len(rows), _SIDES_AT_ONCE), threads))
        spectra = list(in_parallel(lambda b: np.linalg.eigh(_gram(b)), jacobian, threads))
        if np.isnan(cooling.trade_off):
            trace = ranks.total(sum(float(values.sum()) for values, _ in spectra))
            count = max(ranks.total(np.count_nonzero(residual)), 1)
            cooling = cooling._replace(trade_off=trace / count)
        least = _NEGLIGIBLE * cooling.trade_off / cooling.factor**cooling.times
        bases = [vectors[:, values > least] for values, vectors in spectra]
        self._cooling, self._patterns = cooling, _Patterns(jacobian, bases, ranks)
        self.solves = 0

    def trade_off(self, target: float, groups: Flags) -> float:
        """Cool β until a step would meet its goal in each of the `groups`, (group, datum)."""

        def squares(values: Floats) -> Floats:
            return np.asarray(self._ranks.total(groups @ np.sum(values**2, axis=0)))

        def misfits(trade_off: float) -> list[Floats]:
            self.solves += 1
            data = self._residual + self._explained
            return list(map(squares, self._patterns.residuals(data, trade_off)))

        trade_off, factor, times, is_careful = self._cooling
        counts = squares(np.sign(self._residual))
        goals = np.maximum(_GOAL * squares(self._residual), _UNDERSHOOT * target * counts)
        fitted, unseen = misfits(trade_off)
        for _ in range(times):
            if (fitted <= goals).all():
                break
            fitted, next_unseen = misfits(trade_off / factor)
            if is_careful and next_unseen[0] > unseen[0]:
                break
            trade_off, unseen = trade_off / factor, next_unseen
        return trade_off

    def step(self, trade_off: float, reach: float) -> Floats:
        """Return the step, damped until no cell changes by over `reach` decades, and then eased.

        The damping weighs the step's own roughness, as β does that of the whole change.
        """
        for count in range(_MOST_DAMPINGS):
            self.solves += 1
            damping = trade_off * (_DAMPING_GROWTH**count - 1)
            pull = trade_off / (trade_off + damping)
            data = self._residual + pull * self._explained
            change = self._roughness.solve(self._patterns.solve(data, trade_off + damping))[0]
            step = change - pull * self._change
            if np.abs(step).max() <= reach:
                break
        return np.asarray(_LONGEST_STEP * np.tanh(step / _LONGEST_STEP))
