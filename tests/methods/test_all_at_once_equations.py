"""The all-at-once operators against dense matrices written from Brodie and Ley-Cooper (2018)."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import aem
from aem.inversion.parameters import Unknowns
from aem.inversion.placement import place
from aem.inversion.problem import build_problem
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.all_at_once.constraints import (
    LateralOperator,
    Neighbourhood,
    find_links,
    hat_functions,
)
from aem.methods.all_at_once.inversion import make_plan
from aem.methods.all_at_once.iteration import Iteration
from aem.methods.all_at_once.krylov import Chunks, DataBlocks, LinearSystem
from aem.methods.ranks import Ranks
from helpers.strata import ground
from helpers.synthetic import FRAME, HIGH, earths, observe

THICKNESS = np.array([4.0, 7.0, 11.0, 18.0])
TOPS = np.r_[0, np.cumsum(THICKNESS)]
HALFSPACE = 18**2 / 11  # as Eq. 19 of Brodie (2015); this paper gives it no thickness


def weights(distance, radius, power):
    """Eq. 7."""
    raw = np.where(distance <= radius, np.maximum(distance, 10.0) ** -power, 0)
    return raw / raw.sum() if raw.any() else raw


def overlaps(top, bottom, surface):
    """The share of an interval of elevation in each layer of a sounding."""
    upper = surface - TOPS
    lower = np.r_[upper[1:], -np.inf]
    return np.maximum(np.minimum(top, upper) - np.maximum(bottom, lower), 0) / (top - bottom)


def dense_lateral_operator(x, y, elevation, radius, power):
    count, layers = len(x), len(TOPS)
    edges = np.r_[TOPS, TOPS[-1] + HALFSPACE]
    matrix = np.zeros((count, layers, count, layers))
    for s in range(count):
        distance = np.hypot(x - x[s], y - y[s])
        distance[s] = np.inf
        for t, w in enumerate(weights(distance, radius, power)):
            for k in range(layers):
                v = overlaps(elevation[s] - edges[k], elevation[s] - edges[k + 1], elevation[t])
                matrix[s, k, t] -= w * v
                matrix[s, k, s, k] += w * v.sum()
    return matrix.reshape(count * layers, -1)


def lateral_operator_of(x, y, elevation, tops=None, **options):
    placement = place(x, y, elevation)
    depths = np.r_[TOPS, TOPS[-1] + HALFSPACE] if tops is None else tops
    edges = placement.elevation[:, None] - depths
    chosen, rows = aem.AllAtOnce(**options), slice(0, len(placement))
    near = Neighbourhood.of(placement, edges, hat_functions(placement, chosen.radius), rows, chosen)
    return placement, LateralOperator(near, Ranks(), 2)


def columns_of(operator, shape):
    return np.array([operator(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))]).T


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(1, 14),
    st.sampled_from([0, 1, 1.5, 2]),
    st.sampled_from([0, 5, 60]),
)
def test_sameness_is_equation_8_and_has_its_transpose(seed, count, power, relief):
    random = np.random.default_rng(seed)
    x, y = 1000 + 8.0 * random.integers(0, 25, (2, count))  # some coincide; some are isolated
    placement, sameness = lateral_operator_of(
        x, y, random.normal(900, relief, count), radius=70, power=power, grouping=0
    )
    expected = dense_lateral_operator(placement.x, placement.y, placement.elevation, 70, power)
    shape = (count, len(TOPS))
    np.testing.assert_allclose(columns_of(sameness.apply, shape), expected, atol=1e-11)
    np.testing.assert_allclose(columns_of(sameness.transpose, shape), expected.T, atol=1e-11)


@pytest.fixture(scope="module")
def paper_spacing():
    line, step = np.divmod(np.arange(15 * 130), 130)
    x, y = 23.0 * step + 1000, 200.0 * line + 5 * np.sin(step / 9)
    return x, y, ground(x, y), np.r_[0, np.cumsum(0.5 * 1.16 ** np.arange(30))]


def test_grouped_sameness_is_adjoint_and_blind_to_a_uniform_earth(paper_spacing):
    placement, sameness = lateral_operator_of(*paper_spacing)
    u, v = np.random.default_rng(0).normal(size=(2, len(placement), 30))
    assert np.vdot(sameness.apply(u), v) == pytest.approx(
        np.vdot(u, sameness.transpose(v)), rel=1e-9
    )
    assert np.abs(sameness.apply(np.full(u.shape, -1.7))).max() < 1e-10


@pytest.mark.parametrize("power", [1, 2])
def test_grouping_stays_close_to_the_exact_operator(paper_spacing, power):
    placement, exact = lateral_operator_of(*paper_spacing, power=power, grouping=0)
    grouped = lateral_operator_of(*paper_spacing, power=power)[1]
    rows = np.arange(len(placement))
    links = [
        find_links(placement, rows, aem.AllAtOnce(**options))[0]
        for options in ({}, {"grouping": 0})
    ]
    assert np.diff(links[1]).max() > 650 and links[0][-1] < links[1][-1] / 5

    height = placement.elevation[:, None] - paper_spacing[3][:-1]
    dipping = np.sin((height + 0.02 * placement.x[:, None]) / 15) + np.sin(
        placement.y[:, None] / 400
    )
    for model in (dipping, np.random.default_rng(0).normal(size=height.shape)):
        assert np.std(grouped.apply(model) - exact.apply(model)) < 0.03 * np.std(model)


def vertical_rows(derivative, form):
    """Eq. 5 and 6, before their weight."""
    thickness = np.r_[THICKNESS, HALFSPACE]
    spacing = np.ones(4) if form == "plain" else (thickness[1:] + thickness[:-1]) / 2
    slopes = np.diff(np.eye(5), axis=0) / spacing[:, None]
    return slopes if derivative == 1 else np.diff(slopes, axis=0)


@pytest.mark.parametrize(("derivative", "form"), [(1, None), (2, None), (1, "plain"), (2, "plain")])
def test_the_linear_system_is_equation_14(derivative, form):
    count, layers, random = 7, len(TOPS), np.random.default_rng(3)
    geometry = aem.Geometry(**FRAME)
    data = observe(HIGH, earths(count), geometry, seed=1)
    observed = data.secondary["z"].copy()
    observed[2, 5:9] = np.nan
    data = aem.Observations(HIGH, {"z": observed}, data.noise)
    positions = [*random.uniform(1000, 1150, (2, count)), random.normal(50, 4, count)]
    problem = build_problem(
        aem.Survey([data], geometry), Unknowns(aem.Prior(0.02, std=0.8), THICKNESS, {}, {})
    )
    depth = np.arange(0.25, 22, 0.5)  # fills the first three layers
    log = aem.BoreholeLog(1070, 1080, depth, 10 ** random.normal(-1, 0.3, len(depth)), elevation=53)
    options = aem.AllAtOnce(
        radius=110,
        power=1.5,
        lateral_weight=7,
        log_weight=0.3,
        log_radius=75,
        log_error=20,
        grouping=0,
    )
    regularisation = aem.Regularisation(
        conductivity=0.6, smoothness=40, derivative=derivative, form=form
    )
    plan = make_plan(
        problem,
        positions,
        [log],
        options,
        SoundingSolver(regularisation, aem.Solver(short_cuts=False)),
    )
    order, trade_off = plan.placement.order, 2.5
    x, y, elevation = (part[order] for part in positions)
    model = random.normal(-1.5, 0.3, (count, layers))

    def predict(m):
        earth = aem.Earth(10 ** m.reshape(count, layers), THICKNESS)
        return aem.forward(HIGH, earth, geometry).secondary[:, 2].ravel()

    m, size = model.ravel(), count * layers
    used = np.isfinite(observed[order]).ravel()
    G = np.array([predict(m + h) - predict(m - h) for h in 1e-2 * np.eye(size)]).T[used] / 2e-2
    Wd = np.diag(data.noise["z"][order].ravel()[used] ** -2.0) / used.sum()
    Wr = np.eye(size) * 0.6 / size / 0.8**2
    rows = vertical_rows(derivative, form)
    V = np.kron(np.eye(count), rows) * np.sqrt(40 / count / len(rows))
    H = dense_lateral_operator(x, y, elevation, 110, 1.5) * np.sqrt(7 / size)
    w = weights(np.hypot(x - 1070, y - 1080), 75, 1.5)
    assert 1 < np.count_nonzero(w) < count
    B = np.array(
        [
            np.concatenate(
                [
                    w[t] * overlaps(53 - TOPS[k], 53 - TOPS[k + 1], elevation[t])
                    for t in range(count)
                ]
            )
            for k in range(3)
        ]
    )
    b = B.sum(axis=1) * [
        np.log10(log.conductivity[(depth > TOPS[k]) & (depth < TOPS[k + 1])]).mean()
        for k in range(3)
    ]
    Wb = 0.3 / 3 / (0.5 * np.log10(120 / 80)) ** 2
    model_terms = Wr + V.T @ V + H.T @ H + Wb * B.T @ B
    gradient = model_terms @ m - Wr @ np.full(size, np.log10(0.02)) - Wb * B.T @ b
    residual = observed[order].ravel()[used] - predict(m)[used]

    with ThreadPoolExecutor(2) as pool:
        iteration = Iteration(plan.part(slice(0, len(order))), Ranks(), pool, 2)
        misfits, normal, descent = iteration.linearise(model)
        free, chunks = np.ones(model.shape, dtype=bool), Chunks(count, pool, 2)

        def system(normal):
            return LinearSystem(iteration.norm, normal, trade_off, 0 * model, free, chunks)

        without_data = (
            columns_of(system(DataBlocks(*(0 * part for part in normal))).apply, model.shape)
            / count
        )
        A = columns_of(system(normal).apply, model.shape) / count
        inverse = columns_of(system(normal).precondition, (size,)) * count

    np.testing.assert_allclose(without_data, trade_off * model_terms, atol=1e-10)
    np.testing.assert_allclose(iteration.norm.gradient(model).ravel() / count, gradient, atol=1e-10)
    assert iteration.overall(misfits) == pytest.approx(residual @ Wd @ residual, rel=1e-4)
    for actual, expected in (
        (A - without_data, G.T @ Wd @ G),
        (descent.ravel() / count, G.T @ Wd @ residual),
    ):
        np.testing.assert_allclose(actual, expected, atol=2e-3 * np.abs(expected).max())
    np.testing.assert_allclose(A, A.T, atol=1e-10 * np.abs(A).max())
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-8 * np.abs(inverse).max())
    spectrum = np.linalg.eigvals(inverse @ A).real
    assert spectrum.min() > 0 and spectrum.max() / spectrum.min() < np.linalg.cond(A) / 10


def test_a_ranks_part_does_not_grow_with_the_rest_of_the_survey(monkeypatch):
    monkeypatch.setattr("aem.methods.all_at_once.inversion._LARGE", 0)  # so that both have a sketch

    def size(lines):
        count, geometry = 100 * lines, aem.Geometry(**FRAME)
        x, y = 25.0 * (np.arange(count) % 100), 200.0 * (np.arange(count) // 100)
        survey = aem.Survey([observe(HIGH, earths(count), geometry)], geometry)
        problem = build_problem(survey, Unknowns(aem.Prior(0.02), THICKNESS, {}, {}))
        options = aem.AllAtOnce(radius=300), SoundingSolver(aem.Regularisation(), aem.Solver())
        return len(
            pickle.dumps(make_plan(problem, [x, y, 0 * x], [], *options).part(slice(0, 200)))
        )

    assert size(160) < 1.3 * size(10)
