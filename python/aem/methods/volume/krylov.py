"""All times from one factorisation: Lanczos's method on a backward Euler step.

A few tens of steps reduce the ground, as one loop sees it, to as many modes that each decay at
their own rate θ. The field at the receiver is then minus the sum of weight θ s / (s + θ), and the
system's window operator does the rest, as it does for a layered earth.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.errors import warn
from aem.methods.volume.coils import Channel, Coils
from aem.methods.volume.maxwell import Maxwell, Stepper

_MOST_STEPS = 150
_STEP = 0.3  # of the geometric mean of the times; this needs the fewest steps
_FAINT = 0.05  # of a loop's own response, below which a component need not be as accurate


def step_length(coils: Coils) -> float:
    return float(_STEP * np.sqrt(coils.times[0] * coils.times[1]))


def windows_of(channel: Channel, omega: Floats, rates: Floats) -> Floats:
    """(..., window, rate): the response to a mode of unit weight."""
    s, rates = 1j * omega[:, None], rates[..., None, :]
    return np.asarray((channel.windows @ (-s * rates / (s + rates))).real)


class Lanczos:
    """For a block of starting fields, in the inner product of the conductivity."""

    def __init__(self, stepper: Stepper, start: Floats, probes: list[Floats], keep: bool) -> None:
        """Each vector's product with the `probes` is noted. With `keep`, so is the vector."""
        self._stepper, self._keep = stepper, keep
        self._probes = [one * stepper.mass for one in probes]
        self._size = self._norm(start)
        self._now, self._last = start / self._size[:, None], np.zeros(start.shape)
        self._diagonal: list[Floats] = []
        self._beside: list[Floats] = [np.zeros(len(start))]
        self._seen: list[list[Floats]] = []
        self.vectors: list[Floats] = []

    def _norm(self, fields: Floats) -> Floats:
        return np.asarray(np.sqrt(np.einsum("be,be,e->b", fields, fields, self._stepper.mass)))

    def step(self) -> None:
        now = self._now
        self._seen.append([np.einsum("be,be->b", now, one) for one in self._probes])
        self.vectors += [now] * self._keep
        following = self._stepper(now)
        following -= self._beside[-1][:, None] * self._last
        self._diagonal.append(np.einsum("be,be,e->b", following, now, self._stepper.mass))
        following -= self._diagonal[-1][:, None] * now
        self._beside.append(np.maximum(self._norm(following), 1e-300))
        following /= self._beside[-1][:, None]
        self._now, self._last = following, now

    def modes(self) -> "Modes":
        count = len(self._diagonal)
        matrix, index = np.zeros((len(self._size), count, count)), np.arange(count)
        matrix[:, index, index] = np.transpose(self._diagonal)
        matrix[:, index[1:], index[:-1]] = np.transpose(self._beside)[:, 1:-1]
        decays, shapes = np.linalg.eigh(matrix)
        rates = (1 / np.clip(decays, 1e-14, 1) - 1) / self._stepper.length
        shares = shapes * (self._size[:, None] * shapes[:, 0])[:, None]
        seen = np.reshape(self._seen, (count, len(self._probes), len(rates)))
        return Modes(
            rates,
            shares,
            np.einsum("vpb,bvm->pbm", seen, shares),
            self._size[:, None] ** 2 * shapes[:, 0] ** 2,
        )


@dataclass(frozen=True, eq=False)
class Modes:
    rates: Floats  # (block, mode)
    shares: Floats  # (block, vector, mode): each mode's part of the starting field
    weights: Floats  # (probe, block, mode)
    own_weights: Floats  # (block, mode), as the starting field itself sees them


def _windows(channel: Channel, omega: Floats, rates: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("bwm,bm->bw", windows_of(channel, omega, rates), weights))


def _reduce(
    stepper: Stepper, coils: Coils, fields: list[Floats], loop: int, tolerance: float, keep: bool
) -> tuple[Lanczos, dict[int, Floats]]:
    """Steps until the loop's channels settle. Returns the windows of those that it transmits to."""
    sent = {i: one for i, one in enumerate(coils.channels) if one.transmitter == loop}
    heard = [one for one in coils.channels if one.receiver == loop and not sent]
    lanczos = Lanczos(stepper, fields[loop], [fields[one.receiver] for one in sent.values()], keep)
    earlier: list[Floats] = []
    for _ in range(_MOST_STEPS):
        lanczos.step()
        modes = lanczos.modes()
        own = [
            _windows(one, coils.omega, modes.rates, modes.own_weights)
            for one in (*sent.values(), *heard)
        ]
        found = {
            index: itself
            if one.receiver == loop
            else _windows(one, coils.omega, modes.rates, weights)
            for (index, one), itself, weights in zip(sent.items(), own, modes.weights, strict=False)
        }
        now = np.hstack(list(found.values()) or own)
        slack = tolerance * np.maximum(np.abs(now), _FAINT * np.abs(np.hstack(own)))
        if len(earlier) > 4 and (np.abs(now - earlier[-2:]) <= slack).all():
            break
        earlier.append(now)
    else:
        warn(f"the 3D response has not settled to {tolerance:g} after {_MOST_STEPS} steps")
    return lanczos, found


def respond(
    maxwell: Maxwell,
    stepper: Stepper,
    coils: Coils,
    tolerance: float,
    jacobian: NDArray[np.floating] | None,
) -> Floats:
    """(sounding, row). Fills `jacobian`, (sounding, row, cell of ground), per S/m, if given one."""
    fields = [maxwell.potentials(coils, loop) for loop in range(len(coils.radii))]
    transmitters = {one.transmitter for one in coils.channels}
    found: dict[int, Floats] = {}
    reduced = []
    for loop in transmitters if jacobian is None else range(len(fields)):
        lanczos, windows = _reduce(stepper, coils, fields, loop, tolerance, jacobian is not None)
        found |= windows
        reduced.append((lanczos.vectors, lanczos.modes()))
        del lanczos
    for sounding, rows in enumerate(() if jacobian is None else jacobian):
        spectra = [_spectrum(*one, sounding, coils.omega) for one in reduced]
        rows[:] = np.vstack(
            [_sensitivity(maxwell, one, coils.omega, spectra) for one in coils.channels]
        )
    return np.hstack([found[index] for index in range(len(coils.channels))])


def _spectrum(
    vectors: list[Floats], modes: Modes, sounding: int, omega: Floats
) -> NDArray[np.complex128]:
    """A loop's total potential, (edge, frequency)."""
    rates = modes.rates[sounding, :, None]
    mixture = np.ascontiguousarray(modes.shares[sounding] @ (rates / (rates + 1j * omega)))
    return np.asarray(np.array([one[sounding] for one in vectors]).T @ mixture.view(float)).view(
        complex
    )


def _sensitivity(
    maxwell: Maxwell, channel: Channel, omega: Floats, spectra: list[NDArray[np.complex128]]
) -> Floats:
    """By reciprocity, the field changes by -s u_receiver' dM u_transmitter."""
    product = spectra[channel.transmitter] * spectra[channel.receiver]
    windows = np.ascontiguousarray((-1j * omega * channel.windows).conj())
    return np.asarray((maxwell.mass_by_cell.T @ (product.view(float) @ windows.view(float).T)).T)
