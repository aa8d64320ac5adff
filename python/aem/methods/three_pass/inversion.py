"""Each pass, and how its models become the next one's reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats, Integers
from aem.errors import InputError, warn
from aem.inversion.objective import FALSE_MINIMUM
from aem.inversion.parameters import Prior
from aem.inversion.placement import require_positions
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.context import BlockSolver, Context
from aem.methods.contract import BlockwiseInversion
from aem.methods.task import Task, memory_by_blocks, time_needed
from aem.methods.three_pass import ThreePass
from aem.physics.earth import depth_to_top
from aem.spatial import profiles
from aem.spatial.gridding import minimum_curvature, moving_average
from aem.spatial.lines import FlightLines
from aem.survey.result import Variables, take, variable
from aem.survey.screening import stray_elevations, without_strays

_HALFSPACE_SHIFT = 3.0  # standard deviations
_FAR_BELOW, _CONDUCTOR = 2.0, 3.0  # times the depth that is seen, and the threshold
_KEPT = ("x", "y", "line", "elevation", "conductivity", "depth_top", "doi", "misfit")


def tapered_reference(
    depth_top: Floats, depth: Floats, conductivity: Floats, options: ThreePass
) -> tuple[Floats, Floats]:
    """Table 6: each layer's reference and std, in decades, from the regolith's."""
    basement, below = np.log10(options.basement_conductivity), depth_top - depth[:, None]
    regolith = np.maximum(np.log10(conductivity), basement)[:, None]
    return (
        regolith + (basement - regolith) * np.clip(below / options.taper, 0, 1),
        np.interp(below / options.taper, [1, 2], [options.std, options.basement_std]),
    )


def _halfspace(problem: Problem) -> Problem:
    """With the top layer's prior."""
    reference, lower, upper = (
        10 ** one[:, :1] for one in (problem.reference, problem.lower, problem.upper)
    )
    return problem.with_earth(Prior(reference, 1, lower, upper), np.empty(0), nuisances=True)


@dataclass(frozen=True, eq=False)
class _Pass:
    each_alone: SoundingSolver
    options: ThreePass
    number: int
    earlier: Variables  # what the passes before have made of this block

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        if self.number == 1:
            problem = _halfspace(problem)
        found = self._solved(problem, reasons, self.earlier, tapered=self.number == 3)
        if self.number < 3:
            return _needed(found)
        # Too conductive a regolith can lead a sounding into a false minimum.
        aim = np.fmax(self.earlier["preliminary_misfit"].data, self.each_alone.solver.target_misfit)
        if len(rows := np.flatnonzero(found["misfit"].data > FALSE_MINIMUM * aim)):
            again = self._solved(problem.take(rows), reasons[rows], take(self.earlier, rows), False)
            _replace_rows(found, rows, again, again["misfit"].data < found["misfit"].data[rows])
        self._without_unseen_conductors(problem, reasons, found, aim)
        return {k: v for k, v in (found | self.earlier).items() if not k.startswith("shift_")}

    def _without_unseen_conductors(
        self, problem: Problem, reasons: NDArray[Any], found: Variables, aim: Floats
    ) -> None:
        """A very deep conductor weakens late windows, so it can stand in for resistive ground.

        One that lies far below the depth of investigation goes, if the data are fitted without it.
        """
        seen = np.fmax(found["doi"].data, self.earlier["regolith_depth"].data)
        is_unseen = found["depth_top"].data > _FAR_BELOW * seen[:, None]
        highest = np.max(found["conductivity"].data * is_unseen, axis=1)
        most = max(self.options.threshold, self.options.basement_conductivity)
        if not len(rows := np.flatnonzero(highest > _CONDUCTOR * most)):
            return
        part, layers = problem.take(rows), problem.parameters.earth
        upper = part.upper.copy()
        ceiling = np.clip(np.log10(most), part.lower[:, layers], upper[:, layers])
        upper[:, layers] = np.where(is_unseen[rows], ceiling, upper[:, layers])
        again = self._solved(
            replace(part, upper=upper), reasons[rows], take(self.earlier, rows), True
        )
        enough = FALSE_MINIMUM * np.fmin(aim, np.fmax(found["misfit"].data, 1))[rows]
        _replace_rows(found, rows, again, again["misfit"].data < enough)

    def _solved(
        self, problem: Problem, reasons: NDArray[Any], earlier: Variables, tapered: bool
    ) -> Variables:
        parameters, layers = problem.parameters, problem.parameters.earth
        reference, std = problem.reference.copy(), problem.std.copy()
        std[:, layers] = self.options.std
        known = {name: one.data for name, one in earlier.items()}
        if tapered:
            tops = depth_to_top(problem.group("thickness"))
            reference[:, layers], std[:, layers] = tapered_reference(
                tops, known["regolith_depth"], known["regolith_conductivity"], self.options
            )
        elif self.number > 1:
            reference[:, layers] = np.log10(known["halfspace_conductivity"])[:, None]
        for name, column in parameters.nuisances.items():
            # A halfspace may fit badly, and drag the geometry far off.
            most = _HALFSPACE_SHIFT * std[:, column] if self.number == 2 else np.inf
            shift = known.get(f"shift_{name}", np.zeros(1))
            reference[:, column] += np.where(np.abs(shift) <= most, shift, 0)
        # A sounding without a position keeps the job's own reference.
        changed = problem.with_prior(reference, std)
        each_alone = replace(
            self.each_alone, covariance=self.each_alone.covariance and self.number == 3
        )
        found = each_alone.solve(changed, reasons)
        for name, column in parameters.nuisances.items():
            solved = found[f"inverted_{name}"]
            found[f"shift_{name}"] = solved._replace(
                data=solved.data - problem.reference[:, column]
            )
            found[f"reference_{name}"] = variable(
                "sounding", changed.reference[:, column], "of pass 3", solved.attrs.get("units", "")
            )
        return found


