"""Earths and their data, flown and measured as the survey was, from which the network learns.

Real ground fills a small corner of a wide prior, so most of the earths are drawn from near the
survey's own soundings, as if their noise were three to eight times as large. That choice depends
only on an earth's data, and gently, so it changes how well each posterior is learnt and not what it
is. A sounding's conditions are what the network is told beside its data, such as its geometry.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from aem._arrays import Flags, Floats
from aem.inversion.objective import penalty
from aem.inversion.posterior import EarthPrior, Earths, other_values, responses
from aem.inversion.problem import Problem
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.inversion import Sampler, Samples
from aem.survey.result import Variables, variable

# These were chosen by trial.
_UNBOUNDED = 6.0  # standard deviations
_MARGIN = 0.1  # of a condition's range, on each side
_UNUSUAL = 0.25  # the share of the training that departs from the survey, in each way
_NOISE_SPREAD, _NOISE_SCATTER = 2.0, 0.05  # a factor on a sounding's noise; and on each datum's
_LEAST_FLOOR = 0.1  # of a datum's least noise
_MOST_NULLS = 0.3  # the share of a sounding's gates that may be culled singly
_NEAR, _FROM_EACH = 0.7, 400  # the share of earths that are near a real sounding; so many to each
_COOLEST, _HOTTEST = 9.0, 64.0  # temperatures, which multiply the noise's variance


def conditions_of(problem: Problem) -> Floats:
    """Return (sounding, condition): the geometry and the like, and then the nuisances' priors."""
    place = slice(problem.parameters.earth.stop, None)
    reference, std = problem.reference[:, place], problem.std[:, place]
    room = reference - problem.lower[:, place], problem.upper[:, place] - reference
    return np.hstack([other_values(problem), std, *np.minimum(room, _UNBOUNDED * std)])


def condition_names(problem: Problem) -> list[str]:
    solved, quantities = problem.parameters.nuisances, problem.parameters.quantities
    priors = [f"the {part} of {name}" for part in ("std", "min", "max") for name in solved]
    return [quantity.name for quantity in quantities if not quantity.is_earth] + priors


def condition_range(examples: Problem) -> Floats:
    """Return the least and the greatest conditions to train for, as (2, condition)."""
    given = conditions_of(examples)
    low, high = given.min(axis=0), given.max(axis=0)
    wider = low - _MARGIN * (high - low)
    return np.array([np.where(low > 0, np.maximum(wider, low / 2), wider), high + low - wider])


