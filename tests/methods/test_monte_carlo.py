"""The sampler against the prior, integration on a grid, and earths drawn from its prior."""

from dataclasses import replace

import numpy as np
import pytest
import xarray
from scipy import stats

import aem
from helpers.posteriors import BIRD_STD, CELLS, MIDDLES, PRIOR, coverage, fixed_wing, helicopter
from helpers.synthetic import BIRD, FRAME, HIGH, TEMPEST, THREE_LAYERS, edited, observe

GEOMETRY = aem.Geometry(**FRAME)
BARS = ("conductivity_p10", "conductivity", "conductivity_p90")


def sample(data, geometry=GEOMETRY, given=None, **options):
    method = aem.MonteCarlo(**{"effective_samples": 1500, "temperatures": 2} | options)
    result = aem.invert(aem.Survey([data], geometry), **PRIOR | (given or {}), method=method)
    assert result.converged.all()
    return result.isel(sounding=0)


@pytest.mark.parametrize("scales", [("linear", "log10"), ("log10", "linear")])
def test_without_data_it_returns_the_prior(scales):
    data = observe(HIGH, THREE_LAYERS, GEOMETRY, floor=1e12)
    height = {"geometry": {"tx_height": aem.Prior(35, 2, min=34)}}
    options = dict(zip(("depth_scale", "conductivity_scale"), scales, strict=True))
    result = sample(
        data, given=height, min_layers=2, max_layers=6, effective_samples=4000, **options
    )
    np.testing.assert_allclose(result.layers_probability, [0, *[0.2] * 5], atol=0.02)
    values = result.conductivity_percentiles.values
    shares = np.log10(values) / 3 + 1 if scales[1] == "log10" else values
    np.testing.assert_allclose(shares.mean(axis=0), result.percentile / 100, atol=0.015)
    edges = np.r_[0, CELLS.cumsum()]
    within = np.diff(edges / 150 if scales[0] == "linear" else np.log(edges.clip(1)) / np.log(150))
    wanted = 1 - np.mean([(1 - within) ** count for count in range(1, 6)], axis=0)
    np.testing.assert_allclose(result.interface_probability[:-1], wanted, atol=0.025)
    bars = [result[f"inverted_tx_height{end}"] for end in ("_p10", "", "_p90")]
    np.testing.assert_allclose(
        bars, stats.truncnorm(-0.5, 9, 35, 2).ppf([0.1, 0.5, 0.9]), atol=0.15
    )
    assert result.doi == 0


def likelihood(data, earth, geometry=GEOMETRY, norm="l2", factor=1.0):
    predicted = aem.forward(data.system, earth, geometry).secondary[:, 2]
    size = np.abs(predicted - data.secondary["z"]) / (factor * data.noise["z"])
    cost = {
        "l2": size**2 / 2,
        "l1": 2**0.5 * size,
        "huber": np.where(size < 2, size**2 / 2, 2 * size - 2),
    }
    return np.exp(-cost[norm].sum(axis=1)) / factor ** size.shape[1]


def percentiles(values, weights):
    """Of values on a grid, each of which stands for the cell around it."""
    nodes, index = np.unique(values, return_inverse=True)
    mass = np.bincount(index, weights) / weights.sum()
    return np.interp([0.1, 0.5, 0.9], mass.cumsum() - mass / 2, nodes)


@pytest.mark.parametrize("norm", ["l2", "l1", "huber"])
def test_a_halfspace_and_its_height_match_integration(norm):
    data = observe(HIGH, aem.Earth(0.05), GEOMETRY, floor=0.01, percent=20, seed=3)
    data = edited(
        data, secondary={"z": data.secondary["z"] * np.r_[2, np.ones(len(HIGH.times) - 1)]}
    )
    given = {"geometry": {"tx_height": aem.Prior(35, 3)}, "solver": aem.Solver(norm=norm)}
    result = sample(data, given=given, max_layers=1)
    value, height = (
        axis.ravel() for axis in np.meshgrid(np.linspace(-1.5, -1.1, 120), np.linspace(20, 50, 90))
    )
    flown = aem.Geometry(**FRAME | {"tx_height": height})
    weights = likelihood(data, aem.Earth(10 ** value[:, None]), flown, norm) * stats.norm.pdf(
        height, 35, 3
    )
    for names, values, change in (
        (BARS, value, lambda cells: np.log10(cells[0])),
        ([f"inverted_tx_height{end}" for end in ("_p10", "", "_p90")], height, float),
    ):
        wanted = percentiles(values, weights)
        np.testing.assert_allclose(
            [change(result[name]) for name in names], wanted, atol=0.06 * np.ptp(wanted)
        )


