"""Simulates, trains and checks a network, and then applies it to the survey."""

import json
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from aem._arrays import Floats, Integers
from aem._extras import require_extra
from aem._progress import duration
from aem.errors import InputError, warn
from aem.inversion.options import PosteriorOptions
from aem.inversion.posterior import depths_of_investigation
from aem.inversion.problem import Problem
from aem.methods.amortised import Amortised, simulation
from aem.methods.amortised.applying import Applier
from aem.methods.amortised.network import Encoder, Network, train
from aem.methods.amortised.simulation import NoiseModel, Simulator
from aem.methods.context import BlockSolver, Context
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.inversion import SECONDS
from aem.methods.posterior import PosteriorInversion
from aem.methods.task import Task
from aem.survey.result import Variable, Variables, block_slices, join, variable

_EXAMPLES = 4000  # soundings that stand for the survey
_PART = 16_000  # earths that are simulated together
_BLOCK, _SAMPLED_BLOCK = 1024, 32  # soundings; the second if some may go to Monte Carlo
_SURVEYED = 50_000  # simulations, from which the features' scales and limits come
_FRESH_DRAWS, _CANDIDATES = 2000, 8  # to check the bars on; soundings for each that is checked
_APPLYING, _SIMULATING, _TRAINING = 1e-3, 2e-4, 0.02  # s for a sounding, an earth and a step
_SIMULATION_BYTES = 500
_COVERAGE, _DIFFERENCE, _WIDTH_RATIO = (0.72, 0.88), 0.1, 1.5  # beyond which the checks warn
_MANY_FLAGGED = 0.2  # of the soundings


