"""The linear system of one iteration (Eq. 14), solved by preconditioned conjugate gradients.

A = G' W_d G + λ (W_r + V' V + H' H + B' W_b B) is never formed. The preconditioner inverts each
sounding's own block, with the diagonal of H' H; and takes in the logs exactly, by Woodbury's
identity, as they are few and stiff. A coarse solver adds what varies slowly across the survey.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from aem import _core
from aem._arrays import Flags, Floats
from aem._extras import require_extra
from aem.errors import InputError, warn
from aem.inversion.regularisation import apply_each
from aem.methods.all_at_once import AllAtOnce
from aem.methods.all_at_once.constraints import SurveyNorm, lump
from aem.physics.forward import instruction_set
from aem.survey.result import block_slices

_CHUNK = 512  # soundings
_MOST_ITERATIONS = 500
_WEAK = 0.2  # a mode needs the grid if its own stiffness is below this times the lateral weight
_LEAST_STIFFNESS = 1e-7  # times that weight, which keeps the coarse system positive definite

T = TypeVar("T")
Roots = NDArray[np.float32]  # for each sounding a triangle R, which stands for the matrix R' R


class DataBlocks(NamedTuple):
    """G' W_d G, which has one block for each sounding."""

    roots: Roots
    by_node: Floats  # shared among the coarse grid's nodes


class Chunks:
    """Runs work on this rank's soundings, a few hundred at a time on each thread."""

    def __init__(self, count: int, pool: ThreadPoolExecutor, threads: int) -> None:
        size = min(_CHUNK, max(math.ceil(count / threads), 1))
        self._slices = block_slices(count, size) or [slice(0, 0)]
        self._pool = pool

    def each(self, work: Callable[[slice], T]) -> list[T]:
        return list(self.in_turn(work))

    def in_turn(self, work: Callable[[slice], T]) -> Iterator[T]:
        """Yield each chunk's outcome, for those that would take much memory together."""
        return self._pool.map(work, self._slices)

    def times(self, roots: Roots, vectors: Floats) -> Floats:
        out, instructions = np.empty(vectors.shape), instruction_set()

        def fill(rows: slice) -> None:
            out[rows] = _core.squares_times(roots[rows], vectors[rows], instructions)

        self.each(fill)
        return out


class CoarseSolver:
    """The half of the preconditioner for models that vary slowly across the survey.

    The lateral term hardly resists these, so each sounding's own block, which counts it in full,
    moves them far too little. They are solved for on a grid, one vertical mode at a time. The
    system is the whole survey's `blocks`, one a node, plus `weight` times H' H in each layer.
    """

    def __init__(self, norm: SurveyNorm, blocks: Floats, weight: float) -> None:
        hats, energy, ranks = norm.lateral.hats, norm.sketch.hat_energy, norm.ranks
        self._hats, self._ranks = hats, ranks
        stiffness, modes = np.linalg.eigh(blocks.sum(axis=0) / ranks.total(hats.sum()))
        self._modes = modes[:, stiffness < _WEAK * weight]
        own = np.sum(self._modes * (blocks @ self._modes), axis=1)
        floor = _LEAST_STIFFNESS * weight * ranks.total(hats.sum(axis=0))
        self._order = reverse_cuthill_mckee(energy, symmetric_mode=True)
        lower = sparse.tril(energy[self._order][:, self._order])
        band = np.zeros((np.max(lower.row - lower.col, initial=0) + 1, len(floor)), order="F")
        band[lower.row - lower.col, lower.col] = weight * lower.data
        self._factors = []
        for diagonal in np.maximum(own.T, floor)[:, self._order]:
            system = band.copy(order="F")
            system[0] += diagonal
            factor = cholesky_banded(system, overwrite_ab=True, lower=True, check_finite=False)
            self._factors.append(factor)

    def __call__(self, residual: Floats) -> Floats:
        coarse, order = self._ranks.total(self._hats.T @ residual) @ self._modes, self._order
        for mode, factor in enumerate(self._factors):
            side = coarse[order, mode]
            coarse[order, mode] = cho_solve_banded((factor, True), side, check_finite=False)
        return np.asarray(self._hats @ (coarse @ self._modes.T))


