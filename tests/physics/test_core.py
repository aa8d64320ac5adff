"""The compiled core, below the checks and transforms that `aem.forward` puts round it."""

import threading
import time

import empymod
import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem
from aem import _core
from aem.physics.forward import ALL_COILS, forward_model
from aem.physics.geometry import stack_elements
from helpers import oracle
from helpers.synthetic import TEMPEST, THREE_LAYERS

MU0 = 4e-7 * np.pi


def test_python_runs_while_the_core_computes():
    model = forward_model((TEMPEST,), ALL_COILS)
    arrays = np.full((1500, 200), 0.01), np.ones((1500, 199)), np.tile([100.0] + [0] * 9, (1500, 1))
    worker = threading.Thread(
        target=model.run, args=(*arrays, _core.Derivatives([False] * 5, []), 1)
    )
    worker.start()
    wakings = 0
    while worker.is_alive():
        time.sleep(1e-3)
        wakings += 1
    assert wakings > 5


@given(
    st.lists(st.floats(), min_size=15, max_size=15),
    st.lists(st.booleans(), min_size=15, max_size=15),
)
def test_the_core_answers_or_refuses_whatever_the_numbers(wild, chosen):
    values = np.where(chosen, wild, [0.1, 0.01, 1, 10, 20, 100, 0, 0, 0, -100, 0, -40, 0, 0, 0])[
        None
    ]
    model = forward_model((TEMPEST,), ALL_COILS)
    try:
        secondary = model.run(
            values[:, :3],
            values[:, 3:5],
            values[:, 5:],
            _core.Derivatives([True, True, False, False, False], [0]),
            1,
        )[1]
    except aem.InputError:
        is_flown = np.ones((1, 3), dtype=bool)
        assert model.problems(values[:, :3], values[:, 3:5], values[:, 5:], is_flown)[0]
    else:
        assert np.isfinite(secondary).all()


@pytest.mark.parametrize(
    "shapes",
    [
        ((3,), (2,), (10,)),
        ((2, 3), (2, 3), (2, 10)),
        ((2, 3), (2, 2), (1, 10)),
        ((2, 0), (2, 0), (2, 10)),
    ],
)
def test_the_core_refuses_misshapen_arrays(shapes):
    with pytest.raises(aem.InputError):
        forward_model((TEMPEST,), ALL_COILS).run(
            *map(np.ones, shapes), _core.Derivatives([False] * 5, []), 1
        )


@pytest.mark.parametrize(("pitch", "source"), [(0, 6), (90, 4)])
def test_the_frequency_domain_matches_empymod(pitch, source):
    frequencies = np.geomspace(10, 1e6, 11)
    geometry = aem.Geometry(60, tx_pitch=pitch, txrx_dx=-45, txrx_dy=20, txrx_dz=-15)
    arrays = (THREE_LAYERS.conductivity, THREE_LAYERS.thickness, stack_elements(geometry))
    actual = np.reshape(
        _core.frequency_response(frequencies, *(a[None] for a in arrays), 0), (3, -1)
    )
    # empymod has z down, and scales magnetic sources by 1 / (i omega mu0).
    expected = [
        empymod.dipole(
            [0, 0, -60],
            [-45, 20, -45],
            [0, 20, 50],
            [2e14, *1 / THREE_LAYERS.conductivity],
            frequencies,
            ab=10 * receiver + source,
            epermH=[0] * 4,
            epermV=[0] * 4,
            xdirect=None,
            verb=0,
        )
        * (-1 if (receiver == 6) != (source == 6) else 1)
        * (2j * np.pi * frequencies * MU0**2)
        for receiver in (4, 5, 6)
    ]
    assert np.max(np.abs(actual - expected) / np.linalg.norm(expected, axis=0)) < 2e-5


def test_the_phase_is_the_greatest_that_the_layer_has():
    rows = np.array([[0.05, 1e-3, 0.3], [0.4, 2e-4, 0.8], [1.2, 1e-5, 0.2]])
    for (asked, phase_time, c), (m, tau, phase) in zip(rows, _core.from_phase(rows), strict=True):
        earth = aem.Earth(1, chargeability=m, time_constant=tau, exponent=c)
        phases = np.angle(
            oracle.conductivities(np.array([0.9, 1, 1.1]) / phase_time, earth)
        ).ravel()
        assert phases.argmax() == 1 and phases[1] == pytest.approx(phase) and m <= 0.95
        assert phase == pytest.approx(asked, rel=1e-3) or asked > 1
