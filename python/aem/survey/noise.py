"""The noise of airborne data."""

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError


def noise_model(secondary: ArrayLike, additive: ArrayLike, percent: ArrayLike) -> Floats:
    """Standard deviations by the model of Green and Lane (2003); Eq. 3 of Brodie (2015).

    noise = sqrt(additive^2 + (percent / 100 x secondary)^2)

    Parameters
    ----------
    secondary
        The observed secondary field, (..., window).
    additive
        In the data's units: one number, or one a window.
    percent
        The multiplicative noise, likewise.

    Examples
    --------
    >>> noise_model([100.0, 0.0], additive=4, percent=3).tolist()
    [5.0, 4.0]
    """
    floor, share = frozen_floats("additive", additive), frozen_floats("percent", percent)
    if (floor < 0).any() or (share < 0).any():
        raise InputError("the additive and multiplicative noise must not be negative")
    return np.hypot(floor, share / 100 * frozen_floats("secondary", secondary))
