"""The paper's time stepping: one factorisation for each step length, used by all transmitters.

The steps follow a jump in the current. A system's windows are then a weighted sum of the receiver's
readings after each step. The weights are fitted so that a mode of any decay rate, as backward Euler
lets it decay, gives its true windows. That does the convolution with the waveform, and removes the
first-order error of the steps.
"""

import numpy as np

from aem import _core
from aem._arrays import Floats
from aem.methods.volume.cholesky import Reals
from aem.methods.volume.coils import Coils
from aem.methods.volume.krylov import windows_of
from aem.methods.volume.maxwell import Maxwell, Stepper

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
