"""Each of the three passes, and how its models become the next one's reference.

The last reference is the regolith's mean log conductivity down to its base. Over the taper below,
it falls linearly to the basement's (Billabong Creek report, Table 6).
"""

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

# All were chosen by trial.
_HALFSPACE_SHIFT = 3.0  # standard deviations; geometry that a halfspace moved further stays
_CELLS = 15  # across the smoothing square, at most
_FAR_BELOW, _CONDUCTOR = 2.0, 3.0  # a false conductor: times the depth seen, and the threshold
_KEPT = ("x", "y", "line", "elevation", "conductivity", "depth_top", "doi", "misfit")


def tapered_reference(
    depth_top: Floats, depth: Floats, conductivity: Floats, options: ThreePass
) -> tuple[Floats, Floats]:
    """Return each layer's reference and std, in decades, from the regolith's."""
    basement, below = np.log10(options.basement_conductivity), depth_top - depth[:, None]
    regolith = np.maximum(np.log10(conductivity), basement)[:, None]
    return (
        regolith + (basement - regolith) * np.clip(below / options.taper, 0, 1),
        np.interp(below / options.taper, [1, 2], [options.std, options.basement_std]),
    )


def _halfspace(problem: Problem) -> Problem:
    """Return the problem for a halfspace, with the top layer's prior."""
    prior = problem.reference, problem.lower, problem.upper
    reference, lower, upper = (10 ** part[:, :1] for part in prior)
    return problem.with_earth(Prior(reference, 1, lower, upper), np.empty(0), nuisances=True)


@dataclass(frozen=True, eq=False)
class _Pass:
    """Inverts one block in one of the passes."""

    alone: SoundingSolver
    options: ThreePass
    number: int
    earlier: Variables  # what the passes before have made of this block

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        if self.number == 1:
            problem = _halfspace(problem)
        result = self._solved(problem, reasons, self.earlier, tapered=self.number == 3)
        if self.number < 3:
            return _needed(result)
        # Too conductive a regolith can lead a sounding into a false minimum.
        aim = np.fmax(self.earlier["preliminary_misfit"].data, self.alone.solver.target_misfit)
        rows = np.flatnonzero(result["misfit"].data > FALSE_MINIMUM * aim)
        if len(rows):
            again = self._solved(problem.take(rows), reasons[rows], take(self.earlier, rows), False)
            _replace_rows(result, rows, again, again["misfit"].data < result["misfit"].data[rows])
        self._remove_unseen_conductors(problem, reasons, result, aim)
        return {k: v for k, v in (result | self.earlier).items() if not k.startswith("shift_")}

    def _remove_unseen_conductors(
        self, problem: Problem, reasons: NDArray[Any], result: Variables, aim: Floats
    ) -> None:
        """Remove a conductor far below the depth of investigation, if the data fit without it.

        A very deep conductor weakens late windows, so it can stand in for resistive ground.
        """
        seen = np.fmax(result["doi"].data, self.earlier["regolith_depth"].data)
        is_unseen = result["depth_top"].data > _FAR_BELOW * seen[:, None]
        highest = np.max(result["conductivity"].data, axis=1, where=is_unseen, initial=0)
        most = max(self.options.threshold, self.options.basement_conductivity)
        rows = np.flatnonzero(highest > _CONDUCTOR * most)
        if not len(rows):
            return
        part, layers = problem.take(rows), problem.parameters.earth
        upper = part.upper.copy()
        ceiling = np.clip(np.log10(most), part.lower[:, layers], upper[:, layers])
        upper[:, layers] = np.where(is_unseen[rows], ceiling, upper[:, layers])
        capped = replace(part, upper=upper)
        again = self._solved(capped, reasons[rows], take(self.earlier, rows), tapered=True)
        enough = FALSE_MINIMUM * np.fmin(aim, np.fmax(result["misfit"].data, 1))[rows]
        _replace_rows(result, rows, again, again["misfit"].data < enough)

    def _solved(
        self, problem: Problem, reasons: NDArray[Any], earlier: Variables, tapered: bool
    ) -> Variables:
        """Invert from the tapered regolith, or else from the halfspace, if `earlier` has one."""
        parameters, layers = problem.parameters, problem.parameters.earth
        reference, std = problem.reference.copy(), problem.std.copy()
        std[:, layers] = self.options.std
        known = {name: part.data for name, part in earlier.items()}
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
        alone = self.alone if self.number == 3 else replace(self.alone, covariance=False)
        result = alone.solve(changed, reasons)
        for name, column in parameters.nuisances.items():
            solved, used = result[f"inverted_{name}"], changed.reference[:, column]
            shift, units = solved.data - problem.reference[:, column], solved.attrs.get("units", "")
            result[f"shift_{name}"] = solved._replace(data=shift)
            result[f"reference_{name}"] = variable("sounding", used, "of pass 3", units)
        return result