class AmortisedPosterior(PosteriorInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.options: Amortised = task.options
        shared = {key.name: getattr(self.options, key.name) for key in fields(PosteriorOptions)}
        self.sampling = MonteCarlo(**shared)
        self._require_one_layering(self.sample)
        self.path = Path(self.options.network) if self.options.network else None
        self.kept = self._matching(self.path) if self.path and self.path.exists() else None
        if not self.kept:
            require_extra("amortised", "optax")

    def _require_one_layering(self, problem: Problem) -> None:
        if (self.prior.cells(problem) != self.prior.cells(self.sample)[0]).any():
            raise InputError(
                "the network needs the same layers at every sounding; give one list of "
                "thicknesses, or use Monte Carlo"
            )

    def _signature(self) -> dict[str, str]:
        data, prior = self.sample.data, self.prior
        return {
            "systems": " ".join(system._digest for system in data.systems),
            "components": json.dumps([data.series, sorted(data.own_heights)]),
            "unknowns": " ".join(self.sample.parameters.nuisances),
            "cells": json.dumps(prior.cells(self.sample)[0].round(4).tolist()),
            "prior": json.dumps(vars(prior)),
            "noise_factor or norm": json.dumps([self.options.noise_factor, self.norm]),
        }

    def _matching(self, path: Path) -> Network:
        """Read a saved network, and refuse it unless it was trained for a job like this one."""
        network, wanted = Network.read(path), self._signature()
        differences = [name for name in wanted if network.signature.get(name) != wanted[name]]
        if not differences:
            known = network.knows_conditions(simulation.conditions_of(self.sample)).mean(axis=0)
            differences = np.array(simulation.condition_names(self.sample))[known < 0.5].tolist()
        if differences:
            raise InputError(
                f"{path}: this network was trained for a job that differs in its "
                f"{', '.join(differences)}; name another file, or delete this one to train again"
            )
        return network

    def describe(self) -> list[tuple[str, str]]:
        options, network = self.options, f"{self.path}, which matches"
        seconds = _APPLYING * len(self.task.soundings.records) + SECONDS * options.checked_soundings
        if not self.kept:
            network = f"to be trained on {options.simulations:,} earths"
            seconds += _SIMULATING * options.simulations + _TRAINING * options.training_steps
        return [
            *super().describe(),
            ("Network", network),
            ("Time", f"about {duration(seconds)} of one processor"),
            ("Memory", f"about {1 + _SIMULATION_BYTES * options.simulations / 1e9:.1f} GB"),
        ]

    def block_size(self, workers: int) -> int:
        """Return one size for any workers, as a matrix product's rounding depends on it."""
        return _SAMPLED_BLOCK if self.options.unlike_prior == "mcmc" else _BLOCK

    def solvers(self, context: Context) -> list[BlockSolver]:
        examples, example_records = self._examples()
        simulator = Simulator(examples, self.prior, self.sampling, self.norm)
        noise = NoiseModel.of(examples)
        network = self._network(context, simulator, noise)
        applier = Applier(network, self.prior, self.sampling, self.norm)
        checks = _on_fresh_draws(applier, simulator, noise)
        checks |= self._against_monte_carlo(context, applier, examples, example_records)
        _warn_if_poor(checks)
        applier, records = replace(applier, checks=checks), self.task.soundings.records
        if self.options.unlike_prior == "mcmc":
            return [replace(applier, records=np.asarray(records[rows])) for rows in context.blocks]
        return [applier for _ in context.blocks]

    def _examples(self) -> tuple[Problem, Integers]:
        """Return sound soundings from all over the survey, and their records."""
        stride, parts, records = math.ceil(len(self.task.soundings.records) / _EXAMPLES), [], []
        for block in self.task.blocks():
            rows = np.flatnonzero(block.reasons == "")
            self._require_one_layering(block.problem.take(rows))
            parts.append(block.problem.take(rows[::stride]))
            records.append(np.asarray(block.survey.record)[rows[::stride]])
        return Problem.join(parts), np.concatenate(records)

    def _network(self, context: Context, simulator: Simulator, noise: NoiseModel) -> Network:
        """Take the network from the checkpoint or its file, or else train it; and keep it."""
        if context.store.finished("network-"):
            block = context.store.load(0, "network-")
            network = Network.from_arrays({name: block[name].data for name in block})
        else:
            network = self.kept or self._trained(context, simulator, noise)
            block = {name: Variable((), array, {}) for name, array in network.arrays().items()}
            context.store.save(0, block, "network-")
        if self.path and not self.path.exists():
            network.write(self.path)
        return network

    def _trained(self, context: Context, simulator: Simulator, noise: NoiseModel) -> Network:
        options, progress, steps = self.options, context.progress, self.options.training_steps
        progress.note(f"Modelling {options.simulations:,} earths of the prior")
        sizes = [rows.stop - rows.start for rows in block_slices(options.simulations, _PART)]
        parts = list(context.map(simulator, lambda i: (i, sizes[i]), sizes, "simulated-"))
        drawn = {key: np.concatenate([part.pop(key).data for part in parts]) for key in [*parts[0]]}
        departure, secondary = drawn["departure"], drawn["secondary"]
        some = np.arange(0, len(departure), len(departure) // _SURVEYED + 1)
        clean = departure[some].astype(float), secondary[some].astype(float)
        encoder = Encoder.of(*clean, noise, simulation.condition_range(simulator.examples))

        def features(random: np.random.Generator, rows: Any) -> Floats:
            errors, stated = noise.draw(random, secondary[rows], self.norm, options.noise_factor)
            return encoder(departure[rows] + errors, stated, drawn["conditions"][rows])

        progress.note(f"Training the network for {steps:,} steps")
        layers = train(drawn, features, steps, options.seed, context.threads, progress)
        limits = features(np.random.default_rng(options.seed), some)[:, :2].max(axis=0)
        return Network(self._signature(), encoder, layers, limits)

    def _against_monte_carlo(
        self, context: Context, applier: Applier, examples: Problem, records: Integers
    ) -> Variables:
        """Compare the methods at a few soundings. The network claims nothing for flagged ones."""
        wanted = self.options.checked_soundings
        tried = _spread(np.arange(len(examples)), _CANDIDATES * wanted)
        answers = applier.solve(examples.take(tried), np.full(len(tried), "", dtype=object))
        rows = _spread(tried[answers["flagged"].data == 0], wanted)
        if not len(rows):
            return {}
        context.progress.note(f"Checking the network against Monte Carlo at {len(rows)} soundings")
        tasks = [(examples.take(row), records[row]) for row in rows[:, None]]
        blocks = context.map(
            applier.by_both_methods, tasks.__getitem__, [1] * len(rows), "checked-"
        )
        both = join(list(blocks))
        sampled, network = both["sampled"].data, both["network"].data
        cells, width = self.prior.cells(examples.take(rows)), np.ptp(sampled, axis=2)
        doi = depths_of_investigation(self.prior, cells, width)["doi"]
        is_seen = np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0))) <= doi[:, None]
        difference = np.array(np.median(np.abs(network - sampled)[is_seen, 1]), float)
        ratio = np.array(np.median((np.ptp(network, axis=2) / np.maximum(width, 1e-9))[is_seen]))
        dims, by = "checked layer bar", "10th, 50th and 90th percentiles by"
        return {
            "check_record": variable(
                "checked", records[rows], "the soundings that were also sampled"
            ),
            "check_sampled": variable(dims, 10**sampled, f"{by} Monte Carlo", "S/m"),
            "check_network": variable(
                dims, 10 ** network.astype(float), f"{by} the network", "S/m"
            ),
            "check_difference": variable(
                "", difference, "median difference of their medians, above the doi", "decades"
            ),
            "check_width_ratio": variable(
                "", ratio, "median ratio of the network's bars to Monte Carlo's, above the doi"
            ),
        }

    def summarise(self, result: Variables) -> list[str]:
        share = result["check_coverage"].data.mean()
        lines = [f"On fresh draws from the prior, {share:.0%} of truths lie within the 80% bars."]
        if "check_difference" in result:
            lines.append(
                f"At {len(result['check_record'].data)} soundings, its medians are typically "
                f"{result['check_difference'].data:.2f} decades from Monte Carlo's, and its bars "
                f"{result['check_width_ratio'].data:.2f} times as wide."
            )
        if np.mean(result["flagged"].data > 0) > _MANY_FLAGGED:
            lines.append(
                "Many soundings are flagged. If the noise is understated, give noise_factor; if "
                "the ground is outside the prior, widen that."
            )
        return lines


