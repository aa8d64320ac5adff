"""The tests that a user sets, the maps, the monitor and the edits file."""

import json
from dataclasses import replace

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

import aem
from helpers.flights import flight, with_data

# The codes of `culled`.
EDITED, HEIGHT, INFRASTRUCTURE, POWERLINE_MONITOR = 1, 2, 4, 5
SIGN, SLOPE, CURVATURE, NOISE_FLOOR, RELATIVE_ERROR, TOO_FEW_GATES = 8, 9, 10, 11, 12, 13
SURVEY = flight(60, 20, floors=(1e-6, 1e-8), percent=0.1)[0]


def codes(survey=SURVEY, given=None, **options):
    """Of the high moment."""
    return aem.process(survey, aem.Processing(**options), **given or {}).observations[1].culled["z"]


def at(row, gates, factor):
    """The survey with some of one decay's gates multiplied."""

    def change(_, z):
        z = z.copy()
        z[row, gates] *= factor
        return z

    return with_data(SURVEY, change)


def test_height_and_tilt():
    height = SURVEY.geometry.tx_height
    culled = codes(min_height=34, max_height=42)
    np.testing.assert_array_equal(culled[:, 0], HEIGHT * ((height < 34) | (height > 42)))
    tilted = replace(SURVEY, geometry=replace(SURVEY.geometry, tx_pitch=np.arange(60) - 30.0))
    assert np.flatnonzero(codes(tilted, max_tilt=10)[:, 5] == 0).tolist() == list(range(20, 41))


@pytest.mark.parametrize(
    ("options", "factor", "cause", "first"),
    [
        ({"sign": True}, -1, SIGN, 12),
        ({"min_slope": -5}, 0.2, SLOPE, 12),
        ({"max_slope": 0}, 3, SLOPE, 12),
        ({"max_curvature": 20}, 2, CURVATURE, 11),
        ({"noise_floor": (0, 1e-5)}, 1e-7, NOISE_FLOOR, 12),
        ({"max_error": 15}, 1e-3, RELATIVE_ERROR, 12),
    ],
)
def test_a_gate_that_fails_takes_the_later_ones(options, factor, cause, first):
    survey, expected = at(7, 12, factor), np.zeros((60, 22))
    expected[7, first:] = cause
    np.testing.assert_array_equal(codes(survey, **options), expected)
    assert 1 <= np.count_nonzero(codes(survey, **options, cull_later_gates=False)) <= 3
    assert not codes(survey, **options, test_from=3e-3).any()
    assert (codes(survey, **options, min_gates=14)[7, :first] == TOO_FEW_GATES).all()


def test_slopes_are_measured_from_the_turn_off():
    def later(data):
        system = replace(
            data.system,
            waveform=np.add(data.system.waveform, [5e-3, 0]),
            windows=data.system.windows + 5e-3,
        )
        return aem.Observations(system, data.secondary, data.noise)

    assert not codes(
        replace(SURVEY, observations=map(later, SURVEY.observations)), min_slope=-4
    ).any()


@pytest.mark.parametrize("name", ["lines.gpkg", "lines.shp", "lines.geojson", "lines.kml"])
def test_a_map_in_degrees_culls_further_at_later_gates(name, tmp_path):
    survey = replace(SURVEY, x=SURVEY.x + 5e5, y=6.4e6)
    degrees = pyproj.Transformer.from_crs("EPSG:28354", "EPSG:4326", always_xy=True)
    wire = shapely.LineString([degrees.transform(500_610, 6.4e6 + north) for north in (-900, 900)])
    pyogrio.raw.write(
        tmp_path / name,
        shapely.to_wkb([wire]),
        [],
        [],
        geometry_type="LineString",
        crs="EPSG:4326",
        driver="KML" if "kml" in name else None,
    )
    options = {"infrastructure": tmp_path / name, "distance": (20, 125)}
    culled = codes(survey, {"crs": "EPSG:28354"}, **options)
    assert np.flatnonzero(culled[:, -1]).tolist() == list(range(25, 37))
    assert 0 < np.count_nonzero(culled[:, 0]) < 6 and culled.max() == INFRASTRUCTURE
    np.testing.assert_array_equal(codes(replace(survey, crs="EPSG:28354"), **options), culled)
    with pytest.raises(aem.InputError, match=r"in degrees.*give its crs"):
        codes(survey, **options)
    with pytest.warns(aem.AemWarning, match="nothing in it lies near"):
        codes(survey, {"crs": "EPSG:28355"}, **options)


