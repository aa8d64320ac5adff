"""Borehole logs and polygons."""

import numpy as np
import pytest

import aem

LAS = """~Version
VERS. 2.0 :
WRAP. NO :
~Well
NULL. -999.25 :
WELL. Bore 7 :
X   .m 500100 :
Y   .m 6400200 :
EGL .{depth} 100 :
~Curve
DEPT.{depth} :
GR  .API :
{curve} :
~ASCII
10 55 20
20 56 -999.25
30 57 -3
40 58 0
50 59 50
"""


def read(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return aem.read_logs(tmp_path / name, **options)


@pytest.mark.parametrize(("depth", "metres"), [("M", 1), ("FT", 0.3048), ("F", 0.3048)])
@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("COND.MS/M", [0.02, 0.05]),
        ("COND.S/M", [20, 50]),
        ("ILD.OHMM", [0.05, 0.02]),
        ("RES.ohm-m", [0.05, 0.02]),
        ("CILD.MMHO/M", [0.02, 0.05]),
    ],
)
def test_las_units_nulls_and_non_positive_readings(tmp_path, depth, metres, curve, expected):
    (log,) = read(tmp_path, "a.las", LAS.format(depth=depth, curve=curve))
    assert (log.name, log.x, log.y, log.elevation) == ("Bore 7", 500100, 6400200, 100 * metres)
    np.testing.assert_allclose(log.depth, np.array([10, 50]) * metres)
    np.testing.assert_allclose(log.conductivity, expected)


def test_options_replace_what_the_file_says(tmp_path):
    options = {"x": 1, "y": 2, "elevation": 3, "curve": "gr", "units": "mS/m", "depth_units": "ft"}
    (log,) = read(tmp_path, "a.las", LAS.format(depth="M", curve="COND.S/M"), **options)
    assert (log.x, log.y, log.elevation, log.depth[0], log.conductivity[0]) == (
        1,
        2,
        3,
        3.048,
        0.055,
    )


@pytest.mark.parametrize(("comma", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_table_may_hold_several_logs(tmp_path, comma, point):
    text = (
        "Bore,Easting,Northing,Depth (m),Resistivity (ohm-m)\nA,10,20,1.5,10\nB,30,0,2.5,4\n"
        "A,10,20,0.5,20\nB,30,0,3.5,\n"
    )
    a, b = read(tmp_path, "logs.csv", text.replace(",", comma).replace(".", point))
    assert (a.name, a.x, a.y, a.elevation, b.name, b.y) == ("A", 10, 20, None, "B", 0)
    assert a.depth.tolist() == [0.5, 1.5] and a.conductivity.tolist() == [0.05, 0.1]
    assert b.conductivity.tolist() == [0.25]


def test_bores_are_told_apart_by_position_or_by_a_name_in_any_case(tmp_path):
    rows = "X,Y,Depth,Cond (S/m),Bore\n1,2,1,5,{}\n,,2,5,{}\n7,2,1,5,{}\n"
    for names in (["A", "a", "B"], ["", "", ""], ["A", "", "B"]):
        logs = read(tmp_path, "logs.csv", rows.format(*names))
        assert [(log.x, len(log.depth)) for log in logs] == [(1, 2), (7, 1)]


def test_real_logs(shared):
    (log,) = aem.read_logs(shared / "data/menindee-skytem")  # which also holds a control file
    assert (log.name, log.x, log.y, log.elevation) == ("BHMAR23-1", 620436.75, 6428003.89, 65.14)
    assert (log.depth[0], log.conductivity[0]) == pytest.approx((2.003, 0.087098))
    (log,) = aem.read_logs(shared / "data/formats/las/6038187_v1.2.las")
    assert len(log.depth) > 1000 and 0.01 < np.median(log.conductivity) < 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.las", LAS.format(depth="M", curve="SP.MV"), "none of depth, gr, sp is a conductivity"),
        ("a.las", LAS.format(depth="M", curve="COND."), "units of cond are not given; set units"),
        ("a.las", LAS.format(depth="S", curve="COND.S/M"), "set depth_units"),
        ("a.csv", "Depth,Conductivity (S/m)\n1,2\n", "position of a is not given"),
        ("a.csv", "X,Y,Depth,Cond (S/m)\n1,2,3 m,4\n1,2,5 m,6\n", "line 2: Depth is '3 m'"),
        ("a.csv", "X,Y,Conductivity (S/m)\n1,2,3\n", "no column of depths"),
    ],
)
def test_what_a_log_lacks_is_named(tmp_path, name, text, message):
    with pytest.raises(aem.InputError, match=f"{name}.*{message}"):
        read(tmp_path, name, text)


@pytest.mark.parametrize("names", ["MGA_E,MGA_N", "Easting_MGA54 (m),Northing_MGA54 (m)", "X,Y"])
def test_a_position_goes_by_the_names_that_it_has_in_models(tmp_path, names):
    (log,) = read(tmp_path, "a.csv", f"{names},Depth,Conductivity (S/m)\n5,7,1,0.1\n5,7,2,0.2\n")
    assert (log.x, log.y) == (5, 7)
