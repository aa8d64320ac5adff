"""Bodies that need 3D, recovered from data made by other codes or on other meshes."""

import discretize
import numpy as np
import pytest
from scipy import ndimage

import aem
from helpers.maps import areas_that_look_3d
from helpers.volumes import sheet_step_off, simpeg_step_off, small_mesh, step_off, with_block

SYSTEM, HEIGHT, HOST = step_off(np.geomspace(1e-4, 4e-3, 12)), 40.0, 1e-3
TOP, DIP, DOWN, STRIKE = 50.0, np.radians(60), 200.0, 300.0


def turned(across, along, azimuth):
    """East and north, from metres along lines of that azimuth and to their left."""
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    return 5e5 + across * sin - along * cos, 6e6 + across * cos + along * sin


def thin_sheet(loops, sides):
    """In free space, by a net of currents; the host's response is only added."""
    sheet = sheet_step_off(np.array([0, -STRIKE / 2, -TOP]), *sides, 30, loops, SYSTEM.times)
    return sheet + aem.forward(SYSTEM, aem.Earth(HOST / 5), aem.Geometry(HEIGHT)).secondary[2]


def thick_sheet(loops, sides):
    """20 m thick, within its host, on one of discretize's trees."""
    mesh = discretize.TreeMesh([[(12.0, 1024)]] * 3, "CCC", diagonal_balance=True)
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 2)
    mesh.refine_points(shares @ sides + [0, -STRIKE / 2, -TOP], -1, [1, 1], finalize=False)
    mesh.refine_points(loops * [1, 1, 0], -3, [3, 3, 3, 3])
    normal = np.cross(*sides) / STRIKE / DOWN
    inside = 0
    for offset in np.random.default_rng(0).uniform(-0.5, 0.5, (40, 3)):
        points = mesh.cell_centers + offset * mesh.h_gridded - [0, -STRIKE / 2, -TOP]
        along = points @ np.linalg.pinv(sides)
        inside += ((along > 0) & (along < 1)).all(axis=1) * (np.abs(points @ normal) < 10) / 40
    cells = np.where(mesh.cell_centers[:, 2] < 0, HOST + 1.5 * inside, 1e-8)
    places = {"x": loops[:, 0], "y": loops[:, 1], "geometry": aem.Geometry(HEIGHT)}
    return aem.volume.forward(SYSTEM, mesh, cells, **places, tolerance=0.01).secondary[:, 2]


def sheet_survey(model, azimuth, sense):
    """The lines cross the sheet's strike. It dips the way that they are flown, or against it."""
    across, along = (axis.ravel() for axis in np.meshgrid(np.r_[-330:331:30], np.r_[-160:161:80]))
    geometry, loops = aem.Geometry(HEIGHT), np.column_stack([across, along, HEIGHT + 0 * along])
    clean = model(
        loops, np.array([[0, STRIKE, 0], [sense * DOWN * np.cos(DIP), 0, -DOWN * np.sin(DIP)]])
    )
    noise = aem.noise_model(clean, 3e-16, 5)
    data = aem.Observations(
        SYSTEM, {"z": np.random.default_rng(0).normal(clean, noise)}, {"z": noise}
    )
    x, y = turned(across, along, azimuth)
    return aem.Survey([data], geometry, line=along, x=x, y=y, elevation=0)


def bodies(section):
    """The labels of what has over a third of the greatest conductivity, and their number.

    It is first averaged over the steps that a dipping sheet makes among cells.
    """
    section = ndimage.uniform_filter(section, 3)
    return ndimage.label(section > section.max() / 3)


@pytest.mark.filterwarnings("ignore:the model is too shallow")
def test_stitched_models_show_a_steep_sheet_as_two_limbs_in_ground_that_looks_3d(tmp_path):
    survey = sheet_survey(thin_sheet, 50, 1)
    layered = aem.invert(
        survey, conductivity=aem.Prior(HOST), thickness=aem.layer_thicknesses(25, 400)
    )
    section = layered.isel(sounding=survey.line == 0)
    conductance = (section.conductivity * section.thickness)[:, :-1].sum("layer").values
    over = np.argmin(conductance[8:15]) + 8
    assert conductance[over] < min(conductance[:over].max(), conductance[over:].max()) / 2
    (corners,) = areas_that_look_3d(layered, tmp_path)
    assert np.hypot(*(corners.mean(axis=0) - [5e5, 6e6])) < 100


def flat_sheets(loops, sides):
    """Two, side by side, which also give two peaks."""
    flat = np.array([[0, STRIKE, 0], [150, 0, 0]])
    corners = (np.array([west, -STRIKE / 2, -TOP]) for west in (-190, 40))
    sheets = sum(sheet_step_off(corner, *flat, 10, loops, SYSTEM.times, 25) for corner in corners)
    return sheets + aem.forward(SYSTEM, aem.Earth(HOST / 5), aem.Geometry(HEIGHT)).secondary[2]


