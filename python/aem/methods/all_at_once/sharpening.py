"""Blocky and sharp models of a whole survey: the vertical and the lateral rows are reweighted."""

from collections.abc import Callable
from dataclasses import replace

from aem.inversion.regularisation import step_norm
from aem.inversion.sharpening import PASSES, SLACK, relative_weights, sharpened_norm
from aem.methods.all_at_once.iteration import Iteration, State

_LATERAL_STEP = 0.007  # decades; a layer that differs more from its neighbours is held less to them
_MORE_PASSES = 6  # if the misfit has not yet come back


def sharpen_survey(iteration: Iteration, state: State, keep: Callable[[State], None]) -> State:
    """From the smooth model or a later state. It leaves the iteration with the final norm."""
    plan, smooth = iteration.plan, iteration.norm
    options, steps = plan.each.regularisation, step_norm(plan.problem, plan.each.regularisation)
    goal = max(state.smooth.history[-1].misfit, plan.each.solver.target_misfit)
    while True:
        rows = smooth.lateral.apply(state.model[:, smooth.compared])
        iteration.norm = smooth.reweighted(
            sharpened_norm(steps, options.norm, state.model, state.passes),
            relative_weights(options.norm, rows, _LATERAL_STEP),
        )
        fits = plan.options.trade_off is not None or state.history[-1].misfit <= SLACK * goal
        if state.passes >= PASSES + _MORE_PASSES * (not fits) or len(state.history) == 1:
            return state
        keep(state := replace(iteration.step_at(state, goal), passes=state.passes + 1))
