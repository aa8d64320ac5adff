"""Bunches: who is in them, their constraints, and their jobs."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import xarray
from scipy.optimize import approx_fprime

import aem
from aem.inversion.objective import LambdaRange
from aem.inversion.parameters import Unknowns
from aem.inversion.problem import build_problem
from aem.inversion.sounding_solver import SoundingSolver
from aem.jobs.checkpoint import Checkpoint
from aem.jobs.loading import load_job
from aem.methods.bunches.inversion import bunch_objective, members
from aem.methods.task import Block, neighbour_rows
from helpers.chargeable import PRIOR, conductivity_error, lens
from helpers.projects import AEM, command, mpiexec

pytestmark = pytest.mark.filterwarnings("ignore:the model is too shallow")
BIRD = (
    "      TXRX_DX = -108\n      TXRX_DZ = -52",
    "".join(
        f"TXRX_{axis} Begin\nSolve = yes\nRef = {value}\nStd = 3\nTXRX_{axis} End\n"
        for axis, value in (("DX", -108), ("DZ", -52))
    ),
)


def constrained(*rows, count=1, spacing=1):
    return (
        ("Subsample = 1", f"SoundingsPerBunch = {count}\nBunchSubsample = {spacing}"),
        ("Constraints End", "\n".join([*rows, "Constraints End"])),
    )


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


def test_a_bunch_of_one_is_sample_by_sample_and_five_are_steadier():
    survey, earth = lens(60, chargeability=0)
    alone = aem.invert(survey, **PRIOR)
    single = aem.invert(survey, **PRIOR, method=aem.Bunches(soundings=1, conductivity_weight=0))
    np.testing.assert_allclose(single.conductivity, alone.conductivity, rtol=1e-5)
    five = aem.invert(survey, **PRIOR, method="bunches")
    change = [
        np.abs(np.diff(np.log10(each.conductivity[:, :20]), axis=0)).mean()
        for each in (alone, five)
    ]
    assert change[1] < 0.6 * change[0] and five.bunch_misfit.median() < 1.15
    assert conductivity_error(five, earth).mean() < conductivity_error(alone, earth).mean()


def test_what_has_no_effect_says_so():
    survey = lens(6, chargeability=0)[0]
    for options, words in (
        ({"cable_weight": 1}, "nothing that it acts on"),
        ({"soundings": 2, "conductivity_constraint": "curvature"}, "fewer than 3"),
    ):
        with pytest.warns(aem.AemWarning, match=words):
            aem.invert(survey, **PRIOR, method=aem.Bunches(**options))
    with pytest.raises(aem.InputError, match="only norm"):
        aem.invert(survey, **PRIOR, method="bunches", regularisation=aem.Regularisation(norm="l1"))


def test_the_cable_acts_on_single_soundings(project):
    project.fly(12, txrx_dx=-111, txrx_dz=-55)
    total = ("InvertPrimaryPlusSecondary = no", "InvertPrimaryPlusSecondary = yes")
    free, held = (
        project.run(project.con(total, BIRD, *constrained(*rows)))
        for rows in ([], ["CableLength 1e4 Input 0.01"])
    )
    errors = [
        abs(np.hypot(result.inverted_txrx_dx, result.inverted_txrx_dz) - np.hypot(108, 52)).max()
        for result in (free, held)
    ]
    assert errors[0] > 3 and errors[1] < errors[0] / 2 and held.method == "bunches"


def test_a_control_file_gives_every_method_and_converts(project):
    rows = (
        "LateralConductivity 1e3 Minimize2ndDerivatives",
        "LateralGeometry 1e2 MinimiseAccelerationDerivatives",
        "CableLength 1 BunchSimilarity 0.02",
    )
    job = project.con(BIRD, *constrained(*rows, count=5, spacing=2))
    assert "5 soundings, 2 records apart" in command("check", job).output
    result, table = project.run(job), aem.read_table(project.folder / "output/inversion.output.dat")
    np.testing.assert_allclose(table["PhiD"], result.bunch_misfit, rtol=1e-5)
    assert command("convert", job, toml := project.folder / "job.toml").exit_code == 0
    assert load_job(toml)[0].options == aem.Bunches(
        spacing=2,
        conductivity_weight=1e3,
        conductivity_constraint="curvature",
        geometry_weight=100,
        geometry_constraint="fourth-difference",
        cable_weight=1,
        cable_constraint="similarity",
        cable_std=0.02,
    )
    for row, words in (
        ("CableLength 1 Input", "standard deviation in metres"),
        ("LateralGeometry 1 Smooth", "MinimiseAccelerations"),
    ):
        outcome = command("check", project.con(*constrained(row, count=3)))
        assert outcome.exit_code == 2 and words in outcome.output


def test_neighbours_come_from_the_file_whatever_is_chosen(project):
    more = "[bunches]\nsoundings = 3\n"
    method = ("[input]", 'method = "bunches"\n[input]')
    whole = project.run(project.toml(method, more=more))
    some = project.run(
        project.toml(method, ('line = "Line"', 'line = "Line"\nsubsample = 5'), more=more)
    )
    np.testing.assert_array_equal(some.conductivity, whole.conductivity[::5])


def test_it_resumes_and_ranks_write_the_serial_result(project, monkeypatch):
    project.fly(400)
    job = project.toml(
        ("[input]", 'method = "bunches"\n[input]'), more="[processing]\nstack = 30\n"
    )
    serial, save, saved = project.run(job, output=project.folder / "serial"), Checkpoint.save, []

    def stopping(self, index, block, stage=""):
        save(self, index, block, stage)
        saved.append(stage)
        if saved.count("") == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", stopping)
    assert command("invert", job, "--threads", 1).exit_code == 130
    run = subprocess.run([*mpiexec(2), *AEM, "invert", job], capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr
    xarray.testing.assert_identical(aem.open_result(project.result), serial)
