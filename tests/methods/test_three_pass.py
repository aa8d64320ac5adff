"""The Billabong Creek workflow."""

import numpy as np
import pytest
import xarray

import aem
from helpers.checkpoints import saves
from helpers.examples import example
from helpers.projects import command
from helpers.synthetic import SMOOTH, observe


def test_three_passes_match_one_that_solves_for_the_geometry():
    script = example("three_pass")
    survey, logs = script.fly(4, 30)
    one_pass, three_passes = script.invert(survey).values()
    scores = [
        aem.products.compare_logs(result, logs).r_squared for result in (one_pass, three_passes)
    ]
    assert scores[1] > scores[0] - 0.05 and scores[1] > 0.6 and three_passes.misfit.median() <= 1
    assert three_passes.reference_txrx_dz.mean() == pytest.approx(-45, abs=1)
    assert len(np.unique(three_passes.reference_rx_pitch)) == 4
    true_depth = script.earth(survey.x - 5e5, survey.y - 6e6).thickness.sum(axis=1)
    assert np.corrcoef(three_passes.regolith_depth, true_depth)[0, 1] > 0.7


@pytest.mark.parametrize("stage", ["halfspace-", "layers-"])
def test_a_job_resumes_between_passes(project, stage):
    arguments = "invert", project.con(), "--method", "three-pass"
    whole = project.run(project.con(), method="three-pass", output=project.folder / "whole")
    with saves(stop_after=lambda saved: saved[-1].stage == stage) as saved:
        assert [command(*arguments, "--threads", 1).exit_code for _ in range(2)] == [130, 0]
    assert [save.stage for save in saved] == [
        "halfspace-",
        "layers-",
        "",
    ] and whole.misfit.max() <= 1
    xarray.testing.assert_identical(aem.open_result(project.result), whole)


def test_what_cannot_work_is_refused_before_the_first_pass(project):
    for change, message in (
        (("depth = 140", "thickness = { value = 20, std = 1 }"), "fixed layers"),
        (('x = "Easting"', ""), "needs each sounding's position"),
    ):
        outcome = command("check", project.toml(change), "--method", "three-pass")
        assert outcome.exit_code == 2 and message in outcome.output


def test_a_measured_height_keeps_its_variation_and_is_not_dragged_off():
    height = 40 + 15 * np.sin(np.arange(30) / 3)
    data = observe(
        aem.builtin_system("central-loop"), aem.Earth([0.05, 0.01], [20]), aem.Geometry(height)
    )
    survey = aem.Survey(
        [data], aem.Geometry(height), x=1e3 + 20 * np.arange(30), y=1e3, elevation=0
    )
    geometry = {"tx_height": aem.Prior(height, 1)}
    result = aem.invert(survey, **SMOOTH, geometry=geometry, method=aem.ThreePass())
    assert result.misfit.max() <= 1 and np.abs(result.inverted_tx_height - height).max() < 3


def test_a_survey_without_basement_is_warned_of(project):
    with pytest.warns(aem.AemWarning, match="stays above 1e-05 S/m .* raise threshold"):
        result = project.run(project.toml(), method=aem.ThreePass(threshold=1e-5))
    assert result.method == "three-pass" and "threshold = 1e-05" in result.job


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aem.AemWarning")
def test_a_real_survey_gets_few_deep_conductors(shared, tmp_path):
    folder = shared / "data/ga-aem-2024/Tempest-AusAEM-2020/galeisbstdem"
    job = folder / "galeisbstdem-xzamplitude-solve-offsets.con"
    result = aem.run(job, method="three-pass", output=tmp_path)
    deep = result.conductivity.where(result.depth_top > 2 * result.doi)
    assert np.mean(deep.max("layer") > 0.3) < 0.015
