"""Earths and their data, flown and measured as the survey was, from which the network learns."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from aem._arrays import Floats
from aem.inversion.objective import penalty
from aem.inversion.posterior.prior import EarthPrior, Earths, other_values, responses
from aem.inversion.problem import Problem
from aem.methods.monte_carlo import MonteCarlo
from aem.methods.monte_carlo.chains import Sampler, Samples
from aem.survey.result import Variables, variable

_UNBOUNDED = 6.0  # standard deviations
_MARGIN = 0.1  # of a condition's range, on each side
_UNUSUAL = 0.25  # the share of the training that departs from the survey, in each way
_NOISE_SPREAD, _NOISE_SCATTER = 2.0, 0.05  # a factor on a sounding's noise; and on each datum's


def conditions_of(problem: Problem) -> Floats:
    """(sounding, condition): the geometry and the like, and then the nuisances' priors."""
    place = slice(problem.parameters.earth.stop, None)
    reference, std = problem.reference[:, place], problem.std[:, place]
    room = reference - problem.lower[:, place], problem.upper[:, place] - reference
    return np.hstack([other_values(problem), std, *np.minimum(room, _UNBOUNDED * std)])


def condition_names(problem: Problem) -> list[str]:
    names, solved = [], problem.parameters.nuisances
    for part in ("std", "min", "max"):
        names += [f"the {part} of {one}" for one in solved]
    return [one.name for one in problem.parameters.quantities if not one.is_earth] + names


def condition_range(examples: Problem) -> Floats:
    """(2, condition): the least and the greatest to train for."""
    given = conditions_of(examples)
    low, high = given.min(axis=0), given.max(axis=0)
    wider = low - _MARGIN * (high - low)
    return np.array([np.where(low > 0, np.maximum(wider, low / 2), wider), high + low - wider])