def _replace_rows(found: Variables, rows: Integers, again: Variables, chosen: Flags) -> None:
    for name, one in found.items():
        if one.by_sounding:
            found[name] = one._replace(data=one.data.copy())
            found[name].data[rows[chosen]] = again[name].data[chosen]


def _needed(found: Variables) -> Variables:
    return {k: v for k, v in found.items() if k in _KEPT or k.startswith("shift_")}


class ThreePasses(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        parameters = task.sample.problem.parameters
        if parameters.earth != parameters.groups.get("conductivity") or parameters.layers < 3:
            raise InputError(
                "the three passes solve for the conductivities of three or more fixed layers; fix "
                "the thicknesses, or choose another method"
            )
        task.require_positions()

    def describe(self) -> list[tuple[str, str]]:
        solved = ", ".join(self.task.sample.problem.parameters.nuisances)
        means = [("Line means", f"of {solved}")] if solved else []
        return means + time_needed(self.task, 2) + memory_by_blocks(self.task, 1000)

    def solvers(self, context: Context) -> Sequence[BlockSolver]:
        return _last_pass(context, self.task.solver, self.task.options)


def _last_pass(
    context: Context, each_alone: SoundingSolver, options: ThreePass
) -> Sequence[BlockSolver]:
    """Makes the first two passes, and returns what makes each block's third."""

    def solvers(number: int, earlier: Variables) -> list[_Pass]:
        what = ("a halfspace", "layers, from the smoothed halfspace", "layers, from the regolith")
        context.progress.note(f"Pass {number} of 3: {what[number - 1]}")
        return [_Pass(each_alone, options, number, take(earlier, rows)) for rows in context.blocks]

    first = context.gather(solvers(1, {}), "halfspace-", _needed)
    x, y, _ = without_strays(*(first[name].data for name in ("x", "y", "elevation")))
    lines = FlightLines(x, y, first["line"].data)
    require_positions(lines.x, lines.y)
    (halfspace,) = 10 ** _smoothed(lines, np.log10(first["conductivity"].data), options).T
    made = _line_means(lines, first) | {
        "halfspace_conductivity": variable("sounding", halfspace, "pass 1, smoothed", "S/m"),
        "halfspace_misfit": variable("sounding", first["misfit"].data, "PhiD of pass 1"),
    }
    second = context.gather(solvers(2, made), "layers-", _needed)
    depth, conductivity = _smoothed(lines, _regolith(lines, second, options), options).T
    made |= _line_means(lines, second) | {
        "regolith_depth": variable("sounding", np.maximum(depth, 0), "pass 2, smoothed", "m"),
        "regolith_conductivity": variable("sounding", 10**conductivity, "its mean", "S/m"),
        "preliminary_misfit": variable("sounding", second["misfit"].data, "PhiD of pass 2"),
    }
    return solvers(3, made)


def _line_means(lines: FlightLines, found: Variables) -> Variables:
    """Of how far the geometry moved from the job's references, which may vary along a line."""
    means = {}
    for name, one in found.items():
        if name.startswith("shift_"):
            means[name] = one._replace(data=np.full(len(one.data), np.nan))
            for rows in lines.rows.values():
                if len(solved := one.data[rows][np.isfinite(one.data[rows])]):
                    means[name].data[rows] = solved.mean()
    return means


def _regolith(lines: FlightLines, found: Variables, options: ThreePass) -> Floats:
    """Its depth and log mean conductivity. Where no basement is seen, it reaches as far as is."""
    conductivity, tops, doi = (found[name].data for name in ("conductivity", "depth_top", "doi"))
    depth = profiles.threshold_depth(conductivity, tops, doi, options.threshold)
    if (share := np.isnan(depth).sum(where=np.isfinite(doi)) / len(depth)) > 0.5:
        warn(
            f"at {share:.0%} of the soundings the second pass stays above {options.threshold:g} "
            "S/m to the depth of investigation, so the regolith is taken to end there; "
            "raise threshold under [three_pass], or choose another method"
        )
    depth = np.where(np.isnan(depth), np.minimum(doi, tops[:, -1]), depth)
    ground = found["elevation"].data
    ground = np.where(stray_elevations(ground), np.nan, ground)
    ground = ground if np.isfinite(ground).any() else np.zeros(len(ground))
    depth = profiles.basement_depth(
        lines, ground, depth, profiles.MEDIAN_LENGTH, profiles.MEAN_LENGTH
    )
    return np.column_stack([depth, np.log10(profiles.interval_mean(conductivity, tops, 0, depth))])


def _smoothed(lines: FlightLines, values: Floats, options: ThreePass) -> Floats:
    """Gridded, averaged over a square, and read back at the soundings."""
    smooth, rows = np.full(values.shape, np.nan), lines.located
    good = rows[np.isfinite(values[rows]).all(axis=1)]
    if len(good):
        cell = max(lines.cell_size, options.smoothing / 15)
        lattice, surfaces, near = minimum_curvature(
            lines.x[good],
            lines.y[good],
            values[good],
            cell,
            lines.blank_distance(cell),
            lines.is_lone,
        )
        surfaces = moving_average(surfaces, near, 2 * round(options.smoothing / cell / 2 - 0.5) + 1)
        rows = rows[
            lattice.sample(near[None].astype(float), lines.x[rows], lines.y[rows])[:, 0] > 0
        ]
        smooth[rows] = lattice.sample(surfaces, lines.x[rows], lines.y[rows])
    return smooth
