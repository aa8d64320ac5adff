"""Earths and their data, from which the network learns.

Real ground fills a small corner of a wide prior, so most of the earths are drawn from near the
survey's own soundings, as if their noise were three to eight times as large. That choice depends
only on an earth's data, and gently, so it changes how well each posterior is learnt and not what it
is.
"""

from dataclasses import dataclass

import numpy as np

from aem._arrays import Floats
from aem.inversion.posterior.prior import EarthPrior, Earths, responses
from aem.inversion.problem import Problem
from aem.methods.amortised.conditions import (
    draw_conditions,
    nuisance_quantiles,
    nuisance_scale,
    under_conditions,
    without_ground,
)
from aem.methods.monte_carlo.chains import Sampler, Samples
from aem.methods.monte_carlo.options import MonteCarlo
from aem.survey.result import Variables, variable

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