def _on_fresh_draws(applier: Applier, simulator: Simulator, noise: NoiseModel) -> Variables:
    """Count how often the bars hold the truth, and how often a sound sounding is flagged."""
    random, examples = np.random.default_rng([applier.sampling.seed, 3]), simulator.examples
    drawn = simulator.simulate(random, applier.prior.draw(random, _FRESH_DRAWS))
    problem = simulation.under_conditions(examples, drawn["conditions"])
    factor = applier.sampling.noise_factor
    errors, stated = noise.draw(random, drawn["secondary"], applier.norm, factor, is_varied=False)
    reference, std, below, above = simulation.nuisance_priors(examples, drawn["conditions"])
    place = slice(problem.parameters.earth.stop, None)
    problem.reference[:, place], problem.std[:, place] = reference, std
    problem.lower[:, place], problem.upper[:, place] = reference - below, reference + above
    observed = simulation.without_ground(problem) + drawn["departure"] + errors
    problem = replace(problem, observed=observed, noise=stated)

    reasons = np.where(problem.inverse_noise.any(axis=1), "", "null").astype(object)
    result = applier.solve(problem, reasons)
    low, median, high = (np.log10(result[f"conductivity{p}"].data) for p in ("_p10", "", "_p90"))
    truth = drawn["truth"][:, : median.shape[1]]
    coverage = np.mean((low <= truth) & (truth <= high), axis=0)
    error = np.nanmean(np.abs(median - truth), axis=0)
    flagged = np.array(np.mean(result["flagged"].data > 0))
    meaning = "share of fresh draws that lie between the 10th and 90th percentiles"
    return {
        "check_coverage": variable("layer", coverage, meaning),
        "check_error": variable("layer", error, "the median's error on those", "decades"),
        "check_flagged": variable("", flagged, "the share of those that are flagged"),
    }


def _spread(rows: Integers, count: int) -> Integers:
    count = min(count, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(np.int64)]


def _warn_if_poor(checks: Variables) -> None:
    coverage, mend = checks["check_coverage"].data.mean(), "raise training_steps and simulations"
    if not _COVERAGE[0] <= coverage <= _COVERAGE[1]:
        warn(f"the network's 80% bars hold the truth of {coverage:.0%} of fresh draws; {mend}")
    if "check_difference" in checks:
        difference, ratio = checks["check_difference"].data, checks["check_width_ratio"].data
        if difference > _DIFFERENCE or not 1 / _WIDTH_RATIO <= ratio <= _WIDTH_RATIO:
            warn(
                f"the network's medians are {difference:.2f} decades from Monte Carlo's, and its "
                f"bars {ratio:.2f} times as wide; {mend}"
            )
