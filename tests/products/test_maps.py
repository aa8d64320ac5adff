"""Gridding, microlevelling, slices and basement."""

import numpy as np
import pytest
import xarray

import aem
from aem import products
from helpers.maps import TABLE_3, TOPS, basin, flown, layered


def at_soundings(grid, models):
    return grid.interp(x=models.x, y=models.y).values


def waves(u, v):
    return np.sin(u / 300) * np.cos(v / 400)


@pytest.mark.parametrize("cell_size", [None, 15])
@pytest.mark.parametrize("direction", [90, 33])
def test_gridding_reproduces_a_plane_and_honours_the_data(direction, cell_size):
    models = flown(5, 60, direction)

    def plane(x, y):
        return (x - 5e5) / 700 - (y - 6.4e6) / 300

    flat = products.grid(models, plane(models.x, models.y), cell_size=cell_size)
    assert np.abs(flat - plane(flat.x, flat.y)).max() < 1e-5
    values = waves(models.u, models.v) + 0.2 * (models.line % 20 > 0)
    surface = products.grid(models, values, cell_size=cell_size)
    assert np.abs(at_soundings(surface, models) - values).max() < 0.01 * np.ptp(values.values)


def test_between_lines_it_is_the_thin_plate_spline_and_far_away_it_is_blank(monkeypatch):
    from scipy.interpolate import RBFInterpolator

    models = flown(12, 120)
    values = waves(models.u, models.v)
    whole = products.grid(models, values)
    assert whole.attrs["cell_size"] == 40
    inner = whole.sel(x=slice(500200, 502200), y=slice(6400200, 6402000))
    spline = RBFInterpolator(np.c_[models.u, models.v][::2], values[::2])
    u, v = np.meshgrid(inner.x - 5e5, inner.y - 6.4e6)
    assert np.abs(inner.values.ravel() - spline(np.c_[u.ravel(), v.ravel()])).max() < 0.01
    across = whole.sel(x=501000, method="nearest").dropna("y").y - 6.4e6
    assert (across.min(), across.max()) == (-180, 2380)
    monkeypatch.setattr("aem.spatial.gridding._ROWS", 10)
    monkeypatch.setattr("aem.spatial.gridding._COLUMNS", 10)
    assert np.abs(products.grid(models, values) - whole).max() < 0.005


@pytest.mark.parametrize(("lines", "spacing"), [(1, 0), (2, 200), (2, 30_000)])
def test_one_or_two_lines_stay_near_their_data(lines, spacing):
    models = flown(lines, 150, 60, spacing)
    values = np.random.default_rng(0).normal(np.sin(models.u / 200), 0.1)
    surface = products.grid(models.drop_vars("line") if spacing > 500 else models, values)
    assert np.abs(surface).max() < 1.5
    assert np.sqrt(np.mean((at_soundings(surface, models) - values) ** 2)) < 0.12
    assert np.isfinite(surface).sum() * surface.cell_size**2 < lines * 3e3 * 800


