"""Simulates, trains, checks, and then applies the network to the survey."""

import json
import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem._extras import require_extra
from aem._progress import duration
from aem.errors import InputError, warn
from aem.inversion.options import PosteriorOptions
from aem.inversion.problem import Problem
from aem.methods.amortised import Amortised
from aem.methods.amortised.applying import Applier, Comparer, against_monte_carlo, on_fresh_draws
from aem.methods.amortised.network import Encoder, Network
from aem.methods.amortised.simulation import (
    NoiseModel,
    Simulator,
    condition_names,
    condition_range,
    conditions_of,
)
from aem.methods.amortised.training import train
from aem.methods.context import BlockSolver, Context
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.posterior import PosteriorInversion
from aem.methods.task import Task
from aem.survey.result import Variable, Variables, block_slices, join

_EXAMPLES = 4000  # soundings that stand for the survey
_PART = 16_000  # earths that are simulated together
_BLOCK, _SAMPLED_BLOCK = 1024, 32  # soundings; the second if some may go to Monte Carlo
_SURVEYED = 50_000  # simulations, from which the features' scales and limits come
# Rough seconds of a processor for a sounding, a checked one, a simulation and a training step.
_APPLYING, _CHECKING, _SIMULATING, _TRAINING = 1e-3, 8, 2e-4, 0.02
_KEPT = 500  # bytes of a simulation
_COVERAGE, _DIFFERENCE, _WIDTH_RATIO = (0.72, 0.88), 0.1, 1.5  # beyond which the checks warn


