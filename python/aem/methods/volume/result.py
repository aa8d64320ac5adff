"""The variables of a 3D result."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem.methods.volume.plan import Plan
from aem.methods.volume.refinement import Row
from aem.methods.volume.workflow import Outcome
from aem.survey.result import Variables, variable

_HISTORY = {
    "tile": ("from 1; 0 for the whole survey", ""),
    "cell_size": ("of the mesh's smallest cells", "m"),
    "soundings": ("in the update", ""),
    "misfit_before": ("PhiD of the test soundings", ""),
    "misfit_after": ("the same, after the update", ""),
    "early_misfit": ("the same, in the first quarter of the windows", ""),
    "trade_off": ("beta", ""),
    "step_length": ("0 if the update was not kept", ""),
    "solver_iterations": ("linear solves, one for each beta or damping that was tried", ""),
    "seconds": ("by the clock", "s"),
}


_PLATE = {
    "x": ("easting of the middle of its top edge", "m"),
    "y": ("northing of that", "m"),
    "top": ("elevation of that", "m"),
    "direction": ("towards which it dips, clockwise from north", "degrees"),
    "dip": ("from the horizontal", "degrees"),
    "length": ("along the strike", "m"),
    "extent": ("down the dip", "m"),
    "conductance": ("conductivity times thickness", "S"),
    "thickness": ("or less, if the first windows are too late to tell", "m"),
    "misfit": ("PhiD of the plate and its host", ""),
}


def plate_variables(plan: Plan) -> Variables:
    """Of the plate from which it starts, if any, on the map."""
    if plan.plate is None:
        return {}
    plate = plan.plate.plate
    x, y = plan.frame.to_map(np.array(plate.x), np.array(plate.y))
    plate = plate._replace(
        x=float(x), y=float(y), direction=(plate.direction + plan.frame.turn) % 360
    )
    values = plate._asdict() | {"misfit": plan.plate.misfit}
    return {f"plate_{k}": variable("", np.array(one), *_PLATE[k]) for k, one in values.items()}


def plate_words(found: Variables) -> str:
    return (
        "a plate of {conductance:.3g} S, {length:.0f} m long and {thickness:.0f} m thick, "
        "whose top is at ({x:.0f}, {y:.0f}, {top:.0f}); it dips {dip:.0f} degrees towards "
        "{direction:03.0f} for {extent:.0f} m, and fits to PhiD {misfit:.3g}"
    ).format(**{name: float(found[f"plate_{name}"].data) for name in _PLATE})


def volume_variables(
    plan: Plan, outcome: Outcome, given: Variables, reasons: NDArray[Any]
) -> Variables:
    """`given` has the whole survey's positions and data."""
    (edges, ground, model), problem = outcome.gridded, plan.soundings.problem.take(outcome.checked)
    middles = [(one[1:] + one[:-1]) / 2 for one in edges]
    conductivity = np.where(middles[2][:, None, None] < ground, 10**model, np.nan)
    found = {
        "conductivity": variable(
            "level northing easting", conductivity, "conductivity; NaN in the air", "S/m"
        )
    }
    for name, centres, nodes in zip(("easting", "northing", "level"), middles, edges, strict=True):
        found[name] = variable(name, centres, "of the cells' centres", "m")
        found[f"{name}_edge"] = variable(f"{name}_edge", nodes, "of the cells' faces", "m")
    found["ground"] = variable("northing easting", ground, "elevation of the mesh's ground", "m")
    for name, value, meaning, units in (
        ("mesh_azimuth", plan.frame.turn, "of the axis that was nearest to north", "degrees"),
        ("core_depth", plan.meshes.core_depth, "of the fine cells, below the lowest ground", "m"),
    ):
        found[name] = variable("", np.array(float(value)), meaning, units)

    weight, checked = problem.inverse_noise, plan.rows[outcome.checked]
    squares = np.where(weight > 0, (problem.observed - outcome.predicted) * weight, 0) ** 2
    predicted, misfit = np.full(given["observed"].data.shape, np.nan), np.full(len(reasons), np.nan)
    predicted[checked] = outcome.predicted[:, problem.data.given_order]
    misfit[checked] = squares.sum(axis=1) / np.count_nonzero(weight, axis=1)
    overall = squares.sum() / np.count_nonzero(weight)
    used = np.isin(np.arange(len(reasons)), plan.rows[outcome.used])
    found |= {
        "predicted": given["observed"]._replace(
            data=predicted,
            attrs=given["observed"].attrs
            | {"long_name": "the model's response, where it was checked"},
        ),
        "misfit": variable("sounding", misfit, "PhiD, where the model was checked"),
        "overall_misfit": variable("", np.array(overall), "PhiD of those soundings"),
        "used": variable("sounding", used.astype(np.int8), "1 if in a last update"),
        "reason": variable("sounding", reasons, "why it was left out; empty if it was not"),
    }
    history = np.reshape(outcome.history, (-1, len(Row._fields)))
    for name, column in zip(Row._fields, history.T, strict=True):
        found[f"history_{name}"] = variable("iteration", column, *_HISTORY[name])
    return given | found | plate_variables(plan)
