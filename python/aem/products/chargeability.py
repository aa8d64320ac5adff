"""Models with their chargeability in place of their conductivity, for sections and slices."""

from dataclasses import replace

import numpy as np
import xarray

from aem.errors import InputError
from aem.products.layered import LayeredModels


def has_chargeability(models: xarray.Dataset) -> bool:
    return "chargeability" in models and models.chargeability.dims == models.conductivity.dims


def as_chargeability(layered: LayeredModels, models: xarray.Dataset) -> LayeredModels:
    if not has_chargeability(models):
        raise InputError("these models have no chargeability; invert with [polarisation]")
    if layered.colouring.fraction or layered.colouring.resistivity:
        raise InputError("chargeability cannot be shown with resistivity or exceeds; ask for one")
    values = np.where(np.isnan(layered.conductivity), np.nan, models.chargeability)
    most = float(np.ceil(10 * np.nanmax(values, initial=0.1)) / 10)
    return replace(
        layered, conductivity=values, colouring=replace(layered.colouring, most_chargeability=most)
    )
