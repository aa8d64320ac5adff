"""Sparse Cholesky factorisations: the core's own, or a library's if AEM_SPARSE_SOLVER names one."""

import importlib.util
import os
import threading
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aem import _core
from aem._arrays import Floats
from aem._extras import pip_command, require_extra
from aem.errors import InputError, require_choice
from aem.physics.forward import instruction_set

Reals = NDArray[np.floating]
Precision = type[np.float32] | type[np.float64]
_OUT_OF_MEMORY = -2  # as PARDISO reports it
_NOT_DEFINITE = (
    "the 3D system cannot be factorised; the mesh's cells differ too much in size, or the "
    "conductivities in value"
)


class Factor(Protocol):
    def solve(self, sides: Reals, scale: Floats, /) -> Reals:
        """Return S A⁻¹ S times each column, for a diagonal S. Many at once cost much less each."""


def library() -> str:
    """Return the library that AEM_SPARSE_SOLVER names, or "" for the core's own solver."""
    name = os.environ.get("AEM_SPARSE_SOLVER", "").lower()
    if name:
        require_choice("AEM_SPARSE_SOLVER", name, ("pardiso", "cholmod"))
    if name == "cholmod":
        require_extra("3d", "cvxopt")
    if name == "pardiso" and not importlib.util.find_spec("pypardiso"):
        raise InputError(
            "AEM_SPARSE_SOLVER=pardiso needs pypardiso, which is only for x86 Linux and Windows. "
            "Unset the variable to use aem's own solver, or run:\n"
            f"  {pip_command('pypardiso>=0.4.6')}"
        )
    return name


class SparseSystem:
    """A symmetric matrix, to which any diagonal may be added. It is ordered only once."""

    def __init__(self, matrix: sparse.csr_array, points: Floats) -> None:
        """`points` is where each unknown lies, (unknown, 3), which guides the nested dissection."""
        self._matrix, self._points = matrix, points

    @cached_property
    def _dissection(self) -> _core.Dissection:
        matrix = self._matrix
        planes = [np.unique(axis.round(6), return_inverse=True)[1] for axis in self._points.T]
        return _core.Dissection(matrix.indptr, matrix.indices, matrix.data, np.array(planes))

    def factorise(self, diagonal: Floats, precision: Precision, threads: int) -> Factor:
        """Factorise the matrix plus `diagonal` in double precision, and keep it in `precision`."""
        if name := library():
            whole = self._matrix + sparse.diags_array(diagonal)
            solve = _pardiso(whole, threads) if name == "pardiso" else _cholmod(whole)
            return _LibraryFactor(solve)
        kind = _core.SingleFactor if precision is np.float32 else _core.DoubleFactor
        return kind(self._dissection, diagonal, instruction_set(), threads)


def factor_bytes(unknowns: float, precision: Precision) -> float:
    """Estimate a factor's size: nested dissection fills in as the 4/3 power of a mesh's edges."""
    coefficients = {"pardiso": 100, "cholmod": 220, "": 14 * np.dtype(precision).itemsize}
    return float(coefficients[library()] * unknowns ** (4 / 3))


class _LibraryFactor:
    def __init__(self, solve: Callable[[Floats], Any]) -> None:
        self._solve, self._lock = solve, threading.Lock()

    def solve(self, sides: Reals, scale: Floats, /) -> Reals:
        with self._lock:
            solution = np.reshape(self._solve(sides * scale[:, None]), sides.shape)
        return np.ascontiguousarray(solution * scale[:, None], sides.dtype)


def _pardiso(matrix: sparse.csr_array, threads: int) -> Callable[[Floats], Any]:
    import pypardiso
    from pypardiso.pardiso_wrapper import PyPardisoError

    # Otherwise each solver would search the whole environment for the library.
    os.environ.setdefault("PYPARDISO_MKL_RT", pypardiso.ps.libmkl._name)
    solver = pypardiso.PyPardisoSolver(mtype=2, size_limit_storage=np.inf)
    # PARDISO fails if OpenMP gives it fewer threads than it asked for.
    if (limit := os.environ.get("OMP_THREAD_LIMIT", "")).isdigit():
        threads = max(min(threads, int(limit)), 1)
    upper = sparse.csr_matrix(sparse.triu(matrix))
    for number, value in ((1, 1), (2, 2), (8, 0)):  # own settings: METIS, and no refinement
        solver.set_iparm(number, value)

    def solve(sides: Floats) -> Any:
        solver.libmkl.MKL_Set_Num_Threads_Local(threads)
        return solver.solve(upper, sides)

    weakref.finalize(solve, solver.free_memory, everything=True)
    solver.libmkl.MKL_Set_Num_Threads_Local(threads)
    try:
        solver.factorize(upper)
    except PyPardisoError as error:
        raise (
            MemoryError() if error.value == _OUT_OF_MEMORY else InputError(_NOT_DEFINITE)
        ) from None
    return solve


def _cholmod(matrix: sparse.csr_array) -> Callable[[Floats], Any]:
    import cvxopt
    from cvxopt import cholmod

    lower = sparse.tril(matrix, format="coo")
    stored = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    factor = cholmod.symbolic(stored)
    try:
        cholmod.numeric(stored, factor)
    except ArithmeticError:
        raise InputError(_NOT_DEFINITE) from None

    def solve(sides: Floats) -> Any:
        columns = cvxopt.matrix(sides)
        cholmod.solve(factor, columns)
        return np.array(columns)

    return solve
