"""All that is settled, and may be refused, before an all-at-once inversion starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from aem._arrays import Floats, Integers
from aem._memory import require_memory
from aem.errors import InputError, warn
from aem.inversion.objective import takes_short_cuts
from aem.inversion.options import Regularisation
from aem.inversion.placement import Placement, place
from aem.inversion.problem import Problem
from aem.inversion.regularisation import model_norm, weighting_thickness
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.all_at_once import AllAtOnce
from aem.methods.all_at_once.coarse import hat_functions
from aem.methods.all_at_once.constraints import LogRows, Neighbourhood, find_links, log_rows
from aem.methods.task import Task
from aem.physics.earth import depth_to_top
from aem.survey.logs import BoreholeLog, log_deviation

_LATERAL = 20.0  # its default weight, over a typical layer's in the reference and vertical terms
_SEGMENT = 5.0  # the default weight of a log's segment of 10% error, over a lateral row's
_SAMPLE = 200  # soundings from which a typical one is judged
_LARGE = 5000  # soundings; fewer take only seconds
_LOOSE, _WIDEST = 0.05, 2.0  # a tolerance, and a grouping


@dataclass(frozen=True, eq=False)
class Part:
    """One rank's share of a plan. Its size does not grow with the rest of the survey."""

    problem: Problem
    neighbourhood: Neighbourhood
    sketch: Neighbourhood | None  # with wider groups, which is enough for a loose solve
    logs: LogRows
    log_weight: float
    log_names: list[str]
    options: AllAtOnce
    each: SoundingSolver  # each sounding's own terms, and when to stop
    is_hurried: bool  # whether an iteration may span several of the paper's


@dataclass(frozen=True, eq=False)
class Plan:
    """The whole survey's problem, which only rank 0 holds."""

    problem: Problem
    placement: Placement
    edges: Floats  # (sounding, compared parameter + 1), for the lateral term
    logs: LogRows
    log_names: list[str]
    options: AllAtOnce  # with its weights filled in
    each: SoundingSolver  # each sounding's own terms, and when to stop

    @cached_property
    def _hats(self) -> sparse.csr_array:
        return hat_functions(self.placement, self.options.radius)

    def part(self, rows: slice) -> "Part":
        size, options = self.problem.parameters.size, self.options

        def near(grouping: float) -> Neighbourhood:
            chosen = replace(options, grouping=grouping)
            return Neighbourhood.of(self.placement, self.edges, self._hats, rows, chosen)

        is_hurried = (
            takes_short_cuts(self.each.solver)
            and options.trade_off is None
            and len(self.problem) >= _LARGE
            and not self.problem.parameters.is_chargeable
        )
        is_loose = is_hurried and options.tolerance >= _LOOSE
        return Part(
            self.problem.take(rows),
            near(options.grouping),
            near(_WIDEST) if is_loose and 0 < options.grouping < _WIDEST else None,
            replace(self.logs, matrix=self.logs.matrix[:, rows.start * size : rows.stop * size]),
            self.log_weight,
            self.log_names,
            self.options,
            self.each,
            is_hurried,
        )

    @property
    def log_weight(self) -> float:
        """W_b of Eq. 9."""
        segments = max(len(self.logs.observed), 1)
        return (
            (self.options.log_weight or 0)
            * len(self.placement)
            / segments
            / log_deviation(self.options.log_error) ** 2
        )