def nuisance_priors(problem: Problem, conditions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Their references, standard deviations, and the room below and above the references."""
    parameters, others = problem.parameters, other_values(problem).shape[1]
    places = (
        parameters.value_index[parameters.earth.stop :] - parameters.value_groups["geometry"].start
    )
    std, below, above = np.split(conditions[:, others:], 3, axis=1)
    return conditions[:, places], std, below, above


def nuisance_scale(problem: Problem, conditions: Floats) -> tuple[Floats, Floats]:
    """The origin and the unit in which the network gives the nuisances."""
    reference, std, below, above = nuisance_priors(problem, conditions)
    return reference, np.maximum(np.minimum(std, (below + above) / 3), 1e-12)


def nuisance_quantiles(problem: Problem, conditions: Floats, shares: Floats) -> Floats:
    """(sounding, nuisance), of their priors."""
    reference, std, below, above = nuisance_priors(problem, conditions)
    low, high = stats.norm.cdf([-below / std, above / std])
    return np.asarray(reference + std * stats.norm.ppf(low + shares * (high - low)))


def under_conditions(examples: Problem, conditions: Floats) -> Problem:
    """Soundings with that geometry. Their data mean nothing."""
    problem = examples.take(np.zeros(len(conditions), dtype=np.int64))
    others = other_values(problem)
    others[:] = conditions[:, : others.shape[1]]
    return problem


def draw_conditions(random: np.random.Generator, examples: Problem, count: int) -> Floats:
    """Near those of real soundings, or anywhere in their range."""
    (low, high), given = condition_range(examples), conditions_of(examples)
    shape = count, given.shape[1]
    near = given[random.integers(len(given), size=count)]
    near += random.normal(0, _MARGIN, shape) * given.std(axis=0)
    anywhere = low + (high - low) * random.random(shape)
    return np.asarray(
        np.where(random.random((count, 1)) < _UNUSUAL, anywhere, near).clip(low, high)
    )


def without_ground(problem: Problem) -> Floats:
    """The data that the primary field alone would give, at the problem's geometry."""
    if not any(one.total_field for one in problem.data.series):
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
        secondary, parts = examples.secondary(), []
        for deviation, field in zip(noise.T, secondary.T, strict=True):
            deviation, field = (one[np.isfinite(deviation + field)] for one in (deviation, field))
            if not len(deviation):
                parts.append((1.0, 0.0))
                continue
            columns = (np.column_stack([np.ones(len(field)), field]) / deviation[:, None]) ** 2
            sizes = np.maximum(columns.max(axis=0), 1e-300)
            floor, share = np.sqrt(optimize.nnls(columns / sizes, np.ones(len(field)))[0] / sizes)
            parts.append((max(floor, 0.1 * deviation.min()), share))
        floor, share = np.array(parts).T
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
        """Errors to add to data with this secondary field, and the noise that a job would state."""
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

    def _nulls(self, random: np.random.Generator, count: int) -> Floats:
        """Late windows, early windows, whole moments and single gates, as people cull them."""
        is_null = random.random((count, len(self.series))) < 0.3 * random.random((count, 1)) ** 3
        for one in np.unique(self.series):
            columns = np.flatnonzero(self.series == one)
            place, (early, late) = np.linspace(0, 1, len(columns)), random.random((2, count, 1))
            is_null[:, columns] |= (place < 0.9 * early - 0.6) | (place > 2 * late - 0.1)
        return np.asarray(is_null)


def _standard_errors(random: np.random.Generator, shape: tuple[int, ...], norm: str) -> Floats:
    """From the distribution for which this norm is the likelihood."""
    if norm == "l2":
        return random.standard_normal(shape)
    if norm == "l1":
        return random.laplace(0, 0.5**0.5, shape)
    grid = np.linspace(-12, 12, 2401)
    below = np.cumsum(np.exp(-penalty(norm, np.abs(grid)) / 2))
    return np.asarray(np.interp(random.random(shape), below / below[-1], grid))


# Earths and their data, from which the network learns.
#
# Real ground fills a small corner of a wide prior, so most of the earths are drawn from near the
# survey's own soundings, as if their noise were three to eight times as large. That choice depends
# only on an earth's data, and gently, so it changes how well each posterior is learnt and not what
# it is.

_NEAR = 0.7  # the share of the earths
_COOLEST, _HOTTEST = 9.0, 64.0  # temperatures
_FROM_EACH = 400  # earths from one real sounding


@dataclass(frozen=True, eq=False)
class Simulator:
    examples: Problem  # sound soundings from all over the survey
    prior: EarthPrior
    sampling: MonteCarlo
    norm: str

    def __call__(self, task: tuple[int, int]) -> Variables:
        """One numbered part of the training, of so many earths."""
        number, count = task
        random = np.random.default_rng([self.sampling.seed, 1, number])
        near = int(_NEAR * count)
        parts = self.prior.draw(random, count - near), self._near_survey(random, near)
        found = self.simulate(random, Earths(*map(np.concatenate, zip(*parts, strict=True))))
        return {name: variable("sounding value", one, name) for name, one in found.items()}

    def simulate(self, random: np.random.Generator, earths: Earths) -> dict[str, Floats]:
        """Each earth's conditions, data and true values. Any that has no response is left out."""
        examples, cells = self.examples, self.prior.cells(self.examples)[0]
        conditions = draw_conditions(random, examples, len(earths.tops))
        origin, unit = nuisance_scale(examples, conditions)
        nuisances = nuisance_quantiles(examples, conditions, random.random(origin.shape))
        assumed = under_conditions(examples, conditions)
        actual = assumed.with_nuisances(nuisances)
        clean = responses(actual, earths)
        found = {
            "departure": clean - without_ground(assumed),
            "secondary": clean - without_ground(actual),
            "truth": np.hstack([earths.in_cells(cells), (nuisances - origin) / unit]),
        }
        found = {name: one.astype(np.float32) for name, one in found.items()}
        found |= {"conditions": conditions, "interfaces": earths.has_interface(cells)}  # type: ignore[dict-item]
        return {name: one[np.isfinite(clean).all(axis=1)] for name, one in found.items()}

    def _near_survey(self, random: np.random.Generator, count: int) -> Earths:
        rows = random.integers(len(self.examples), size=-(-count // _FROM_EACH))
        sampler = Sampler(self.examples.take(rows), self.prior, self.sampling, self.norm)
        seeds = random.integers(2**62, size=len(rows)).tolist()
        heat = (_COOLEST * (_HOTTEST / _COOLEST) ** random.random((len(rows), 1))).tolist()
        chains = [sampler.chain(row, heat[row], seed) for row, seed in enumerate(seeds)]
        drawn = [
            sampler.advance(chain, size)
            for chain in chains
            for size in (_FROM_EACH // 10, _FROM_EACH - _FROM_EACH // 10)
        ]
        return Samples.join(drawn).earths.take(slice(count))
