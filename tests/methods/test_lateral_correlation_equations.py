"""The correlation against the paper's dense equations, written out plainly."""

import numpy as np
import pytest
import xarray
from hypothesis import given, settings, strategies as st
from scipy import integrate

import aem
from aem.inversion.regularisation import layer_covariance, whitening_rows
from aem.methods.lateral_correlation import correlation as tiles
from helpers.strata import LAYERING, strata_survey


def covariance(distance):
    """Eq. 5 with ν = 0.1, k = 0.1, L = 10,000 km and N = 9."""
    return sum(0.1 ** (0.1 * n) * np.exp(-distance / (0.1**n * 1e7 * 0.65)) for n in range(10))


def dense(x, y, value, variance, lateral_std):
    """Eq. 7 and 8, with the mean as one more unknown."""
    inverse = np.linalg.inv(lateral_std**2 * covariance(np.hypot(x - x[:, None], y - y[:, None])))
    pull = inverse.sum(axis=1)
    posterior = np.linalg.inv(np.diag(1 / variance) + inverse - np.outer(pull, pull) / pull.sum())
    return posterior @ (value / variance), np.sqrt(np.diag(posterior))


def models(x, y, value, std, thickness=(), elevation=0.0, **more):
    value = np.reshape(value, (len(x), -1))
    layered = {
        "conductivity": 10.0**value,
        "conductivity_uncertainty": np.resize(std, value.shape),
        "thickness": np.broadcast_to([*thickness, 1.0], value.shape),
    }
    places = {"x": x + 5e5, "y": y + 6e6, "elevation": elevation} | more
    return xarray.Dataset(
        {name: (("sounding", "layer"), array) for name, array in layered.items()}
        | {name: ("sounding", np.broadcast_to(array, len(x))) for name, array in places.items()}
    )


def correlated(given, logs=(), others=(), **options):
    result = aem.correlate(given, aem.LateralCorrelation(**options), logs=logs, models=others)
    return np.log10(result.conductivity.values), result.conductivity_uncertainty.values


def field(lines, along, seed=0):
    random = np.random.default_rng(seed)
    line, step = np.divmod(np.arange(lines * along), along)
    x, y = random.normal([25.0 * step, 150.0 * line], 3)
    std = random.uniform(0.05, 0.4, len(x))
    return x, y, random.normal(np.sin(x / 300) * np.cos(y / 400) / 2 - 1.5, std), std


@pytest.mark.parametrize("lateral_std", [0.1, 0.3])
@pytest.mark.parametrize("shape", [(1, 300), (8, 50)])
def test_the_tessellated_answer_is_close_to_the_dense_one(shape, lateral_std):
    x, y, value, std = field(*shape)
    expected, deviation = dense(x, y, value, std**2, lateral_std)
    actual = correlated(models(x, y, value, std), lateral_std=lateral_std, max_distance=np.inf)
    error = actual[0][:, 0] - expected
    assert np.sqrt(np.mean(error**2)) < 0.01 and np.abs(error).max() < 0.03
    np.testing.assert_allclose(actual[1][:, 0], deviation, rtol=0.03)


def test_with_one_model_a_cell_it_is_the_dense_answer_over_the_same_elevations():
    random = np.random.default_rng(1)
    x, y = np.array([0, 30, -70, 10, 400.0]), np.array([0, 0, 5, 160, -300.0])
    ground, tops = np.array([100, 104.5, 93, 100, 55]), np.array([0, 4, 10, 19, 32.0])
    value, roots = random.normal(-1.5, 0.5, (5, 5)), random.normal(0, 0.1, (5, 5, 5))
    posterior = roots @ roots.transpose(0, 2, 1) + 1e-3 * np.eye(5)
    given = models(x, y, value, 1, np.diff(tops), ground)
    given["covariance"] = (("sounding", "parameter", "parameter_column"), posterior)
    actual = correlated(given, vertical_std=100)
    for layer in range(4):
        levels = ground[0] - np.arange(tops[layer], tops[layer + 1], 0.25) - 0.125
        index = np.searchsorted(tops, ground[:, None] - levels)  # 0 in the air
        fraction = np.array([np.bincount(layers_at, minlength=6)[1:] for layers_at in index]) / len(
            levels
        )
        filled = fraction.sum(axis=1)
        rows = filled > 0
        f = fraction[rows] / filled[rows, None]
        variance = np.einsum("si,sij,sj->s", f, posterior[rows], f)  # Eq. 10
        variance = (variance + (0.5 * (1 - filled[rows])) ** 2) / filled[rows]
        expected = dense(x[rows], y[rows], np.sum(f * value[rows], axis=1), variance, 0.1)
        for ours, theirs in zip(actual, expected, strict=True):
            assert ours[0, layer] == pytest.approx(theirs[0], abs=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["horizontal", "layers"]), st.floats(1.2, 4))
def test_a_constant_stays_and_a_change_of_units_only_shifts(seed, direction, growth):
    random = np.random.default_rng(seed)
    x, y = np.round(random.normal(0, 10 ** random.uniform(0, 3), (2, 40)))  # some coincide
    value, std = random.normal(-2, 1, (40, 4)), 10 ** random.uniform(-3, 0.5, (40, 4))
    rest = (std, [2, 5, 11], random.uniform(0, 30, 40))
    options = {"direction": direction, "growth": growth}
    constant = correlated(models(x, y, 0 * value - 1.7, *rest), **options)[0]
    np.testing.assert_allclose(constant, -1.7, atol=1e-9)
    first, other = (correlated(models(x, y, value + shift, *rest), **options) for shift in (0, 3))
    np.testing.assert_allclose(other[0], first[0] + 3, atol=1e-8)
    assert (other[1] == first[1]).all() and (first[1] <= std * 1.0001).all()