@pytest.mark.parametrize("direction", [90, 0, 55])
def test_microlevelling_removes_stripes_and_keeps_an_anomaly_across_the_lines(direction):
    places = flown(24, 200, direction)
    index = ((places.line - 1000) // 10).values.astype(int)
    sizes = np.random.default_rng(1).uniform(0.08, 0.12, 24) * (-1) ** np.arange(24)
    stripes = sizes[index] * (1 + 0.3 * np.sin(places.u / 2500 + index)).values
    anomaly = np.exp(-(((places.u - 2000) / 200) ** 2) - ((places.v - 2300) / 1200) ** 2).values
    truth = -2 + anomaly + places.v.values / 1e4
    models = layered(places, 10 ** (truth + stripes)[:, None], [5.0])
    left = np.log10(products.microlevel(models).conductivity.values[:, 0]) - truth
    assert np.sqrt(np.mean(left**2)) < 0.2 * np.std(stripes)
    assert np.abs(left / np.maximum(anomaly, 0.5))[anomaly > 0.5].max() < 0.1
    limited = products.microlevel(models, products.Microlevelling(tolerance=0.02))
    assert 0.015 < np.abs(np.log10(limited.conductivity / models.conductivity)).max() <= 0.02001


def test_a_wider_filter_removes_random_level_errors_and_tie_lines_are_left():
    places, tie = flown(60, 60), flown(1, 300, 0)
    stripes = np.repeat(np.random.default_rng(0).normal(0, 0.1, 60), 60)
    both = xarray.concat([places, tie.assign(line=tie.line * 9, x=tie.x + 600)], "sounding")
    models = layered(both, 10 ** np.r_[stripes, np.zeros(300)][:, None], [5.0])
    wide = products.microlevel(models, products.Microlevelling(width=20_000))
    left = np.log10(wide.conductivity.values[:, 0])
    assert np.std(left[:-300]) < 0.2 * np.std(stripes) and (left[-300:] == 0).all()
    with pytest.raises(aem.InputError, match="three or more lines side by side that run at 0°"):
        products.microlevel(models, products.Microlevelling(direction=0))


def test_the_5_to_10_m_slice_follows_the_reports_formula():
    sigma = np.random.default_rng(0).uniform(0.01, 1, 25)
    slices = products.depth_slices(layered(flown(3, 30), sigma, TABLE_3.round(2)))
    expected = ((6.62 - 5) * sigma[2] + 2.66 * sigma[3] + (10 - 9.28) * sigma[4]) / (10 - 5)
    assert len(slices) == 11 and (slices.top[1], slices.bottom[1]) == (5, 10)
    np.testing.assert_allclose([slices[1].min(), slices[1].max()], expected, rtol=1e-6)
    deepest = TABLE_3[23] * sigma[23] + (TOPS[23] - 150) * sigma[22] + (200 - TOPS[24]) * sigma[24]
    assert slices[-1].max() == pytest.approx(deepest / 50, rel=1e-3)


def test_elevation_slices_cut_the_ground_and_the_mask_follows_the_doi():
    models = layered(flown(3, 100), [0.1, 0.01], [10.0, 10.0])  # the ground rises from 100 to 120
    models["doi"] = 20 + models.u / 50
    models.conductivity[5] = np.nan
    profile = products.elevation_slices(models, [104, 106]).sel(y=6400200, method="nearest")[0]
    assert np.isnan(profile.sel(x=slice(0, 500450))).all()
    np.testing.assert_allclose(profile.sel(x=slice(500700, 501200)), 0.1, rtol=0.01)
    np.testing.assert_allclose(profile.sel(x=slice(501800, 501900)), 0.01, rtol=0.01)
    masked = products.depth_slices(models, [30, 50], mask_doi=True).sel(y=6400200, method="nearest")
    assert masked[0].dropna("x").x[0] == pytest.approx(501000, abs=40)


def test_basement_is_found_to_within_a_layer_and_calibrated():
    models, depth = basin(lines=5, along=200)
    models.conductivity[::37] = 0.3 * (TOPS < 150) + 1e-3  # wild soundings
    models.conductivity[:, 0] = 0.001  # and resistive soil
    basement = products.basement(models, threshold=0.03)
    layer = TABLE_3[np.searchsorted(TOPS, depth) - 1]
    assert (np.abs(basement.basement_depth - depth) < layer).all()
    np.testing.assert_allclose(
        basement.basement_elevation, basement.elevation - basement.basement_depth
    )
    assert np.abs(products.basement(models, 0.03, median_length=0).basement_depth - depth).max() > 4
    assert products.basement(models, 1e-4).basement_depth.isnull().all()
    assert (products.basement(models, 5).basement_depth < 0.5).mean() > 0.8
    picks = np.c_[models.x, models.y, depth][40::90]
    with pytest.warns(aem.AemWarning, match="1 of 12 picks"):
        calibration = products.calibrate_basement(models, [*picks, [0, 0, 5]])
    assert 0.02 < calibration.best_threshold < 0.05 and calibration.r_squared > 0.98


def test_logs_are_compared_over_5_m_intervals():
    models, depth = layered(flown(2, 20), [0.1, 0.02, 0.3], [7.0, 10, 10]), np.arange(2.05, 22, 0.1)
    readings = 2 * np.select([depth < 7, depth < 17], [0.1, 0.02], 0.3)
    logs = [
        aem.BoreholeLog(500100 + x, 6400030, depth, readings, name=n)
        for n, x in (("a", 0), ("b", 900))
    ]
    with pytest.warns(aem.AemWarning, match=r"b \(62\d m\)"):
        comparison = products.compare_logs(models, logs)
    assert comparison.top.values.tolist() == [0, 5, 10, 15, 20]
    np.testing.assert_allclose(comparison.modelled, [0.1, 0.052, 0.02, 0.188, 0.3])
    assert (comparison.r_squared, comparison.rms) == (pytest.approx(1), pytest.approx(np.log10(2)))


def test_a_step_on_lines_along_the_cells_edges_hardly_overshoots():
    models = flown(8, 60)
    surface = products.grid(models, np.where(models.u > 610, 0.0, -2.0))
    assert surface.min() > -2.5 and surface.max() < 0.5  # a quarter of the step


def test_repeat_lines_missing_numbers_and_a_stray_position_keep_the_cell_size():
    models = layered(flown(4, 120), 0.1, [5.0])
    repeats = models.assign(y=models.y + 15, line=models.line + 1)
    for survey in (xarray.concat([models, repeats], "sounding"), models.drop_vars("line")):
        assert products.depth_slices(survey, [0, 5]).cell_size == 40
    models.x[7] = models.y[7] = 0
    with pytest.warns(aem.AemWarning, match="the first is number 8"):
        assert products.depth_slices(models, [0, 5]).cell_size == 40


def test_few_layer_models_are_calibrated_too():
    models = layered(flown(2, 100), [0.3, 0.003], [1.0, 1.0])
    models.thickness[:, 0] = 40 + 15 * np.sin(models.u / 300)
    picks = np.c_[models.x, models.y, models.thickness[:, 0]][::20]
    assert 0.003 < products.calibrate_basement(models, picks).best_threshold < 0.3


def test_a_lone_lines_bend_does_not_tilt_its_grid():
    along = np.linspace(-1, 1, 300)
    places = flown(lines=1, along=300)
    places["y"] = places.y + 300 * along**2
    grid = products.grid(places, 100 * along**2)
    across = grid.sel(x=places.x[150], method="nearest").dropna("y")
    assert len(across) > 5 and np.ptp(across.values) < 2
