"""Finds out whether mpiexec or srun started this process as one of several ranks."""

import os
from typing import TYPE_CHECKING

from aem._extras import install_command
from aem.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_SET_BY_MPIEXEC = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE"}


def launched_world() -> "Intracomm | None":
    """The ranks that mpiexec or srun started, if there is more than one."""
    # An interactive shell that srun started has a job step's variables, but is only one process.
    if "SLURM_PTY_PORT" in os.environ and not os.environ.keys() & _SET_BY_MPIEXEC:
        return None
    sizes = [int(size) for name in _SIZES if (size := os.environ.get(name, "")).isdigit()]
    if not sizes and "PMIX_RANK" not in os.environ and os.environ.get("SLURM_PROCID", "0") != "0":
        raise InputError(
            "srun started several copies without MPI, and only the first runs; give srun its "
            "--mpi option, or start one task"
        )
    expected = sizes[0] if sizes else None
    if expected == 1 or (expected is None and "PMIX_RANK" not in os.environ):
        return None
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks were started, but MPI cannot be loaded ({error}). Load your cluster's "
            f"MPI module, or add mpich to this command, and run:\n  {install_command('mpi')}"
        ) from None
    if expected and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{expected} ranks were started, but each is alone; use the mpiexec of the MPI library "
            "that mpi4py loads, or give srun its --mpi option"
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
