"""Builds the core's forward models, and chooses how the machine runs them."""

import functools
import os

from aem import _core
from aem.errors import InputError
from aem.physics.system import AnySystem

Shift = tuple[float, float, float]


def instruction_set() -> str:
    """Name the vector instructions to use: the best there are, or AEM_INSTRUCTION_SET."""
    return os.environ.get("AEM_INSTRUCTION_SET", "").lower() or _core.instruction_sets()[0]


def thread_count(threads: int | None) -> int:
    """Return `threads`, checked; or by default, count every processor that this process may use."""
    if threads is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not 1 <= threads <= _core.MAX_THREADS:
        raise InputError(f"threads is {threads}; give 1 to {_core.MAX_THREADS}")
    return threads


def forward_model(
    systems: tuple[AnySystem, ...],
    coils: tuple[tuple[int, int], ...],
    shifts: tuple[Shift, ...] | None = None,
    own_heights: frozenset[int] = frozenset(),
    surveys: tuple[int, ...] = (),
) -> _core.ForwardModel:
    """Return the model of `coils`, each a (system, axis). It is slow to build, so it is cached.

    Each system's receiver is moved by its shift. The systems of `own_heights` take each sounding's
    height offset. `surveys` says which survey each system belongs to, if there are several.
    """
    shifts = shifts or ((0.0, 0.0, 0.0),) * len(systems)
    return _build(systems, coils, shifts, own_heights, surveys, instruction_set())


@functools.lru_cache(maxsize=32)
def _build(
    systems: tuple[AnySystem, ...],
    coils: tuple[tuple[int, int], ...],
    shifts: tuple[Shift, ...],
    own_heights: frozenset[int],
    surveys: tuple[int, ...],
    instructions: str,
) -> _core.ForwardModel:
    natives = [system._to_core() for system in systems]
    for index, (native, shift) in enumerate(zip(natives, shifts, strict=True)):
        native.receiver_shift, native.has_own_height = list(shift), index in own_heights
        native.survey = surveys[index] if surveys else 0
    return _core.ForwardModel(natives, list(coils), instructions)
