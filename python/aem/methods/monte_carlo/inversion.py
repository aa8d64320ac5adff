"""Runs each sounding's chains in the core until they agree, and sums up their samples.

Chains start from a smooth fit, and grow in rounds. They agree when R-hat, the square root of the
pooled variance over that within a chain, is near 1; and when N / (1 + 2 Σρ), the effective size of
N samples with the autocorrelations ρ, is large enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import InputError
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior
from aem.inversion.posterior import (
    OUTER,
    EarthPrior,
    Earths,
    Posterior,
    depths_of_investigation,
    fit_variables,
    other_values,
    posterior_variables,
    predictor,
    responses,
)
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import TrialFit
from aem.inversion.variables import with_left_out
from aem.methods.context import BlockSolver, Context
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.posterior import PosteriorInversion
from aem.methods.task import Task, memory_by_blocks
from aem.physics.earth import depth_to_top, layer_thicknesses
from aem.survey.result import Status, Variables, variable

SECONDS = 8  # of a processor, for a typical sounding
_PERCENTILES = np.linspace(0, 100, 51)
_BLOCK = 2  # soundings
_MODE_BINS = 100
_BY_CHANCE = 1e-4  # that the noise alone makes a sounding's misfit so high
_SMOOTH_LAYERS, _GRID_LAYERS = 24, 40  # of the starting model, and of the linear responses
_SMOOTH_START, _SMOOTH_ITERATIONS = 0.01, 50  # S/m, from which that model is sought
_FIRST_ROUND, _GROWTH = 40, 0.3  # samples of each chain; later rounds add that share
_WARM_UP = 0.25  # of each chain, which is dropped
_KEPT = 1000  # samples of each chain, unless more effective samples are asked for
_REASONS = {
    Status.FITTED: "the chains agree",
    Status.STALLED: "no earth of the prior fits the stated noise, so the bars are too narrow",
    Status.ITERATION_LIMIT: "the chains did not agree within max_evaluations",
}


def diagnostics(samples: Floats) -> tuple[Floats, Floats]:
    """Return R-hat and the effective sample size of each quantity in (chain, sample, quantity).

    They are those of the ranks' normal scores, by Blom's rule, so that no long tail decides them.
    Each chain is cut in two, so that one that drifts disagrees with itself.
    """
    chains, length = 2 * len(samples), samples.shape[1] // 2
    pooled = samples[:, : 2 * length].reshape(chains * length, -1)
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 3 / 8) / (len(pooled) + 1 / 4))
    scores = scores.reshape(chains, length, -1)
    means = scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        correlation = 1 - (within - autocovariance) / total
        # Geyer's (1992) sums of pairs, for as long as they are positive and fall.
        pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
        lag = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
        r_hat = np.nan_to_num(np.sqrt(total / within), nan=np.inf, posinf=np.inf)
    return r_hat, np.nan_to_num(len(pooled) / np.maximum(lag, 1))


def misfit_by_chance(problem: Problem, options: MonteCarlo) -> Floats:
    """Return the mean square that each sounding's noise, at its greatest, would seldom exceed."""
    count = np.count_nonzero(problem.inverse_noise, axis=1)
    squares = stats.chi2.isf(_BY_CHANCE, np.arange(1, problem.observed.shape[1] + 1))[count - 1]
    return np.asarray(squares * (max(options.noise_factor or [1]) ** 2 / count))


class Samples(NamedTuple):
    tops: Floats
    conductivity: Floats
    nuisances: Floats
    noise_levels: Floats
    cost: Floats  # minus the logarithm of the likelihood
    misfit: Floats  # the mean square of the residuals over the job's noise

    @property
    def earths(self) -> Earths:
        return Earths(self.tops, self.conductivity)

    def take(self, rows: slice | Integers) -> "Samples":
        return Samples(*(part[rows] for part in self))

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))


class Outcome(NamedTuple):
    samples: Samples  # of all the chains, after the warm-up and thinning
    r_hat: float  # the worst
    effective_samples: float
    is_converged: bool
    steps: int  # of each chain
    warm_up: int
    evaluations: int


