"""The paper's time stepping: one factorisation for each step length, used by all transmitters.

The steps follow a jump in the current. A system's windows are then a weighted sum of the receiver's
readings after each step. The weights are fitted so that a mode of any decay rate, as backward Euler
lets it decay, gives its true windows. That does the convolution with the waveform, and removes the
first-order error of the steps.
"""

import contextlib

import numpy as np

from aem._arrays import Floats
from aem.methods.volume.coils import Coils
from aem.methods.volume.krylov import windows_of
from aem.methods.volume.maxwell import BLOCK, Maxwell
from aem.survey.result import block_slices

_STEPS = 14  # of each length
_GROWTH = 6.0


def step_lengths(coils: Coils) -> Floats:
    first, last = coils.times[0] / 4, coils.times[1] / 4
    return np.geomspace(first, last, int(np.ceil(np.log(last / first) / np.log(_GROWTH))) + 1)


def respond(maxwell: Maxwell, coils: Coils, threads: int) -> Floats:
    """(sounding, row)."""
    lengths, blocks = step_lengths(coils), block_slices(len(coils), BLOCK)
    fields = {one.transmitter: maxwell.potentials(coils, one.transmitter) for one in coils.channels}
    probes = [maxwell.potentials(coils, one.receiver) * maxwell.mass for one in coils.channels]

    def read() -> Floats:
        pairs = zip(coils.channels, probes, strict=True)
        return np.array([np.einsum("be,be->b", fields[one.transmitter], p) for one, p in pairs])

    readings = [read()]
    for length in lengths:
        with contextlib.closing(maxwell.stepper(length, threads)) as step:
            for _ in range(_STEPS):
                for field in fields.values():
                    for rows in blocks:
                        field[rows] = step(field[rows])
                readings.append(read())

    rates = np.r_[0, np.geomspace(1e-3 / coils.times[1], 1e5 / coils.times[0], 600)]
    decays = np.cumprod(1 / (1 + np.outer(rates, np.r_[0, np.repeat(lengths, _STEPS)])), axis=1)
    found = []
    for channel, series in zip(coils.channels, np.transpose(readings, (1, 2, 0)), strict=True):
        weights = np.linalg.lstsq(decays, windows_of(channel, coils.omega, rates).T, 1e-10)[0]
        found.append(series @ weights)
    return np.hstack(found)
