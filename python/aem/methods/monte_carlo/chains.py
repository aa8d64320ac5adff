"""Starts a sounding's chains in the core, and runs them until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from aem import _core
from aem._arrays import Floats, Integers
from aem.inversion.options import Solver
from aem.inversion.parameters import Prior
from aem.inversion.posterior import depths_of_investigation
from aem.inversion.posterior.prior import EarthPrior, Earths, other_values, predictor
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import TrialFit
from aem.methods.monte_carlo import MonteCarlo
from aem.physics.earth import depth_to_top, layer_thicknesses


def diagnostics(samples: Floats) -> tuple[Floats, Floats]:
    """R-hat and the effective sample size of each quantity in (chain, sample, quantity).

    They are those of the ranks, so that no long tail decides them. Each chain is cut in two, so
    that one that drifts disagrees with itself.
    """
    chains, length = 2 * len(samples), samples.shape[1] // 2
    pooled = samples[:, : 2 * length].reshape(chains * length, -1)
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25))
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


_SMOOTH_LAYERS, _GRID_LAYERS = 24, 40  # of the starting model, and of the linear responses
_FIRST_ROUND, _GROWTH = 40, 0.3  # samples of each chain; later rounds add that share
_WARM_UP = 0.25  # of each chain, which is dropped
_KEPT = 1000  # samples of each chain, unless more effective samples are asked for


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
        return Samples(*(one[rows] for one in self))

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
    """For a block of sound soundings."""

    problem: Problem
    prior: EarthPrior
    options: MonteCarlo
    norm: str

    def run(self, row: int, record: int) -> Outcome:
        """The record sets the seed, so that the answer depends on no other sounding."""
        options, cells = self.options, self.prior.cells(self.problem.take(slice(row, row + 1)))[0]
        ladder = np.geomspace(1, options.hottest, options.temperatures).tolist()
        seeds = np.random.SeedSequence([options.seed, abs(record)])
        chains = [
            self.chain(row, ladder, seed)
            for seed in seeds.generate_state(options.chains, np.uint64).tolist()
        ]
        drawn = [self.advance(one, _FIRST_ROUND) for one in chains]
        while True:
            steps, spent = len(drawn[0].cost), sum(one.evaluations for one in chains)
            warm_up, is_spent = int(_WARM_UP * steps), spent >= options.max_evaluations
            if is_spent or (steps - warm_up) * options.chains >= options.effective_samples:
                stride = -(-(steps - warm_up) // max(_KEPT, options.effective_samples))
                kept = [one.take(slice(warm_up, None, stride)) for one in drawn]
                r_hat, size = diagnostics(self._watched(kept, cells))
                worst = float(r_hat.max()), float(size.min())
                agree = worst[0] <= options.max_r_hat and worst[1] >= options.effective_samples
                if agree or is_spent:
                    return Outcome(Samples.join(kept), *worst, agree, steps, warm_up, spent)
            left = steps * (options.max_evaluations / spent - 1)
            more = max(int(min(_GROWTH * steps, left)), _FIRST_ROUND)
            drawn = [
                Samples.join([before, self.advance(chain, more)])
                for before, chain in zip(drawn, chains, strict=True)
            ]

    def _watched(self, chains: list[Samples], cells: Floats) -> Floats:
        """(chain, sample, quantity): the cells down to the doi, and the other unknowns."""
        every = Samples.join(chains)
        values = every.earths.in_cells(cells)
        width = np.ptp(np.percentile(values, [10, 90], axis=0), axis=0)
        doi = depths_of_investigation(self.prior, cells[None], width[None])["doi"].item()
        is_seen = depth_to_top(cells) <= (doi or np.inf)
        levels = every.noise_levels[:, np.ptp(self._noise_ranges, axis=1) > 0]
        watched = np.hstack([values[:, is_seen], every.nuisances, levels])
        return watched.reshape(len(chains), -1, watched.shape[1])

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
        """The layers' tops, and each sounding's parameters."""
        low, high = self.prior.conductivity
        thickness = layer_thicknesses(_SMOOTH_LAYERS, self.prior.depth[1])
        start = Prior(float(np.clip(0.01, low, high)), 1, low, high)
        smooth = self.problem.with_earth(start, thickness, nuisances=True)
        solver = Solver(norm=self.norm, max_iterations=50)  # type: ignore[arg-type]
        solution = TrialFit(smooth, solver).solution
        return depth_to_top(thickness), solution.model

    @cached_property
    def _tethered(self) -> list[int]:
        """The places of the receiver's two offsets among the nuisances, or -1."""
        names, is_tethered = list(self.problem.parameters.nuisances), self.options.receiver_angle
        return [names.index(one) if is_tethered else -1 for one in ("txrx_dx", "txrx_dz")]

    def _within_tether(self, nuisances: Floats) -> Floats:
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
            np.column_stack([one[row, problem.parameters.earth.stop :] for one in parts]),
            self._tethered,
            options.receiver_distance or (0, 0),
            options.receiver_angle or (0, 0),
        )

    @cached_property
    def _noise_ranges(self) -> list[tuple[float, float]]:
        return list(self.options.noise_percent) or [self.options.noise_factor or (1, 1)]

    def _likelihood(self, row: int) -> _core.Likelihood:
        one, percents = self.problem.take(slice(row, row + 1)), self.options.noise_percent
        observed = np.where(one.inverse_noise > 0, one.observed, np.nan)[0]
        fixed, scaled = np.zeros(len(observed)), one.noise[0] ** 2
        group = np.zeros(len(observed), dtype=np.int64)
        if percents:
            group, scaled = one.data.given_series, (one.secondary()[0] / 100) ** 2
            fixed = np.maximum(one.noise[0] ** 2 - np.array(percents)[group, 0] ** 2 * scaled, 0)
        rows = np.column_stack([observed, fixed, scaled, group])
        return _core.Likelihood(rows, self._noise_ranges, not percents, self.norm)
