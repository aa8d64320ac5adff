"""Samples a survey's soundings block by block, and sums up each one's samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.inversion.posterior import OUTER, Posterior, fit_variables, posterior_variables
from aem.inversion.posterior.prior import EarthPrior, Earths, responses
from aem.inversion.problem import Problem
from aem.inversion.variables import with_left_out
from aem.methods.context import BlockSolver, Context
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.chains import Outcome, Sampler, Samples
from aem.methods.posterior import PosteriorInversion
from aem.methods.task import Task, memory_by_blocks
from aem.survey.result import Status, Variables, variable

PERCENTILES = np.linspace(0, 100, 51)
_BLOCK = 2  # soundings
_MODE_BINS = 100
_BY_CHANCE = 1e-4  # that the noise alone makes a sounding's misfit so high
_SECONDS = 8  # of a processor, for a typical sounding
_REASONS = {
    Status.FITTED: "the chains agree",
    Status.STALLED: "no earth of the prior fits the stated noise, so the bars are too narrow",
    Status.ITERATION_LIMIT: "the chains did not agree within max_evaluations",
}


class SampledPosterior(PosteriorInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, problem = task.options, task.sample.problem
        if options.receiver_angle and not {"txrx_dx", "txrx_dz"} <= problem.parameters.solved:
            raise InputError("receiver_distance needs txrx_dx and txrx_dz to be solved for")
        if len(options.noise_percent) not in (0, wanted := len(problem.data.series)):
            raise InputError(
                f"noise_percent has {len(options.noise_percent)} ranges; give one for each of the "
                f"{wanted} components that are fitted"
            )

    def describe(self) -> list[tuple[str, str]]:
        hours = len(self.task.soundings.records) * _SECONDS / 3600
        cost = (
            f"about {_SECONDS} s of one processor for each sounding, or {hours:,.2g} hours in all"
        )
        return [*super().describe(), ("Time", cost), *memory_by_blocks(self.task)]

    def block_size(self, workers: int) -> int:
        return min(_BLOCK, math.ceil(len(self.task.soundings.records) / workers))

    def solvers(self, context: Context) -> list[BlockSolver]:
        records = self.task.soundings.records
        return [
            BlockSampler(self.prior, self.task.options, self.norm, np.asarray(records[rows]))
            for rows in context.blocks
        ]


@dataclass(frozen=True, eq=False)
class BlockSampler:
    prior: EarthPrior
    options: MonteCarlo
    norm: str
    records: Integers

    def outcomes(self, problem: Problem) -> list[Outcome]:
        sampler = Sampler(problem, self.prior, self.options, self.norm)
        return [sampler.run(row, record) for row, record in enumerate(self.records.tolist())]

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        outcomes = BlockSampler(self.prior, self.options, self.norm, self.records[good]).outcomes(
            part
        )
        posterior = posterior_of(part, self.prior, outcomes, PERCENTILES)
        found = posterior_variables(part, self.prior, posterior)
        found |= typical_fit(part, self.prior, outcomes, self.norm) | self._own_variables(
            part, outcomes
        )
        status = np.where(self._fit_the_noise(part, outcomes), Status.FITTED, Status.STALLED)
        status[found["converged"].data == 0] = Status.ITERATION_LIMIT
        return with_left_out(found, reasons, status, [_REASONS[one] for one in status.tolist()])

    def _fit_the_noise(self, problem: Problem, outcomes: list[Outcome]) -> Any:
        """A robust norm expects wild data, and an unknown percentage grows to explain them."""
        count, options = np.count_nonzero(problem.inverse_noise, axis=1), self.options
        if self.norm != "l2" or options.noise_percent:
            return np.ones(len(count), dtype=bool)
        most = stats.chi2.isf(_BY_CHANCE, count) / count * max(options.noise_factor or [1]) ** 2
        return np.array([one.samples.misfit.min() for one in outcomes]) < most

    def _own_variables(self, problem: Problem, outcomes: list[Outcome]) -> Variables:
        cells, most = self.prior.cells(problem), self.options.max_layers
        shape, each = (len(outcomes), cells.shape[1] + 1), [one.samples for one in outcomes]
        values = [one.earths.in_cells(own) for one, own in zip(each, cells, strict=True)]
        best = [own[one.cost.argmin()] for one, own in zip(each, values, strict=True)]
        found = {
            f"conductivity_{name}": variable(
                "sounding layer", 10 ** np.reshape(one, shape), words, "S/m"
            )
            for name, one, words in (
                ("mean", [one.mean(axis=0) for one in values], "geometric mean of conductivity"),
                ("mode", list(map(self._mode, values)), "most probable conductivity"),
                ("best", best, "conductivity of the most likely sample"),
            )
        }
        counts = [
            np.bincount(one.earths.layers - 1, minlength=most) / len(one.cost) for one in each
        ]
        found["layers_probability"] = variable(
            "sounding layer_count", np.reshape(counts, (-1, most)), "probability of so many layers"
        )
        found["layer_count"] = variable("layer_count", np.arange(most) + 1, "number of layers")
        for name, numbers, kind, meaning in (
            ("converged", [one.is_converged for one in outcomes], np.int8, "1 if the chains agree"),
            ("r_hat", [one.r_hat for one in outcomes], float, "the worst R-hat"),
            ("effective_samples", [one.effective_samples for one in outcomes], float, "the fewest"),
            ("samples", [len(one.cost) for one in each], np.int64, "samples that were kept"),
            ("iterations", [one.steps for one in outcomes], np.int64, "steps of each chain"),
            ("warm_up", [one.warm_up for one in outcomes], np.int64, "steps that were dropped"),
            ("evaluations", [one.evaluations for one in outcomes], np.int64, "forward models"),
            ("best_misfit", [one.misfit.min() for one in each], float, "the least mean square"),
            ("mean_misfit", [one.misfit.mean() for one in each], float, "and its average"),
        ):
            found[name] = variable("sounding", np.array(numbers, kind), meaning)
        found["chains"] = variable("", np.array(self.options.chains), "independent chains")
        return found | self._other_unknowns(problem, each)

    def _other_unknowns(self, problem: Problem, each: list[Samples]) -> Variables:
        """The noise levels; and the means and deviations that ga-aem's table gives."""
        options, found = self.options, {}
        labels = [one.coils[0].label for one in problem.data.series_as_given]
        names = [f"noise_percent_{one}" for one in labels] if options.noise_percent else []
        for index, name in enumerate(names or ["noise_factor"] * bool(options.noise_factor)):
            medians = np.array([np.median(one.noise_levels[:, index]) for one in each], float)
            found[f"inverted_{name}"] = variable("sounding", medians, f"median of {name}")
        values = {
            name: [one.nuisances[:, index] for one in each]
            for index, name in enumerate(problem.parameters.nuisances)
        }
        if angle := options.receiver_angle:
            offsets = list(zip(values["txrx_dz"], values["txrx_dx"], strict=True))
            values["txrx_distance"] = [np.hypot(*one) for one in offsets]
            turns = (np.degrees(np.arctan2(*one)) - angle[0] for one in offsets)
            values["txrx_angle"] = [angle[0] + one % 360 for one in turns]
        for name, drawn in values.items():
            for kind, measure in (("mean", np.mean), ("std", np.std)):
                numbers = np.array([measure(one) for one in drawn], float)
                found[f"inverted_{name}_{kind}"] = variable(
                    "sounding", numbers, f"{kind} of {name}"
                )
        return found

    def _mode(self, values: Floats) -> Floats:
        edges = self.prior.quantiles(np.linspace(0, 1, _MODE_BINS + 1))
        fullest = np.array([np.histogram(one, edges)[0].argmax() for one in values.T])
        return np.asarray((edges[fullest] + edges[fullest + 1]) / 2)


