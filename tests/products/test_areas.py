"""Where layered models look 3D, and the polygons that say so."""

import numpy as np
import pytest
import shapely
import xarray

import aem
from helpers.maps import areas_that_look_3d
from helpers.projects import command

X, Y = (
    axis.ravel() for axis in np.meshgrid(5e5 + 20.0 * np.arange(250), 6e6 + 150.0 * np.arange(8))
)
TOPS = np.r_[0, np.cumsum(np.geomspace(3, 30, 19))]


def models(conductivity):
    noisy = conductivity * 10 ** np.random.default_rng(0).normal(0, 0.1, conductivity.shape)
    thickness = np.tile(np.diff(TOPS, append=TOPS[-1] + 30), (len(X), 1))
    layers = {"conductivity": noisy, "thickness": thickness}
    places = {"x": X, "y": Y, "line": Y, "elevation": 0 * X}
    return xarray.Dataset(
        {name: (("sounding", "layer"), values) for name, values in layers.items()}
        | {name: ("sounding", values) for name, values in places.items()}
    )


def dipping_layer():
    middle = 20 + (X[:, None] - 5e5) / 40
    return 0.01 + 0.2 * np.exp(-(((TOPS - middle) / 25) ** 2))


def test_a_dipping_layer_and_a_lone_bad_sounding_do_not_look_3d(tmp_path):
    conductivity = dipping_layer()
    conductivity[300] *= 30
    assert (
        not areas_that_look_3d(models(conductivity), tmp_path)
        and (tmp_path / "areas/map.png").exists()
    )


def test_each_narrow_body_gets_a_polygon_and_the_stronger_comes_first(tmp_path):
    conductivity, bodies = dipping_layer(), []
    for east, factor in ((1000, 4), (3500, 20)):
        bodies.append((np.abs(X - 5e5 - east) < 50) & (np.abs(Y - 6e6 - 450) < 200))
        conductivity[bodies[-1], 8:] *= factor
    for polygon, body in zip(
        areas_that_look_3d(models(conductivity), tmp_path), bodies[::-1], strict=True
    ):
        inside = shapely.contains_xy(shapely.Polygon(polygon), X, Y)
        assert inside[body].all() and inside.mean() < 0.2


@pytest.mark.filterwarnings("ignore")
def test_the_report_finds_caber(shared, tmp_path):
    aem.run(shared / "data/caber-vtem/job.toml", output=tmp_path)
    assert command("report", tmp_path, "--output", tmp_path / "a.html").exit_code == 0
    assert "The areas that look 3D" in (tmp_path / "a.html").read_text("utf-8")
