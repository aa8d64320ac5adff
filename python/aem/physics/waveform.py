"""When a system's current flows, and when it ends."""

import numpy as np

from aem._arrays import Flags, Floats
from aem.physics.frequency_system import FrequencySystem
from aem.physics.system import AnySystem, System

_ON = 0.05  # of the peak current; a turn-off rings by a few percent after it has ended


def _current(system: System) -> tuple[Floats, Floats]:
    """Times, and the size of the current as a fraction of its peak."""
    time, level = np.asarray(system.waveform).T
    if system.waveform_is_derivative:
        level = np.r_[0, np.cumsum(np.diff(time) * (level[1:] + level[:-1]))]
    return time, np.abs(level) / max(np.abs(level).max(), 1e-300)


def in_on_time(system: System) -> Flags:
    """A square wave has no off-time, so none of its windows counts."""
    time, current = _current(system)
    half = 0.5 / system.base_frequency
    opens, closes = np.asarray(system.windows).T
    across = np.linspace(opens, closes, 20)
    on = np.interp(time[0] + (across - time[0]) % half, time, current) > _ON
    is_pulse = np.mean(np.interp(time[0] + np.linspace(0, half, 200), time, current) > _ON) < 0.9
    return np.asarray(on.any(axis=0) & is_pulse)


def turn_off(system: System) -> tuple[float, float]:
    """When the current has first fallen from its peak to 5% of it, and to next to nothing."""
    time, current = _current(system)
    time, falling = time[current.argmax() :], np.minimum.accumulate(current[current.argmax() :])
    start, end = np.interp([-_ON, -1e-3], -falling, time)
    return float(start), float(end)


def delays(system: AnySystem) -> Floats:
    """Seconds from the turn-off to the middle of each window; NaN for those before it.

    For a coil pair it is 1 / ω, the time at which a transient sees about as deep.
    """
    if isinstance(system, FrequencySystem):
        return np.asarray(0.5 / np.pi / np.asarray(system.frequencies))
    half = 0.5 / system.base_frequency
    delay = (system.times - turn_off(system)[0]) % half
    is_early = in_on_time(system) | (delay == 0) | (delay > delay[-1])
    return np.where(is_early, np.nan, delay)


def end_of_ramp(waveform: Floats) -> float:
    """Where the turn-off would reach zero if it kept its slope. Contractors count gates from there.

    `waveform` has rows of time and current. The current itself ends later, in a slow tail.
    """
    time, current = waveform[:, 0], np.abs(waveform[:, 1]) / np.abs(waveform[:, 1]).max()
    peak = int(np.argmax(current > 0.9))
    end = peak + int(np.argmax(np.r_[current[peak:], 0] < _ON))
    if end == len(time):
        return float(time[-1])
    # The last crossings of two levels, before the current is first off.
    falling = np.maximum.accumulate(current[peak : end + 1][::-1])
    low, high = np.interp([_ON, 2 * _ON], falling, time[peak : end + 1][::-1])
    return float(2 * low - high)