def nuisance_priors(problem: Problem, conditions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the nuisances' references, deviations, and room below and above the references."""
    layout, others = problem.parameters, other_values(problem).shape[1]
    places = layout.value_index[layout.earth.stop :] - layout.value_groups["geometry"].start
    std, below, above = np.split(conditions[:, others:], 3, axis=1)
    return conditions[:, places], std, below, above


def nuisance_scale(problem: Problem, conditions: Floats) -> tuple[Floats, Floats]:
    """Return the origin and the unit in which the network gives the nuisances."""
    reference, std, below, above = nuisance_priors(problem, conditions)
    return reference, np.maximum(np.minimum(std, (below + above) / 3), 1e-12)


def nuisance_quantiles(problem: Problem, conditions: Floats, shares: Floats | float) -> Floats:
    """Return quantiles of the nuisances' truncated Gaussian priors, as (sounding, nuisance)."""
    reference, std, below, above = nuisance_priors(problem, conditions)
    low, high = stats.norm.cdf([-below / std, above / std])
    return np.asarray(reference + std * stats.norm.ppf(low + shares * (high - low)))


def under_conditions(examples: Problem, conditions: Floats) -> Problem:
    """Return soundings that have that geometry. Their data mean nothing."""
    problem = examples.take(np.zeros(len(conditions), dtype=np.int64))
    others = other_values(problem)
    others[:] = conditions[:, : others.shape[1]]
    return problem


def _draw_conditions(random: np.random.Generator, examples: Problem, count: int) -> Floats:
    """Draw them near those of real soundings, or now and then from anywhere in their range."""
    (low, high), given = condition_range(examples), conditions_of(examples)
    near = given[random.integers(len(given), size=count)]
    near += random.normal(0, _MARGIN, near.shape) * given.std(axis=0)
    anywhere = low + (high - low) * random.random(near.shape)
    is_unusual = random.random((count, 1)) < _UNUSUAL
    return np.asarray(np.where(is_unusual, anywhere, near).clip(low, high))


def without_ground(problem: Problem) -> Floats:
    """Return the data that the primary field alone would give, at the problem's geometry."""
    if not any(series.total_field for series in problem.data.series):
        return np.zeros(problem.observed.shape)
    return problem.data.without_ground(problem.primary(), problem.group("scale_factor"))


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A floor and a share of the secondary field for each datum, and real departures from that."""

    floor: Floats
    share: Floats
    patterns: Floats  # (example, datum): real noise over the model's; NaN for a null
    series: Floats  # (datum,): which run of windows each datum is in

    @classmethod
    def of(cls, examples: Problem) -> "NoiseModel":
        noise = np.where(examples.inverse_noise > 0, examples.noise, np.nan)
        secondary = examples.secondary()
        floor, share = np.array(list(map(_floor_and_share, noise.T, secondary.T))).T
        patterns = noise / np.hypot(floor, share * secondary)
        return cls(floor, share, patterns, examples.data.given_series.astype(float))

    def draw(
        self,
        random: np.random.Generator,
        secondary: Floats,
        norm: str,
        factor: tuple[float, float] | None,
        is_varied: bool = True,
    ) -> tuple[Floats, Floats]:
        """Return errors for data with this secondary field, and the noise as a job states it."""
        count = len(secondary)
        pattern = self.patterns[random.integers(len(self.patterns), size=count)]
        if is_varied:
            spread = _NOISE_SPREAD ** random.uniform(-1, 1, (count, 1))
            pattern *= np.where(random.random((count, 1)) < _UNUSUAL, spread, 1)
            rows = np.flatnonzero(random.random(count) < _UNUSUAL)
            pattern[rows] *= np.where(self._nulls(random, len(rows)), np.nan, 1)
            pattern *= 1 + _NOISE_SCATTER * random.uniform(-1, 1, pattern.shape)
        errors = pattern * np.sqrt(self.floor**2 + (self.share * secondary) ** 2)
        errors *= _standard_errors(random, errors.shape, norm)
        if factor:
            errors *= factor[0] * (factor[1] / factor[0]) ** random.random((count, 1))
        # Noise that followed the true field would tell the network that field.
        return errors, pattern * np.sqrt(self.floor**2 + (self.share * (secondary + errors)) ** 2)

    def _nulls(self, random: np.random.Generator, count: int) -> Flags:
        """Draw gates as people cull them: singly, at either end of a decay, or a whole moment."""
        chances = random.random((count, len(self.series)))
        is_null = chances < _MOST_NULLS * random.random((count, 1)) ** 3
        for series in np.unique(self.series):
            columns = np.flatnonzero(self.series == series)
            place, (early, late) = np.linspace(0, 1, len(columns)), random.random((2, count, 1))
            # A third of decays lose up to 30% from the start, half lose their end, and 5% lose all.
            is_null[:, columns] |= (place < 0.9 * early - 0.6) | (place > 2 * late - 0.1)
        return is_null


def _floor_and_share(noise: Floats, field: Floats) -> tuple[float, float]:
    """Fit noise² = floor² + (share × field)² to one datum of many soundings."""
    is_known = np.isfinite(noise + field)
    noise, field = noise[is_known], field[is_known]
    if not len(noise):
        return 1.0, 0.0
    columns = (np.column_stack([np.ones(len(field)), field]) / noise[:, None]) ** 2
    sizes = np.maximum(columns.max(axis=0), 1e-300)
    floor, share = np.sqrt(optimize.nnls(columns / sizes, np.ones(len(field)))[0] / sizes)
    return max(floor, _LEAST_FLOOR * noise.min()), share


def _standard_errors(random: np.random.Generator, shape: tuple[int, ...], norm: str) -> Floats:
    """Draw from the distribution for which this norm is the likelihood."""
    if norm == "l2":
        return random.standard_normal(shape)
    if norm == "l1":
        return random.laplace(0, 0.5**0.5, shape)
    grid = np.linspace(-12, 12, 2401)  # standard deviations
    below = np.cumsum(np.exp(-penalty(norm, np.abs(grid)) / 2))
    return np.asarray(np.interp(random.random(shape), below / below[-1], grid))


@dataclass(frozen=True, eq=False)
class Simulator:
    examples: Problem  # sound soundings from all over the survey
    prior: EarthPrior
    sampling: MonteCarlo
    norm: str

    def __call__(self, task: tuple[int, int]) -> Variables:
        """Simulate one numbered part of the training, of so many earths."""
        number, count = task
        random = np.random.default_rng([self.sampling.seed, 1, number])
        near = int(_NEAR * count)
        parts = self.prior.draw(random, count - near), self._near_survey(random, near)
        drawn = self.simulate(random, Earths(*map(np.concatenate, zip(*parts, strict=True))))
        return {name: variable("sounding value", values, name) for name, values in drawn.items()}

    def simulate(self, random: np.random.Generator, earths: Earths) -> dict[str, Floats]:
        """Return each earth's conditions, data and true values, unless it has no response."""
        examples, cells = self.examples, self.prior.cells(self.examples)[0]
        conditions = _draw_conditions(random, examples, len(earths.tops))
        origin, unit = nuisance_scale(examples, conditions)
        nuisances = nuisance_quantiles(examples, conditions, random.random(origin.shape))
        assumed = under_conditions(examples, conditions)
        actual = assumed.with_nuisances(nuisances)
        clean = responses(actual, earths)
        truth = np.hstack([earths.in_cells(cells), (nuisances - origin) / unit])
        drawn: dict[str, Any] = {
            "departure": (clean - without_ground(assumed)).astype(np.float32),
            "secondary": (clean - without_ground(actual)).astype(np.float32),
            "truth": truth.astype(np.float32),
            "conditions": conditions,
            "interfaces": earths.has_interface(cells),
        }
        return {name: values[np.isfinite(clean).all(axis=1)] for name, values in drawn.items()}

    def _near_survey(self, random: np.random.Generator, count: int) -> Earths:
        rows = random.integers(len(self.examples), size=math.ceil(count / _FROM_EACH))
        sampler = Sampler(self.examples.take(rows), self.prior, self.sampling, self.norm)
        seeds = random.integers(2**62, size=len(rows)).tolist()
        heat = (_COOLEST * (_HOTTEST / _COOLEST) ** random.random((len(rows), 1))).tolist()
        chains = [sampler.chain(row, heat[row], seed) for row, seed in enumerate(seeds)]
        rounds = _FROM_EACH // 10, _FROM_EACH - _FROM_EACH // 10
        drawn = [sampler.advance(chain, size) for chain in chains for size in rounds]
        return Samples.join(drawn).earths.take(slice(count))
