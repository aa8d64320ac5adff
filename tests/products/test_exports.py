"""Each export is read back by a reader that shares no code with its writer."""

import io
import re
import sqlite3
import struct
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import collada
import libaarhusxyz
import numpy as np
import pyogrio
import pyproj
import pytest
from PIL import Image

import aem
from helpers.projects import command

HOSTILE = '<b>"A"</b> }=1'


@pytest.fixture(scope="module")
def result():
    """Three lines, of which one has a name; and one sounding has no model."""
    models = aem.datasets.demo_result()
    models = models.isel(sounding=models.line < 1004)
    models.conductivity[5] = np.nan
    names = [HOSTILE if line == 1002 else f"{line:.0f}" for line in models.line.values]
    return models.assign_coords(line_name=("sounding", np.array(names, dtype=object)))


def exported(result, folder, name, *more):
    result.to_netcdf(folder / "result.nc")
    outcome = command("convert", folder / "result.nc", folder / name, *more)
    assert outcome.exit_code == 0 and "Warning" not in outcome.output, outcome.output
    assert "already exists" in command("convert", folder / "result.nc", folder / name).output
    return folder / name


def test_workbench_gets_ohm_metres_and_volts(result, tmp_path):
    path, kept = exported(result, tmp_path, "a_MOD_inv.xyz"), result.drop_isel(sounding=5)
    read = libaarhusxyz.XYZ(str(path), normalize=False)
    np.testing.assert_allclose(read.layer_data["rho_i"], 1 / kept.conductivity, rtol=1e-6)
    np.testing.assert_allclose(read.layer_data["dep_top"], kept.depth_top, rtol=1e-6)
    np.testing.assert_allclose(read.flightlines["utmy"], kept.y, atol=0.01, rtol=0)
    assert read.model_info["coordinate system"].endswith("(epsg:28354)")
    again = aem.read_models(path)
    for name in ("conductivity", "doi", "misfit", "elevation"):
        np.testing.assert_allclose(again[name], kept[name], rtol=1e-5)
    assert again.crs == "EPSG:28354" and len(set(again.line_name.values)) == 3
    for kind, values in (("dat", kept.observed), ("syn", kept.predicted)):
        read = libaarhusxyz.XYZ(str(tmp_path / f"a_MOD_{kind}.xyz"), normalize=False)
        data = read.layer_data["data"].replace(9999, np.nan).to_numpy()
        np.testing.assert_allclose(np.fmax(data[::2], data[1::2]), -1e-12 * values, rtol=1e-6)
        assert (
            read.flightlines["segment"].tolist()[:4] == [1, 2, 1, 2]
            and np.isnan(data[0, 18:]).all()
        )
    table = aem.read_table(tmp_path / "a_MOD_dat.xyz", join_moments=True)
    np.testing.assert_allclose(table["DATASTD"], abs(kept.noise / kept.observed), rtol=1e-6)


def test_segy_has_the_models_at_their_elevations(result, tmp_path):
    content = exported(result, tmp_path, "a.sgy").read_bytes()
    interval, _, count, _, form = struct.unpack_from(">5h", content, 3216)
    assert form == 5 and len(content) == 3600 + result.sizes["sounding"] * (240 + 4 * count)
    assert "EPSG:28354" in content[:3200].decode("cp500")
    for row in (0, 5, 60):
        start, sounding = 3600 + row * (240 + 4 * count), result.isel(sounding=row)
        scalar, x, y = struct.unpack_from(">hii", content, start + 70)
        assert (x / -scalar, y / -scalar) == pytest.approx(
            (sounding.x.item(), sounding.y.item()), abs=0.01
        )
        assert struct.unpack_from(">i", content, start + 8) == (sounding.line,)
        levels = -struct.unpack_from(">h", content, start + 108)[0] - interval / 1000 * np.arange(
            count
        )
        depth, values = (
            sounding.elevation.item() - levels,
            np.frombuffer(content, ">f4", count, start + 240),
        )
        wanted = np.log10(
            sounding.conductivity.values[np.searchsorted(sounding.depth_top, depth, "right") - 1]
        )
        inside = (depth >= 0) & (depth < sounding.depth_top[-1].item())
        np.testing.assert_allclose(values[inside], np.nan_to_num(wanted[inside], nan=-6), atol=1e-6)
        assert (values[depth < 0] == -6).all() and values[-1] == -6


def test_a_geopackage_has_points_lines_nulls_and_its_crs(result, tmp_path, monkeypatch):
    monkeypatch.setattr("aem.products.exports.tables._POINTS_AT_ONCE", 6)
    with sqlite3.connect(exported(result, tmp_path, "a.gpkg", "--mask-doi")) as base:
        layers = base.execute("select table_name, srs_id from gpkg_geometry_columns").fetchall()
        rows = base.execute(
            "select geom, conductivity_03, conductivity_30, depth_top_03 from soundings"
        ).fetchall()
        names = base.execute("select line_name from lines").fetchall()
    assert sorted(layers) == [("lines", 28354), ("soundings", 28354)] and (HOSTILE,) in names
    shapes, third, last, tops = zip(*rows, strict=True)
    assert struct.unpack("<dd", shapes[7][-16:]) == (result.x[7], result.y[7])
    assert (
        third[5] is None
        and third[7] == result.conductivity[7, 2]
        and tops[7] == result.depth_top[7, 2]
    )
    assert last.count(None) == int((result.depth_top[:, -1] > result.doi).sum()) > 0


