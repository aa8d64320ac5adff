"""A bunch as one sounding with many data and parameters, so that the usual search serves."""

from dataclasses import replace

import numpy as np

from aem._arrays import Flags, Floats, Integers
from aem.inversion.objective import Objective, Points
from aem.inversion.problem import Problem
from aem.methods.bunches.constraints import Cable, Lateral


class BunchObjective(Objective):
    """Φd is over all of a bunch's data, and Φm is the mean of its soundings' own plus the ties.

    The search sees the soundings' values of each parameter side by side, so that groups stay
    together. The core sees one sounding after another, so that the equations are banded.
    """

    def __init__(
        self, each: Objective, count: int, lateral: dict[str, Lateral], cable: Cable | None
    ) -> None:
        """`each` has the `count` soundings of each bunch in turn."""
        self._each, self._size, self._lateral, self._cable = each, count, lateral, cable
        alone, bunches = each.problem, len(each.problem) // count
        measured = (
            one.reshape(bunches, -1)
            for one in (alone.observed, alone.noise, alone.observed_primary)
        )
        known = alone.values, alone.reference, alone.std, alone.lower, alone.upper
        parameters = replace(alone.parameters, soundings=count)
        joined = Problem(alone.data, parameters, *measured, *(self._joined(one) for one in known))
        super().__init__(joined, each.norm, each.solver)

        size = alone.parameters.size
        self._fixed = np.zeros((bunches, count, size, count, size))
        own = each.norm.hessians[each.norm.kind].reshape(bunches, count, size, size)
        np.einsum("bspsq->bspq", self._fixed)[...] = own / count
        for one in lateral.values():
            one.add_to(self._fixed)

    def _joined(self, values: Floats) -> Floats:
        """From (bunch × sounding, parameter), or (bunch, sounding, parameter)."""
        size = values.shape[-1]
        return values.reshape(-1, self._size, size).swapaxes(1, 2).reshape(-1, size * self._size)

    def split(self, model: Floats) -> Floats:
        """(bunch, sounding, parameter)"""
        return model.reshape(-1, model.shape[1] // self._size, self._size).swapaxes(1, 2)

    def _in_turn(self, model: Floats, bunches: Integers) -> tuple[Floats, Integers]:
        rows = (bunches[:, None] * self._size + np.arange(self._size)).ravel()
        return self.split(model).reshape(-1, model.shape[1] // self._size), rows

    def ties(self, model: Floats, bunches: Integers) -> dict[str, tuple[Floats, Floats]]:
        terms = {**self._lateral, **({"cable": self._cable} if self._cable else {})}
        return {name: term(self.split(model), bunches) for name, term in terms.items()}  # type: ignore[operator]

    def may_be_rough(self) -> Flags:
        return np.asarray(self._each.may_be_rough().reshape(-1, self._size).all(axis=1))

    def each_alone(self, at: Points) -> tuple[Objective, Points]:
        model, rows = self._in_turn(at.model, at.soundings)
        return self._each, self._each.evaluate(rows, model)

    def _predict(self, soundings: Integers, model: Floats, jacobian: bool) -> tuple[Floats, Floats]:
        models, rows = self._in_turn(model, soundings)
        is_rough, values = (
            np.repeat(self.is_rough[soundings], self._size),
            self._each.problem.values,
        )
        predicted, jacobians = self._predictor.run(models, values[rows], jacobian, is_rough)
        shape = len(soundings), self.problem.observed.shape[1]
        return predicted.reshape(shape), jacobians.reshape(*shape, jacobians.shape[2])

    def _norm_at(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        own, gradient = self.norm(*self._in_turn(model, soundings))
        total, gradient = (
            own.reshape(-1, self._size).mean(axis=1),
            self._joined(gradient) / self._size,
        )
        for value, slope in self.ties(model, soundings).values():
            total, gradient = total + value, gradient + self._joined(slope)
        return total, gradient

    def _hessians(self, at: Points) -> tuple[Floats, Integers]:
        hessians, index, size = self._fixed, at.soundings, self.problem.parameters.size
        if self._cable:
            hessians, index = hessians[index], np.arange(len(at))
            self._cable.add_to(hessians, self.split(at.model), at.soundings)
        return hessians.reshape(-1, size, size), index

    def _solve(
        self, at: Points, by_datum: list[Floats], by_parameter: list[Floats], search: Floats
    ) -> tuple[Floats, Floats, Floats]:
        in_turn = [self.split(one).reshape(one.shape) for one in by_parameter]
        step, trade_off, promise = super()._solve(at, by_datum, in_turn, search)
        return self._joined(step.reshape(-1, step.shape[1] // self._size)), trade_off, promise
