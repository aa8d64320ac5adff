"""What lies within the products, where their files and pictures cannot show it."""

import numpy as np
import pytest

import aem
from aem.products.data_plots import profiles, residuals_by_window
from aem.products.layered import LayeredModels
from aem.products.line_section import Section
from aem.spatial.profiles import threshold_depth
from helpers.maps import pictures


def test_a_flank_that_is_falling_at_the_depth_of_investigation_is_followed():
    tops, falling = 10.0 * np.arange(6)[None], np.array([[0.1, 0.3, 0.2, 0.1, 0.01, 0.5]])
    assert threshold_depth(falling, tops, np.array([25.0]), 0.05) == 40
    assert np.isnan(threshold_depth(falling, tops, np.array([15.0]), 0.05))  # still rising there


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
