"""Surveys and models in the shapes that contractors and other programs give them."""

import numpy as np
import pytest

import aem
from helpers.projects import command, replaced


@pytest.mark.parametrize(
    "name", ["gate-columns-out-of-order", "gates-named-by-time", "gates-not-adjacent"]
)
def test_gates_form_an_array_however_their_columns_stand(case, name):
    case(name)
    assert "Nothing looks wrong" in command("check", "job.toml").output
    result = aem.run("job.toml")
    assert (result.data_count == 18).all() and (result.misfit <= 1.05).all()


def test_a_row_of_bare_gate_times_is_the_header(case):
    table = aem.read_table(case("gates-named-by-time") / "times.csv")
    assert len(table) == 3 and list(table) == ["Easting", "Northing", "Height", "gates"]
    assert table["gates"].shape == (3, 18)


def test_a_mark_at_the_end_of_a_record_is_no_column(case):
    table = aem.read_table(case("gdf2-end-of-record-mark") / "survey.dat")
    assert table["Height"].tolist() == [34.5, 35.5, 36.5, 37.5]


@pytest.mark.parametrize("height", ["Height", "Height * 0.3048"])
def test_lengths_in_feet_are_converted_once(case, height):
    job = case("table-in-feet") / "job.toml"
    job.write_text(replaced(job.read_text(), ('"Height"', f'"{height}"')))
    result = aem.run(job)
    np.testing.assert_allclose([result.input_tx_height, result.elevation / 10], 30.48)
    assert (result.misfit <= 1).all()


def test_a_group_of_a_netcdf_file_can_be_chosen(case):
    file = case("netcdf-groups") / "survey.nc"
    with pytest.warns(aem.AemWarning, match="choose among /survey/raw, /survey/processed"):
        assert len(aem.read_table(file)) == 6
    assert len(aem.read_table(file, group="survey/processed")) == 3
    with pytest.raises(aem.InputError, match="/survey/processed"):
        aem.read_table(file, group="survey/models")


def test_a_grid_mapping_gives_the_crs(case):
    assert aem.read_models(case("netcdf-grid-mapping") / "models.nc").crs == "EPSG:32633"


@pytest.mark.parametrize(
    ("name", "file"),
    [("layer-bottom-depths", "models.csv"), ("netcdf-layer-coordinate", "models.nc")],
)
def test_a_layering_comes_from_bottoms_or_from_a_coordinate(case, name, file):
    models = aem.read_models(case(name) / file)
    np.testing.assert_allclose(models.thickness[0], [8, 22, 22])
    if file == "models.nc":
        np.testing.assert_allclose(models.conductivity[0], [0.05, 0.0125, 0.002], rtol=1e-6)


def test_two_layers_need_only_one_thickness(case):
    models = aem.read_models(case("two-layer-table") / "models.csv")
    assert models.thickness[:, 0].values.tolist() == [12, 13, 14]


@pytest.mark.parametrize(
    "changes",
    [[], [("_I_", "_")], [("/MODEL UNIT\n/Resistivity (Ohm-m) / conductivity (mS/m)\n", "")]],
)
def test_workbench_conductivities_are_in_millisiemens(case, changes):
    file = case("workbench-sigma-units") / "models_inv.xyz"
    text = file.read_text()
    for old, new in changes:
        assert old.lower() in text.lower()
        text = text.replace(old, new)
    file.write_text(text)
    np.testing.assert_allclose(aem.read_models(file).conductivity[0], [0.004, 0.008, 0.001])


def test_gates_that_are_not_in_use_are_not_fitted(case):
    result = aem.run(case("workbench-gates-not-in-use") / "job.toml")
    assert result.data_count.values.tolist() == [18, 12, 18] and (result.misfit <= 1).all()


def test_the_rows_of_two_moments_are_one_sounding(case):
    result = aem.run(case("workbench-row-per-moment") / "job.toml")
    assert result.x.values.tolist() == [412000, 412025, 412050]
    assert (result.data_count == 12).all() and (result.misfit <= 1).all()


def test_a_line_and_a_tie_with_one_number_stay_apart(case):
    with pytest.warns(aem.AemWarning, match="Tie 10 shares its number"):
        result = aem.run(case("geosoft-line-and-tie") / "job.toml")
    assert result.line.values.tolist() == [10] * 3 + [10.01] * 3
    assert result.line_name[3] == "Tie 10"


@pytest.mark.parametrize(
    ("job", "folder", "names"),
    [
        ("job.toml", "output", {"1010A", "1010B", "1010C"}),
        ("ties.toml", "ties", {"L1010", "T1010"}),
    ],
)
def test_lines_keep_their_names_through_to_sections_and_exports(case, job, folder, names):
    root = case("text-line-names-lost")
    assert command("invert", job).exit_code == 0
    result = aem.open_result(folder)
    found = set(result.line_name.values)
    assert names <= found and len(set(result.line.values)) == len(found)
    assert command("products", folder, "-o", "maps", "--only", "sections").exit_code == 0
    assert {one.stem for one in (root / "maps/sections").glob("*.png")} == {
        f"line_{name}" for name in found
    }
    assert command("convert", folder, "models.csv").exit_code == 0
    with pytest.warns(aem.AemWarning, match="shares its number"):
        assert (aem.read_models("models.csv").line_name == result.line_name).all()
