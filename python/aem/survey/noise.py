"""The noise of airborne data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, frozen_floats
from aem.errors import InputError


def noise_model(secondary: ArrayLike, additive: ArrayLike, percent: ArrayLike) -> Floats:
    """Standard deviations by the model of Green and Lane (2003), which is Eq. 3 of Brodie (2015).

    The noise is sqrt(additive^2 + (percent / 100 x secondary)^2).

    Parameters
    ----------
    secondary : array_like
        The observed secondary field, of shape (..., window).
    additive : array_like
        The noise floor, in the data's units: one number, or one for each window.
    percent : array_like
        The multiplicative noise in percent, likewise.

    Returns
    -------
    numpy.ndarray
        The standard deviations, in the shape and units of `secondary`.

    Raises
    ------
    InputError
        If either kind of noise is negative.

    Examples
    --------
    >>> import aem
    >>> aem.noise_model([100.0, 0.0], additive=4, percent=3).tolist()
    [5.0, 4.0]
    """
    floor, share = frozen_floats("additive", additive), frozen_floats("percent", percent)
    if (floor < 0).any() or (share < 0).any():
        raise InputError("the additive and multiplicative noise must not be negative")
    return np.hypot(floor, share / 100 * frozen_floats("secondary", secondary))


def estimate_noise(
    high_altitude: ArrayLike, repeats: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]]
) -> tuple[Floats, float]:
    """Estimate one component's noise from high-altitude and repeat lines (Green and Lane 2003).

    Nulls are passed over.

    Parameters
    ----------
    high_altitude : array_like
        Data of shape (sample, window), flown too high to see the ground.
    repeats : list of (x, y, data)
        Two or more flights of one line, in any direction: positions in metres, and data of shape
        (sounding, window). They should be corrected for height and geometry, or those count as
        noise.

    Returns
    -------
    additive : numpy.ndarray
        The scatter of each window at high altitude, in the data's units.
    percent : float
        The most likely multiplicative noise, given that and the differences between the repeats.

    Raises
    ------
    InputError
        If the shapes disagree, or the repeats have no data at the same places.

    Examples
    --------
    >>> import aem
    >>> import numpy as np
    >>> random, x = np.random.default_rng(0), np.arange(500.0)
    >>> repeats = [(x, 0 * x, random.normal(100, 3, (500, 4))) for flight in range(3)]
    >>> additive, percent = aem.estimate_noise(random.normal(0, 0.1, (200, 4)), repeats)
    >>> round(percent)
    3
    """
    from scipy.optimize import minimize_scalar

    high = frozen_floats("high_altitude", high_altitude)
    if high.ndim != 2 or (np.isfinite(high).sum(axis=0) < 2).any():
        raise InputError("high_altitude must be (sample, window), with two or more of each window")
    additive = np.nanstd(high, axis=0, ddof=1)
    matched = _matched(repeats, high.shape[1])
    whole = np.isfinite(matched).all(axis=0) & (matched != 0).any(axis=0)
    if not whole.any():
        raise InputError("the repeats have no data at the same places; give flights of one line")
    scatter, signal = matched.var(axis=0, ddof=1)[whole], matched.mean(axis=0)[whole]
    floor = np.broadcast_to(additive, whole.shape)[whole]

    def unlikeliness(log_percent: float) -> float:
        variance = noise_model(signal, floor, 10**log_percent) ** 2 + 1e-300
        return float(np.mean(np.log(variance) + scatter / variance))

    return additive, float(10 ** minimize_scalar(unlikeliness, bounds=(-3, 2.5)).x)


def _matched(repeats: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]], windows: int) -> Floats:
    """Return each flight's nearest soundings to the first's, as (flight, sounding, window).

    They are NaN past a flight's end. Interpolating would average some of their noise away.
    """
    from aem.spatial.lines import best_fit

    flights = [[frozen_floats("a repeat line", part) for part in flight] for flight in repeats]
    if len(flights) < 2 or any(
        len(flight) != 3
        or flight[0].size < 2
        or not flight[0].shape == flight[1].shape == flight[2].shape[:1]
        or flight[2].shape[1:] != (windows,)
        or not np.isfinite(flight[0] + flight[1]).all()
        for flight in flights
    ):
        raise InputError(
            f"give two or more repeats, each its x, y and data (sounding, {windows}), with no "
            "null position"
        )
    along = best_fit(*flights[0][:2])[1]
    wanted, matched = np.column_stack(flights[0][:2]) @ along, []
    for x, y, data in flights:
        distance = np.column_stack([x, y]) @ along
        order = np.argsort(distance)
        rising = distance[order]
        nearest = order[np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)]
        is_near = np.abs(distance[nearest] - wanted) <= np.median(np.diff(rising))
        matched.append(np.where(is_near[:, None], data[nearest], np.nan))
    return np.array(matched)
