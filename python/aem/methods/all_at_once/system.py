"""The model norm of a whole survey (Eq. 3), and the linear system of one iteration (Eq. 14)."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from aem import _core
from aem._arrays import Flags, Floats, Integers
from aem.inversion.regularisation import ModelNorm, apply_each, model_norm
from aem.methods.all_at_once.coarse import CoarseSolver, lump
from aem.methods.all_at_once.constraints import ChargeableLateral, LateralOperator, Neighbourhood
from aem.methods.all_at_once.plan import Part
from aem.methods.ranks import Ranks
from aem.physics.engine import instruction_set
from aem.survey.result import block_slices

T = TypeVar("T")
_CHUNK = 512

Roots = NDArray[np.float32]  # for each sounding a triangle R, which stands for the matrix R' R


class DataBlocks(NamedTuple):
    """G' W_d G."""

    roots: Roots
    by_node: Floats  # shared among the coarse grid's nodes


class Chunks:
    """Runs work on this rank's soundings, a few hundred at a time on each thread."""

    def __init__(self, count: int, pool: ThreadPoolExecutor, threads: int) -> None:
        size = min(_CHUNK, max(-(-count // threads), 1))
        self._slices = block_slices(count, size) or [slice(0, 0)]
        self._pool = pool

    def each(self, work: Callable[[slice], T]) -> list[T]:
        return list(self.in_turn(work))

    def in_turn(self, work: Callable[[slice], T]) -> Iterator[T]:
        """For outcomes that would take much memory together."""
        return self._pool.map(work, self._slices)

    def times(self, roots: Roots, vectors: Floats) -> Floats:
        out, instructions = np.empty(vectors.shape), instruction_set()

        def fill(rows: slice) -> None:
            out[rows] = _core.squares_times(roots[rows], vectors[rows], instructions)

        self.each(fill)
        return out


def indices(rows: slice) -> Integers:
    return np.arange(rows.start, rows.stop)


class SurveyNorm:
    """Each sounding's own terms, plus the lateral and the log term that couple them."""

    def __init__(self, plan: Part, ranks: Ranks, threads: int) -> None:
        self.own, self.ranks = model_norm(plan.problem, plan.each.regularisation), ranks
        self.logs, self.log_weight = plan.logs, plan.log_weight
        self.compared = slice(0, plan.neighbourhood.edges.shape[1] - 1)
        self.lateral_weight = (plan.options.lateral_weight or 0.0) / self.compared.stop
        earth = plan.problem.parameters.earth
        is_chargeable = earth.stop > self.compared.stop
        self.compared = earth if is_chargeable else self.compared

        def operator(near: Neighbourhood) -> LateralOperator | ChargeableLateral:
            by_layer = LateralOperator(near, ranks, threads)
            return ChargeableLateral(by_layer) if is_chargeable else by_layer

        # The gradient decides where the iteration leads, so only that needs H itself.
        self.lateral = operator(plan.neighbourhood)
        self.sketch = operator(plan.sketch) if plan.sketch else self.lateral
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
        return np.asarray(blocks + self.lateral_weight * self.sketch.relief_blocks)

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

    def coupling(self, vector: Floats, log_rows: Floats, is_sketched: bool) -> Floats:
        """H' H vector + B' W_b log_rows."""
        out = (self._log_matrix.T @ (self.log_weight * log_rows)).reshape(vector.shape)
        if self.lateral_weight:
            lateral = self.sketch if is_sketched else self.lateral
            rows = lateral.apply(vector[:, self.compared])
            rows *= self.lateral_weight * self.row_weights
            out[:, self.compared] += lateral.transpose(rows)
        return np.asarray(out)

    def gradient(self, model: Floats) -> Floats:
        """Half of it."""
        return self.own(model, np.arange(len(model)))[1] + self.coupling(
            model, self.log_residual(model), is_sketched=False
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
        normal: DataBlocks,
        trade_off: float,
        damping: Floats,
        free: Flags,
        chunks: Chunks,
    ) -> None:
        """`damping` is added to the diagonal."""
        self.shape, self.ranks = free.shape, norm.ranks
        self._norm, self._normal, self._trade_off = norm, normal, trade_off
        self._damping, self._free, self._chunks = damping, free, chunks
        self._are_all_free = bool(free.all())
        self._inverses, self._diagonal = np.empty_like(normal.roots), np.empty(free.shape)
        chunks.each(partial(self._invert_blocks, norm.sketch.diagonal * norm.row_weights))
        self._logs = self._log_correction() if len(norm.logs.observed) and norm.log_weight else None
        self._coarse = None if norm.node_blocks is None else self._coarse_solver(norm.node_blocks)

    def _coarse_solver(self, node_blocks: Floats) -> CoarseSolver:
        norm, hats, compared = self._norm, self._norm.lateral.hats, self._norm.compared
        weight = self._trade_off * norm.lateral_weight
        held = lump(hats, (self._damping + weight * ~self._free)[:, compared])
        blocks = self._trade_off * node_blocks + self._normal.by_node[:, compared, compared]
        blocks += held[:, None] * np.eye(compared.stop)
        return CoarseSolver(
            hats, self.ranks.total(blocks), norm.sketch.hat_energy, weight, self.ranks
        )

    def _invert_blocks(self, lateral_diagonal: Floats, rows: slice) -> None:
        own, free = self._norm.own, self._free[rows]
        extra = self._damping[rows] + ~free
        extra[:, self._norm.compared] += (
            self._trade_off * self._norm.lateral_weight * lateral_diagonal[rows]
        )
        self._inverses[rows], self._diagonal[rows] = _core.inverse_roots(
            *(self._normal.roots[rows], own.hessians, own.kind[rows], self._trade_off),
            *(extra, free, instruction_set()),
        )

    def _log_correction(self) -> tuple[sparse.csr_array, Callable[[Floats], Floats]]:
        """B M^-1, and a solver for W_b^-1 / λ + B M^-1 B'."""
        matrix, (count, size) = self._norm.logs.matrix, self.shape
        touched = np.diff(matrix.indptr).reshape(count, size).any(axis=1)
        roots, free = self._inverses[touched], self._free[touched]
        columns = [
            _core.squares_times(roots, free * one, instruction_set()) for one in np.eye(size)
        ]
        blocks = np.stack(columns, axis=1) * free[:, None]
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
        norm, given, instructions = self._norm, vector.reshape(self.shape), instruction_set()
        x = given if self._are_all_free else given * self._free
        out = norm.coupling(x, norm.log_product(x), is_sketched=True)

        def add_blocks(rows: slice) -> None:
            part = out[rows]
            part += apply_each(norm.own.hessians, norm.own.kind[rows], x[rows])
            part *= self._trade_off
            part += self._damping[rows] * x[rows]
            part += _core.squares_times(self._normal.roots[rows], x[rows], instructions)
            np.copyto(part, given[rows], where=~self._free[rows])

        self._chunks.each(add_blocks)
        return out.ravel()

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
