"""A named quantity, which can be gridded, sliced, sectioned and exported; and those of layers.

Probabilities come from a posterior's percentiles, interpolated linearly in log conductivity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import NDArray

from aem._arrays import Flags, Floats
from aem.errors import InputError, require_positive
from aem.products.layered import LayeredModels, at_most
from aem.products.options import COLOURS, ProductOptions
from aem.survey.result import block_slices

CONDUCTIVITY, MISFIT = "Conductivity (S/m)", "Misfit Φd"
_COLOUR_SAMPLE = 20_000  # soundings, from which the limits of the colours are found
_LEAST_DECADES = 0.5  # that the colours of conductivity span, lest uniform ground look varied
_ROWS_AT_ONCE = 8192
_BINS = 120  # of a posterior's density


@dataclass(frozen=True)
class ColourScale:
    """How values become colours. Without `limits`, it spans most of the values of each picture."""

    label: str
    limits: tuple[float, float] | None = None  # of the values, even if reciprocals are shown
    colour_map: str = COLOURS
    is_log: bool = False
    is_reciprocal: bool = False

    def shown(self, values: Floats) -> Floats:
        """Turn values into the numbers on the colour bar, or back."""
        return 1 / values if self.is_reciprocal else values

    def span(self, values: Floats) -> tuple[float, float]:
        """Return the limits, or else ones that leave out only the extremes of these values."""
        if self.limits is not None:
            return self.limits
        known = values[values > 0] if self.is_log else values[np.isfinite(values)]
        if not len(known):
            return (1, 10) if self.is_log else (0, 1)
        low, high = np.percentile(known, [1, 99] if self.is_log else [0.5, 99.5])
        return (low / 1.1, high * 1.1) if self.is_log else (low, high)

    def mappable(self, values: Floats) -> ScalarMappable:
        """Return Matplotlib's form of the scale, for a picture of these values."""
        low, high = self.shown(np.array(self.span(values)))
        norm = LogNorm(*sorted([low, high])) if self.is_log else Normalize(low, high)
        return ScalarMappable(norm, self.colour_map)

    def colours(self, values: Floats) -> NDArray[np.uint8]:
        """Return each value's RGBA. NaN is transparent."""
        return np.asarray(self.mappable(values).to_rgba(self.shown(values), bytes=True))


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number for each sounding, or for each of its layers, with what is needed to show it."""

    name: str  # of its files and columns
    values: Floats  # (sounding,) or (sounding, layer); NaN where it is not known
    long_name: str
    units: str = ""
    bounds: tuple[float, float] | None = None  # beyond which a grid must not overshoot
    scale: ColourScale | None = None  # by default, one that spans most of the values
    is_log: bool = False  # whether its logarithm is what is gridded and coloured
    menu_name: str = ""  # in the viewer, if not the long name
    from_conductivity: Callable[[Floats], Floats] | None = None  # if a bore's log can show it

    @cached_property
    def colour_scale(self) -> ColourScale:
        if self.scale:
            return self.scale
        scale = ColourScale(axis_label(self.long_name, self.units), is_log=self.is_log)
        # Values by layer make many pictures, which must share their colours.
        return scale if self.values.ndim == 1 else replace(scale, limits=scale.span(self.values))

    @property
    def title(self) -> str:
        return self.menu_name or axis_label(self.long_name)

    @property
    def linearised(self) -> Floats:
        """The values, or their log10 if that is what is gridded."""
        with np.errstate(all="ignore"):
            return np.log10(self.values) if self.is_log else self.values

    @property
    def is_known(self) -> Flags:
        return np.asarray(np.isfinite(self.linearised))


def axis_label(long_name: str, units: str = "") -> str:
    return long_name[:1].upper() + long_name[1:] + (f" ({units})" if units else "")


def colour_limits(conductivity: Floats) -> tuple[float, float]:
    """Return limits that span most of these conductivities."""
    values = np.log10(conductivity[conductivity > 0])
    low, high = np.percentile(values, [1, 99.5]) if len(values) else (-3, 0)
    spare = max(_LEAST_DECADES - (high - low), 0) / 2
    return float(10 ** (low - spare)), float(10 ** (high + spare))


def conductivity_scale(
    limits: tuple[float, float], resistivity: bool = False, colour_map: str = COLOURS
) -> ColourScale:
    label = "Resistivity (Ω·m)" if resistivity else CONDUCTIVITY
    return ColourScale(label, limits, colour_map, is_log=True, is_reciprocal=resistivity)


def chargeability_scale(most: float) -> ColourScale:
    return ColourScale("Chargeability", (0, most), "YlOrRd")


def probability_scale(long_name: str) -> ColourScale:
    return ColourScale(axis_label(long_name), (0, 1), "RdBu_r")


def conductivity(layered: LayeredModels, options: ProductOptions) -> Quantity:
    """Return the conductivity. By default its colours span what lies above the DOI."""
    limits = options.limits
    if limits is None:
        rows = at_most(_COLOUR_SAMPLE, len(layered.doi))
        is_deep = layered.depth_top[rows] > layered.doi[rows, None]
        limits = colour_limits(layered.conductivity[rows][~is_deep])
    scale = conductivity_scale(limits, options.resistivity, options.colour_map)
    quantity = Quantity("conductivity", layered.conductivity, "conductivity", "S/m", is_log=True)
    return replace(quantity, scale=scale, from_conductivity=np.asarray)


def has_chargeability(models: xarray.Dataset) -> bool:
    return "chargeability" in models and models.chargeability.dims == models.conductivity.dims


def chargeability(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    """Return the chargeability, if it was solved for."""
    if not has_chargeability(layered.dataset):
        return []
    values = np.where(np.isnan(layered.conductivity), np.nan, layered.dataset.chargeability)
    scale = chargeability_scale(float(np.ceil(10 * np.nanmax(values, initial=0.1)) / 10))
    return [Quantity("chargeability", values, "chargeability", "1", bounds=(0, 1), scale=scale)]


def probability(layered: LayeredModels, options: ProductOptions) -> list[Quantity]:
    """Return the probability that the conductivity is over `options.exceeds`, if that is given."""
    limit = options.exceeds
    if limit is None:
        return []
    chance = exceedance(layered.dataset, limit)
    values, name = np.where(np.isnan(layered.conductivity), np.nan, chance), chance.long_name
    quantity = Quantity("probability", values, name, "1", (0, 1), probability_scale(name))
    return [replace(quantity, from_conductivity=lambda logged: (logged > limit).astype(float))]


def asked_for(layered: LayeredModels, options: ProductOptions, is_chargeability: bool) -> Quantity:
    """Return the quantity that the flags of `depth_slices` or `plot_section` choose."""
    probabilities = probability(layered, options)
    if not is_chargeability:
        return probabilities[0] if probabilities else conductivity(layered, options)
    if not has_chargeability(layered.dataset):
        raise InputError("these models have no chargeability; invert with [polarisation]")
    if probabilities or options.resistivity:
        raise InputError("chargeability cannot be shown with resistivity or exceeds; ask for one")
    return chargeability(layered, options)[0]


def require_posterior(result: xarray.Dataset) -> None:
    if "conductivity_percentiles" not in getattr(result, "variables", ()):
        raise InputError(
            "these models have no posterior distribution; give the NetCDF result of "
            "--method mcmc or --method amortised"
        )


def probability_density(sounding: xarray.Dataset) -> tuple[Floats, Floats]:
    """Return the edges of bins in log10 S/m, and one posterior's density as (layer, bin)."""
    values = np.log10(sounding.conductivity_percentiles.to_numpy())
    edges = np.linspace(values.min() - 0.1, values.max() + 0.1, _BINS + 1)
    shares = sounding.percentile.to_numpy() / 100
    cumulative = [np.interp(edges, layer, shares) for layer in values]
    return edges, np.diff(cumulative) / np.diff(edges)


