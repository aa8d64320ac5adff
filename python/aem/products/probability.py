"""The probability that the conductivity exceeds a value, from a posterior."""

from dataclasses import replace

import numpy as np
import xarray

from aem._arrays import Floats
from aem.errors import InputError, require_positive
from aem.products.layered import LayeredModels
from aem.survey.result import block_slices

_ROWS_AT_ONCE = 8192

_BINS = 120


def require_posterior(result: xarray.Dataset) -> None:
    if "conductivity_percentiles" not in getattr(result, "variables", ()):
        raise InputError(
            "these models have no posterior distribution; give the NetCDF result of "
            "--method mcmc or --method amortised"
        )


def probability_density(values: Floats, percentiles: Floats) -> tuple[Floats, Floats]:
    """From log10 of the percentiles (layer, percentile): bins' edges, and each layer's density."""
    edges = np.linspace(values.min() - 0.1, values.max() + 0.1, _BINS + 1)
    shares = [np.interp(edges, row, percentiles / 100) for row in values]
    return edges, np.diff(shares) / np.diff(edges)


def share_below(percentiles: Floats, values: Floats, conductivity: float) -> Floats:
    """`values` is (..., percentile). Beyond the last of them, half of what is left is assumed."""
    shares, logarithms = percentiles / 100, np.log(values)
    upper = np.clip(np.sum(values <= conductivity, axis=-1), 1, len(shares) - 1)
    low, high = (np.take_along_axis(logarithms, (upper - i)[..., None], -1)[..., 0] for i in (1, 0))
    part = np.clip((np.log(conductivity) - low) / np.maximum(high - low, 1e-12), 0, 1)
    found = shares[upper - 1] + part * np.diff(shares)[upper - 1]
    beyond = conductivity < values[..., 0], conductivity > values[..., -1]
    return np.asarray(np.select(beyond, (shares[0] / 2, (1 + shares[-1]) / 2), found))


def exceedance(result: xarray.Dataset, conductivity: float) -> xarray.DataArray:
    """The probability that each layer is more conductive than a given value.

    Parameters
    ----------
    result : xarray.Dataset
        A posterior, from `aem.MonteCarlo` or `aem.Amortised`.
    conductivity : float
        S/m.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, of dimensions (sounding, layer). An amortised posterior keeps its 2nd to 98th
        percentiles, so its probabilities lie from 0.01 to 0.99.

    Raises
    ------
    InputError
        If the result is not a posterior.

    Examples
    --------
    >>> import aem
    >>> chance = aem.products.exceedance(aem.datasets.demo_posterior(), 0.1)
    >>> bool(chance[1].max() > 0.9)
    True
    """
    require_posterior(result)
    require_positive(conductivity=conductivity)
    result = result if "sounding" in result.dims else result.expand_dims("sounding")
    values, levels = result.conductivity_percentiles, result.percentile.to_numpy()
    blocks = block_slices(len(values), _ROWS_AT_ONCE)
    below = np.concatenate(
        [share_below(levels, values[one].to_numpy(), conductivity) for one in blocks]
    )
    found: xarray.DataArray = result.conductivity.copy(data=1 - below).rename("probability")
    return found.assign_attrs(long_name=f"probability of over {conductivity:g} S/m", units="1")


def as_probability(
    layered: LayeredModels, result: xarray.Dataset, exceeds: float | None
) -> LayeredModels:
    """With those probabilities in place of the conductivities, if `exceeds` is given."""
    if exceeds is None:
        return layered
    chance = np.where(np.isnan(layered.conductivity), np.nan, exceedance(result, exceeds))
    return replace(
        layered, conductivity=chance, colouring=replace(layered.colouring, exceeds=exceeds)
    )
