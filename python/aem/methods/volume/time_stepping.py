"""The fields at all times: by Lanczos's method on one backward Euler step, or step by step."""

from typing import NamedTuple

import numpy as np

from aem import _core
from aem._arrays import Floats, Integers
from aem.errors import warn
from aem.methods.volume.cholesky import Reals
from aem.methods.volume.coils import Channel, Coils
from aem.methods.volume.maxwell import Maxwell, Stepper

# All times from one factorisation: Lanczos's method on a backward Euler step.
#
# A few tens of steps reduce the ground, as one loop sees it, to as many modes that each decay at
# their own rate θ. The field at the receiver is then minus the sum of weight θ s / (s + θ), and the
# system's window operator does the rest, as it does for a layered earth.

_FEWEST_STEPS, _MOST_STEPS = 6, 150
_STEP = 0.3  # of the geometric mean of the times; this needs the fewest steps
_FAINT = 0.05  # of a loop's own response, below which a component need not be as accurate


def step_length(coils: Coils) -> float:
    return float(_STEP * np.sqrt(coils.times[0] * coils.times[1]))


def windows_of(channel: Channel, omega: Floats, rates: Floats) -> Floats:
    """(..., window, rate): the response to a mode of unit weight."""
    s, rates = 1j * omega[:, None], rates[..., None, :]
    return np.asarray((channel.windows @ (-s * rates / (s + rates))).real)


class Modes(NamedTuple):
    rates: Floats  # (sounding, mode)
    shares: Floats  # (sounding, vector, mode): each mode's part of the starting field
    weights: Floats  # (probe, sounding, mode)
    own_weights: Floats  # (sounding, mode), as the starting field itself sees them


class Lanczos:
    """For a block of starting fields."""

    def __init__(self, stepper: Stepper, start: Floats, probes: list[Floats]) -> None:
        """Each vector's product with the `probes` is noted."""
        self._stepper, self._probes = stepper, [one.astype(stepper.precision) for one in probes]
        self._size = np.sqrt(_core.column_products(start, start))
        self._now: Reals = (start / self._size).astype(stepper.precision)
        self._last = self._now
        self._diagonal: list[Floats] = []
        self._beside: list[Floats] = [np.zeros(len(self._size))]
        self._seen: list[list[Floats]] = []

    def step(self) -> Reals:
        """Returns the vector that it has added."""
        now, following = self._now, self._stepper(self._now)
        self._seen.append([_core.column_products(now, one) for one in self._probes])
        diagonal, beside = _core.lanczos_step(self._last, now, following, self._beside[-1])
        self._diagonal.append(diagonal)
        self._beside.append(beside)
        self._now, self._last = following, now
        return now

    def modes(self, rows: Integers) -> Modes:
        count, size = len(self._diagonal), self._size[rows, None]
        matrix, index = np.zeros((len(rows), count, count)), np.arange(count)
        matrix[:, index, index] = np.transpose(self._diagonal)[rows]
        matrix[:, index[1:], index[:-1]] = np.transpose(self._beside)[rows, 1:-1]
        decays, shapes = np.linalg.eigh(matrix)
        rates = (1 / np.clip(decays, 1e-14, 1) - 1) / self._stepper.length
        shares = shapes * (size * shapes[:, 0])[:, None]
        seen = np.reshape(self._seen, (count, len(self._probes), len(self._size)))[..., rows]
        weights = np.einsum("vpb,bvm->pbm", seen, shares)
        return Modes(rates, shares, weights, (size * shapes[:, 0]) ** 2)


class Reduced(NamedTuple):
    """The ground as one loop of each sounding sees it."""

    windows: Floats  # (sounding, row), of the channels that it transmits to
    vectors: list[Reals]  # each (sounding, edge in the ground), if they are kept
    rates: dict[int, Floats]  # by sounding, as in `Modes`
    shares: dict[int, Floats]


def _windows(channel: Channel, omega: Floats, rates: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("bwm,bm->bw", windows_of(channel, omega, rates), weights))


