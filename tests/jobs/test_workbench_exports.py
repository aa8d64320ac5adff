"""From an Aarhus Workbench export and its .gex file to a section."""

import numpy as np
import pytest

import aem
from helpers import workbench
from helpers.projects import command

JOB = '[input]\nfile = "survey.xyz"\n\n[[system]]\nfile = "system.gex"\n'
FEW_LAYERS = """
[earth]
layers = 3
conductivity = { value = [0.05, 0.1, 0.05], std = 3 }
thickness = { value = [20, 20], std = 3 }
[regularisation]
smoothness = 0
[solver]
target_misfit = 0.25
"""
EXPORTS = {
    "processed": workbench.processed,
    "inverted": workbench.inverted,
    "errors as factors": lambda: workbench.processed(std=1.02),
    "not divided by the area": lambda: workbench.processed(
        workbench.AREA, **{"DATA UNIT": "db/dt"}
    ),
}


def job(folder, export, more="", gex=None):
    (folder / "survey.xyz").write_text(export)
    (folder / "system.gex").write_text(gex or workbench.gex())
    (folder / "job.toml").write_text(JOB + more)
    return folder / "job.toml"


@pytest.mark.parametrize("layout", EXPORTS)
def test_an_export_and_its_gex_give_back_the_earth(tmp_path, layout):
    result = aem.run(job(tmp_path, EXPORTS[layout](), FEW_LAYERS))
    assert result.crs == "EPSG:32632" and (result.line == 100101).all()
    np.testing.assert_array_equal(
        result.data_count, sum(workbench.in_use(c).sum(1) for c in (1, 2))
    )
    np.testing.assert_allclose(result.noise, 0.02 * np.abs(result.observed), rtol=1e-9)
    assert (result.misfit < 0.5).all()
    both = result.drop_isel(sounding=5)  # which lacks the moment that sees the cover
    np.testing.assert_allclose(
        both.thickness[:, 0], np.delete(workbench.BASE_OF_COVER, 5), rtol=0.04
    )
    np.testing.assert_allclose(both.conductivity[:, :2] / [0.02, 0.25], 1, rtol=0.06)


@pytest.mark.parametrize("method", ["sbs", "aao", "lpc"])
def test_a_job_of_two_names_gives_the_right_section(tmp_path, method):
    file = job(tmp_path, workbench.processed())
    checked = command("check", file, "--method", method).output
    assert "Nothing looks wrong" in checked and "GateFactor 0.94 is not applied" in checked
    result = aem.run(file, method=method)
    centre = (result.depth_top + result.thickness / 2).values
    peak = centre[np.arange(workbench.COUNT), result.conductivity.argmax("layer")]
    assert np.abs(peak - workbench.BASE_OF_COVER - 15).max() < 10 and result.misfit.median() < 1.1
    assert (
        command("products", tmp_path / "output", "-o", tmp_path, "--only", "sections").exit_code
        == 0
    )


def test_each_moment_has_its_own_height(tmp_path):
    result = aem.run(job(tmp_path, workbench.processed(), FEW_LAYERS))
    heights = result.input_tx_height + result.input_height_offset_2
    np.testing.assert_allclose(heights, workbench.HEIGHTS[2], atol=2e-3)


def test_the_gex_of_another_survey_is_refused(tmp_path):
    other = workbench.gex().replace("GateTimeShift=2e-05", "GateTimeShift=7e-04")
    outcome = command("check", job(tmp_path, workbench.inverted(), gex=other))
    assert outcome.exit_code == 2 and "the file with which the data were imported" in outcome.output


def test_gates_before_the_front_gate_are_named(tmp_path):
    gex = workbench.gex() + "FrontGateTime=1.1e-4\n"
    assert (
        "before the front gate"
        in command("check", job(tmp_path, workbench.processed(), gex=gex)).stderr
    )


def test_a_table_has_a_row_for_each_moment_unless_they_are_joined(tmp_path):
    file = job(tmp_path, workbench.processed()).with_name("survey.xyz")
    assert len(aem.read_table(file)) == 2 * workbench.COUNT - 1
    joined = aem.read_table(file, join_moments=True)
    np.testing.assert_array_equal(np.isfinite(joined["DBDT_Ch2GT"]), workbench.in_use(2))


def test_real_exports(shared):
    folder = shared / "data/formats/aarhus-xyz"
    models = aem.read_models(folder / "MOD_inv.xyz")
    assert models.crs == "EPSG:32612" and 1e-3 < models.conductivity.median() < 2e-2
    for name in ("MOD_dat.xyz", "AVG_export_example_averagde_data_export.xyz"):
        rows, joined = (aem.read_table(folder / name, join_moments=one) for one in (False, True))
        assert len(joined) == len(set(zip(rows["UTMX"], rows["UTMY"], strict=True))) < len(rows)
