"""The memory and the time that a 3D inversion will take."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from aem._memory import require_memory
from aem.methods.volume import cholesky
from aem.methods.volume.gauss_newton import Cooling
from aem.methods.volume.grids import Grid
from aem.methods.volume.plan import Plan
from aem.methods.volume.simulation import SMALLER, at_once, memory_needed
from aem.methods.volume.splitting import MOST_SPLIT, most_fineness
from aem.methods.volume.stitching import map_grid

UPDATES = 4  # on a mesh, as a rule
_CLOSING_UPDATES = 2
_TRIAL_CELLS, _TRIAL_SOUNDINGS = 4, 16  # across the survey; and in its update


def _growth(plan: Plan) -> float:
    """Of the last mesh's cells, if as many are split as may be."""
    return float(1 + 8 * MOST_SPLIT * np.log2(most_fineness(plan.options, plan.meshes.sizes[-1])))


def _memory(plan: Plan, grid: Grid, soundings: int, is_last: bool) -> float:
    """Bytes for one stage: two factorisations, and sensitivities after four additions."""
    coils, options, edges = plan.soundings.coils, plan.options, float(grid.edges)
    count = soundings + 4.0 * options.added_soundings
    if is_last:
        count, edges = max(count, _closing_soundings(plan)), edges * _growth(plan)
    count = min(count, len(plan.soundings))
    jacobian = 4 * (1.4 * count + 2 * at_once(int(count), 1)) * coils.rows * 0.75 * edges / 3
    fields = memory_needed(edges, coils, at_once(int(count), 1), True, np.float32)
    return float(fields + cholesky.factor_bytes(edges, np.float32) + jacobian)


def _closing_soundings(plan: Plan) -> int:
    return plan.options.closing_soundings * (3 if plan.tiles else 2) // 2


def _tile_soundings(plan: Plan) -> int:
    return 3 * plan.options.tile_soundings // 2


def tile_memory(plan: Plan) -> float:
    grids = map(plan.meshes.mixed, plan.tiles)
    return max((_memory(plan, one, _tile_soundings(plan), True) for one in grids), default=0)


def whole_memory(plan: Plan) -> float:
    """For the whole survey's meshes, or for the result."""
    stages = map(plan.whole_stage, plan.whole_levels)
    needs = [_memory(plan, one.grid, plan.options.soundings, one.is_last) for one in stages]
    cells = np.prod(map_grid(plan.meshes, plan.frame, 1, 1).shape, dtype=float)
    return max([8 * 12 * float(cells), *needs])


def require_room(plan: Plan) -> None:
    x, y, limit = plan.soundings.x, plan.soundings.y, plan.options.memory_limit
    sizes = ", ".join(f"{one:g}" for one in plan.meshes.sizes)
    what = f"inverting {np.ptp(x):,.0f} by {np.ptp(y):,.0f} m in cells of {sizes} m"
    require_memory(whole_memory(plan), what, SMALLER, limit, others=1)
    require_memory(tile_memory(plan), f"a tile, in {what},", SMALLER, limit, others=1)


def seconds_needed(plan: Plan) -> tuple[float, float]:
    """Of one processor, without and with split cells, by a trial on a mesh of a few cells."""
    size = max(np.ptp(plan.soundings.x), np.ptp(plan.soundings.y), 1) / _TRIAL_CELLS
    grid = replace(
        plan.meshes, sizes=[max(size, plan.meshes.sizes[0]), plan.meshes.sizes[-1]]
    ).whole(0)
    stage, model = replace(plan.whole_stage(0), grid=grid), np.log10(plan.typical)
    rows = stage.inside[np.linspace(0, len(stage.inside) - 1, _TRIAL_SOUNDINGS).astype(int)]
    cells, marks = np.full(len(stage.tree), model), [time.perf_counter()]
    with threadpool_limits(1, "blas"):
        simulation = stage.simulation(cells)
        marks.append(time.perf_counter())
        stage.linearise(simulation, rows, cells, cells, Cooling(np.nan, 1, 0, False))
        marks.append(time.perf_counter())
    factorising, solving = np.diff(marks) / [1, len(rows)]

    def on(edges: float, soundings: int, updates: int = UPDATES + 1) -> float:
        count = min(soundings, len(plan.soundings))
        count += min(plan.options.test_soundings, len(plan.soundings)) // 2  # which cost less
        ratio, updates = edges / grid.edges, min(updates, plan.solver.max_iterations + 1)
        return float(updates * (factorising * ratio**1.5 + solving * count * ratio**1.1))

    meshes = [(plan.meshes.whole(one).edges, plan.options.soundings) for one in plan.whole_levels]
    meshes += [(plan.meshes.mixed(one).edges, _tile_soundings(plan)) for one in plan.tiles]
    last = meshes[-max(len(plan.tiles), 1) :]
    plain = sum(on(*one) for one in meshes)
    plain += sum(on(edges, _closing_soundings(plan), _CLOSING_UPDATES) for edges, _ in last)
    growths = np.arange(1, _growth(plan) + 0.1, 8 * MOST_SPLIT)[1:]
    return plain, plain + sum(on(g * edges, count) for edges, count in last for g in growths)
