"""The forward model against answers found in other ways."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfcx

import aem
from helpers import oracle
from helpers.synthetic import LOW, TEMPEST, THREE_LAYERS

MU0 = 4e-7 * np.pi
SAMPLED_LOW = replace(LOW, sample_rate=225 * 2**14, weighting="area_under_curve")


def test_all_72_reference_cases_pass(shared, monkeypatch, instructions):
    monkeypatch.setenv("AEM_INSTRUCTION_SET", instructions)
    cases = json.loads((shared / "reference/forward.json").read_text())
    assert len(cases) == 72
    for case in cases:
        system = aem.read_system(shared / "data" / case["system"])
        earth = aem.Earth(case["conductivity"], case["thickness"])
        response = aem.forward(system, earth, aem.Geometry(**case["geometry"]))
        # A case passes at 1e-3; the docs claim a tenth of that.
        assert oracle.error(response.secondary, np.array(case["secondary"])) < 1e-4
        if case.get("primary"):
            np.testing.assert_allclose(response.primary, case["primary"], rtol=1e-10)


def step_off(times, **options):
    """Narrow windows after a sharp turn-off, with earlier pulses too long ago to matter."""
    waveform = [[-5, 0], [-4.9, 1], [-1e-9, 1], [0, 0], [5, 0]]
    return aem.System(0.05, waveform, np.outer(times, [0.97, 1.03]), **options)


@pytest.mark.parametrize("conductivity", [1e-3, 0.03, 1.0])
def test_a_halfspace_matches_its_closed_form_from_the_air(conductivity):
    # The step response of the reflection coefficient is known exactly at each wavenumber.
    height, times = 40.0, np.geomspace(1e-3, 3e-2, 4)

    def field(time):
        def integrand(log_k):
            k = np.exp(log_k)
            x = k * np.sqrt(time / (MU0 * conductivity))
            decay = np.exp(-x * x) * ((1 + 2 * x * x) * erfcx(x) - 2 * x / np.sqrt(np.pi))
            return 1e-7 * k**3 * np.exp(-2 * k * height) * decay

        return quad(integrand, -18, 0, epsabs=0, epsrel=1e-10, limit=200)[0]

    expected = [(field(1.03 * time) - field(0.97 * time)) / (0.06 * time) for time in times]
    actual = aem.forward(step_off(times), aem.Earth(conductivity), aem.Geometry(height)).secondary
    np.testing.assert_allclose(actual[2], expected, rtol=2e-4)


def test_a_loop_near_the_ground_matches_ward_and_hohmann():
    radius, conductivity, times = 15.0, 0.1, np.geomspace(1e-3, 2e-2, 4)
    x = radius * np.sqrt(MU0 * conductivity / (4 * times))
    bracket = 3 * erf(x) - 2 / np.sqrt(np.pi) * x * (3 + 2 * x * x) * np.exp(-x * x)
    system = step_off(times, loop_radius=radius, moment=np.pi * radius**2)
    actual = aem.forward(system, aem.Earth(conductivity), aem.Geometry(0.2)).secondary[2]
    # The closed form is for a loop on the ground and an instant; 0.2 m and a window cost 0.5%.
    np.testing.assert_allclose(actual, -bracket / (conductivity * radius**3), rtol=6e-3)


@pytest.mark.parametrize("seed", range(24))
def test_extreme_earths_heights_and_offsets_match_dense_quadrature(seed):
    random = np.random.default_rng(seed)
    system = [
        replace(TEMPEST, sample_rate=3e5),
        SAMPLED_LOW,
        replace(SAMPLED_LOW, weighting="linear_taper"),
    ][seed % 3]
    layers, height = random.choice([1, 2, 3, 6]), 10 ** random.uniform(0, 2.5)
    earth = aem.Earth(
        10 ** random.uniform(-6, 2, layers), 10 ** random.uniform(-1, 2.6, layers - 1)
    )
    offset, bearing = height * 10 ** random.uniform(-1, 1.5), random.uniform(0, 2 * np.pi)
    position = (
        offset * np.cos(bearing),
        offset * np.sin(bearing),
        -height * random.uniform(0, 0.4),
    )
    geometry = aem.Geometry(height, *random.normal(0, 6, 3), *position, *random.normal(0, 6, 3))
    actual = aem.forward(system, earth, geometry).secondary
    assert oracle.error(actual, oracle.secondary(system, earth, geometry)) < 3e-4


def test_a_long_offset_over_a_thin_sheet_is_accurate():
    earth = aem.Earth([1.6, 0.01, 0.4, 6.3, 1e-6], [0.3, 286, 0.5, 188])
    geometry = aem.Geometry(93, txrx_dx=1030, txrx_dz=-20)
    actual = aem.forward(SAMPLED_LOW, earth, geometry).secondary
    assert oracle.error(actual, oracle.secondary(SAMPLED_LOW, earth, geometry)) < 1e-4


def test_a_prime_number_of_samples_is_modelled_exactly():
    system, geometry = replace(TEMPEST, sample_rate=25 * 10007), aem.Geometry(120, txrx_dx=-100)
    actual = aem.forward(system, THREE_LAYERS, geometry).secondary
    assert oracle.error(actual, oracle.secondary(system, THREE_LAYERS, geometry)) < 1e-4


@pytest.mark.parametrize("weighting", ["boxcar", "linear_taper"])
def test_continuous_time_is_the_limit_of_fine_sampling(weighting):
    continuous = replace(LOW, windows=LOW.windows[7::3], weighting=weighting)
    sampled = replace(continuous, sample_rate=225 * 2**19)
    actual, expected = (
        aem.forward(timing, THREE_LAYERS, aem.Geometry(35)) for timing in (continuous, sampled)
    )
    np.testing.assert_allclose(actual.secondary[2], expected.secondary[2], rtol=1e-3)


def square_pulse(frequency):
    on = 0.25 / frequency
    waveform = [[-on, 0], [-on + 1e-3, 1], [-5e-6, 1], [0, 0], [on, 0]]
    system = aem.System(
        frequency, waveform, np.outer([1e-5, 2e-5, 4e-5], [0.9, 1.1]), loop_radius=10
    )
    return aem.forward(system, aem.Earth([1e-3], []), aem.Geometry(30)).secondary[2]


@pytest.mark.parametrize("frequency", [1, 0.25])
def test_early_windows_do_not_depend_on_a_low_base_frequency(frequency):
    np.testing.assert_allclose(square_pulse(frequency), square_pulse(25), rtol=1e-3)


def test_a_base_frequency_too_low_for_its_windows_is_refused():
    with pytest.raises(aem.InputError, match="base frequency"):
        square_pulse(0.002)
