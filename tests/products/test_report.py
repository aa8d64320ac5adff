"""What the report draws for different kinds of survey."""

import re

import numpy as np
import pytest

import aem
from aem.products.data_plots import profiles, residuals_by_window
from aem.products.layered import LayeredModels
from aem.products.line_section import Section
from helpers.projects import command


def pictures(result, path, **options):
    aem.products.write_report(result, path / "report.html", **options)
    page = (path / "report.html").read_text("utf-8")
    return re.findall(r'<img [^>]*?alt="(.*?)"', page), page


def test_a_single_line_gets_its_data_and_geometry_and_no_maps(project):
    result = project.run(project.toml(("txrx_dz = -52", "txrx_dz = { value = -52, std = 1 }")))
    names, page = pictures(result, project.folder)
    wanted = {
        "Residuals by window",
        "Observed and predicted data of line 1010",
        "Solved geometry of line 1010",
    }
    assert wanted <= set(names) and "single line" in page
    assert not [name for name in names if name.startswith(("Depth", "The flight path"))]


def test_a_long_line_is_split_over_panels(tmp_path):
    short = aem.datasets.demo_result()[["conductivity", "thickness", "misfit"]]
    line = short.isel(sounding=np.arange(2000) % 38).assign_coords(
        x=("sounding", 15.0 * np.arange(2000))
    )
    assert pictures(line, tmp_path)[0].count("Section of line 1001") == 3
    panels = Section.of(LayeredModels.of(line), np.arange(2000)).panels(8)
    np.testing.assert_array_equal(np.concatenate([panel.rows for panel in panels]), np.arange(2000))
    assert panels[1].ends[0] == pytest.approx(10, abs=0.05)


def test_a_biased_window_shows_in_the_residuals_and_the_profiles_hold_the_data():
    result = aem.datasets.demo_result()
    result["observed"][:, 4] += 5 * result.noise[:, 4] * np.sign(result.predicted[:, 4])
    medians = residuals_by_window(result).axes[0].lines[-1].get_ydata()
    assert medians[4] == pytest.approx(5, abs=0.3) and np.abs(np.delete(medians, 4)).max() < 1
    dots, line = profiles(Section.of(LayeredModels.of(result), np.arange(38))).axes[0].lines[:2]
    np.testing.assert_array_equal(dots.get_ydata(), -result.observed[:38, 0])
    np.testing.assert_array_equal(line.get_ydata(), -result.predicted[:38, 0])


def test_resistivity_and_the_colour_map_are_honoured(tmp_path):
    result = aem.datasets.demo_result()
    plain, other = (
        aem.products.plot_section(result, limits=(0.01, 1), **options)
        for options in ({}, {"resistivity": True, "colour_map": "viridis_r"})
    )
    assert other.axes[-1].get_ylabel() == "Resistivity (Ω·m)"
    np.testing.assert_allclose(other.axes[-1].get_ylim(), (1, 100))
    images = [figure.axes[0].images[0].get_array().astype(int) for figure in (plain, other)]
    assert np.abs(images[0] - images[1]).max() <= 4
    result.to_netcdf(tmp_path / "result.nc")
    outcome = command("report", tmp_path / "result.nc", "--colour-map", "turbbo")
    assert outcome.exit_code == 2 and "did you mean 'turbo'" in outcome.output
