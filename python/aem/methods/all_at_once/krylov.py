"""Preconditioned conjugate gradients, by SciPy or by PETSc, on the same operator."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from aem._arrays import Floats
from aem._extras import require_extra
from aem.errors import InputError, warn
from aem.methods.all_at_once import AllAtOnce
from aem.methods.all_at_once.system import LinearSystem

_MOST_ITERATIONS = 500


def uses_petsc(options: AllAtOnce, ranks: int) -> bool:
    """Raises InputError if it is needed and cannot be had."""
    needed = ranks > 1 or bool(options.petsc_options)
    if needed and options.backend == "scipy":
        raise InputError("several ranks and PETSc's options need PETSc; remove backend = 'scipy'")
    chosen = needed or options.backend == "petsc"
    if chosen:
        require_extra("petsc", "petsc4py", ", unless it runs on one rank with SciPy")
    return chosen


def solve(system: LinearSystem, right_side: Floats, options: AllAtOnce) -> tuple[Floats, int]:
    """The solution, and the number of iterations."""
    if uses_petsc(options, system.ranks.size):
        solution, count = _by_petsc(
            system, right_side.ravel(), options.tolerance, options.petsc_options
        )
    else:
        solution, count = _by_scipy(system, right_side.ravel(), options.tolerance)
    return solution.reshape(right_side.shape), count


class _Converged(Exception):
    pass


def _by_scipy(system: LinearSystem, right_side: Floats, tolerance: float) -> tuple[Floats, int]:
    """It stops on the natural norm, √(r' M^-1 r), which no choice of units changes."""
    sizes: list[float] = []
    solution = np.zeros(len(right_side))

    def precondition(residual: Floats) -> Floats:
        out = system.precondition(residual)
        sizes.append(float(residual @ out))
        if sizes[-1] <= tolerance**2 * sizes[0]:
            raise _Converged
        return out

    operator, inverse = (
        LinearOperator((len(solution),) * 2, one, dtype=float)
        for one in (system.apply, precondition)
    )
    with contextlib.suppress(_Converged):
        cg(
            operator,
            right_side,
            rtol=1e-15,
            maxiter=_MOST_ITERATIONS,
            M=inverse,
            callback=partial(np.copyto, solution),
        )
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
        for one in (solver, matrix, x, b):
            one.destroy()
        for name in names:
            database.delValue(name)
