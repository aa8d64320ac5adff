"""A new quantity takes one function and one line, and then appears wherever its kind does."""

import re
import sqlite3
import zipfile

import numpy as np
import pytest
import rasterio
from bokeh.document import Document

import aem
from aem.products import catalogue
from aem.products.exports import write_export
from aem.products.quantities import Quantity
from aem.viewer.map_panel import Mapper
from aem.viewer.session import Content, Session
from aem.viewer.shown import Shown
from helpers.maps import basin
from helpers.projects import command


def conductance(layered, options):
    values = np.sum(layered.conductivity[:, :-1] * np.diff(layered.depth_top), axis=1)
    return [Quantity("conductance", values, "total conductance", "S", is_log=True)]


def clay(layered, options):
    return [Quantity("clay", 100 * layered.conductivity, "clay content", "%", bounds=(0, 100))]


def add(monkeypatch, product):
    monkeypatch.setattr(catalogue, "PRODUCTS", [*catalogue.PRODUCTS, product])


def sampled(path, models):
    with rasterio.open(path) as file:
        return np.ravel(list(file.sample(np.c_[models.x, models.y]))), file.units[0]


def viewer_widgets(models):
    """Return a function that finds the parts of the viewer's page by name."""
    document = Document()
    Session(Content([Mapper(Shown.of(models, "Result"))], [], None, None), document)
    return document.get_model_by_name


@pytest.fixture
def models():
    return basin(lines=3, along=40)[0]


def test_a_per_sounding_product_is_gridded_drawn_tabulated_and_viewed(
    models, tmp_path, monkeypatch
):
    add(monkeypatch, catalogue.PerSounding(conductance))
    wanted = (models.conductivity * models.thickness)[:, :-1].sum("layer")
    aem.products.export(models, tmp_path / "models.xyz")
    assert command("products", tmp_path / "models.xyz", "-o", tmp_path / "a").exit_code == 0
    aem.products.write_products(models, tmp_path / "b", only=["grids"])
    for folder in (tmp_path / "a/grids", tmp_path / "b/grids"):
        values, units = sampled(folder / "conductance.tif", models)
        np.testing.assert_allclose(values, wanted, rtol=0.03)
        assert units == "S" and (folder / "conductance.png").read_bytes().startswith(b"\x89PNG")
        column = aem.read_table(folder / "grids.dat")["conductance"]
        np.testing.assert_allclose(column, wanted, rtol=1e-4)

    aem.products.export(models, tmp_path / "a.gpkg")
    with sqlite3.connect(tmp_path / "a.gpkg") as base:
        column = base.execute("select conductance from soundings").fetchall()
    np.testing.assert_allclose(np.ravel(column), wanted)

    widget = viewer_widgets(models)
    assert "Total conductance" in widget("kind").options
    widget("kind").value = "Total conductance"
    bar = widget("map").right[-1]
    assert bar.title == "Total conductance (S)" and widget("map image").data["image"][0].any()
    assert bar.color_mapper.low < wanted.median() < bar.color_mapper.high


@pytest.mark.parametrize("known", [0, 40])
def test_a_products_gaps_are_blank_and_spoil_no_other_grid(models, tmp_path, monkeypatch, known):
    (layer, *_) = aem.products.write_products(models, tmp_path / "a", only=["grids"])
    values = np.where(np.arange(120) < known, 7.0, np.nan)
    add(monkeypatch, catalogue.PerSounding(lambda *_: [Quantity("patchy", values, "patchy")]))
    aem.products.write_products(models, tmp_path / "b", only=["grids"])
    assert (tmp_path / "b/grids" / layer.name).read_bytes() == layer.read_bytes()
    gridded = sampled(tmp_path / "b/grids/patchy.tif", models)[0]
    assert np.allclose(gridded[:known], 7) and (gridded[80:] == -99999).all()


def test_a_per_layer_product_is_sliced_sectioned_and_viewed(models, tmp_path, monkeypatch):
    add(monkeypatch, catalogue.PerLayer(clay))
    aem.products.write_products(models, tmp_path, only=["slices", "sections"], depths=[0, 2])
    values, units = sampled(tmp_path / "clay/depth_000_to_002m.tif", models)
    np.testing.assert_allclose(values, 100 * models.conductivity[:, 0], rtol=0.01)
    assert units == "%" and len(list(tmp_path.glob("clay/line_*.png"))) == 3

    widget = viewer_widgets(models)
    widget("quantity").active = widget("quantity").labels.index("Clay content")
    assert widget("section").right[-1].title == widget("map").right[-1].title == "Clay content (%)"


def test_any_quantity_is_exported(models, tmp_path):
    quantity = Quantity("clay", 100 * models.conductivity.values, "clay content", "%")
    for suffix in (".xyz", ".sgy", ".gpkg", ".sg", ".kmz"):
        write_export(models, tmp_path / f"a{suffix}", [], None, False, False, quantity)
    np.testing.assert_allclose(aem.read_table(tmp_path / "a.xyz")["CLAY"], quantity.values, 1e-6)
    segy = (tmp_path / "a.sgy").read_bytes()
    assert "CLAY SECTIONS" in segy[:3200].decode("cp500")
    assert np.frombuffer(segy, ">f4", 30, 3840).max() == pytest.approx(quantity.values[0, 0])
    with sqlite3.connect(tmp_path / "a.gpkg") as base:
        assert base.execute("select clay_02 from soundings").fetchone() == (quantity.values[0, 1],)
    assert re.search("PROPERTY 1 Clay\nPROP_UNIT 1 %", (tmp_path / "a.sg").read_text())
    with zipfile.ZipFile(tmp_path / "a.kmz") as archive:
        assert {"slice0.png", "line1.png", "legend.png"} <= set(archive.namelist())