def test_an_sgrid_has_a_cell_for_each_layer(result, tmp_path):
    grids = exported(result, tmp_path, "a b.sg").read_text().split("GOCAD SGrid 1\n")[1:]
    assert len(grids) == 3 and all(
        grid.count("}") == 1 and grid.endswith("END\n") for grid in grids
    )
    shape = tuple(map(int, re.search(r"AXIS_N (\d+) (\d+) (\d+)", grids[0]).groups()))
    rows = np.loadtxt(tmp_path / re.search(r"ASCII_DATA_FILE (\S+)", grids[0])[1], comments="*")
    nodes, line = np.full((*shape, 5), np.nan), result.isel(sounding=result.line == 1001)
    nodes[tuple(rows[:, 5:].astype(int).T)] = rows[:, :5]
    np.testing.assert_allclose(nodes[:-1, :-1, 0, 3], line.conductivity.fillna(-99999), rtol=1e-6)
    middles = (nodes[1:] + nodes[:-1]).mean(axis=2) / 2
    np.testing.assert_allclose(middles[:, 0, 0], line.x, atol=0.1, rtol=0)
    np.testing.assert_allclose(
        middles[10, :-1, 2], line.elevation[10] - line.depth_top[10], atol=0.3
    )
    np.testing.assert_array_equal(nodes[10, :-1, 0, 4], line.depth_top[10] <= line.doi[10])


def test_a_kmz_lies_where_the_survey_does(result, tmp_path):
    path = exported(result, tmp_path, "a.kmz")
    degrees = pyproj.Transformer.from_crs("EPSG:28354", "EPSG:4326", always_xy=True).transform
    bounds = pyogrio.read_bounds(path, layer="Flight lines")[1]
    assert tuple(bounds[:2, 0]) == pytest.approx(degrees(result.x[0], result.y[0]), abs=1e-4)
    with zipfile.ZipFile(path) as archive:
        root = ElementTree.fromstring(archive.read("doc.kml"))
        assert all(tag.text in archive.namelist() for tag in root.iterfind(".//{*}href"))
        assert not any("<" in tag.text for tag in root.iterfind(".//{*}name"))
        overlay = next(
            tag
            for tag in root.iterfind(".//{*}GroundOverlay")
            if "40 to 60" in tag.findtext("{*}name")
        )
        image = np.array(Image.open(io.BytesIO(archive.read(overlay.findtext(".//{*}href")))))
        mesh = collada.Collada(io.BytesIO(archive.read("line1.dae")))
    north, south, east, west = (
        float(overlay.findtext(f".//{{*}}{tag}")) for tag in ("north", "south", "east", "west")
    )
    line = result.isel(sounding=result.line == 1003)
    longitude, latitude = degrees(line.x, line.y)
    pixels = image[
        ((north - latitude) / (north - south) * len(image)).astype(int),
        ((longitude - west) / (east - west) * image.shape[1]).astype(int),
    ]
    deep = np.log(line.conductivity.where(abs(line.depth_top - 48) < 8).mean("layer"))
    assert np.corrcoef(pixels[:, 1], deep)[0, 1] > 0.95  # the green of viridis rises steadily
    corners = mesh.geometries[0].primitives[0].vertex
    assert np.ptp(corners[:, 0]) == pytest.approx(
        np.ptp(result.x[result.line == 1001].values), rel=0.002
    )


def test_what_cannot_be_exported_says_why(result, tmp_path):
    for models, name, options, words in (
        (result.assign_attrs(crs=""), "a.kmz", {}, "needs the coordinate system"),
        (
            result.assign(doi=result.doi * np.nan),
            "a.sg",
            {"mask_doi": True},
            "no depth of investigation",
        ),
        (result.assign_coords(x=result.x * np.nan), "a.sgy", {}, "x and y|position"),
        (result, "a.shp", {}, "the formats are"),
    ):
        with pytest.raises(aem.InputError, match=words):
            aem.products.export(models, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".xyz", ".sgy", ".gpkg", ".sg", ".kmz"])
@pytest.mark.parametrize("name", ["sbs", "3d"])
def test_a_result_of_the_first_release_is_exported(name, suffix, tmp_path):
    stored = Path(__file__).parents[1] / f"stored/1.0.0/{name}.nc"
    outcome = command("convert", stored, tmp_path / f"a{suffix}", "--crs", "EPSG:28354")
    assert outcome.exit_code == 0 and (tmp_path / f"a{suffix}").stat().st_size > 300, outcome.output
