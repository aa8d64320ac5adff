import pickle
from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers import oracle
from helpers.synthetic import BIRD, LOW, TEMPEST, THREE_LAYERS

GEOMETRY = aem.Geometry(**BIRD, tx_roll=4, rx_pitch=-3)
WINDOWS = [[2e-4, 3e-4], [1e-3, 1.5e-3], [4e-3, 6e-3], [-3e-3, -2e-3]]
RAMP = aem.System(25, [[-8e-3, 0], [-4e-3, 1], [-1e-4, 1], [0, 0], [12e-3, 0]], WINDOWS)


def respond(system):
    return aem.forward(system, THREE_LAYERS, GEOMETRY)


@pytest.mark.parametrize("name", ["central-loop", "helicopter-high", "helicopter-low", "tempest"])
def test_ready_made_systems_decay_with_negative_z(name):
    z = aem.forward(aem.builtin_system(name), THREE_LAYERS, aem.Geometry(60)).secondary[2]
    assert (z < 0).all() and (np.diff(z) > 0).all()


def test_ready_made_tempest_is_ga_aems(shared):
    theirs = aem.read_system(
        shared / "data/ga-aem-2024/Tempest-AusAEM-2020/stmfiles/Tempest-25.0Hz.stm"
    )
    assert oracle.error(respond(TEMPEST).secondary, respond(theirs).secondary) < 1e-6


@pytest.mark.parametrize("output", ["B", "dB/dt"])
def test_a_received_waveform_is_the_currents_derivative(output):
    slopes = [
        [-8e-3, 0],
        [-8e-3, 250],
        [-4e-3, 250],
        [-4e-3, 0],
        [-1e-4, 0],
        [-1e-4, -1e4],
        [0, -1e4],
        [0, 0],
        [12e-3, 0],
    ]
    current = replace(RAMP, output=output)
    actual, expected = (
        respond(replace(current, waveform=slopes, waveform_is_derivative=True)),
        respond(current),
    )
    assert oracle.error(actual.secondary, expected.secondary) < 1e-5
    np.testing.assert_allclose(actual.primary, expected.primary)


def test_half_a_period_stands_for_the_whole():
    whole = np.vstack([RAMP.waveform, (RAMP.waveform[1:] + np.array([0.02, 0])) * [1, -1]])
    assert (
        oracle.error(respond(replace(RAMP, waveform=whole)).secondary, respond(RAMP).secondary)
        < 1e-6
    )


def test_db_dt_is_minus_the_change_in_b_across_a_window():
    edges = replace(RAMP, output="B", windows=np.add.outer(np.ravel(WINDOWS), [-5e-6, 5e-6]))
    change = np.diff(respond(edges).secondary.reshape(3, -1, 2))[..., 0] / np.diff(WINDOWS)[:, 0]
    assert oracle.error(respond(RAMP).secondary, -change) < 1e-3


@pytest.mark.parametrize(("normalisation", "swing"), [("ppm", 1), ("ppm_peak_to_peak", 2)])
def test_ppm_divides_each_component_by_its_reference_primary(normalisation, swing):
    reference = aem.Geometry(**BIRD)
    primary = aem.forward(RAMP, THREE_LAYERS, reference).primary
    actual = respond(
        replace(RAMP, normalisation=normalisation, reference_geometry=reference, scale=7)
    )
    plain = respond(RAMP)
    np.testing.assert_allclose(
        actual.secondary[::2], 1e6 * plain.secondary[::2] / (swing * primary[::2, None])
    )
    np.testing.assert_allclose(actual.primary[::2], 1e6 * plain.primary[::2] / primary[::2])
    assert not actual.secondary[1].any()


@pytest.mark.parametrize(
    ("low_pass", "delay"),
    [
        (aem.LowPassFilter(1e5, 2), 2),
        (aem.LowPassFilter(1e5, 2, butterworth=True), np.sqrt(2)),
        (aem.LowPassFilter(1e5, 3, butterworth=True), 2),
    ],
)
def test_a_filter_delays_late_windows_by_its_group_delay(low_pass, delay):
    late = replace(RAMP, windows=WINDOWS[:2])
    delayed = replace(late, windows=late.windows - delay / (2 * np.pi * 1e5))
    filtered, expected = (
        respond(replace(late, filters=[low_pass])).secondary,
        respond(delayed).secondary,
    )
    assert (
        oracle.error(filtered, expected)
        < 2e-4
        < 10 * 2e-4
        < oracle.error(respond(late).secondary, expected)
    )


def test_systems_compare_by_what_they_model_and_survive_pickling():
    assert pickle.loads(pickle.dumps(LOW)) == replace(LOW, name="other")
    assert replace(LOW, loop_radius=9) != LOW
    assert (LOW.units, TEMPEST.units, RAMP.units) == ("pT/s", "fT", "T/s")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"base_frequency": 0}, "base frequency"),
        ({"base_frequency": 10}, "less than the half period"),
        ({"waveform": [[0, 0], [0.02, 1], [0.01, 0]]}, "point 3.*order of time"),
        ({"waveform": [[0, 0], [0.02, 0]]}, "zero throughout"),
        ({"waveform": [[0, 0], [0.02, np.nan]]}, "not finite"),
        ({"waveform": [1, 2, 3]}, "rows of"),
        ({"windows": [[2e-3, 1e-3]]}, "window 1.*end after"),
        ({"windows": [[20, 30]]}, "seconds"),
        ({"windows": np.tile([1e-3, 2e-3], (1001, 1))}, "1 to 1000"),
        ({"sample_rate": 1e12}, "limits are 16 and 4194304"),
        ({"sample_rate": 2000}, "holds no sample"),
        ({"filters": [aem.LowPassFilter(-1)]}, "cut-off"),
        ({"normalisation": "ppm"}, "reference geometry"),
        ({"output": "dbdt"}, "did you mean 'dB/dt'"),
        ({"moment": np.nan}, "moment"),
    ],
)
def test_a_wrong_system_is_refused(change, words):
    with pytest.raises(aem.InputError, match=words):
        replace(RAMP, **change)