@dataclass(frozen=True, eq=False)
class Sampler:
    """Samples the posteriors of a block of sound soundings."""

    problem: Problem
    prior: EarthPrior
    options: MonteCarlo
    norm: str

    def run(self, records: Integers) -> list[Outcome]:
        """Sample each sounding. Its record sets its seed, so that it depends on no other."""
        return [self._until_agreed(row, record) for row, record in enumerate(records.tolist())]

    def _until_agreed(self, row: int, record: int) -> Outcome:
        options, cells = self.options, self.prior.cells(self.problem)[row]
        ladder = np.geomspace(1, options.hottest, options.temperatures).tolist()
        sequence = np.random.SeedSequence([options.seed, abs(record)])
        seeds = sequence.generate_state(options.chains, np.uint64).tolist()
        chains = [self.chain(row, ladder, seed) for seed in seeds]
        drawn = [self.advance(chain, _FIRST_ROUND) for chain in chains]
        while True:
            steps, spent = len(drawn[0].cost), sum(chain.evaluations for chain in chains)
            warm_up, is_spent = int(_WARM_UP * steps), spent >= options.max_evaluations
            if is_spent or (steps - warm_up) * options.chains >= options.effective_samples:
                stride = math.ceil((steps - warm_up) / max(_KEPT, options.effective_samples))
                kept = Samples.join([each.take(slice(warm_up, None, stride)) for each in drawn])
                r_hats, sizes = diagnostics(self._watched(kept, cells))
                r_hat, size = float(r_hats.max()), float(sizes.min())
                agree = r_hat <= options.max_r_hat and size >= options.effective_samples
                if agree or is_spent:
                    return Outcome(kept, r_hat, size, agree, steps, warm_up, spent)
            left = steps * (options.max_evaluations / spent - 1)
            more = max(int(min(_GROWTH * steps, left)), _FIRST_ROUND)
            for index, chain in enumerate(chains):
                drawn[index] = Samples.join([drawn[index], self.advance(chain, more)])

    def _watched(self, samples: Samples, cells: Floats) -> Floats:
        """Return the cells down to the doi and the other unknowns, as (chain, sample, quantity)."""
        values = samples.earths.in_cells(cells)
        width = np.ptp(np.percentile(values, [10, 90], axis=0), axis=0)
        doi = depths_of_investigation(self.prior, cells[None], width[None])["doi"].item()
        is_seen = depth_to_top(cells) <= (doi or np.inf)
        levels = samples.noise_levels[:, np.ptp(self._noise_ranges, axis=1) > 0]
        watched = np.hstack([values[:, is_seen], samples.nuisances, levels])
        return watched.reshape(self.options.chains, -1, watched.shape[1])

    def advance(self, chain: _core.Chain, count: int) -> Samples:
        return Samples(*chain.advance(count, self.options.max_layers))

    def chain(self, row: int, temperatures: Sequence[float], seed: int) -> _core.Chain:
        tops, smooth = self._smooth_models
        layers = np.column_stack([tops, 10 ** smooth[row, :_SMOOTH_LAYERS]])
        return _core.Chain(
            self._core_prior(row),
            self._likelihood(row),
            *self._predictors,
            other_values(self.problem)[row].tolist(),
            layers,
            self._within_tether(smooth[row, _SMOOTH_LAYERS:]).tolist(),
            temperatures,
            seed,
        )

    @cached_property
    def _predictors(self) -> tuple[list[_core.Predictor], _core.Predictor]:
        each = [predictor(self.problem, i + 1) for i in range(self.options.max_layers)]
        return each, predictor(self.problem, _GRID_LAYERS, with_thickness=False)

    @cached_property
    def _smooth_models(self) -> tuple[Floats, Floats]:
        """The starting models' tops, and each sounding's parameters."""
        low, high = self.prior.conductivity
        thickness = layer_thicknesses(_SMOOTH_LAYERS, self.prior.depth[1])
        start = Prior(float(np.clip(_SMOOTH_START, low, high)), 1, low, high)
        smooth = self.problem.with_earth(start, thickness, nuisances=True)
        solver = Solver(norm=self.norm, max_iterations=_SMOOTH_ITERATIONS)  # type: ignore[arg-type]
        return depth_to_top(thickness), TrialFit(smooth, solver).solution.model

    @cached_property
    def _tethered(self) -> list[int]:
        """The places of the receiver's two offsets among the nuisances, or -1."""
        names, is_tethered = list(self.problem.parameters.nuisances), self.options.receiver_angle
        return [names.index(name) if is_tethered else -1 for name in ("txrx_dx", "txrx_dz")]

    def _within_tether(self, nuisances: Floats) -> Floats:
        """Move the receiver to just within its ranges of distance and angle, if it has any."""
        distance, angle = self.options.receiver_distance, self.options.receiver_angle
        if distance and angle:
            nuisances, middle = nuisances.copy(), np.exp(1j * np.radians(np.mean(angle)))
            offset, reach = complex(*nuisances[self._tethered]), 0.49 * np.radians(np.ptp(angle))
            turn = np.exp(1j * np.clip(np.angle(offset / middle), -reach, reach))
            offset = np.clip(abs(offset), distance[0] + 1e-6, distance[1] - 1e-6) * middle * turn
            nuisances[self._tethered] = offset.real, offset.imag
        return nuisances

    def _core_prior(self, row: int) -> _core.SamplingPrior:
        problem, prior, options = self.problem, self.prior, self.options
        parts = problem.reference, problem.std, problem.lower, problem.upper
        return _core.SamplingPrior(
            prior.layers,
            prior.depth,
            prior.log_depth,
            prior.conductivity,
            prior.log_conductivity,
            np.column_stack([part[row, problem.parameters.earth.stop :] for part in parts]),
            self._tethered,
            options.receiver_distance or (0, 0),
            options.receiver_angle or (0, 0),
        )

    @cached_property
    def _noise_ranges(self) -> list[tuple[float, float]]:
        return list(self.options.noise_percent) or [self.options.noise_factor or (1, 1)]

    def _likelihood(self, row: int) -> _core.Likelihood:
        """A datum's variance is a fixed part, plus a part times its group's noise level squared."""
        sounding, percents = self.problem.take(slice(row, row + 1)), self.options.noise_percent
        observed = np.where(sounding.inverse_noise > 0, sounding.observed, np.nan)[0]
        stated = sounding.noise[0] ** 2
        fixed, scaled, group = np.zeros(len(stated)), stated, np.zeros(len(stated), dtype=np.int64)
        if percents:
            group, scaled = sounding.data.given_series, (sounding.secondary()[0] / 100) ** 2
            fixed = np.maximum(stated - np.array(percents)[group, 0] ** 2 * scaled, 0)
        rows = np.column_stack([observed, fixed, scaled, group])
        return _core.Likelihood(rows, self._noise_ranges, not percents, self.norm)

    def posterior(self, outcomes: list[Outcome], percentiles: Floats) -> Posterior:
        cells = self.prior.cells(self.problem)
        shape = len(outcomes), cells.shape[1] + 1
        conductivity, interfaces = np.empty((*shape, len(percentiles))), np.empty(shape)
        nuisances = np.empty((len(outcomes), len(self.problem.parameters.nuisances), len(OUTER)))
        for row, (samples, *_) in enumerate(outcomes):
            conductivity[row] = np.percentile(samples.earths.in_cells(cells[row]), percentiles, 0).T
            interfaces[row] = samples.earths.has_interface(cells[row]).mean(axis=0)
            if samples.nuisances.size:
                nuisances[row] = np.percentile(samples.nuisances, OUTER, axis=0).T
        return Posterior(percentiles, conductivity, interfaces, nuisances)

    def fit_of(self, chosen: list[Samples]) -> Variables:
        """Return the response and misfit of one sample for each sounding."""
        count, layers = len(chosen), self.prior.layers[1]
        tops = np.reshape([sample.tops for sample in chosen], (count, layers))
        earths = Earths(tops, np.reshape([sample.conductivity for sample in chosen], tops.shape))
        shape = count, len(self.problem.parameters.nuisances)
        moved = self.problem.with_nuisances(np.reshape([each.nuisances for each in chosen], shape))
        return fit_variables(moved, lambda problem: responses(problem, earths), self.norm)

    def typical_fit(self, outcomes: list[Outcome]) -> Variables:
        """Return the response and misfit of each sounding's sample of median likelihood."""
        drawn = (outcome.samples for outcome in outcomes)
        return self.fit_of([s.take(np.argsort(s.cost)[[len(s.cost) // 2]]) for s in drawn])


@dataclass(frozen=True, eq=False)
class _BlockSampler:
    prior: EarthPrior
    options: MonteCarlo
    norm: str
    records: Integers

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        sampler = Sampler(part, self.prior, self.options, self.norm)
        outcomes = sampler.run(self.records[good])
        drawn = [outcome.samples for outcome in outcomes]
        variables = posterior_variables(part, self.prior, sampler.posterior(outcomes, _PERCENTILES))
        variables |= sampler.typical_fit(outcomes) | self._earth_variables(part, drawn)
        variables |= self._chain_variables(outcomes) | self._other_unknowns(part, drawn)
        status = np.full(len(part), Status.FITTED)
        # A robust norm expects wild data, and an unknown percentage grows to explain them.
        if self.norm == "l2" and not self.options.noise_percent:
            is_fitted = variables["best_misfit"].data < misfit_by_chance(part, self.options)
            status[~is_fitted] = Status.STALLED
        status[variables["converged"].data == 0] = Status.ITERATION_LIMIT
        return with_left_out(variables, reasons, status, [_REASONS[s] for s in status.tolist()])

    def _earth_variables(self, problem: Problem, drawn: list[Samples]) -> Variables:
        cells, most = self.prior.cells(problem), self.options.max_layers
        mean, mode, best = np.empty((3, len(drawn), cells.shape[1] + 1))
        shares = np.empty((len(drawn), most))
        edges = self.prior.quantiles(np.linspace(0, 1, _MODE_BINS + 1))
        for row, samples in enumerate(drawn):
            values = samples.earths.in_cells(cells[row])
            fullest = np.array([np.histogram(cell, edges)[0].argmax() for cell in values.T])
            mode[row] = (edges[fullest] + edges[fullest + 1]) / 2
            mean[row], best[row] = values.mean(axis=0), values[samples.cost.argmin()]
            shares[row] = np.bincount(samples.earths.layers - 1, minlength=most) / len(values)
        dims, by_count = "sounding layer", "sounding layer_count"
        return {
            "conductivity_mean": variable(dims, 10**mean, "geometric mean of conductivity", "S/m"),
            "conductivity_mode": variable(dims, 10**mode, "most probable conductivity", "S/m"),
            "conductivity_best": variable(
                dims, 10**best, "conductivity of the most likely sample", "S/m"
            ),
            "layers_probability": variable(by_count, shares, "probability of so many layers"),
            "layer_count": variable("layer_count", np.arange(most) + 1, "number of layers"),
        }

    def _chain_variables(self, runs: list[Outcome]) -> Variables:
        misfits, variables = [run.samples.misfit for run in runs], {}
        for name, numbers, kind, meaning in (
            ("converged", [run.is_converged for run in runs], np.int8, "1 if the chains agree"),
            ("r_hat", [run.r_hat for run in runs], float, "the worst R-hat"),
            ("effective_samples", [run.effective_samples for run in runs], float, "the fewest"),
            ("samples", list(map(len, misfits)), np.int64, "samples that were kept"),
            ("iterations", [run.steps for run in runs], np.int64, "steps of each chain"),
            ("warm_up", [run.warm_up for run in runs], np.int64, "steps that were dropped"),
            ("evaluations", [run.evaluations for run in runs], np.int64, "forward models"),
            ("best_misfit", list(map(np.min, misfits)), float, "the least mean square"),
            ("mean_misfit", list(map(np.mean, misfits)), float, "and its average"),
        ):
            variables[name] = variable("sounding", np.array(numbers, kind), meaning)
        variables["chains"] = variable("", np.array(self.options.chains), "independent chains")
        return variables

    def _other_unknowns(self, problem: Problem, drawn: list[Samples]) -> Variables:
        """Return the noise levels, and the means and deviations that ga-aem's table gives."""
        options, variables = self.options, {}
        names = ["noise_factor"] if options.noise_factor else []
        if options.noise_percent:
            names = [f"noise_percent_{run.coils[0].label}" for run in problem.data.series_as_given]
        for index, name in enumerate(names):
            medians = np.array([np.median(each.noise_levels[:, index]) for each in drawn], float)
            variables[f"inverted_{name}"] = variable("sounding", medians, f"median of {name}")
        values = {
            name: [samples.nuisances[:, index] for samples in drawn]
            for index, name in enumerate(problem.parameters.nuisances)
        }
        if angle := options.receiver_angle:
            offsets = values["txrx_dz"], values["txrx_dx"]
            values["txrx_distance"] = list(map(np.hypot, *offsets))
            turns = map(np.degrees, map(np.arctan2, *offsets))
            values["txrx_angle"] = [angle[0] + (turn - angle[0]) % 360 for turn in turns]
        for name, by_sounding in values.items():
            for kind, measure in (("mean", np.mean), ("std", np.std)):
                column = np.array([measure(samples) for samples in by_sounding], float)
                meaning = f"{kind} of {name}"
                variables[f"inverted_{name}_{kind}"] = variable("sounding", column, meaning)
        return variables


class SampledPosterior(PosteriorInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        options, problem = task.options, task.sample.problem
        if options.receiver_angle and not {"txrx_dx", "txrx_dz"} <= problem.parameters.solved:
            raise InputError("receiver_distance needs txrx_dx and txrx_dz to be solved for")
        if len(options.noise_percent) not in (0, len(problem.data.series)):
            raise InputError(
                f"noise_percent has {len(options.noise_percent)} ranges; give one for each of the "
                f"{len(problem.data.series)} components that are fitted"
            )

    def describe(self) -> list[tuple[str, str]]:
        hours = len(self.task.soundings.records) * SECONDS / 3600
        cost = f"about {SECONDS} s of one processor for each sounding, or {hours:,.2g} hours in all"
        return [*super().describe(), ("Time", cost), *memory_by_blocks(self.task)]

    def block_size(self, workers: int) -> int:
        return min(_BLOCK, math.ceil(len(self.task.soundings.records) / workers))

    def solvers(self, context: Context) -> list[BlockSolver]:
        records = self.task.soundings.records
        return [
            _BlockSampler(self.prior, self.task.options, self.norm, np.asarray(records[rows]))
            for rows in context.blocks
        ]