@pytest.mark.filterwarnings("ignore:the plate fits")
@pytest.mark.parametrize(("model", "is_steep"), [(thin_sheet, True), (flat_sheets, False)])
def test_it_starts_from_a_plate_only_if_flat_bodies_fit_far_worse(model, is_steep):
    result = aem.volume.invert(
        sheet_survey(model, 50, 1),
        refinement=aem.volume.Refinement(cell_sizes=[300], smallest_cell=300, test_soundings=1),
        solver=aem.Solver(max_iterations=0),
    )
    assert ("plate_dip" in result) == is_steep
    if is_steep:
        plate = [result[f"plate_{name}"] for name in ("direction", "dip", "extent", "conductance")]
        assert plate == pytest.approx([50, 60, DOWN, 30], rel=0.05) and result.plate_thickness < 5


def section_of_sheet(model, azimuth, sense):
    """The result and its middle section, which must show one body in the sheet's place."""
    options = aem.volume.Refinement(cell_sizes=[80, 40], depth=280, smallest_cell=10)
    result = aem.volume.invert(
        sheet_survey(model, azimuth, sense), conductivity=HOST, refinement=options
    )
    depth, across = np.meshgrid(np.r_[5:400:10], np.r_[-325:330:10], indexing="ij")
    x, y = turned(across, 0, azimuth)
    cells = (
        np.searchsorted(result[f"{name}_edge"], metres) - 1
        for name, metres in (("level", -depth), ("northing", y), ("easting", x))
    )
    section = result.conductivity.values[tuple(cells)]
    labels, count = bodies(section)
    points, weights = np.array([sense * across[labels > 0], depth[labels > 0]]), section[labels > 0]
    middle = np.average(points, axis=1, weights=weights)
    longest = np.linalg.eigh(np.cov(points, aweights=weights))[1][:, 1]
    dip = np.degrees(np.arctan2(longest[1], longest[0])) % 180
    assert count == 1
    assert abs(middle[0] * np.sin(DIP) - (middle[1] - TOP) * np.cos(DIP)) < 30  # from its plane
    assert TOP < middle[1] < TOP + DOWN * np.sin(DIP) and 35 < dip < 85
    return result, section


@pytest.mark.slow
def test_a_steep_sheet_is_one_body_that_dips_the_right_way():
    result, _ = section_of_sheet(thick_sheet, 90, -1)
    assert result.overall_misfit < 2 and 15 < result.plate_thickness < 35  # 20 m, in cells of 12


@pytest.mark.slow
def test_a_sheet_that_is_thinner_than_the_cells_stays_even_and_fits_the_later_windows():
    with pytest.warns(aem.AemWarning, match="probably thinner"):
        result, section = section_of_sheet(thin_sheet, 50, 1)
    squares = ((result.observed - result.predicted) / result.noise) ** 2
    assert squares[:, SYSTEM.times > 5e-4].mean() < 2 and result.plate_misfit < 2
    upper, lower = section[5:13].sum(), section[13:21].sum()
    assert 0.6 < upper / lower < 1 / 0.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_simpegs_block_is_found_across_a_seam_through_two_meshes_and_two_tiles():
    system, mesh = step_off(np.geomspace(1e-4, 1e-3, 6)), small_mesh(40, 200, 2.0, 4)
    x, y = (axis.ravel() for axis in np.meshgrid(np.r_[-180:181:40.0], np.r_[-120:121:60.0]))
    loops, geometry = np.column_stack([x, y, 70 + 0 * x]), aem.Geometry(70)
    clean = simpeg_step_off(mesh, with_block(mesh), system.times, loops, np.zeros(3))[:, 1]
    noise = aem.noise_model(clean, 0, 5)
    data = aem.Observations(
        system, {"z": np.random.default_rng(0).normal(clean, noise)}, {"z": noise}
    )
    options = aem.volume.Refinement(cell_sizes=[100, 50], tiles=(2, 1), depth=150, soundings=15)
    survey = aem.Survey([data], geometry, line=y, x=x, y=y, elevation=0)
    result = aem.volume.invert(survey, conductivity=0.01, refinement=options)
    assert set(result.history_tile.values) == {0, 1, 2} and result.history_cell_size[0] == 100
    assert result.overall_misfit < 1.5 < 10 < result.history_misfit_before[0]
    core = result.conductivity.sel(
        easting=slice(-200, 200), northing=slice(-150, 150), level=slice(-200, 0)
    )
    body = core.where(core > core.max() / 2, 0)
    middle = [(body * body[name]).sum() / body.sum() for name in ("easting", "northing", "level")]
    assert np.abs(np.array(middle) - [20, 0, -50]).max() < 25 and 0.08 < core.max() < 0.6
