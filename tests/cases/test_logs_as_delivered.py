"""Borehole logs in the shapes that loggers and drilling databases give them."""

import numpy as np
import pytest

import aem


def assert_readings(log, depths):
    """The true log has 0.11 S/m at 1 m, and 0.01 S/m more with each metre."""
    np.testing.assert_allclose(log.depth, depths)
    np.testing.assert_allclose(log.conductivity, 0.1 + 0.01 * np.array(depths))


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("las-comma-delimited", "bore.las"),
        ("las-depth-reference", "bore.las"),
        ("las-no-version", "bore.las"),
        ("las-null-elevation", "bore.las"),
        ("las-wrapped", "bore.las"),
        ("las-wrapped", "even.las"),
    ],
)
def test_a_las_file_gives_its_true_readings(case, name, file):
    (log,) = aem.read_logs(case(name) / file)
    assert_readings(log, range(1, 7))
    if name in ("las-depth-reference", "las-null-elevation"):
        assert log.elevation == (100 if name == "las-depth-reference" else None)


@pytest.mark.parametrize(("file", "curves"), [("fewer.las", 4), ("more.las", 2)])
def test_columns_that_do_not_match_the_curves_are_refused(case, file, curves):
    with pytest.raises(aem.InputError, match=f"3 columns, but ~Curve lists {curves} curves"):
        aem.read_logs(case("las-curve-count") / file)


@pytest.mark.parametrize(
    ("file", "lines", "depths"),
    [("one.las", "line 18", [1, 3, 4, 5, 6]), ("two.las", "line 18.*line 22", [1, 3, 4, 5])],
)
def test_a_short_row_is_null_and_shifts_nothing(case, file, lines, depths):
    with pytest.warns(aem.AemWarning, match=lines):
        (log,) = aem.read_logs(case("las-short-row") / file)
    assert_readings(log, depths)


def test_stand_ins_for_missing_readings_are_null(case):
    with (
        pytest.warns(aem.AemWarning, match="line 20: cond is 9999.25, .* undeclared null"),
        pytest.warns(aem.AemWarning, match="line 18: cond is '1.#INF'"),
    ):
        (log,) = aem.read_logs(case("las-stray-nulls") / "bore.las")
    assert_readings(log, [1, 3, 5, 6])


def test_feet_become_metres(case):
    folder = case("log-in-feet")
    (las,), (table,) = (aem.read_logs(folder / name) for name in ("bore.las", "bore.csv"))
    np.testing.assert_allclose([las.depth, table.depth], [3.048 * np.arange(1, 7)] * 2)
    assert table.elevation == pytest.approx(152.4)


def test_names_that_look_like_numbers_stay_as_typed(case):
    file = case("bore-names-read-as-numbers") / "bores.csv"
    assert [(one.name, one.x, len(one.depth)) for one in aem.read_logs(file)] == [
        ("36510.1", 500020, 3),
        ("36510.10", 500900, 3),
        ("12E3", 501500, 3),
        ("0042", 502000, 3),
    ]
    file.write_text(file.read_text().replace("36510.10", "36510.1"))
    with pytest.warns(aem.AemWarning, match="line 5: this row of 36510.1 lies far from"):
        assert len(aem.read_logs(file)) == 4


@pytest.mark.parametrize("prefix", ["Depth_", ""])
def test_a_reading_holds_over_its_interval(case, prefix):
    file = case("interval-log-read-as-points") / "bores.csv"
    file.write_text(file.read_text().replace("Depth_", prefix))
    (log,) = aem.read_logs(file)
    assert log.depth[[0, -1]] == pytest.approx([0, 80], abs=0.051)
    expected = np.select([log.depth < 15, log.depth < 35], [0.02, 0.2], 0.005)
    np.testing.assert_allclose(log.conductivity, expected)
    assert np.diff(log.depth).max() < 0.11
