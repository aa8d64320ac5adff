"""The model norm of a whole survey (Eq. 3), and the linear system of one iteration (Eq. 14)."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aem._arrays import Flags, Floats, Integers
from aem.inversion.appraisal import inverses
from aem.inversion.regularisation import ModelNorm, apply_each, model_norm
from aem.methods.all_at_once.coarse import CoarseSolver, lump
from aem.methods.all_at_once.lateral import ChargeableLateral, LateralOperator
from aem.methods.all_at_once.plan import Part
from aem.methods.ranks import Ranks
from aem.survey.result import block_slices

T = TypeVar("T")
_CHUNK = 512


class Chunks:
    """Runs work on this rank's soundings, a few hundred at a time on each thread."""

    def __init__(self, count: int, pool: ThreadPoolExecutor, threads: int) -> None:
        size = min(_CHUNK, max(-(-count // threads), 1))
        self._slices = block_slices(count, size) or [slice(0, 0)]
        self._pool = pool

    def each(self, work: Callable[[slice], T]) -> list[T]:
        return list(self._pool.map(work, self._slices))

    def times(self, matrices: Floats, vectors: Floats) -> Floats:
        out = np.empty((*vectors.shape, 1))
        self.each(lambda rows: np.matmul(matrices[rows], vectors[rows, :, None], out=out[rows]))
        return out[..., 0]


def indices(rows: slice) -> Integers:
    return np.arange(rows.start, rows.stop)


class SurveyNorm:
    """Each sounding's own terms, plus the lateral and the log term that couple them."""

    def __init__(self, plan: Part, ranks: Ranks, threads: int) -> None:
        self.own, self.ranks = model_norm(plan.problem, plan.each.regularisation), ranks
        self.logs, self.log_weight = plan.logs, plan.log_weight
        self.compared = slice(0, plan.neighbourhood.edges.shape[1] - 1)
        self.lateral_weight = (plan.options.lateral_weight or 0.0) / self.compared.stop
        by_layer, earth = (
            LateralOperator(plan.neighbourhood, ranks, threads),
            plan.problem.parameters.earth,
        )
        self.lateral: LateralOperator | ChargeableLateral = by_layer
        if earth.stop > self.compared.stop:
            self.lateral, self.compared = ChargeableLateral(by_layer), earth
        self._log_matrix = plan.logs.matrix.tocsr()
        self.row_weights: Floats | float = 1.0  # on the squares of the lateral rows
        self.node_blocks = self._node_blocks() if self.lateral_weight else None

    def reweighted(self, own: ModelNorm, row_weights: Floats) -> "SurveyNorm":
        other = copy.copy(self)
        other.own, other.row_weights = own, row_weights
        other.node_blocks = other._node_blocks() if self.lateral_weight else None
        return other

    def _node_blocks(self) -> Floats:
        """This rank's share of all but the flat-ground lateral term, on the coarse grid."""
        hats, kinds, compared = self.lateral.hats, self.own.kind, self.compared
        by_kind = sparse.csr_array(
            (np.ones(len(kinds)), kinds, np.arange(len(kinds) + 1)),
            (len(kinds), len(self.own.hessians)),
        )
        blocks = lump(by_kind.T @ hats, self.own.hessians[:, compared, compared])
        logs = (self.logs.coverage @ self._log_matrix).reshape(-1, self.own.hessians.shape[1])
        blocks += self.log_weight * lump(hats, logs[:, compared])[:, None] * np.eye(compared.stop)
        return np.asarray(blocks + self.lateral_weight * self.lateral.relief_blocks)

    def log_product(self, vector: Floats) -> Floats:
        """B vector, the same on every rank."""
        return np.asarray(self.ranks.total(self._log_matrix @ vector.ravel()))

    def log_residual(self, model: Floats) -> Floats:
        return self.log_product(model) - self.logs.observed

    def lateral_term(self, model: Floats) -> Floats:
        """For each sounding."""
        return np.asarray(
            self.lateral_weight
            * np.sum(self.row_weights * self.lateral.apply(model[:, self.compared]) ** 2, axis=1)
        )

    def coupling(self, vector: Floats, log_rows: Floats) -> Floats:
        """H' H vector + B' W_b log_rows."""
        out = (self._log_matrix.T @ (self.log_weight * log_rows)).reshape(vector.shape)
        if self.lateral_weight:
            rows = self.row_weights * self.lateral.apply(vector[:, self.compared])
            out[:, self.compared] += self.lateral_weight * self.lateral.transpose(rows)
        return np.asarray(out)

    def gradient(self, model: Floats) -> Floats:
        """Half of it."""
        return self.own(model, np.arange(len(model)))[1] + self.coupling(
            model, self.log_residual(model)
        )


class LinearSystem:
    """A = G' W_d G + λ (W_r + V' V + H' H + B' W_b B), for the parameters that are `free`.

    A is never formed. The preconditioner inverts each sounding's own block, with the diagonal of
    H' H; and takes in the logs exactly, by Woodbury's identity, as they are few and stiff. A coarse
    solver adds what varies slowly across the survey.
    """

    def __init__(
        self,
        norm: SurveyNorm,
        normal: Floats,
        trade_off: float,
        damping: Floats,
        free: Flags,
        chunks: Chunks,
    ) -> None:
        """`normal` holds the blocks of G' W_d G; `damping` is added to the diagonal."""
        self.shape, self.ranks = free.shape, norm.ranks
        self._norm, self._normal, self._trade_off = norm, normal, trade_off
        self._damping, self._free, self._chunks = damping, free, chunks
        self._inverses, self._diagonal = np.empty(normal.shape), np.empty(free.shape)
        self._lateral_diagonal = norm.lateral.diagonal * norm.row_weights
        chunks.each(self._invert_blocks)
        self._logs = self._log_correction() if len(norm.logs.observed) and norm.log_weight else None
        self._coarse = None if norm.node_blocks is None else self._coarse_solver(norm.node_blocks)

    def _coarse_solver(self, node_blocks: Floats) -> CoarseSolver:
        norm, hats, compared = self._norm, self._norm.lateral.hats, self._norm.compared
        weight = self._trade_off * norm.lateral_weight
        held = lump(hats, (self._damping + weight * ~self._free)[:, compared])
        blocks = self._trade_off * node_blocks + lump(hats, self._normal)[:, compared, compared]
        blocks += held[:, None] * np.eye(compared.stop)
        return CoarseSolver(
            hats, self.ranks.total(blocks), norm.lateral.hat_energy, weight, self.ranks
        )

    def _invert_blocks(self, rows: slice) -> None:
        own, free, size = self._norm.own, self._free[rows], self.shape[1]
        blocks = self._normal[rows] + self._trade_off * own.hessians[own.kind[rows]]
        blocks *= free[:, :, None] & free[:, None, :]
        extra = self._damping[rows] + ~free
        extra[:, self._norm.compared] += (
            self._trade_off * self._norm.lateral_weight * self._lateral_diagonal[rows]
        )
        blocks[:, range(size), range(size)] += extra
        self._diagonal[rows] = blocks[:, range(size), range(size)]
        self._inverses[rows] = inverses(blocks)

    def _log_correction(self) -> tuple[sparse.csr_array, Callable[[Floats], Floats]]:
        """B M^-1, and a solver for W_b^-1 / λ + B M^-1 B'."""
        matrix, (count, size) = self._norm.logs.matrix, self.shape
        touched = np.diff(matrix.indptr).reshape(count, size).any(axis=1)
        blocks = (
            self._inverses[touched] * self._free[touched, :, None] * self._free[touched, None, :]
        )
        layout = (np.flatnonzero(touched), np.r_[0, np.cumsum(touched)])
        spread = (
            matrix.tocsr()
            @ sparse.bsr_array(
                (blocks, *layout), shape=(count * size,) * 2, blocksize=(size, size)
            ).tocsr()
        )
        small = self.ranks.total(spread @ matrix.T)
        small = small + sparse.eye_array(small.shape[0]) / (self._trade_off * self._norm.log_weight)
        return spread, splu(sparse.csc_array(small)).solve

    def apply(self, vector: Floats) -> Floats:
        norm, x = self._norm, vector.reshape(self.shape) * self._free
        out = norm.coupling(x, norm.log_product(x))

        def add_blocks(rows: slice) -> None:
            part = out[rows] + apply_each(norm.own.hessians, norm.own.kind[rows], x[rows])
            out[rows] = (
                self._trade_off * part
                + self._damping[rows] * x[rows]
                + np.matmul(self._normal[rows], x[rows, :, None])[..., 0]
            )

        self._chunks.each(add_blocks)
        return np.where(self._free, out, vector.reshape(self.shape)).ravel()

    def precondition(self, vector: Floats) -> Floats:
        out = self._chunks.times(self._inverses, vector.reshape(self.shape)).ravel()
        if self._logs:
            spread, solve = self._logs
            out -= spread.T @ solve(self.ranks.total(spread @ vector))
        if self._coarse:
            compared = self._norm.compared
            free = self._free[:, compared]
            out.reshape(self.shape)[:, compared] += free * self._coarse(
                free * vector.reshape(self.shape)[:, compared]
            )
        return out

    def diagonal(self) -> Floats:
        """Roughly that of A, for preconditioners other than ours."""
        return self._diagonal.ravel()