class LinearSystem:
    """A and its preconditioner, for the `free` parameters, with `damping` on the diagonal."""

    def __init__(
        self,
        norm: SurveyNorm,
        normal: DataBlocks,
        trade_off: float,
        damping: Floats,
        free: Flags,
        chunks: Chunks,
    ) -> None:
        self.shape, self.ranks = free.shape, norm.ranks
        self._norm, self._normal, self._trade_off = norm, normal, trade_off
        self._damping, self._free, self._chunks = damping, free, chunks
        self._are_all_free = bool(free.all())
        self._inverses, self._diagonal = np.empty_like(normal.roots), np.empty(free.shape)
        chunks.each(partial(self._invert_blocks, norm.sketch.diagonal * norm.row_weights))
        self._logs = self._log_correction() if len(norm.logs.owner) and norm.logs.weight else None
        self._coarse = None if norm.node_blocks is None else self._coarse_solver(norm.node_blocks)

    def _coarse_solver(self, node_blocks: Floats) -> CoarseSolver:
        norm, hats, compared = self._norm, self._norm.lateral.hats, self._norm.compared
        weight = self._trade_off * norm.lateral_weight
        held = lump(hats, (self._damping + weight * ~self._free)[:, compared])
        blocks = self._trade_off * node_blocks + self._normal.by_node[:, compared, compared]
        blocks += held[:, None] * np.eye(compared.stop)
        return CoarseSolver(norm, self.ranks.total(blocks), weight)

    def _invert_blocks(self, lateral_diagonal: Floats, rows: slice) -> None:
        norm, free, trade_off = self._norm, self._free[rows], self._trade_off
        extra = self._damping[rows] + ~free
        extra[:, norm.compared] += trade_off * norm.lateral_weight * lateral_diagonal[rows]
        own = norm.own.hessians, norm.own.kind[rows]
        self._inverses[rows], self._diagonal[rows] = _core.inverse_roots(
            self._normal.roots[rows], *own, trade_off, extra, free, instruction_set()
        )

    def _log_correction(self) -> tuple[sparse.csr_array, Callable[[Floats], Floats]]:
        """Return B M^-1, and a solver for W_b^-1 / λ + B M^-1 B'."""
        matrix, (count, size) = self._norm.logs.matrix, self.shape
        touched = np.diff(matrix.indptr).reshape(count, size).any(axis=1)
        roots, free = self._inverses[touched], self._free[touched]
        columns = [_core.squares_times(roots, free * e, instruction_set()) for e in np.eye(size)]
        blocks = np.stack(columns, axis=1) * free[:, None]
        entries = blocks, np.flatnonzero(touched), np.r_[0, np.cumsum(touched)]
        inverse = sparse.bsr_array(entries, shape=(count * size,) * 2, blocksize=(size, size))
        spread = matrix.tocsr() @ inverse.tocsr()
        small = self.ranks.total(spread @ matrix.T)
        small = small + sparse.eye_array(small.shape[0]) / (
            self._trade_off * self._norm.logs.weight
        )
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
            free, residual = self._free[:, compared], vector.reshape(self.shape)[:, compared]
            out.reshape(self.shape)[:, compared] += free * self._coarse(free * residual)
        return out

    def diagonal(self) -> Floats:
        """Return about the diagonal of A, for preconditioners other than ours."""
        return self._diagonal.ravel()


