"""Supernodal sparse Cholesky: MKL's PARDISO where there is one, and otherwise CHOLMOD."""

import importlib.util
import os
from typing import Protocol

import numpy as np
from scipy import sparse

from aem._arrays import Floats
from aem._extras import missing_extra
from aem.errors import InputError, require_choice


class Factor(Protocol):
    def solve(self, right_sides: Floats) -> Floats:
        """One row a right-hand side. Many at once cost much less each."""

    def close(self) -> None: ...


def solver_name() -> str:
    """The faster of those installed, unless AEM_SPARSE_SOLVER names one."""
    packages = {"pardiso": "pypardiso", "cholmod": "cvxopt"}
    if chosen := os.environ.get("AEM_SPARSE_SOLVER", "").lower():
        require_choice("AEM_SPARSE_SOLVER", chosen, packages)
    for name in [chosen] if chosen else packages:
        if importlib.util.find_spec(packages[name]):
            return name
    raise missing_extra("3d", packages[chosen or "cholmod"])


def factorise(matrix: sparse.csr_array, threads: int) -> Factor:
    return _Pardiso(matrix, threads) if solver_name() == "pardiso" else _Cholmod(matrix)


def factor_bytes(unknowns: int) -> float:
    """A rough rule for a mesh's edges: nested dissection fills in as their 4/3 power."""
    return float((100 if solver_name() == "pardiso" else 220) * unknowns ** (4 / 3))


def _not_definite() -> InputError:
    return InputError(
        "the 3D system cannot be factorised; the mesh's cells differ too much in size, or the "
        "conductivities in value"
    )


class _Pardiso:
    def __init__(self, matrix: sparse.csr_array, threads: int) -> None:
        import pypardiso
        from pypardiso.pardiso_wrapper import PyPardisoError

        # Otherwise each solver would search the whole environment for the library.
        os.environ.setdefault("PYPARDISO_MKL_RT", pypardiso.ps.libmkl._name)
        self._solver = pypardiso.PyPardisoSolver(mtype=2, size_limit_storage=np.inf)
        # PARDISO fails if OpenMP gives it fewer threads than it asked for.
        if (limit := os.environ.get("OMP_THREAD_LIMIT", "")).isdigit():
            threads = max(min(threads, int(limit)), 1)
        self._upper, self._threads = sparse.csr_matrix(sparse.triu(matrix)), threads
        for number, value in ((1, 1), (2, 2), (8, 0)):  # own settings: METIS, and no refinement
            self._solver.set_iparm(number, value)
        self._solver.libmkl.MKL_Set_Num_Threads_Local(threads)
        try:
            self._solver.factorize(self._upper)
        except PyPardisoError as error:
            self.close()
            raise (MemoryError() if error.value == -2 else _not_definite()) from None

    def solve(self, right_sides: Floats) -> Floats:
        self._solver.libmkl.MKL_Set_Num_Threads_Local(self._threads)
        return np.asarray(self._solver.solve(self._upper, right_sides.T).T)

    def close(self) -> None:
        self._solver.free_memory(everything=True)


class _Cholmod:
    def __init__(self, matrix: sparse.csr_array) -> None:
        import cvxopt
        from cvxopt import cholmod

        lower = sparse.tril(matrix, format="coo")
        stored = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
        self._factor = cholmod.symbolic(stored)
        try:
            cholmod.numeric(stored, self._factor)
        except ArithmeticError:
            raise _not_definite() from None

    def solve(self, right_sides: Floats) -> Floats:
        import cvxopt
        from cvxopt import cholmod

        columns = cvxopt.matrix(right_sides.T)
        cholmod.solve(self._factor, columns)
        return np.array(columns).T

    def close(self) -> None:
        self._factor = None
