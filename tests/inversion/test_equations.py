"""The pieces of the inversion against the paper's equations, written out plainly."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import aem
from aem import _core
from aem.inversion.parameters import Unknowns
from aem.inversion.problem import build_problem
from aem.inversion.regularisation import model_norm, weighting_thickness
from aem.inversion.search.sharpening import relative_weights
from helpers.chargeable import (
    lens,
)
from helpers.synthetic import (
    BIRD,
    FRAME,
    HIGH,
    LOW,
    SMOOTH,
    TEMPEST,
    THREE_LAYERS,
    helicopter_survey,
    observe,
)


@pytest.mark.parametrize(("derivative", "flat_ends"), [(1, False), (2, False), (2, True)])
def test_the_model_norm_is_the_papers(derivative, flat_ends):
    random = np.random.default_rng(0)
    given, reference, std = (
        random.uniform(2, 30, 5),
        random.uniform(-3, 0, 6),
        random.uniform(0.5, 2, 6),
    )
    unknowns = Unknowns(
        aem.Prior(10**reference, std), aem.Prior(given, 0.4), {"tx_height": aem.Prior(35, 2)}
    )
    options = aem.Regularisation(
        conductivity=2,
        thickness=3,
        geometry=5,
        smoothness=70,
        similarity=11,
        derivative=derivative,
        flat_ends=flat_ends,
    )
    norm = model_norm(build_problem(helicopter_survey(1), unknowns), options)
    model = norm.reference + random.normal(size=12)

    m, t = model[0, :6], np.r_[given, given[-1] ** 2 / given[-2]]
    share = t / t.mean()
    slope = (m[:-1] - m[1:]) / ((t[:-1] + t[1:]) / 2)
    rough = share[1:] * slope**2 if derivative == 1 else share[1:-1] * np.diff(slope) ** 2
    if flat_ends:
        rough = [
            *rough,
            share[0] * ((m[1] - m[0]) / t[0]) ** 2,
            share[-2] * ((m[-1] - m[-2]) / t[-1]) ** 2,
        ]
    expected = {
        "conductivity": 2 * np.mean(share * ((reference - m) / std) ** 2),
        "thickness": 3 * np.mean(((np.log10(given) - model[0, 6:11]) / 0.4) ** 2),
        "geometry": 5 * ((35 - model[0, 11]) / 2) ** 2,
        "smoothness": 70 * np.mean(rough),
        "similarity": 11 * np.mean([(m[k] - np.delete(m, k).mean()) ** 2 for k in range(6)]),
    }
    assert {name: term.item() for name, term in norm.terms(model).items()} == pytest.approx(
        expected
    )
    value, gradient = norm(model, np.array([0]))
    assert value.item() == pytest.approx(sum(expected.values()))
    up, down = (norm(model + step * np.eye(12), np.zeros(12, int))[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(2 * gradient[0], (up - down) / 2e-4, rtol=1e-6)


def test_a_reweighted_norm_weighs_each_row_of_its_term():
    random = np.random.default_rng(0)
    problem = build_problem(helicopter_survey(3), Unknowns(**SMOOTH))
    norm = model_norm(problem, aem.Regularisation(derivative=1))
    model, weights = random.normal(-2, 1, (3, 20)), random.uniform(0, 2, (3, 19))
    squares = (model @ norm.rows["smoothness"][0].T) ** 2
    expected = norm(model, np.arange(3))[0] + np.sum((weights - 1) * squares, axis=1)
    np.testing.assert_allclose(
        norm.reweighted("smoothness", weights)(model, np.arange(3))[0], expected
    )


def test_the_halfspace_is_weighted_as_the_errata_say():
    assert [weighting_thickness(np.array(t)).tolist() for t in ([], [7.0], [2.0, 6.0])] == [
        [1],
        [7, 7],
        [2, 6, 18],
    ]


@pytest.mark.parametrize("amplitude", [False, True])
def test_the_jacobian_of_the_fitted_data_matches_central_differences(amplitude):
    geometry = aem.Geometry(**BIRD, tx_roll=3)
    survey = aem.Survey(
        [observe(TEMPEST, THREE_LAYERS, geometry, "xyz", total=True, amplitude=amplitude)], geometry
    )
    elements = {"tx_height": aem.Prior(121), "txrx_dx": aem.Prior(-107), "rx_pitch": aem.Prior(2)}
    unknowns = Unknowns(
        aem.Prior([0.02, 0.1, 0.01]),
        aem.Prior([15, 25]),
        elements,
        {(0, "z"): aem.Prior(1.1), (0, "x"): 0.9},
    )
    problem = build_problem(survey, unknowns)
    repeated = problem.take(np.zeros(9, int))
    up, down = (repeated.predict(problem.reference + h * np.eye(9))[0] for h in (1e-4, -1e-4))
    jacobian = problem.predict(problem.reference, jacobian=True)[1][0]
    for actual, expected in zip(jacobian.T, (up - down) / 2e-4, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())


def test_a_moment_with_its_own_height_is_modelled_there():
    geometry, higher = aem.Geometry(**FRAME), aem.Geometry(**FRAME | {"tx_height": 41.0})
    data = [
        observe(LOW, THREE_LAYERS, geometry),
        observe(HIGH, THREE_LAYERS, higher, height_offset=6),
    ]
    solved = {"tx_height": aem.Prior(35)}
    unknowns = Unknowns(aem.Prior(THREE_LAYERS.conductivity), THREE_LAYERS.thickness, solved)
    problem = build_problem(aem.Survey(data, geometry), unknowns)
    predicted, jacobian = problem.predict(problem.reference, jacobian=True)
    np.testing.assert_allclose(predicted, problem.observed, rtol=1e-4)
    repeated = problem.take(np.zeros(4, int))
    up, down = (repeated.predict(problem.reference + h * np.eye(4))[0] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(jacobian[0].T / predicted, (up - down) / 2e-4 / predicted, atol=1e-4)


def test_a_null_height_offset_is_a_fault_only_where_its_system_was_flown():
    geometry = aem.Geometry(**FRAME | {"tx_height": [35.0, 35.0]})
    raised = observe(HIGH, THREE_LAYERS, geometry, height_offset=[0, np.nan])
    surveys = [
        aem.Survey([data], geometry) for data in (raised, observe(LOW, THREE_LAYERS, geometry))
    ]
    with pytest.warns(aem.AemWarning, match="1 of 4 soundings were not inverted; sounding 1: tx_h"):
        result = aem.invert(surveys, **SMOOTH)
    assert np.isfinite(result.misfit).values.tolist() == [True, False, True, True]
    np.testing.assert_array_equal(np.isnan(result.predicted[2:]), np.isnan(result.observed[2:]))


def step(jacobian, residual, hessian, gradient, search, bound=np.inf, svd=False, instructions=""):
    index, size = np.zeros(1, int), len(gradient)
    limits = np.full((1, size), bound)
    outcome = _core.regularised_steps(
        data=(jacobian[None], index, residual[None], np.ones((1, len(residual)))),
        norm=(hessian[None], index, gradient[None]),
        bounds=(-limits, limits),
        search=np.array([[*search, 0, 0]]),
        watched=size,
        svd=svd,
        instruction_set=instructions,
    )
    return [part[0] for part in outcome]


@pytest.mark.parametrize("svd", [False, True])
@pytest.mark.parametrize("size", [1, 4, 8, 13, 33])
def test_a_step_solves_equation_35_and_meets_its_target(size, svd, instructions):
    random = np.random.default_rng(size)
    jacobian, root = random.normal(size=(size + 2, size)), random.normal(size=(size + 3, size))
    residual, hessian, gradient = (
        jacobian @ random.normal(size=size),
        root.T @ root,
        0.01 * random.normal(size=size),
    )
    target = 0.7 * residual @ residual
    actual, weight, promise = step(
        jacobian,
        residual,
        hessian,
        gradient,
        (target, 1, 1e-9, 1e9),
        svd=svd,
        instructions=instructions,
    )
    expected = np.linalg.solve(
        jacobian.T @ jacobian + weight * hessian, jacobian.T @ residual - weight * gradient
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-8)
    misfit = np.sum((residual - jacobian @ actual) ** 2)
    assert misfit == pytest.approx(target, rel=5e-3)
    assert promise == pytest.approx(
        residual @ residual - misfit - weight * actual @ (hessian @ actual + 2 * gradient)
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_step_is_the_constrained_optimum(seed):
    random = np.random.default_rng(seed)
    jacobian, residual = random.normal(size=(20, 10)), 3 * random.normal(size=20)
    actual = step(jacobian, residual, np.eye(10), np.zeros(10), (1, 2, 2, 2), bound=0.3)[0]
    stacked = np.vstack([jacobian, np.sqrt(2) * np.eye(10)]), np.r_[residual, np.zeros(10)]
    np.testing.assert_allclose(
        actual, lsq_linear(*stacked, (-0.3, 0.3), method="bvls").x, atol=1e-9
    )
    assert (np.abs(actual) == 0.3).any()


def test_a_singular_system_falls_back_on_the_svd():
    jacobian, residual = np.array([[1.0, 1, 0], [2, 2, 0]]), np.array([1.0, 2])
    actual = step(jacobian, residual, np.zeros((3, 3)), np.zeros(3), (1, 1, 1, 1))[0]
    np.testing.assert_allclose(actual, [0.5, 0.5, 0])


def test_a_step_from_nan_is_no_crash():
    actual = step(np.full((4, 3), np.nan), np.ones(4), np.eye(3), np.zeros(3), (1, 1, 1e-9, 1e9))
    assert not np.any(np.nan_to_num(actual[0]))


def test_sensitivity_uncertainty_and_covariance_follow_their_definitions():
    geometry = aem.Geometry(**FRAME)
    data = observe(HIGH, THREE_LAYERS, geometry)
    priors = SMOOTH | {
        "conductivity": aem.Prior(0.02, 0.7),
        "geometry": {"tx_height": aem.Prior(35, 2)},
    }
    result = aem.invert(aem.Survey([data], geometry), **priors, covariance=True).isel(sounding=0)
    earth, height = (
        aem.Earth(result.conductivity, SMOOTH["thickness"]),
        result.inverted_tx_height.item(),
    )
    rates = aem.forward(
        HIGH, earth, aem.Geometry(**FRAME | {"tx_height": height}), ["conductivity", "tx_height"]
    ).derivatives
    jacobian = np.column_stack(
        [rates["conductivity"][2] * earth.conductivity * np.log(10), rates["tx_height"][2]]
    )
    weighted = jacobian / data.noise["z"].T
    covariance = np.linalg.inv(weighted.T @ weighted + np.diag(np.r_[np.full(20, 0.7), 2] ** -2.0))
    np.testing.assert_allclose(result.covariance, covariance, atol=1e-8)
    np.testing.assert_allclose(result.conductivity_uncertainty, np.sqrt(np.diag(covariance))[:20])
    np.testing.assert_allclose(result.inverted_tx_height_uncertainty, np.sqrt(covariance[20, 20]))
    np.testing.assert_allclose(result.conductivity_sensitivity, np.abs(weighted).sum(axis=0)[:20])
    assert result.parameter.values[-1] == "tx_height"


@pytest.mark.parametrize("conductivity", [0.005, 0.05, 1.0])
@pytest.mark.parametrize("thickness", [[], [20, 30], SMOOTH["thickness"]])
def test_the_sensitivity_depth_is_where_summed_sensitivity_falls_to_the_threshold(
    conductivity, thickness
):
    geometry = aem.Geometry(**FRAME)
    data = observe(HIGH, aem.Earth(conductivity), geometry, floor=1e-3)
    depth = aem.invert(
        aem.Survey([data], geometry), conductivity=aem.Prior(conductivity), thickness=thickness
    ).sensitivity_depth.item()
    fine = aem.Earth(np.full(1000, conductivity), np.full(999, 2.0))
    rates = aem.forward(HIGH, fine, geometry, ["conductivity"]).derivatives["conductivity"][2]
    summed = np.cumsum(np.abs(rates * conductivity / data.noise["z"].T).sum(axis=0)[::-1])[::-1]
    assert depth == pytest.approx(2.0 * np.argmax(summed < 0.8), rel=0.06)


def test_the_billabong_form_weighs_the_reference_by_thickness_and_the_roughness_not():
    problem = build_problem(helicopter_survey(1), Unknowns(**SMOOTH))
    model = np.random.default_rng(0).normal(-2, 1, (1, 20))
    mixed, weighted, unweighted = (
        model_norm(problem, aem.Regularisation(smoothness=1e5, form=form)).terms(model)
        for form in ("weighted-reference", "weighted", "unweighted")
    )
    assert mixed["conductivity"] == weighted["conductivity"] != unweighted["conductivity"]
    assert mixed["smoothness"] == unweighted["smoothness"] != weighted["smoothness"]


@pytest.mark.parametrize("thickness", [[10, 20], aem.Prior([10, 20])])
def test_the_jacobian_in_the_maximum_phase_angle_matches_differences(thickness):
    survey = lens(9)[0][4:5]
    unknowns = Unknowns(
        aem.Prior(0.02), thickness, {"tx_height": aem.Prior(35)}, {}, aem.Polarisation()
    )
    problem = build_problem(survey, unknowns)
    model = problem.reference.copy()
    model[:, problem.parameters.groups["phase"]] = [0.3, 2.2, 1.0]
    steps = 1e-5 * np.eye(model.size)
    many = problem.take(np.zeros(model.size, dtype=int))
    expected = (many.predict(model + steps)[0] - many.predict(model - steps)[0]).T / 2e-5
    predicted, jacobian = problem.predict(model, jacobian=True)
    assert np.max(np.abs(jacobian[0] - expected) / np.abs(predicted).T) < 1e-4


@pytest.mark.parametrize(
    ("norm", "measure"),
    [("l1", lambda g: 2 * np.hypot(g, 0.1) * 0.1), ("sharp", lambda g: np.log(g**2 + 0.01) / 100)],
)
def test_the_weights_give_the_gradient_of_their_norm(norm, measure):
    change = np.linspace(-1, 1, 9)
    slope = (measure(change + 1e-6) - measure(change - 1e-6)) / 2e-6
    np.testing.assert_allclose(2 * change * relative_weights(norm, change, 0.1), slope, atol=1e-8)