def test_one_or_two_layers_match_integration():
    data = observe(HIGH, aem.Earth([0.03, 0.1], [110]), GEOMETRY, floor=0.05, percent=40, seed=1)
    result = sample(data, max_layers=2, effective_samples=3000)
    upper, lower, depth = (
        axis.ravel()
        for axis in np.meshgrid(
            *[-3 + (np.arange(n) + 0.5) * 3 / n for n in (100, 60)], np.arange(1.5, 150, 3)
        )
    )
    two = likelihood(data, aem.Earth(10 ** np.c_[upper, lower], depth[:, None]))
    half = np.unique(upper)
    one = likelihood(data, aem.Earth(10 ** half[:, None]))
    chance = two.mean() / (one.mean() + two.mean())
    assert 0.2 < chance < 0.9 and result.layers_probability[1] == pytest.approx(chance, abs=0.03)
    weights = np.r_[one / len(one), two / len(two)]
    for cell in (0, 8, 12, 15):
        values = np.r_[half, np.where(MIDDLES[cell] < depth, upper, lower)]
        shares = [
            np.average(values < np.log10(result[name][cell].item()), weights=weights)
            for name in BARS
        ]
        bars = np.log10([result[name][cell] for name in BARS])
        # The grid is coarse beside a narrow posterior, and its tails are long beside a wide one.
        is_near = np.abs(bars - percentiles(values, weights)) < 0.02
        assert (is_near | (np.abs(np.subtract(shares, [0.1, 0.5, 0.9])) < 0.03)).all()


def test_an_unknown_noise_level_matches_integration():
    data = observe(HIGH, aem.Earth(0.05), GEOMETRY, floor=0.01, percent=10, seed=3)
    data = edited(data, noise={"z": data.noise["z"] / 3})
    result = sample(data, max_layers=1, noise_factor=(0.5, 8))
    factors, values = np.geomspace(0.5, 8, 200), np.linspace(-1.4, -1.2, 150)
    weights = np.array(
        [likelihood(data, aem.Earth(10 ** values[:, None]), factor=factor) for factor in factors]
    )
    assert result.inverted_noise_factor == pytest.approx(
        percentiles(factors, weights.sum(axis=1))[1], rel=0.03
    )
    wanted = percentiles(values, weights.sum(axis=0))
    np.testing.assert_allclose(
        np.log10([result[name][0] for name in BARS]), wanted, atol=0.06 * np.ptp(wanted)
    )
    assert result.status == 0


