"""How deep a model should reach: below where the data see, or they invent layers above that."""

import math

import numpy as np

from aem._arrays import Floats
from aem.inversion.options import Solver
from aem.inversion.parameters import ParameterLayout, Prior
from aem.inversion.problem import Problem
from aem.inversion.sounding_solver import TrialFit
from aem.physics.earth import layer_thicknesses
from aem.survey.result import Variables

DEFAULT_LAYERS, DEFAULT_DEPTH = 30, 300.0  # and metres
DEFAULT_CONDUCTIVITY = 0.01  # S/m
# The figures below were chosen by trial, on synthetic and real surveys.
_TRIED = 40  # soundings
_TRIAL_LAYERS, _TRIAL_DEPTH, _TRIAL_TOP = 36, 1500.0, 3.0  # and metres
_CENTILE, _MARGIN = 90, 1.25  # of the depths of investigation, and the factor on that
_SHALLOWEST = 20.0  # m
_OVERSTATED = 4.0  # the most by which the sensitivity depth exceeds a sound doi
_MANY = 0.25  # of the soundings
_WELL_BELOW, _FAR_BELOW = 1.1, 1.5  # times the last boundary's depth: by the doi, or by sensitivity


def automatic_depth(sample: Problem, solver: Solver) -> float:
    """Choose the depth to the halfspace in metres, by a deep trial fit of some sound soundings."""
    sample = sample.take(np.unique(np.linspace(0, len(sample) - 1, _TRIED).astype(np.int64)))
    start = 10 ** np.mean(np.log10(sample.group("conductivity")), axis=1, keepdims=True)
    thickness = layer_thicknesses(_TRIAL_LAYERS, _TRIAL_DEPTH, _TRIAL_TOP)
    trial = sample.with_earth(Prior(start), thickness, nuisances=True)
    fit = TrialFit(trial, Solver(norm=solver.norm, target_misfit=solver.target_misfit))
    seen = _depth_seen(fit.variables)
    depth = max(_MARGIN * float(np.percentile(np.nan_to_num(seen), _CENTILE)), _SHALLOWEST)
    return round(depth, 1 - math.floor(math.log10(depth)))  # two significant digits


def _depth_seen(result: Variables) -> Floats:
    """Return how deep each sounding's data see.

    The depth of investigation can be shallow although the data see a conductor far below it: under
    very resistive ground, or where a model that is too shallow has distorted its layers.
    """
    doi, sensitivity_depth = result["doi"].data, result["sensitivity_depth"].data
    return np.asarray(np.maximum(doi, sensitivity_depth / _OVERSTATED))


def depth_below_model(result: Variables) -> Floats:
    """Return how far each sounding's data see below the last boundary; 0 unless that is far."""
    if "sensitivity_depth" not in result:
        return np.empty(0)
    last, seen = result["depth_top"].data[:, -1], _depth_seen(result)
    is_below = (result["doi"].data > _WELL_BELOW * last) | (seen > _FAR_BELOW * last)
    return np.where(is_below | np.isnan(seen - last), seen - last, 0.0)


def shallowness(parameters: ParameterLayout, below: Floats, mend: str) -> str | None:
    """Return a warning, if the data see below the last boundary of a model of many layers."""
    below = below[np.isfinite(below)]
    if not (parameters.has_many_layers and len(below) and np.mean(below > 0) > _MANY):
        return None
    return (
        f"the model is too shallow: at {np.mean(below > 0):.0%} of the soundings the data see "
        f"below its last boundary, by about {np.median(below[below > 0]):.0f} m, so its deepest "
        f"layers may be false; {mend}"
    )