def posterior_of(
    problem: Problem, prior: EarthPrior, outcomes: list[Outcome], percentiles: Floats
) -> Posterior:
    cells, count = prior.cells(problem), len(outcomes)
    found = Posterior(
        percentiles,
        np.empty((count, cells.shape[1] + 1, len(percentiles))),
        np.empty((count, cells.shape[1] + 1)),
        np.empty((count, len(problem.parameters.nuisances), len(OUTER))),
    )
    for row, (samples, *_) in enumerate(outcomes):
        found.conductivity[row] = np.percentile(
            samples.earths.in_cells(cells[row]), percentiles, 0
        ).T
        found.interfaces[row] = samples.earths.has_interface(cells[row]).mean(axis=0)
        if samples.nuisances.size:
            found.nuisances[row] = np.percentile(samples.nuisances, OUTER, axis=0).T
    return found


def typical_fit(
    problem: Problem, prior: EarthPrior, outcomes: list[Outcome], norm: str
) -> Variables:
    """The response and misfit of each sounding's sample of median likelihood."""
    shape = len(outcomes), prior.layers[1]
    typical = [one.take(np.argsort(one.cost)[[len(one.cost) // 2]]) for one, *_ in outcomes]
    earths = Earths(*(np.reshape([one[i] for one in typical], shape) for i in (0, 1)))
    nuisances = np.reshape(
        [one.nuisances for one in typical], (shape[0], len(problem.parameters.nuisances))
    )
    return fit_variables(
        problem.with_nuisances(nuisances), lambda one: responses(one, earths), norm
    )
