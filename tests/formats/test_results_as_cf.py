"""Other programs see where a result's soundings are."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray

import aem
from helpers.projects import command

CRS = ("[input]", '[input]\ncrs = "EPSG:28354"')


def test_xarray_finds_the_coordinates_and_the_grid_mapping(project):
    project.run(project.toml(CRS))
    result = xarray.load_dataset(project.result, decode_coords="all")
    assert result.Conventions.startswith("CF-")
    assert {"x", "y", "line", "layer", "spatial_ref"} <= set(result.conductivity.coords)
    assert pyproj.CRS.from_cf(result.spatial_ref.attrs).to_epsg() == 28354


@pytest.mark.parametrize("method", ["sbs", "aao"])
def test_every_list_that_is_not_along_the_soundings_is_a_coordinate_as_gdal_needs(project, method):
    project.run(project.con(), method=method)
    fields = xarray.load_dataset(project.result).data_vars.values()
    assert {field.dims for field in fields if field.ndim == 1} == {("sounding",)}


def test_the_jobs_crs_reaches_the_dfn(project):
    project.run(project.toml(CRS, more='[output]\ntable = "t.dat"'))
    assert command("convert", project.result.parent, project.folder / "u.dat").exit_code == 0
    for table in ("output/t.dat", "u.dat"):
        assert aem.read_models(project.folder / table).crs == "EPSG:28354"


def test_positions_in_the_feet_of_their_crs_become_metres_at_the_same_place(project):
    project.write(
        Easting=project.fields["Easting"] + 6e6, Northing=project.fields["Northing"] - 4.4e6
    )
    job = project.toml(
        ("[input]", '[input]\ncrs = "EPSG:2227"'), ('builtin = "tempest"', 'file = "tempest.stm"')
    )
    result = project.run(job)
    given = pyproj.Transformer.from_crs(2227, 4269).transform(6.5e6, 2e6)
    kept = pyproj.Transformer.from_crs(result.crs, 4269).transform(result.x[0], result.y[0])
    assert kept == pytest.approx(given, abs=1e-8) and result.x[0] == pytest.approx(
        6.5e6 * 1200 / 3937
    )


def test_a_result_of_the_first_release_gains_its_coordinates():
    for file in (Path(__file__).parents[1] / "stored/1.0.0").rglob("*.nc"):
        result = aem.open_result(file)
        assert {"x", "y"} <= set(result.coords) and result.Conventions.startswith("CF-")


def test_layers_are_selected_by_number_but_not_aligned_by_it(project):
    project.run(project.toml())
    result = aem.open_result(project.result.parent)
    assert (result.depth_top.sel(layer=0) == 0).all()
    steps = result.depth_top[:, 1:] - result.depth_top[:, :-1]
    np.testing.assert_allclose(steps, result.thickness[:, :-1])