def _replace_rows(result: Variables, rows: Integers, again: Variables, chosen: Flags) -> None:
    """Put the `chosen` soundings of `again`, which holds those rows, into the result."""
    for name, part in result.items():
        if part.by_sounding:
            result[name] = part._replace(data=part.data.copy())
            result[name].data[rows[chosen]] = again[name].data[chosen]


def _needed(result: Variables) -> Variables:
    return {k: v for k, v in result.items() if k in _KEPT or k.startswith("shift_")}


class ThreePasses(BlockwiseInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        parameters = task.sample.problem.parameters
        if not parameters.has_fixed_layers or parameters.layers < 3:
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
        """Make the first two passes, and return what makes each block's third."""
        alone, options = self.task.solver, self.task.options

        def passes(number: int, what: str, earlier: Variables) -> list[_Pass]:
            context.progress.note(f"Pass {number} of 3: {what}")
            return [_Pass(alone, options, number, take(earlier, rows)) for rows in context.blocks]

        first = context.gather(passes(1, "a halfspace", {}), "halfspace-", _needed)
        x, y, _ = without_strays(*(first[name].data for name in ("x", "y", "elevation")))
        lines = FlightLines(x, y, first["line"].data)
        require_positions(lines.x, lines.y)
        (halfspace,) = 10 ** _smoothed(lines, np.log10(first["conductivity"].data), options).T
        made = _line_means(lines, first) | {
            "halfspace_conductivity": variable("sounding", halfspace, "pass 1, smoothed", "S/m"),
            "halfspace_misfit": variable("sounding", first["misfit"].data, "PhiD of pass 1"),
        }
        solvers = passes(2, "layers, from the smoothed halfspace", made)
        second = context.gather(solvers, "layers-", _needed)
        depth, conductivity = _smoothed(lines, _regolith(lines, second, options), options).T
        made |= _line_means(lines, second) | {
            "regolith_depth": variable("sounding", np.maximum(depth, 0), "pass 2, smoothed", "m"),
            "regolith_conductivity": variable("sounding", 10**conductivity, "its mean", "S/m"),
            "preliminary_misfit": variable("sounding", second["misfit"].data, "PhiD of pass 2"),
        }
        return passes(3, "layers, from the regolith", made)


def _line_means(lines: FlightLines, result: Variables) -> Variables:
    """Return each line's mean of how far the geometry moved from the job's references."""
    means = {}
    for name, shift in result.items():
        if name.startswith("shift_"):
            means[name] = shift._replace(data=np.full(len(shift.data), np.nan))
            for rows in lines.rows.values():
                solved = shift.data[rows][np.isfinite(shift.data[rows])]
                means[name].data[rows] = solved.mean() if len(solved) else np.nan
    return means


def _regolith(lines: FlightLines, result: Variables, options: ThreePass) -> Floats:
    """Return the regolith's depth and log mean conductivity. It ends no deeper than is seen."""
    conductivity, tops, doi = (result[name].data for name in ("conductivity", "depth_top", "doi"))
    depth = profiles.threshold_depth(conductivity, tops, doi, options.threshold)
    share = np.isnan(depth).sum(where=np.isfinite(doi)) / len(depth)
    if share > 0.5:
        warn(
            f"at {share:.0%} of the soundings the second pass stays above {options.threshold:g} "
            "S/m to the depth of investigation, so the regolith is taken to end there; "
            "raise threshold under [three_pass], or choose another method"
        )
    depth = np.where(np.isnan(depth), np.minimum(doi, tops[:, -1]), depth)
    ground = np.where(stray_elevations(result["elevation"].data), np.nan, result["elevation"].data)
    ground = ground if np.isfinite(ground).any() else np.zeros(len(ground))
    depth = profiles.basement_depth(
        lines, ground, depth, profiles.MEDIAN_LENGTH, profiles.MEAN_LENGTH
    )
    return np.column_stack([depth, np.log10(profiles.interval_mean(conductivity, tops, 0, depth))])


def _smoothed(lines: FlightLines, values: Floats, options: ThreePass) -> Floats:
    """Grid the values, average them over a square, and read them back at the soundings."""
    smooth, rows, x, y = np.full(values.shape, np.nan), lines.located, lines.x, lines.y
    good = rows[np.isfinite(values[rows]).all(axis=1)]
    if len(good):
        cell = max(lines.cell_size, options.smoothing / _CELLS)
        lattice, surfaces, near = minimum_curvature(
            x[good], y[good], values[good], cell, lines.blank_distance(cell), lines.is_lone
        )
        odd_width = 2 * round(options.smoothing / cell / 2 - 0.5) + 1
        rows = rows[lattice.sample(near[None].astype(float), x[rows], y[rows])[:, 0] > 0]
        smooth[rows] = lattice.sample(moving_average(surfaces, near, odd_width), x[rows], y[rows])
    return smooth
