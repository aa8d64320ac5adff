"""Keys of control files that mean here just what they mean to ga-aem."""

import numpy as np
import pytest

import aem
from helpers.projects import command

SCALE = "ScaleFactor Begin\nSolve = {}\nRef = 1.1\nStd = 0.1\nScaleFactor End\nZComponent End"


def test_a_component_without_use_is_not_fitted(project):
    with pytest.warns(aem.AemWarning, match="XComponent has no Use"):
        result = project.run(project.con(("      Use = yes\n", "")))
    assert (result.data_count == 15).all()


def test_an_error_addition_counts_only_in_the_options(project):
    with pytest.warns(aem.AemWarning, match="move it to Options"):
        result = project.run(project.con(("Noise = ZNoise", "Noise = ZNoise\nErrorAddition = 9")))
    np.testing.assert_allclose(result.noise[:, 15:], project.fields["ZNoise"])


def test_a_scale_factor_that_is_not_solved_for_is_one(project):
    plain = project.run(project.con())
    with pytest.warns(aem.AemWarning, match="not solved for is 1"):
        result = project.run(project.con(("ZComponent End", SCALE.format("no"))))
    np.testing.assert_array_equal(result.conductivity, plain.conductivity)


def test_a_scale_factor_has_ga_aems_names_and_ours(project):
    weight = ("Constraints End", "ScalingFactorsReferenceModel 2\nConstraints End")
    result = project.run(project.con(("ZComponent End", SCALE.format("yes")), weight))
    table = aem.read_table(project.result.with_suffix(".dat"))
    following = table.keys()[table.keys().index("ndata") + 1 :]
    assert following[:2] == ["scalingfactor_EMSystem_1_X", "scalingfactor_EMSystem_1_Z"]
    for name in ("scalingfactor_EMSystem_1_Z", "inverted_scale_factor_1_z"):
        np.testing.assert_allclose(table[name], result.inverted_scale_factor_1_z, atol=5.1e-5)
    assert (table["Alpha_RefScalingFactors"] == 2).all()


def test_unavailable_is_as_if_the_key_were_left_out(project):
    job = project.con(
        ("= DTM", "= Unavailable"), ("TXRX_DZ = -52", "TXRX_DZ = -52\nRX_Roll = Unavailable")
    )
    result = project.run(job)
    assert np.isnan(result.elevation).all() and (result.input_rx_roll == 0).all()
    outcome = command("check", project.con(("TX_Height = Height", "TX_Height = Unavailable")))
    assert outcome.exit_code == 2 and "TX_Height is Unavailable" in outcome.output


def test_top_depths_may_be_negative(project):
    result = project.run(project.con(("PredictedData", "NegativeLayerTopDepths")))
    table = aem.read_table(project.result.with_suffix(".dat"))
    np.testing.assert_allclose(table["depth_top_negative"], -result.depth_top)


@pytest.mark.parametrize(("solve", "used"), [("no", -108), ("yes", -100)])
def test_input_serves_what_is_fixed_and_ref_what_is_solved_for(project, solve, used):
    block = (
        f"TXRX_DX Begin\nSolve = {solve}\nInput = -108\nRef = -100\nUncertainty = 1\nTXRX_DX End"
    )
    result = project.run(project.con(("TXRX_DX = -108", block), ("= 100", "= 0")))
    assert (result.get("inverted_txrx_dx", result.input_txrx_dx) == used).all()


def test_a_number_of_thousands_of_digits_is_refused(project):
    digits = "9" * 5000
    for job in (
        project.toml(("layers = 8", f"layers = {digits}")),
        project.con(("Layers = 8", f"Layers = {digits}")),
    ):
        outcome = command("check", job)
        assert outcome.exit_code == 2 and job.name in outcome.output and len(outcome.output) < 600


def with_ancillary(project, row):
    return project.con(("    AncillaryFields End", f"      {row}\n    AncillaryFields End"))


@pytest.mark.parametrize("row", ["7", "0", "-2.5e3", "3 4", "1e999"])
def test_a_bare_number_among_the_ancillary_fields_gets_a_message(project, row):
    outcome = command("invert", with_ancillary(project, row))
    assert outcome.exit_code == 2 and f"'{row}'" in outcome.output
    assert "job.con, line 42: a row of AncillaryFields has" in outcome.output


def test_a_named_number_among_the_ancillary_fields_is_passed_through(project):
    assert (project.run(with_ancillary(project, "Flight = 7"))["Flight"] == 7).all()