def uses_petsc(options: AllAtOnce, ranks: int) -> bool:
    """Return whether PETSc solves the system. Raise InputError if it must, and cannot be had."""
    needed = ranks > 1 or bool(options.petsc_options)
    if needed and options.backend == "scipy":
        raise InputError("several ranks and PETSc's options need PETSc; remove backend = 'scipy'")
    chosen = needed or options.backend == "petsc"
    if chosen:
        require_extra("petsc", "petsc4py", ", unless it runs on one rank with SciPy")
    return chosen


def solve(system: LinearSystem, right_side: Floats, options: AllAtOnce) -> tuple[Floats, int]:
    """Return the solution, and the number of iterations."""
    side, tolerance = right_side.ravel(), options.tolerance
    if uses_petsc(options, system.ranks.size):
        solution, count = _by_petsc(system, side, tolerance, options.petsc_options)
    else:
        solution, count = _by_scipy(system, side, tolerance)
    return solution.reshape(right_side.shape), count


class _Converged(Exception):
    """Ends SciPy's iteration, which knows no other test than the plain residual's."""


def _by_scipy(system: LinearSystem, right_side: Floats, tolerance: float) -> tuple[Floats, int]:
    """Iterate until the natural norm is small: √(r' M^-1 r), which does not depend on units."""
    sizes: list[float] = []
    solution = np.zeros(len(right_side))

    def precondition(residual: Floats) -> Floats:
        out = system.precondition(residual)
        sizes.append(float(residual @ out))
        if sizes[-1] <= tolerance**2 * sizes[0]:
            raise _Converged
        return out

    operator = LinearOperator((len(solution),) * 2, system.apply, dtype=float)
    inverse = LinearOperator(operator.shape, precondition, dtype=float)
    with contextlib.suppress(_Converged):
        keep = partial(np.copyto, solution)
        cg(operator, right_side, rtol=1e-15, maxiter=_MOST_ITERATIONS, M=inverse, callback=keep)
    return solution, max(len(sizes) - 1, 0)


class _Shell:
    """The callbacks of a PETSc shell matrix and a shell preconditioner."""

    def __init__(self, system: LinearSystem) -> None:
        self._system = system

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._system.apply(x.array_r)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._system.precondition(x.array_r)

    def getDiagonal(self, _: Any, y: Any) -> None:
        y.array[:] = self._system.diagonal()

    multTranspose, applyTranspose = mult, apply


def _by_petsc(
    system: LinearSystem, right_side: Floats, tolerance: float, arguments: Sequence[str]
) -> tuple[Floats, int]:
    import mpi4py.MPI  # first, so that PETSc finds the same MPI library loaded
    import petsc4py

    petsc4py.init(["aem", *arguments])
    from petsc4py import PETSc

    database, comm = PETSc.Options(), system.ranks.comm or mpi4py.MPI.COMM_SELF
    database.insertString(" ".join(arguments))
    sizes = (len(right_side), PETSc.DECIDE)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(system), comm=comm)
    matrix.setUp()
    solver = PETSc.KSP().create(comm)
    x, b = matrix.createVecs()
    names = [word for word in arguments if word.startswith("-") and word[1:2].isalpha()]
    try:
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.setTolerances(rtol=tolerance, max_it=_MOST_ITERATIONS)
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(_Shell(system))
        if not database.hasName("ksp_type"):
            solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setFromOptions()
        b.array[:] = right_side
        solver.solve(b, x)
        if system.ranks.rank == 0:
            for name in names:
                is_used = database.used(name) or database.used(name[1:])  # before PETSc 3.26
                if name.startswith(("-ksp", "-pc")) and not is_used:
                    warn(f"PETSc did not use the option {name}; check its spelling")
        return np.array(x.array_r), int(solver.getIterationNumber())
    except PETSc.Error as error:
        if not arguments:
            raise
        raise InputError(
            f"PETSc cannot solve with the options {' '.join(arguments)}: "
            f"{str(error).splitlines()[-1]}; change them"
        ) from None
    finally:
        for handle in (solver, matrix, x, b):
            handle.destroy()
        for name in names:
            database.delValue(name)