def _share_below(limit: float, values: Floats, shares: Floats) -> Floats:
    """Interpolate the cumulative distribution at `limit`, from quantiles (..., share).

    Beyond the first or last quantile, half of the tail is taken to lie on either side.
    """
    upper = np.clip(np.sum(values <= limit, axis=-1), 1, len(shares) - 1)
    low, high = (
        np.log(np.take_along_axis(values, index[..., None], -1)[..., 0])
        for index in (upper - 1, upper)
    )
    fraction = np.clip((np.log(limit) - low) / np.maximum(high - low, 1e-12), 0, 1)
    between = shares[upper - 1] + fraction * np.diff(shares)[upper - 1]
    is_beyond = limit < values[..., 0], limit > values[..., -1]
    return np.asarray(np.select(is_beyond, (shares[0] / 2, (1 + shares[-1]) / 2), between))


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
    values, shares = result.conductivity_percentiles, result.percentile.to_numpy() / 100
    blocks = (values[rows].to_numpy() for rows in block_slices(len(values), _ROWS_AT_ONCE))
    below = np.concatenate([_share_below(conductivity, block, shares) for block in blocks])
    chance: xarray.DataArray = result.conductivity.copy(data=1 - below).rename("probability")
    return chance.assign_attrs(long_name=f"probability of over {conductivity:g} S/m", units="1")