def test_a_receiver_on_a_tether_is_uniform_in_distance_and_angle():
    bird = aem.Geometry(**BIRD)
    offsets = {
        name: aem.Prior(BIRD[name], 1e5, BIRD[name] - 60, BIRD[name] + 50)
        for name in ("txrx_dx", "txrx_dz")
    }
    result = sample(
        observe(TEMPEST, THREE_LAYERS, bird, floor=1e12),
        bird,
        {"geometry": offsets},
        max_layers=1,
        receiver_distance=(80, 150),
        receiver_angle=(-165, -150),
    )
    assert result.inverted_txrx_distance_mean == pytest.approx(115, abs=1.5)
    assert result.inverted_txrx_angle_std == pytest.approx(15 / 12**0.5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("flown", [helicopter, fixed_wing])
def test_the_bars_hold_the_truth_four_times_in_five(flown):
    survey, given, truths = flown(250)
    method = aem.MonteCarlo(max_layers=4, chains=2, temperatures=2, max_evaluations=40_000)
    result = aem.invert(survey, **given, method=method)
    assert result.converged.mean() > 0.9 and 0.76 < coverage(result, truths) < 0.84
    if flown is fixed_wing:
        shares = [coverage(result, truths, f"inverted_{name}") for name in BIRD_STD]
        assert 0.76 < np.mean(shares) < 0.84


def test_an_amplitude_with_a_scale_factor_and_null_gates_is_sampled():
    bird = aem.Geometry(**BIRD)
    data = observe(TEMPEST, THREE_LAYERS, bird, "xz", 5e-3, total=True, seed=1, amplitude=True)
    data = edited(
        data, secondary=data.secondary | {"x": data.secondary["x"] * np.r_[np.nan, np.ones(14)]}
    )
    factor = {"scale_factors": {(0, "z"): aem.Prior(1.0, 0.002)}}
    result = sample(data, bird, factor, max_layers=4, effective_samples=100)
    assert (
        result.data_count == 14
        and result.misfit < 1.5
        and np.isfinite(result.predicted_secondary).all()
    )
    assert 0.1 < result.conductivity.sel(layer=np.searchsorted(MIDDLES, 35)) < 0.4
    assert result.inverted_scale_factor_1_z == pytest.approx(1, abs=0.004)


def test_the_answer_depends_on_the_seed_and_not_on_threads_or_company():
    survey, given, _ = helicopter(3)
    method = aem.MonteCarlo(max_layers=4, max_evaluations=1)
    one, two = (aem.invert(survey, **given, method=method, threads=count) for count in (1, 2))
    xarray.testing.assert_identical(one, two)
    alone = aem.invert(survey[2:3], **given, method=method)
    np.testing.assert_array_equal(alone.conductivity[0], one.conductivity[2])
    assert (
        aem.invert(survey, **given, method=replace(method, seed=1)).conductivity != one.conductivity
    ).any()


def test_each_sounding_says_how_it_ended():
    survey, given, _ = helicopter(3, times_stated=np.array([[1], [4], [1]]))
    heights = survey.geometry.tx_height * [1, 1, np.nan]
    survey = replace(survey, geometry=replace(survey.geometry, tx_height=heights))
    with pytest.warns(aem.AemWarning, match="1 of 3 soundings were not inverted"):
        result = aem.invert(survey, **given, method=aem.MonteCarlo(max_layers=4))
    assert result.status.values.tolist() == [0, 1, 3] and "too narrow" in result.reason[1].item()
    hurried = aem.MonteCarlo(max_evaluations=1, effective_samples=5000)
    result = aem.invert(survey[:1], **given, method=hurried)
    assert result.status == 2 and not result.converged and "did not agree" in result.reason.item()


@pytest.mark.parametrize(
    ("bounds", "wanted", "words"),
    [
        ((None, None), (1e-3, 10), None),
        ((1e-5, 10), (1e-5, 10), None),
        ((1e-6, 20), (1e-3, 10), "too wide to be a belief"),
        ((np.geomspace(1e-4, 1e-2, 16), 1), (1e-4, 1), "bounds on conductivity vary"),
    ],
)
def test_the_priors_range_is_the_jobs_unless_that_only_guards_a_search(
    bounds, wanted, words, recwarn
):
    data = observe(HIGH, THREE_LAYERS, GEOMETRY, floor=1e12)
    result = sample(
        data,
        given={"conductivity": aem.Prior(0.05, 1, *bounds)},
        max_layers=1,
        effective_samples=300,
    )
    ends = result.conductivity_percentiles[0, [0, -1]]
    np.testing.assert_allclose(np.log10(ends), np.log10(wanted), atol=0.15)
    assert [words in str(warning.message) for warning in recwarn] == ([True] if words else [])


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ({"conductivity": 0.01, "thickness": aem.Prior([10])}, {}, "solve for that"),
        ({"covariance": True}, {}, "has no covariance"),
        ({}, {"min_layers": 5, "max_layers": 3}, "above max_layers"),
        ({}, {"noise_factor": (2, 1)}, "the least and the greatest"),
        ({}, {"noise_percent": ((1, 5),)}, "one for each of the 2 components"),
        ({}, {"receiver_distance": (1, 2), "receiver_angle": (0, 9)}, "txrx_dx and txrx_dz"),
    ],
)
def test_what_cannot_be_sampled_is_refused(given, options, words):
    with pytest.raises(aem.InputError, match=words):
        aem.invert(helicopter(1)[0], **PRIOR | given, method=aem.MonteCarlo(**options))