def make_plan(
    problem: Problem,
    positions: Sequence[Floats],
    logs: Sequence[BoreholeLog],
    options: AllAtOnce,
    each: SoundingSolver,
) -> Plan:
    """`positions` are x, y and elevation."""
    parameters, regularisation, solver = problem.parameters, each.regularisation, each.solver
    has_fixed_layers = "conductivity" in parameters.groups and "thickness" not in parameters.groups
    if logs and not has_fixed_layers:
        raise InputError(
            "logs constrain only conductivities in fixed layers; solve for conductivity alone, "
            "or leave the logs out"
        )
    if solver.search != "linearised" or solver.factorisation != "cholesky":
        warn("the solver's search and factorisation have no effect on an all-at-once inversion")
    placement = place(*positions)
    problem = problem.take(placement.order)
    # With few steps, an unweighted reference would let the last unit run on to any depth.
    usual: Any = "unweighted" if regularisation.norm == "l2" else "weighted"
    regularisation = replace(regularisation, form=regularisation.form or usual)
    thickness = problem.group("thickness")
    if parameters.layers == 1 or not has_fixed_layers:
        # Boundaries that move have no fixed elevation, so parameters are compared one for one.
        edges = np.tile(-np.arange(max(parameters.earth.stop, 1) + 1.0), (len(problem), 1))
    else:
        edges = placement.elevation[:, None] - depth_to_top(weighting_thickness(thickness))

    rows = log_rows(logs, placement, depth_to_top(thickness), parameters.size, options)
    lateral = _LATERAL * _typical_weight(problem, regularisation)
    # Eq. 9 averages over segments, so one α_b would make logs ever stiffer as the survey grows.
    share = len(rows.observed) / (len(problem) * parameters.layers)
    defaults: dict[str, Any] = {
        "lateral_weight": lateral,
        "log_weight": _SEGMENT * lateral * share * log_deviation(10) ** 2,
    }
    options = replace(
        options, **{name: one for name, one in defaults.items() if getattr(options, name) is None}
    )
    names = [log.name or f"log {i + 1}" for i, log in enumerate(logs)]
    far = [
        f"{name} ({gap:,.0f} m)"
        for name, gap in zip(names, rows.distance, strict=True)
        if gap > options.log_radius
    ]
    if far:
        warn(
            f"these logs are too far away to count, at over {options.log_radius:g} m from every "
            f"sounding: {', '.join(far)}"
        )
    return Plan(
        problem,
        placement,
        edges,
        rows,
        names,
        options,
        replace(each, regularisation=regularisation),
    )


def _sample(count: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, _SAMPLE).astype(np.int64))


def _typical_weight(problem: Problem, regularisation: Regularisation) -> float:
    problem = problem.without_polarisation()[0] if problem.parameters.is_chargeable else problem
    compared = problem.parameters.earth
    hessians = model_norm(problem.take(_sample(len(problem))), regularisation).hessians
    stiffness = np.diagonal(hessians, axis1=1, axis2=2)[:, compared] * compared.stop
    return float(np.median(stiffness)) if compared.stop else 0.0


def links_per_sounding(plan: Plan) -> float:
    offsets = find_links(plan.placement, _sample(len(plan.placement)), plan.options)[0]
    return float(offsets[-1] / (len(offsets) - 1))


def memory_needed(
    sample: Problem, norm: str, count: int, links: float, ranks: int
) -> tuple[float, float]:
    """The most bytes that rank 0 will hold, which also keeps the whole survey; and each other."""
    size, data, layers = sample.parameters.size, sample.observed.shape[1], sample.parameters.layers
    varied = np.ptp(sample.group("thickness"), axis=0).any() or np.ptp(sample.std, axis=0).any()
    squares = 6.5 if norm != "l2" else 5.5 if varied else 0.5
    own = 55 * links + 8 * (squares * size**2 + 38 * size + 3 * data)
    survey = 8 * (3 * (2 * data + sample.values.shape[1] + 4 * size) + layers)
    each = float(3e8 + count * own / ranks)
    return each + count * survey, each


def require_room(task: Task, count: int, links: float) -> None:
    """For `count` soundings like the task's sample, each with so many `links` to its neighbours."""
    norm, options = task.solver.regularisation.norm, task.options
    first, other = memory_needed(task.sample.problem, norm, count, links, task.ranks)
    require_memory(
        first,
        f"inverting {count:,} soundings at once",
        "choose fewer lines, subsample, use fewer layers, or spread it over several machines with "
        "mpiexec",
        options.memory_limit,
        others=other / first,
    )