def test_a_processed_survey_keeps_its_crs_or_takes_the_one_given():
    survey, steps = replace(SURVEY, crs="EPSG:28354"), aem.Processing(spacing=40)
    assert aem.process(survey, steps).crs == "EPSG:28354"
    assert aem.process(survey, steps, crs="EPSG:7854").crs == "EPSG:7854"


def test_a_map_that_is_no_map_is_refused(tmp_path):
    (tmp_path / "a.gpkg").write_text("power lines")
    (tmp_path / "b.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": []}))
    for name, words in (
        ("a.gpkg", "GDAL cannot read"),
        ("b.geojson", "no lines"),
        ("c.shp", "c.shp"),
    ):
        with pytest.raises(aem.InputError, match=words):
            codes(infrastructure=tmp_path / name)


@pytest.mark.parametrize("limit", [5, "auto"])
def test_the_monitor(limit):
    monitor = np.random.default_rng(0).uniform(1, 2, 60) + 9 * (np.arange(60) // 3 == 5)
    culled = codes(given={"powerline_monitor": monitor}, max_monitor=limit)
    assert np.flatnonzero(culled[:, 0] == POWERLINE_MONITOR).tolist() == [15, 16, 17]


@pytest.mark.parametrize(("comma", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_edits_overrule_the_tests_and_earlier_edits(tmp_path, comma, point):
    rows = [
        "Line|Fiducial|To fiducial|System|Component|Gate|To gate|Use|Note",
        "10|100.2|100.4|||||off|a fence",
        "10|100.3||2|Z||4|on|",
        "10|100.7||||||ON|a real negative",
        "||||||||",
        "|||2||22||off|",
    ]
    (path := tmp_path / "edits.csv").write_text(
        "\n".join(rows).replace("|", comma).replace(".", point)
    )
    expected = np.zeros((60, 22))
    expected[2:5] = expected[:, 21] = EDITED
    expected[3, :4] = 0
    np.testing.assert_array_equal(codes(at(7, 12, -1), sign=True, edits=path), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("line,fid,use\n10,1,off", "has no 'fid'"),
        ("line,fiducial\n10,1", "no column 'use'"),
        ("line,use\n10,off\n10,perhaps", "line 3: use is 'perhaps'"),
        ("gate,use\n2.5,off", "whole number"),
        ("system,gate,use\n1,19,off", r"no such system.*1 Z \(18\), 2 Z \(22\)"),
    ],
)
def test_a_wrong_edit_is_refused(tmp_path, text, words):
    (path := tmp_path / "edits.csv").write_text(text)
    with pytest.raises(aem.InputError, match=words):
        codes(edits=path)


def test_an_edit_that_finds_no_sounding_says_so(tmp_path):
    (path := tmp_path / "edits.csv").write_text(
        "line,fiducial,use\nT7,100.1,off\n10,3,off\nT7A,,off"
    )
    with pytest.warns(aem.AemWarning, match="line 3; edits.csv, line 4: no sounding"):
        assert np.flatnonzero(codes(replace(SURVEY, line="T7"), edits=path)[:, 0]).tolist() == [1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"distance": 50}, "serves only infrastructure"),
        ({"stack": (1, 2, 3)}, "one number, or two"),
        ({"stack": (10, -1)}, "greater than or equal to 0"),
        ({"min_height": 90, "max_height": 50}, "must be below"),
        ({"noise_floor": (1, 2, 3)}, "one for each system"),
        ({"max_monitor": 3}, "powerline_monitor"),
        ({"max_monitor": "high"}, "auto"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, words):
    with pytest.raises(aem.InputError, match=words):
        codes(**options)


def test_the_result_says_what_was_culled_and_why():
    done = aem.process(at(7, 12, -1), aem.Processing(sign=True, max_height=43.9))
    result = aem.invert(done, conductivity=aem.Prior(0.02), solver=aem.Solver(max_iterations=1))
    np.testing.assert_array_equal(result.culled > 0, result.observed.isnull())
    assert result.delivered.notnull().all() and result.culled.flag_meanings.split()[8] == "sign"
    assert set(result.reason[SURVEY.geometry.tx_height > 43.9].values) == {
        "culled: flown too high or too low"
    }


def test_an_edit_with_points_between_its_thousands_is_refused(tmp_path):
    (path := tmp_path / "edits.csv").write_text(
        "fiducial;to_fiducial;use;remarks\n3520,5;3.528;off;\n"
    )
    with pytest.raises(aem.InputError, match="line 2: fiducial and to_fiducial mix points"):
        codes(edits=path)
