"""What `aem check` says of the time and the memory that a layered inversion will take."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from aem._progress import duration
from aem.methods.task import Task

_PROGRAM, _THREAD = 1.0e8, 4e7  # bytes


def time_needed(task: Task, effort: float = 1.0) -> list[tuple[str, str]]:
    """By a trial. The method does `effort` times the work of inverting each sounding alone."""
    sample, count = task.sample, len(task.soundings.records)
    rows = np.flatnonzero(sample.reasons == "")
    if not len(rows):
        return []
    rows = rows[:: -(-2 * len(rows) // task.solver.block_size(sample.problem, 512, 1))]
    with threadpool_limits(1, "blas"):
        for some in (rows[:1], rows):  # the first makes what all will share
            start = time.perf_counter()
            task.solver.solve(sample.problem.take(some), sample.reasons[some])
    seconds = (time.perf_counter() - start) / len(rows) * count * effort
    return [("Time", f"about {duration(seconds)} of one processor, which threads or ranks share")]


def memory_by_blocks(task: Task, held: float = 0.0) -> list[tuple[str, str]]:
    """For a method that holds so many bytes of every sounding between its steps."""
    first = _PROGRAM + _THREAD + held * len(task.soundings.records)
    return [
        ("Memory", f"about {first / 1e9:.1f} GB, and {_THREAD / 1e9:.2f} for each further thread")
    ]