def reduce(
    maxwell: Maxwell, stepper: Stepper, coils: Coils, loop: int, tolerance: float, keep: bool
) -> Reduced:
    """Steps until the loop's channels settle. Each sounding ends as it would alone."""
    sent = [one for one in coils.channels if one.transmitter == loop]
    channels = sent or [one for one in coils.channels if one.receiver == loop]
    others = list({one.receiver for one in sent} - {loop})
    probes = [maxwell.potentials(coils, one) for one in others]
    lanczos = Lanczos(stepper, maxwell.potentials(coils, loop), probes)
    del probes
    latest = np.full((2, len(coils), sum(len(one.windows) for one in channels)), np.nan)
    found, going = Reduced(latest[1], [], {}, {}), np.arange(len(coils))
    for count in range(1, _MOST_STEPS + 1):
        vector = lanczos.step()
        if keep:
            found.vectors.append(np.ascontiguousarray(vector[maxwell.in_ground].T))
        if count < _FEWEST_STEPS - 2:
            continue
        modes = lanczos.modes(going)
        weights = dict(zip(others, modes.weights, strict=True)) | {loop: modes.own_weights}
        own = np.hstack(
            [_windows(one, coils.omega, modes.rates, weights[loop]) for one in channels]
        )
        now = np.hstack(
            [_windows(one, coils.omega, modes.rates, weights[one.receiver]) for one in channels]
        )
        slack = tolerance * np.maximum(np.abs(now), _FAINT * np.abs(own))
        is_settled = (np.abs(now - latest[:, going]) <= slack).all(axis=(0, 2))
        latest[:, going] = latest[1, going], now
        found.rates.update(zip(going.tolist(), modes.rates, strict=True))
        found.shares.update(zip(going.tolist(), modes.shares, strict=True))
        if not len(going := going[~is_settled]):
            break
    else:
        warn(f"the 3D response has not settled to {tolerance:g} after {_MOST_STEPS} steps")
    return found


# The paper's time stepping: one factorisation for each step length, used by all transmitters.
#
# The steps follow a jump in the current. A system's windows are then a weighted sum of the
# receiver's readings after each step. The weights are fitted so that a mode of any decay rate, as
# backward Euler lets it decay, gives its true windows. That does the convolution with the waveform,
# and removes the first-order error of the steps.

_STEPS = 14  # of each length
_GROWTH = 6.0


def step_lengths(coils: Coils) -> Floats:
    first, last = coils.times[0] / 4, coils.times[1] / 4
    return np.geomspace(first, last, int(np.ceil(np.log(last / first) / np.log(_GROWTH))) + 1)


def respond(maxwell: Maxwell, coils: Coils, threads: int) -> Floats:
    """(sounding, row)."""
    lengths = step_lengths(coils)
    fields: dict[int, Reals] = {
        one.transmitter: maxwell.potentials(coils, one.transmitter) for one in coils.channels
    }
    probes = [maxwell.potentials(coils, one.receiver) for one in coils.channels]

    def read() -> Floats:
        pairs = zip(coils.channels, probes, strict=True)
        return np.array([_core.column_products(fields[one.transmitter], p) for one, p in pairs])

    readings = [read()]
    for length in lengths:
        step = Stepper(maxwell, length, np.float64, threads)
        for _ in range(_STEPS):
            fields = {loop: step(field) for loop, field in fields.items()}
            readings.append(read())
        del step

    rates = np.r_[0, np.geomspace(1e-3 / coils.times[1], 1e5 / coils.times[0], 600)]
    decays = np.cumprod(1 / (1 + np.outer(rates, np.r_[0, np.repeat(lengths, _STEPS)])), axis=1)
    found = []
    for channel, series in zip(coils.channels, np.transpose(readings, (1, 2, 0)), strict=True):
        weights = np.linalg.lstsq(decays, windows_of(channel, coils.omega, rates).T, 1e-10)[0]
        found.append(series @ weights)
    return np.hstack(found)
