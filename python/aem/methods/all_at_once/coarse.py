"""The coarse half of the preconditioner: models that vary slowly across the survey.

The lateral term hardly resists these, so each sounding's own block, which counts it in full, moves
them far too little. They are solved for on a grid, one vertical mode at a time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from aem._arrays import Floats, Integers
from aem.inversion.placement import Placement
from aem.methods.ranks import Ranks

_SOUNDINGS_A_NODE, _NODE_LIMITS = 25, (100, 3000)
_WEAK = 0.2  # a mode needs the grid if its own stiffness is below this times the lateral weight


def hat_functions(placement: Placement, radius: float) -> sparse.csr_array:
    """Bilinear interpolation from a grid's nodes that have soundings near, (sounding, node)."""
    points = np.array([placement.x - placement.x.min(), placement.y - placement.y.min()])
    spacing = max(radius / 5, 10.0, points.max() / 1e8)
    while True:
        cell, part = np.divmod(points / spacing, 1)
        corners = [(i, j) for i in (0, 1) for j in (0, 1)]
        keys = [(cell[0] + i) * (cell[1].max() + 2) + cell[1] + j for i, j in corners]
        nodes, column = np.unique(np.concatenate(keys), return_inverse=True)
        if len(nodes) <= np.clip(len(placement) / _SOUNDINGS_A_NODE, *_NODE_LIMITS):
            break
        spacing *= 1.2
    part = np.clip(part, 1e-3, 1 - 1e-3)  # so that every node has some weight
    weights = np.concatenate([(1 - abs(part[0] - i)) * (1 - abs(part[1] - j)) for i, j in corners])
    rows = np.tile(np.arange(len(placement.x)), 4)
    return sparse.csr_array((weights, (rows, column)), shape=(len(placement), len(nodes)))


def lump(hats: sparse.csr_array, blocks: NDArray[Any]) -> Floats:
    """Each sounding's values, shared among its nodes."""
    flat = blocks.reshape(len(blocks), int(np.prod(blocks.shape[1:])))
    return np.asarray(hats.T @ flat).reshape(-1, *blocks.shape[1:])


def lump_near(hats: sparse.csr_array, blocks: NDArray[Any]) -> tuple[Integers, Floats]:
    """Likewise for a few soundings: just their nodes, and the sums there."""
    nodes, columns = np.unique(hats.indices, return_inverse=True)
    near = sparse.csr_array((hats.data, columns, hats.indptr), (len(blocks), len(nodes)))
    return nodes, lump(near, blocks)


class CoarseSolver:
    def __init__(
        self,
        hats: sparse.csr_array,
        blocks: Floats,
        energy: sparse.csr_array,
        weight: float,
        ranks: Ranks,
    ) -> None:
        """`hats` has this rank's rows; the other arguments are the whole survey's.

        The system is `blocks`, one a node, plus `weight` times `energy` in each layer.
        """
        self._hats, self._ranks = hats, ranks
        stiffness, modes = np.linalg.eigh(blocks.sum(axis=0) / ranks.total(hats.sum()))
        self._modes = modes[:, stiffness < _WEAK * weight]
        own = np.sum(self._modes * (blocks @ self._modes), axis=1)
        floor = 1e-7 * weight * ranks.total(hats.sum(axis=0))
        self._order = reverse_cuthill_mckee(energy, symmetric_mode=True)
        lower = sparse.tril(energy[self._order][:, self._order])
        band = np.zeros((np.max(lower.row - lower.col, initial=0) + 1, len(floor)), order="F")
        band[lower.row - lower.col, lower.col] = weight * lower.data
        self._factors = []
        for diagonal in np.maximum(own.T, floor)[:, self._order]:
            system = band.copy(order="F")
            system[0] += diagonal
            self._factors.append(
                cholesky_banded(system, overwrite_ab=True, lower=True, check_finite=False)
            )

    def __call__(self, residual: Floats) -> Floats:
        coarse, order = self._ranks.total(self._hats.T @ residual) @ self._modes, self._order
        for mode, factor in enumerate(self._factors):
            coarse[order, mode] = cho_solve_banded(
                (factor, True), coarse[order, mode], check_finite=False
            )
        return np.asarray(self._hats @ (coarse @ self._modes.T))
