"""Bunches: what their constraints do, and their jobs."""

import subprocess
import tomllib

import numpy as np
import pytest
import xarray

import aem
from helpers.chargeable import PRIOR, conductivity_error, lens
from helpers.checkpoints import is_nth, saves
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
    toml = project.folder / "job.toml"
    assert command("convert", job, toml).exit_code == 0
    converted = tomllib.loads(toml.read_text("utf-8"))
    assert converted["method"] == "bunches"
    assert aem.Bunches(**converted["bunches"]) == aem.Bunches(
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


def test_it_resumes_and_ranks_write_the_serial_result(project):
    project.fly(400)
    job = project.toml(
        ("[input]", 'method = "bunches"\n[input]'), more="[processing]\nstack = 30\n"
    )
    serial = project.run(job, output=project.folder / "serial")
    with saves(stop_after=is_nth("", 2)):
        assert command("invert", job, "--threads", 1).exit_code == 130
    run = subprocess.run([*mpiexec(2), *AEM, "invert", job], capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr
    xarray.testing.assert_identical(aem.open_result(project.result), serial)
