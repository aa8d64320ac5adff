"""A new format and a new product each take one module, and one line in a table."""

import json
import threading

import numpy as np
import pytest
import rasterio
from bokeh.document import Document
from extending.beacon_format import open_beacon
from extending.conductance_product import conductance

import aem
from aem.formats.tables import reading
from aem.products import catalogue
from aem.viewer import server
from aem.viewer.workshop import JobWorkshop
from helpers.projects import command

SYSTEM = {
    "base_frequency": 25,
    "waveform": [[-5e-3, 0], [-4e-3, 1], [-1e-4, 1], [0, 0], [15e-3, 0]],
    "windows": np.outer(np.geomspace(3e-5, 5e-3, 18), [0.9, 1.1]).tolist(),
    "loop_radius": 11,
    "scale": 1e12,
    "name": "Beacon",
}
LINE, STEP = np.divmod(np.arange(36), 12)
EAST, NORTH = 5e5 + 50 * STEP, 6.4e6 + 100 * LINE
CONDUCTIVITY = 0.02 * (1 + STEP / 4)  # of a halfspace


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "FORMATS", [*reading.FORMATS, open_beacon])
    monkeypatch.setattr(
        catalogue, "PRODUCTS", [*catalogue.PRODUCTS, catalogue.PerSounding(conductance)]
    )

    earth = aem.Earth(CONDUCTIVITY[:, None])
    z = aem.forward(aem.System(**SYSTEM), earth, aem.Geometry(35)).secondary[:, 2]
    columns = {"Line": 10 + LINE, "East": EAST, "North": NORTH, "Height": 35 + 0 * STEP, "Z": z}
    soundings = {name: values.tolist() for name, values in columns.items()}
    content = {"system": SYSTEM, "crs": "EPSG:28354", "soundings": soundings}
    (tmp_path / "survey.beacon").write_text(json.dumps(content))
    (tmp_path / "job.toml").write_text('[input]\nfile = "survey.beacon"\n[earth]\ndepth = "auto"\n')
    return tmp_path / "job.toml"


def test_they_work_in_a_job_and_in_aem_products(job):
    checked = command("check", job).output
    assert "Beacon: 18 windows of Z" in checked and "Warning" not in checked
    assert command("invert", job).exit_code == 0
    result = aem.open_result(job.parent / "output")
    assert result.crs == "EPSG:28354" and result.misfit.max() < 1.1

    folder = job.parent / "products"
    assert (
        command("products", job.parent / "output", "-o", folder, "--only", "grids").exit_code == 0
    )
    column = aem.read_table(folder / "grids/grids.dat")["conductance"]
    np.testing.assert_allclose(column, 60 * CONDUCTIVITY, rtol=0.1)
    with rasterio.open(folder / "grids/conductance.tif") as grid:
        np.testing.assert_allclose(np.ravel(list(grid.sample(np.c_[EAST, NORTH]))), column, 0.05)


def test_they_work_in_the_viewer(job, monkeypatch):
    page = Document()
    monkeypatch.setattr(server, "serve", lambda make_page, port, stop: (make_page(page), stop))
    with aem.view(job, browser=False):
        page.get_model_by_name("kind").value = "Conductance to 60 m"
        bar = page.get_model_by_name("map").right[-1]
    assert bar.title == "Conductance to 60 m (S)"
    assert bar.color_mapper.low < 60 * np.median(CONDUCTIVITY) < bar.color_mapper.high
    workshop = JobWorkshop(job, threads=1)
    line = workshop.invert(11, workshop.first, threading.Event())
    np.testing.assert_array_equal(line.conductivity, aem.run(job).conductivity[12:24])


def test_the_format_is_also_drafted_read_and_converted(job):
    table, drafted = job.with_name("survey.beacon"), job.with_name("drafted.toml")
    assert "GUESS: The maker's figure." in aem.init(table, output=drafted)
    for path in (table, drafted):
        assert aem.read_survey(path).observations[0].system == aem.System(**SYSTEM)
    assert command("convert", table, job.with_name("survey.csv")).exit_code == 0
    np.testing.assert_array_equal(aem.read_table(job.with_name("survey.csv"))["East"], EAST)
