"""Couplings that are added to clean lines go, and the ground stays."""

from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.couplings import REAL_LINES, is_null, real_line, with_couplings
from helpers.flights import flight, with_data

CULL = aem.Processing(cull=True)


@pytest.mark.parametrize("name", REAL_LINES)
@pytest.mark.slow
def test_most_spoilt_gates_of_a_real_line_go_and_few_others(name, shared):
    clean = real_line(shared, name)
    # The TEMPEST line is short, so it holds few couplings at a time.
    spoilt = [with_couplings(clean, 200 + seed) for seed in range(36 if name == "tempest" else 6)]
    is_culled = np.vstack([is_null(aem.process(survey, CULL)) for survey, _ in spoilt])
    size = np.vstack([sizes for _, sizes in spoilt])
    assert is_culled[size > 3].mean() > 0.85 and is_culled[size <= 3].mean() < 0.05
    assert is_null(aem.process(clean, CULL)).mean() < 0.03


def test_cabers_anomaly_stays(shared):
    assert not is_null(aem.process(real_line(shared, "caber"), CULL)).any()


@pytest.mark.parametrize("step", [3, 25])
@pytest.mark.parametrize(("kind", "cause"), [("ringing", 6), ("galvanic", 7)])
def test_each_kind_is_found_in_noisy_data_and_named(step, kind, cause):
    survey, size = with_couplings(flight(6000 // step, step)[0], 0, [kind])
    done = aem.process(survey, CULL)
    codes = np.hstack([data.culled["z"] for data in done.observations])
    assert (codes[size > 5] > 0).mean() > 0.85 and (codes[size < 1] > 0).mean() < 0.01
    assert np.bincount(codes[codes > 0]).argmax() == cause
    np.testing.assert_array_equal(codes > 0, is_null(done))
    assert not is_null(survey).any()


def test_clean_ground_loses_nothing():
    assert not is_null(aem.process(aem.datasets.demo_survey(), CULL)).any()
    assert not is_null(aem.process(flight(3000, 3)[0], CULL)).any()


def test_a_fault_and_chargeable_ground_stay():
    survey, _ = flight(400, 20, cover=np.where(np.arange(400) < 100, 0.01, 0.2))
    patch = np.exp(-(((np.arange(400) - 280) / 25) ** 4))[:, None]

    def polarised(system, z):
        return z - 2 * patch * z[280, 10] * (system.times / system.times[10]) ** -0.8 * (
            z.shape[1] > 20
        )

    survey = with_data(survey, polarised)
    assert (survey.observations[1].secondary["z"][280, 12:] > 0).all()
    assert not is_null(aem.process(survey, CULL)).any()


def test_ringing_is_found_along_a_power_line_and_in_thinned_data():
    survey, _ = flight(300, 20)
    beside = ((np.arange(300) > 100) & (np.arange(300) < 190))[:, None]
    survey = with_data(
        survey, lambda _, z: z * (1 + 0.6 * beside * np.sin(2.2 * np.arange(z.shape[1])))
    )
    for rows in (slice(None), slice(None, None, 10)):
        lost = is_null(aem.process(survey[rows], CULL)).mean(axis=1)
        assert lost[beside[rows, 0]].mean() > 0.6 and lost[~beside[rows, 0]].mean() < 0.02


def test_a_protected_area_keeps_its_narrow_conductor(tmp_path):
    survey, size = with_couplings(flight(200, 20)[0], 0, ["galvanic"])
    (area := tmp_path / "keep.txt").write_text("0 -50\n1800 -50\n1800 50\n0 50\n")
    lost = is_null(aem.process(survey, aem.Processing(cull=True, protect=area)))
    assert (size[:90] > 5).any() and not lost[:90].any() and lost[90:].any()


@pytest.mark.parametrize("count", [1, 2, 5, 13, 40])
@pytest.mark.parametrize("fault", ["none", "no positions", "null gates", "null height", "all null"])
def test_short_and_damaged_lines_pass_through(count, fault):
    survey, random = flight(count, 10)[0], np.random.default_rng(count)
    share = {"null gates": 0.4, "all null": 1}.get(fault, 0)
    survey = with_data(survey, lambda _, z: np.where(random.random(z.shape) < share, np.nan, z))
    if fault == "null height":
        survey = replace(survey, geometry=aem.Geometry(np.where(np.arange(count) % 3, 35, np.nan)))
    steps = aem.Processing(cull=True, stack=(20, 100), min_slope=-50, min_gates=1)
    if fault == "no positions":
        survey, steps = replace(survey, x=np.nan), CULL
    np.testing.assert_array_equal(is_null(aem.process(survey, steps)), is_null(survey))
