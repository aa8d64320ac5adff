"""Gives a block of soundings their posteriors, and finds those that the network does not know."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from aem._arrays import Flags, Integers
from aem.inversion.outcome import with_left_out
from aem.inversion.posterior.prior import EarthPrior
from aem.inversion.posterior.variables import OUTER, Posterior, posterior_variables
from aem.inversion.problem import Problem
from aem.methods.amortised.conditions import (
    conditions_of,
    nuisance_quantiles,
    nuisance_scale,
    without_ground,
)
from aem.methods.amortised.fitting import Fitter
from aem.methods.amortised.network import PERCENTILES, Network, respond
from aem.methods.monte_carlo.options import MonteCarlo
from aem.methods.monte_carlo.run import BlockSampler, posterior_of, typical_fit
from aem.survey.result import Flagged, Status, Variables, variable

_ENDINGS = (
    "the network knows soundings like this",
    "flagged: no earth of the prior fits the stated noise",
    "flagged: the data are unlike those of the training",
    "flagged: the noise is lower than in the training",
    "flagged: the geometry is outside the range of the training",
)


@dataclass(frozen=True, eq=False)
class Applier:
    network: Network
    prior: EarthPrior
    sampling: MonteCarlo
    norm: str
    hands_over: bool = False
    records: Integers | None = None

    def solve(self, problem: Problem, reasons: NDArray[Any]) -> Variables:
        good = np.flatnonzero(reasons == "")
        part = problem.take(good)
        posterior, unknown = self.posterior(part)
        fitter = Fitter(self.prior, self.sampling, self.norm)
        fit = fitter.fit(part, posterior)
        is_unfitted = ~(fit["misfit"].data <= fitter.misfit_by_chance(part))
        why = np.argmax(np.column_stack([np.zeros(len(part)), is_unfitted, unknown]), axis=1)
        rows, endings = np.flatnonzero(why), np.array(_ENDINGS, dtype=object)[why]
        flagged = np.where(why, Flagged.GIVEN_THE_PRIOR, Flagged.NO)
        if self.hands_over and self.records is not None:
            odd, flagged[rows] = part.take(rows), Flagged.SAMPLED
            outcomes = BlockSampler(
                self.prior, self.sampling, self.norm, self.records[good][rows]
            ).outcomes(odd)
            instead = posterior_of(odd, self.prior, outcomes, PERCENTILES)
            for name, one in typical_fit(odd, self.prior, outcomes, self.norm).items():
                fit[name].data[rows] = one.data
            agreement = ("but its chains did not agree", "whose chains agree")
            for row, outcome in zip(rows, outcomes, strict=True):
                endings[row] += f"; sampled by Monte Carlo, {agreement[outcome.is_converged]}"
        else:
            instead = self._prior_itself(part.take(rows))
        for name in ("conductivity", "interfaces", "nuisances"):
            getattr(posterior, name)[rows] = getattr(instead, name)
        found = posterior_variables(part, self.prior, posterior) | fit
        meaning = "1 if it is unlike the prior and is given that; 2 if it is sampled instead"
        found["flagged"] = variable("sounding", flagged.astype(np.int8), meaning)
        return with_left_out(found, reasons, np.where(why, Status.STALLED, Status.FITTED), endings)

    def posterior(self, problem: Problem) -> tuple[Posterior, Flags]:
        """And whether each sounding's data, noise and conditions lie outside the training's."""
        network, conditions = self.network, conditions_of(problem)
        noise = np.where(problem.inverse_noise > 0, problem.noise, np.nan)
        features = network.encoder(problem.observed - without_ground(problem), noise, conditions)
        cells = self.prior.cells(problem).shape[1] + 1
        with np.errstate(all="ignore"):
            percentiles, odds = map(np.nan_to_num, respond(np, network.layers, features, cells))
        origin, unit = nuisance_scale(problem, conditions)
        outer = percentiles[:, cells:, np.searchsorted(PERCENTILES, OUTER)]
        place = slice(problem.parameters.earth.stop, None)
        bounds = problem.lower[:, place, None], problem.upper[:, place, None]
        posterior = Posterior(
            PERCENTILES,
            percentiles[:, :cells].clip(*np.log10(self.prior.conductivity).tolist()),
            special.expit(odds),
            np.clip(origin[..., None] + unit[..., None] * outer, *bounds),
        )
        is_known = (
            features[:, :2] <= network.feature_limits,
            network.knows_conditions(conditions).all(axis=1),
        )
        return posterior, ~np.column_stack(is_known)

    def _prior_itself(self, problem: Problem) -> Posterior:
        conditions, cells = conditions_of(problem), self.prior.cells(problem)
        draws = self.prior.draw(np.random.default_rng(0), 2000 if len(problem) else 1)
        shares = (np.array(one / 100) for one in OUTER)
        return Posterior(
            PERCENTILES,
            self.prior.quantiles(PERCENTILES / 100),
            draws.has_interface(cells[0]).mean(axis=0) if len(problem) else np.zeros(()),
            np.stack([nuisance_quantiles(problem, conditions, one) for one in shares], axis=-1),
        )