class AmortisedPosterior(PosteriorInversion):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.options: Amortised = task.options
        shared = {one.name: getattr(self.options, one.name) for one in fields(PosteriorOptions)}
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
        network, wanted = Network.read(path), self._signature()
        others = [name for name, one in wanted.items() if network.signature.get(name) != one]
        if not others:
            known = network.knows_conditions(conditions_of(self.sample)).mean(axis=0)
            others = np.array(condition_names(self.sample))[known < 0.5].tolist()
        if others:
            raise InputError(
                f"{path}: this network was trained for a job that differs in its "
                f"{', '.join(others)}; name another file, or delete this one to train again"
            )
        return network

    def describe(self) -> list[tuple[str, str]]:
        options = self.options
        network = f"to be trained on {options.simulations:,} earths"
        seconds = (
            _APPLYING * len(self.task.soundings.records) + _CHECKING * options.checked_soundings
        )
        if not self.kept:
            seconds += _SIMULATING * options.simulations + _TRAINING * options.training_steps
        return [
            *super().describe(),
            ("Network", f"{self.path}, which matches" if self.kept else network),
            ("Time", f"about {duration(seconds)} of one processor"),
            ("Memory", f"about {1 + _KEPT * options.simulations / 1e9:.1f} GB"),
        ]

    def block_size(self, workers: int) -> int:
        """It does not depend on the workers, as the rounding of a matrix product depends on it."""
        return _SAMPLED_BLOCK if self.options.unlike_prior == "mcmc" else _BLOCK

    def solvers(self, context: Context) -> list[BlockSolver]:
        examples, example_records = self._examples()
        simulator = Simulator(examples, self.prior, self.sampling, self.norm)
        noise = NoiseModel.of(examples)
        applier = Applier(
            self._network(context, simulator, noise), self.prior, self.sampling, self.norm
        )
        checks = on_fresh_draws(applier, simulator, noise)
        checks |= self._compared(context, applier, examples, example_records)
        _warn_if_poor(checks)
        applier = replace(applier, hands_over=self.options.unlike_prior == "mcmc")
        records = self.task.soundings.records
        return [
            _WithChecks(replace(applier, records=np.asarray(records[rows])), checks)
            for rows in context.blocks
        ]

    def _examples(self) -> tuple[Problem, Integers]:
        """Sound soundings from all over the survey, and their records."""
        stride, parts, records = math.ceil(len(self.task.soundings.records) / _EXAMPLES), [], []
        for block in self.task.blocks():
            rows = np.flatnonzero(block.reasons == "")
            self._require_one_layering(block.problem.take(rows))
            parts.append(block.problem.take(rows[::stride]))
            records.append(np.asarray(block.survey.record)[rows[::stride]])
        return Problem.join(parts), np.concatenate(records)

    def _network(self, context: Context, simulator: Simulator, noise: NoiseModel) -> Network:
        if context.store.finished("network-"):
            kept = context.store.load(0, "network-")
            network = Network.from_arrays({name: one.data for name, one in kept.items()})
        else:
            network = self.kept or self._trained(context, simulator, noise)
            arrays = network.arrays().items()
            context.store.save(0, {name: Variable((), one, {}) for name, one in arrays}, "network-")
        if self.path and not self.path.exists():
            network.write(self.path)
        return network

    def _trained(self, context: Context, simulator: Simulator, noise: NoiseModel) -> Network:
        options, progress = self.options, context.progress
        progress.note(f"Modelling {options.simulations:,} earths of the prior")
        sizes = [one.stop - one.start for one in block_slices(options.simulations, _PART)]
        parts = list(context.map(simulator, lambda i: (i, sizes[i]), sizes, "simulated-"))
        drawn = {
            name: np.concatenate([one.pop(name).data for one in parts]) for name in [*parts[0]]
        }
        some = np.arange(0, len(drawn["truth"]), len(drawn["truth"]) // _SURVEYED + 1)
        clean = (drawn[name][some].astype(float) for name in ("departure", "secondary"))
        encoder = Encoder.of(next(clean), next(clean), noise, condition_range(simulator.examples))

        def features(random: np.random.Generator, rows: Any) -> Floats:
            errors, stated = noise.draw(
                random, drawn["secondary"][rows], self.norm, options.noise_factor
            )
            return encoder(drawn["departure"][rows] + errors, stated, drawn["conditions"][rows])

        progress.note(f"Training the network for {options.training_steps:,} steps")
        layers = train(
            drawn, features, options.training_steps, options.seed, context.threads, progress
        )
        limits = features(np.random.default_rng(options.seed), some)[:, :2].max(axis=0)
        return Network(self._signature(), encoder, layers, limits)

    def _compared(
        self, context: Context, applier: Applier, examples: Problem, records: Integers
    ) -> Variables:
        """Of soundings that are not flagged, as the network claims nothing for the others."""
        wanted = self.options.checked_soundings
        tried = _spread(np.arange(len(examples)), 8 * wanted)
        flags = applier.solve(examples.take(tried), np.full(len(tried), "", dtype=object))[
            "flagged"
        ]
        if not len(rows := _spread(tried[flags.data == 0], wanted)):
            return {}
        context.progress.note(f"Checking the network against Monte Carlo at {len(rows)} soundings")
        both = context.map(
            Comparer(applier),
            lambda i: (examples.take(rows[[i]]), int(records[rows[i]])),
            [1] * len(rows),
            "checked-",
        )
        return against_monte_carlo(applier, examples.take(rows), records[rows], join(list(both)))

    def summarise(self, result: Variables) -> list[str]:
        coverage = result["check_coverage"].data.mean()
        lines = [
            f"On fresh draws from the prior, {coverage:.0%} of truths lie within the 80% bars."
        ]
        if "check_difference" in result:
            lines.append(
                f"At {len(result['check_record'].data)} soundings, its medians are typically "
                f"{result['check_difference'].data:.2f} decades from Monte Carlo's, and its bars "
                f"{result['check_width_ratio'].data:.2f} times as wide."
            )
        if np.mean(result["flagged"].data > 0) > 0.2:
            lines.append(
                "Many soundings are flagged. If the noise is understated, give noise_factor; if "
                "the ground is outside the prior, widen that."
            )
        return lines


@dataclass(frozen=True, eq=False)
class _WithChecks:
    applier: Applier
    checks: Variables

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        return self.applier.solve(problem, reasons) | self.checks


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