def test_a_well_determined_value_moves_less_than_a_poor_one():
    x, value, std = 25.0 * np.arange(101), np.zeros(101), np.full(101, 0.2)
    value[[30, 70]], std[[30, 70]] = 1, [0.02, 0.5]
    actual = correlated(models(x, 0 * x, value, std))[0][:, 0]
    assert actual[30] > 0.9 and actual[70] < 0.1


def test_the_extent_and_the_distance_limit_who_counts():
    x, y, value, std = field(3, 30)
    line = np.repeat([10, 20, 30], 30)
    alone = correlated(models(x[:30], y[:30], value[:30], std[:30]), max_distance=120)[0]
    whole = models(x, y, value, std, line=line)
    np.testing.assert_allclose(correlated(whole, max_distance=120)[0][:30], alone, atol=1e-12)
    by_line, plane = (correlated(whole, extent=extent)[0][:30] for extent in ("line", "plane"))
    first = correlated(whole.isel(sounding=slice(30)))[0]
    np.testing.assert_allclose(by_line, first, atol=5e-3)
    assert np.abs(plane - first).max() > 0.03
    coarse = correlated(whole, distance_unit=500)[0][:30]
    assert np.abs(coarse - plane).max() > 0.03


def test_tiles_threads_and_order_do_not_change_the_answer(monkeypatch):
    given = models(*field(4, 40))
    method = aem.LateralCorrelation(max_distance=300)
    whole = aem.correlate(given, method, threads=1)
    monkeypatch.setattr(tiles, "_TILE", 13)
    order = np.random.default_rng(0).permutation(160)
    shuffled = aem.correlate(given.isel(sounding=order), method, threads=3)
    np.testing.assert_array_equal(shuffled.conductivity, whole.conductivity[order])


def test_other_layerings_and_logs_count_at_their_elevations():
    x = 25.0 * np.arange(9)
    own = models(x, 0 * x, np.full((9, 3), -2.0), 0.5, [10, 10], 100)
    finer = models(x[4:5], x[:1], [[-2, -2, -1, -1, -2]], 0.02, [7, 8, 5, 5], 105)
    depth = np.arange(5.5, 15, 1.0)  # readings further apart than a log's segments
    log = aem.BoreholeLog(5e5 + 100, 6e6, depth, np.full(10, 0.1), elevation=95)
    for actual in (correlated(own, others=[finer])[0], correlated(own, [log], log_error=4.6)[0]):
        np.testing.assert_allclose(actual[:, [0, 2]], -2, atol=0.02)  # a log's segment may jut out
        assert actual[4, 1] == pytest.approx(-1, abs=0.03) and actual[0, 1] < actual[4, 1] - 0.05
    as_one = models(x[4:5], x[:1], [[-2, -1, -2]], 0.02, [15, 10], 105)
    np.testing.assert_allclose(correlated(own, others=[as_one]), correlated(own, others=[finer]))


def test_the_vertical_covariance_is_the_integral_over_layers():
    thickness = np.array([0.5, 2.0, 30.0])
    edges, actual = np.r_[0, np.cumsum(thickness)], layer_covariance(thickness)
    for i, j in np.ndindex(3, 3):

        def pairs(lag, i=i, j=j):
            overlap = min(edges[i + 1] + lag, edges[j + 1]) - max(edges[i] + lag, edges[j])
            return max(overlap, 0) * covariance(abs(lag))

        kinks = [0, 0.05, -0.05, *(edges[j : j + 2] - edges[i : i + 2, None]).ravel()]
        integral = integrate.quad(pairs, -33, 33, points=kinks, limit=300)[0]
        assert actual[i, j] == pytest.approx(integral / thickness[i] / thickness[j], rel=1e-6)
    rows = whitening_rows(thickness[None])[0]
    np.testing.assert_allclose(rows.T @ rows, np.linalg.inv(actual + 1e6), atol=1e-5)


def test_the_single_variance_is_that_of_equation_3():
    survey = strata_survey(1, 1)
    single = aem.invert(survey, **LAYERING, covariance=True)
    thickness, conductivity = LAYERING["thickness"], single.conductivity.values[0]
    precision = np.eye(20)
    for moment in survey.observations:
        response = aem.forward(
            moment.system, aem.Earth(conductivity, thickness), survey.geometry, ["conductivity"]
        )
        jacobian = response.derivatives["conductivity"][0, 2] * conductivity * np.log(10)
        precision += jacobian.T @ (jacobian / moment.noise["z"][0][:, None] ** 2)
    vertical = layer_covariance(np.r_[thickness, thickness[-1] ** 2 / thickness[-2]])
    precision = precision / max(single.misfit.item(), 1) + np.linalg.inv(vertical + 1e6) / 0.5**2
    expected = np.sqrt(np.diag(np.linalg.inv(precision)))
    np.testing.assert_allclose(correlated(single)[1][0], expected, rtol=1e-4)
