"""Ready-made systems, so that a first model needs no file."""

from collections.abc import Callable
from typing import Literal, overload

import numpy as np

from aem._arrays import Floats
from aem.errors import require_choice
from aem.physics.frequency_system import FrequencySystem
from aem.physics.system import AnySystem, LowPassFilter, System


def _tempest() -> System:
    # Table 2 of Geoscience Australia's Billabong Creek report, in half samples of 13.333 µs.
    half_sample = 1 / 150_000
    starts = [1, 5, 9, 13, 21, 33, 53, 85, 133, 205, 317, 493, 769, 1201, 1861]
    ends = [3, 7, 11, 19, 31, 51, 83, 131, 203, 315, 491, 767, 1199, 1859, 2999]
    return System(
        25.0,
        np.array([[-0.02, 0], [-0.02 + half_sample, 1], [-half_sample, 1], [0, 0]]),
        half_sample * np.column_stack([starts, ends]),
        name="TEMPEST 25 Hz",
        output="B",
        moment=0.5,  # the data are for a swing of 1 A m^2
        scale=1e15,
        sample_rate=1_200_000,
    )


def _log_windows(start: float, end: float, count: int) -> Floats:
    edges = np.geomspace(start, end, count + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def _helicopter(name: str, frequency: float, on: float, ramp: float, windows: Floats) -> System:
    """Return a moment whose current flows for `on` seconds, and takes `ramp` more to turn off."""
    return System(
        frequency,
        np.array([[-on, 0], [-0.8 * on, 0.9], [0, 1], [ramp, 0], [0.5 / frequency - on, 0]]),
        windows,
        name=name,
        loop_radius=10.0,
        scale=1e12,
        filters=[LowPassFilter(300e3), LowPassFilter(450e3)],
        receiver_position=(-13.0, 0.0, 2.0),
    )


def _central_loop() -> System:
    return System(
        25.0,
        np.array([[-7e-3, 0], [-4e-3, 1], [-1.2e-3, 1], [0, 0], [13e-3, 0]]),
        _log_windows(3e-5, 1.1e-2, 32),
        name="central loop",
        loop_radius=13.0,
        scale=1e12,
        filters=[LowPassFilter(150e3)],
    )


def _resolve() -> FrequencySystem:
    return FrequencySystem(
        [380, 1776, 3345, 8171, 41020, 129550],
        [7.93, 7.91, 9.03, 7.91, 7.91, 7.89],
        ["coplanar", "coplanar", "coaxial", "coplanar", "coplanar", "coplanar"],
        name="RESOLVE",
    )


BUILTIN_SYSTEMS: dict[str, Callable[[], AnySystem]] = {
    "tempest": _tempest,
    "helicopter-low": lambda: _helicopter(
        "helicopter, low moment", 225.0, 1e-3, 6e-6, _log_windows(1.5e-5, 1e-3, 18)
    ),
    "helicopter-high": lambda: _helicopter(
        "helicopter, high moment", 25.0, 1e-2, 4e-5, _log_windows(7.5e-5, 9.7e-3, 22)
    ),
    "central-loop": _central_loop,
    "resolve": _resolve,
}


@overload
def builtin_system(name: Literal["resolve"]) -> FrequencySystem: ...  # type: ignore[overload-overlap]
@overload
def builtin_system(name: str) -> System: ...
def builtin_system(name: str) -> AnySystem:
    """Return a ready-made system, so that a first model needs no file.

    "tempest" is the fixed-wing TEMPEST at 25 Hz, which gives B in fT. It is typically flown at 120
    m, with the bird 120 m behind and 40 m below.

    "helicopter-low" and "helicopter-high" are the two moments of a generic dual-moment system. They
    are typically flown at 35 m, with the receiver 13 m behind the loop's centre and 2 m above it.
    "central-loop" is a generic helicopter system with the receiver in the middle of the loop. These
    three give dB/dt in pT/s for 1 A m^2.

    "resolve" is the frequency-domain RESOLVE bird, flown at about 30 m, with five coplanar pairs
    from 380 Hz to 130 kHz and a coaxial one at 3,345 Hz. Each survey's frequencies differ a little.

    Parameters
    ----------
    name : str
        One of those names.

    Returns
    -------
    System or FrequencySystem
        The system.

    Raises
    ------
    InputError
        If there is no system of that name.

    Examples
    --------
    >>> import aem
    >>> system = aem.builtin_system("tempest")
    >>> len(system.times), system.units
    (15, 'fT')
    """
    require_choice("the ready-made system", name, BUILTIN_SYSTEMS)
    return BUILTIN_SYSTEMS[name]()
