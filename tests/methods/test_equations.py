"""The mathematics within bunches, three passes and Monte Carlo, and of logs as constraints."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import signal
from scipy.optimize import approx_fprime

import aem
from aem.inversion.objective import LambdaRange
from aem.inversion.parameters import Unknowns
from aem.inversion.problem import build_problem
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods.bunches.inversion import bunch_objective, members
from aem.methods.monte_carlo.inversion import diagnostics
from aem.methods.task import Block, neighbour_rows
from aem.methods.three_pass import inversion as three_pass
from aem.methods.three_pass.inversion import tapered_reference
from aem.survey.logs import segments
from helpers.chargeable import lens
from helpers.synthetic import SMOOTH, helicopter_survey


def test_a_bunch_shifts_at_a_lines_ends_and_passes_over_bad_soundings():
    line, is_usable = np.repeat([1.0, 2, 1], [9, 2, 3]), np.arange(14) != 5
    ((rows, near),) = neighbour_rows(np.arange(14), 14, 14, np.arange(-3, 4), ())
    bunches = [
        rows[around[own]].tolist()
        for around, own in zip(near, members(near, line, is_usable, 4), strict=True)
    ]
    assert bunches[0] == bunches[1] == [0, 1, 2, 3] and bunches[2] == [1, 2, 3, 4]
    assert bunches[4] == [2, 3, 4, 6] and bunches[8] == [6, 7, 8]
    assert bunches[9] == [9, 10] and bunches[11] == [11, 12, 13]


def rows_by_hand(kind, x, reference, std, gaps):
    """For one parameter of one bunch."""
    x = x - reference if kind == "curvature-of-change" else x
    if kind == "similarity":
        return [(value - np.delete(x, i).mean()) / std for i, value in enumerate(x)]
    if kind == "slope":
        return [(x[i + 1] - x[i]) / gaps[i] for i in range(4)]
    if kind == "fourth-difference":
        return [x @ [1, -4, 6, -4, 1] / gaps.mean()]
    return [(x[i + 1] - x[i]) / gaps[i] - (x[i] - x[i - 1]) / gaps[i - 1] for i in (1, 2, 3)]


@pytest.mark.parametrize(
    ("earth", "bird", "cable"),
    [
        ("similarity", "similarity", "input"),
        ("slope", "curvature", "input-mean"),
        ("curvature", "curvature-of-change", "similarity"),
        ("slope", "fourth-difference", "input"),
    ],
)
def test_each_constraint_has_its_value_and_gradient_and_a_banded_step_is_the_dense_one(
    earth, bird, cable
):
    random, gaps = np.random.default_rng(0), np.array([10.0, 14, 9, 20])
    given, reference = -13 + random.normal(0, 0.1, 5), -13 + random.normal(0, 0.3, 5)
    survey = replace(
        lens(5, chargeability=0)[0],
        x=np.r_[0, gaps.cumsum()],
        geometry=aem.Geometry(35, txrx_dx=given, txrx_dz=2),
    )
    unknowns = Unknowns(
        aem.Prior(0.01, 2),
        [10, 30],
        {"txrx_dx": aem.Prior(reference, 0.5), "txrx_dz": aem.Prior(2, 0.5)},
    )
    problem = build_problem(survey, unknowns)
    options = aem.Bunches(
        conductivity_weight=7,
        conductivity_constraint=earth,
        geometry_weight=3,
        geometry_constraint=bird,
        cable_weight=2,
        cable_constraint=cable,
        cable_std=0.1,
    )
    alone, first = SoundingSolver(aem.Regularisation(), aem.Solver()), np.zeros(1, dtype=int)
    bunch = bunch_objective(Block(survey, problem, None), np.arange(5)[None], options, alone)
    model = bunch.problem.reference + random.normal(0, 0.1, bunch.problem.reference.shape)

    (own,), ties = bunch.split(model), bunch.ties(model, first)
    layers = [rows_by_hand(earth, values, 0, 2, gaps) for values in own.T[:3]]
    offsets = [rows_by_hand(bird, own[:, i], problem.reference[:, i], 1, gaps) for i in (3, 4)]
    length, input_length = np.hypot(*own.T[3:]), np.hypot(given, 2)
    wanted = {
        "input": input_length,
        "input-mean": input_length.mean(),
        "similarity": length.mean(),
    }[cable]
    assert ties["lateral_conductivity"][0] == pytest.approx(7 * np.mean(np.square(layers)))
    assert ties["lateral_geometry"][0] == pytest.approx(3 * np.mean(np.square(offsets)) / 0.5**2)
    assert ties["cable"][0] == pytest.approx(2 * np.mean((length - wanted) ** 2) / 0.1**2)

    at = bunch.evaluate(first, model)
    slope = approx_fprime(model[0], lambda values: bunch.evaluate(first, values[None]).norm[0])
    np.testing.assert_allclose(2 * at.gradient[0], slope, rtol=1e-4, atol=1e-3)

    def residuals(values):
        return np.prod(bunch.weighted_residual(bunch.evaluate(first, values[None])), axis=0)[0]

    steps = 1e-6 * np.eye(25)
    jacobian = np.transpose(
        [(residuals(model[0] - values) - residuals(model[0] + values)) / 2e-6 for values in steps]
    )
    order = np.arange(25).reshape(5, 5).T.ravel()
    hessian = bunch._hessians(at)[0][0][np.ix_(order, order)]
    dense = np.linalg.solve(
        jacobian.T @ jacobian + 2 * hessian, jacobian.T @ residuals(model[0]) - 2 * at.gradient[0]
    )
    step = bunch.step(
        at, np.ones(1), LambdaRange.only(np.array([2.0])), np.zeros(1), np.zeros(1, dtype=bool)
    )[0]
    np.testing.assert_allclose(step[0], dense, atol=1e-5)


def test_the_last_reference_is_table_6():
    tops = np.array([[0, 40, 52.5, 65, 77.5, 90, 300]] * 2)
    reference, std = tapered_reference(
        tops, np.array([40, 40]), np.array([1, 1e-3]), aem.ThreePass()
    )
    np.testing.assert_allclose(10**reference, [[1, 1, 0.1, 0.01, 0.01, 0.01, 0.01], [0.01] * 7])
    np.testing.assert_allclose(std[0], [3, 3, 3, 3, 2, 1, 1])


def test_a_sounding_stranded_by_its_regolith_is_tried_again(monkeypatch):
    def hopeless(depth_top, *_):
        return np.full(depth_top.shape, 3.0), np.full(depth_top.shape, 1e-3)

    monkeypatch.setattr(three_pass, "tapered_reference", hopeless)
    survey = replace(helicopter_survey(6), x=1e3 + 20 * np.arange(6), y=1e3)
    assert aem.invert(survey, **SMOOTH, method=aem.ThreePass()).misfit.max() <= 1


def test_the_diagnostics_know_correlated_chains_and_chains_that_differ():
    chains = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 5000, 2)), axis=1
    )
    chains[0, :, 1] += 3
    r_hat, size = diagnostics(chains)
    assert r_hat[0] < 1.01 < 1.15 < r_hat[1] and size[1] < 50
    assert size[0] == pytest.approx(20_000 * (1 - 0.8) / (1 + 0.8), rel=0.15)


@given(st.lists(st.floats(0, 500), min_size=1, max_size=30))
def test_segments_lie_within_layers_and_keep_a_uniform_value(depths):
    tops = np.array([0, 2, 10, 50.0])
    top, bottom, values = segments(aem.BoreholeLog(0, 0, depths, [0.01] * len(depths)), tops)
    assert (bottom > top).all() and (top[1:] >= bottom[:-1]).all()
    assert (np.searchsorted(tops, top, "right") == np.searchsorted(tops, bottom, "left")).all()
    np.testing.assert_allclose(values, -2)
