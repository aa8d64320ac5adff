"""What the report draws for different kinds of survey."""

import numpy as np

import aem
from helpers.maps import pictures
from helpers.projects import command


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
