"""The network's bars against the truth and against Monte Carlo, and what it flags."""

from dataclasses import replace

import numpy as np
import pytest

import aem
from helpers.posteriors import BIRD_STD, coverage, fixed_wing, helicopter
from helpers.synthetic import edited

pytestmark = pytest.mark.slow
BRIEF = aem.Amortised(max_layers=4, simulations=100_000, training_steps=1500, checked_soundings=0)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Options that name a kept network; the result of the run that trained it; and the truths."""
    method = replace(BRIEF, network=tmp_path_factory.mktemp("network") / "helicopter.npz")
    survey, given, truths = helicopter(2000)
    # So few layers are resolved to hundredths of a decade, which so brief a training cannot match.
    with pytest.warns(aem.AemWarning, match="times as wide; raise training_steps"):
        result = aem.invert(survey, **given, method=replace(method, checked_soundings=6))
    return method, result, truths


def test_the_bars_hold_the_truth_four_times_in_five_and_it_says_so(trained):
    _, result, truths = trained
    assert 0.76 < coverage(result, truths) < 0.84 and result.flagged.mean() < 0.01
    assert result.check_coverage.mean() == pytest.approx(coverage(result, truths), abs=0.03)
    assert result.check_difference < 0.05 and result.check_width_ratio > 1
    assert (result.conductivity_percentiles.diff("percentile") >= 0).all()
    assert result.misfit.median() < 1.1


def test_so_do_those_of_a_fixed_wing_system_and_its_geometry():
    survey, given, truths = fixed_wing(2000)
    result = aem.invert(survey, **given, method=BRIEF)
    assert 0.76 < coverage(result, truths) < 0.84 and result.flagged.mean() < 0.01
    for name, std in BIRD_STD.items():
        assert 0.74 < coverage(result, truths, f"inverted_{name}") < 0.86
        assert result[f"inverted_{name}_uncertainty"].median() < std


def width(result):
    return result.conductivity_uncertainty.mean().item()


@pytest.mark.parametrize("fault", ["null gates", "more noise"])
def test_a_kept_network_serves_poorer_data_with_wider_bars(trained, fault):
    survey, given, truths = helicopter(
        2000, seed=1, times_stated=1.7 if fault == "more noise" else 1
    )
    low, high = survey.observations
    if fault == "null gates":
        late = np.arange(high.secondary["z"].shape[1]) > 10
        poorer = [low, edited(high, secondary={"z": np.where(late, np.nan, high.secondary["z"])})]
    else:
        poorer = [edited(data, noise={"z": 1.7 * data.noise["z"]}) for data in (low, high)]
    result = aem.invert(replace(survey, observations=poorer), **given, method=trained[0])
    assert 0.75 < coverage(result, truths) < 0.85 and width(result) > 1.05 * width(trained[1])


def spoilt():
    """A sound sounding; a polarised one; one over a power line; and one flown far too high."""
    survey, given, _ = helicopter(8, seed=2)
    low, high = survey.observations
    z, windows = high.secondary["z"].copy(), np.arange(high.secondary["z"].shape[1])
    z[1] -= 3 * z[1, 10] * np.exp(-(windows - 10) / 4) * (windows >= 8)
    z[2] *= 1 + 0.4 * np.sin(windows)
    heights = np.where(np.arange(8) == 3, 90, survey.geometry.tx_height)
    geometry = replace(survey.geometry, tx_height=heights)
    return replace(
        survey, observations=[low, edited(high, secondary={"z": z})], geometry=geometry
    ), given


def test_soundings_unlike_the_prior_are_flagged_and_get_its_bars(trained):
    survey, given = spoilt()
    result = aem.invert(survey, **given, method=trained[0])
    assert (
        result.flagged.values.tolist() == result.status.values.tolist() == [0, 1, 1, 1, 0, 0, 0, 0]
    )
    np.testing.assert_allclose(np.log10(result.conductivity_p10[1:4]), -2.7, atol=1e-5)
    assert (result.doi[1:4] == 0).all() and "fits the stated noise" in result.reason[1].item()


def test_or_are_handed_to_monte_carlo(trained):
    survey, given = spoilt()
    result = aem.invert(survey, **given, method=replace(trained[0], unlike_prior="mcmc"))
    sampled = aem.invert(survey[2:3], **given, method=aem.MonteCarlo(max_layers=4))
    assert result.flagged.values.tolist() == [0, 2, 2, 2, 0, 0, 0, 0]
    np.testing.assert_allclose(result.conductivity[2], sampled.conductivity[0], rtol=1e-5)


def test_a_network_is_refused_for_a_job_that_it_does_not_match(trained):
    (survey, given, _), method = helicopter(5), trained[0]
    higher = replace(survey, geometry=replace(survey.geometry, tx_height=80.0))
    for flown, changes, options, words in (
        (survey, {}, {"max_layers": 5}, "prior"),
        (survey, {"thickness": given["thickness"][1:]}, {}, "cells, prior"),
        (replace(survey, observations=survey.observations[:1]), {}, {}, "systems, components"),
        (higher, {}, {}, "tx_height"),
    ):
        with pytest.raises(
            aem.InputError, match=f"helicopter.npz: .* differs in its {words}; name"
        ):
            aem.invert(flown, **given | changes, method=replace(method, **options))


def test_a_networks_file_runs_no_code(trained, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    survey, given, _ = helicopter(2)
    with np.load(trained[0].network) as kept:
        np.savez(tmp_path / "trap.npz", **dict(kept) | {"mean": np.array([Trap()])})
        np.savez(tmp_path / "short.npz", **dict(kept) | {"matrix_0": kept["matrix_0"][1:]})
    (tmp_path / "cut.npz").write_bytes(trained[0].network.read_bytes()[:9999])
    (tmp_path / "text.npz").write_text("no network")
    for name in ("trap", "short", "cut", "text"):
        with pytest.raises(aem.InputError, match="not a network that aem wrote"):
            aem.invert(survey, **given, method=replace(BRIEF, network=tmp_path / f"{name}.npz"))
    assert not (tmp_path / "sprung").exists()


def test_a_network_that_has_learnt_too_little_says_so():
    survey, given, _ = helicopter(20)
    with pytest.warns(aem.AemWarning, match="bars hold the truth of .* raise training_steps"):
        aem.invert(survey, **given, method=replace(BRIEF, simulations=1000, training_steps=2))
