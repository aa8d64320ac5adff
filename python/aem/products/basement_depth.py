"""Depth to basement by a conductivity threshold (Billabong Creek report, section 6.5)."""

import math
from dataclasses import replace

import numpy as np
import xarray

from aem._arrays import Floats
from aem.errors import InputError, warn
from aem.products.layered import LayeredModels
from aem.products.options import THRESHOLD, ProductOptions
from aem.products.quantities import Quantity
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH, basement_depth, threshold_depth

_LONGEST_FILTER = 1e6  # m, longer than any line
_LEAST_SHARE = 0.2  # of the soundings that have a basement, below which its maps mean little


def depths(layered: LayeredModels, options: ProductOptions) -> Floats:
    """Return each sounding's depth to basement, smoothed along the lines; NaN where it has none."""
    threshold, median, mean = options.basement_threshold, options.median_length, options.mean_length
    if not 0 < threshold < math.inf:
        raise InputError(f"the basement's threshold is {threshold}; give a positive one, in S/m")
    if not (0 <= median < _LONGEST_FILTER and 0 <= mean < _LONGEST_FILTER):
        raise InputError(
            f"the basement's filters are {median} and {mean} long; give 0 or more metres"
        )
    depth = threshold_depth(layered.conductivity, layered.depth_top, layered.doi, threshold)
    return basement_depth(layered.lines, layered.ground, depth, median, mean)


def surface(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    """Return the basement's depth and elevation."""
    depth, threshold = depths(layered, options), options.basement_threshold
    if np.mean(depth[layered.mapped] > 0) < _LEAST_SHARE:
        warn(
            f"at most soundings the conductivity does not fall through {threshold:g} S/m, so "
            "the basement means little; choose another --threshold, or give --picks"
        )
    at = f"at {threshold:.3g} S/m"
    return [
        Quantity("basement_depth", depth, f"basement depth {at}", "m", bounds=(0, np.inf)),
        Quantity("basement_elevation", layered.elevation - depth, f"basement elevation {at}", "m"),
    ]


def for_grids(layered: LayeredModels, both: list[Quantity]) -> list[Quantity]:
    """Return the depth, and any elevation, carried over the gaps in that of the ground."""
    depth, elevation = both
    if not layered.has_elevation:
        return [depth]
    return [depth, replace(elevation, values=layered.ground - depth.values)]


def basement(
    models: xarray.Dataset,
    threshold: float = THRESHOLD,
    *,
    median_length: float = MEDIAN_LENGTH,
    mean_length: float = MEAN_LENGTH,
) -> xarray.Dataset:
    """Find the depth to basement by a threshold (Billabong Creek report, section 6.5).

    Basement starts where the conductivity falls below the threshold for the last time above the
    depth of investigation.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    threshold : float, default 0.1
        S/m.
    median_length, mean_length : float, default 625 and 1225
        The lengths in metres of a median filter and then a mean, which smooth the basement's
        elevation along the lines.

    Returns
    -------
    xarray.Dataset
        The models, with `basement_depth` and `basement_elevation` in metres. They are NaN where the
        conductivity never falls so.

    Raises
    ------
    InputError
        If the threshold is not positive.

    Examples
    --------
    >>> import aem
    >>> models = aem.datasets.demo_result()
    >>> aem.products.basement(models, threshold=0.05).basement_depth.units
    'm'
    """
    layered = LayeredModels.of(models)
    filters = ProductOptions(median_length=median_length, mean_length=mean_length)
    depth = depths(layered, replace(filters, threshold=threshold))
    for name, values in (("depth", depth), ("elevation", layered.elevation - depth)):
        attrs = {"long_name": f"basement {name}", "units": "m"}
        models = models.assign({f"basement_{name}": ("sounding", values, attrs)})
    return models
