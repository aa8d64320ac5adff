"""The parsers behind the readers: numbers, headers, units, gates, polygons and control files."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem
from aem import _core
from aem.formats.gis import read_polygons
from aem.formats.systems import read_waveform, read_windows
from aem.formats.tables._tokeniser import Tokeniser, to_number
from aem.formats.tables.headers import read_header
from aem.formats.units import declared_unit, parse_unit, split_name
from aem.jobs.loading import load_job
from aem.spatial.crs import field_crs
from helpers.deliveries import GATES, write_columns
from helpers.projects import STM, command

LENGTHS = {"m": 1, "metres": 1, "Meters": 1, "ft": 0.3048, "feet": 0.3048, "cm": 0.01, "km": 1e3}
CONDUCTIVITIES = {"S/m": 1, "mS/m": 1e-3, "mmho/m": 1e-3, "uS/cm": 1e-4, "µS/cm": 1e-4, "dS/m": 0.1}
TIMES = {"s": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "microseconds": 1e-6}
UNITS = [
    (dimension, *pair)
    for dimension, known in (("length", LENGTHS), ("conductivity", CONDUCTIVITIES), ("time", TIMES))
    for pair in known.items()
]
MIDDLE, WIDTH = GATES.mean(axis=1), np.diff(GATES)[:, 0]
COUNT = np.arange(14, 14 + len(GATES))


@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["{!r}", "{:.17g}", "{:.6E}", "{:+.3e}"]),
)
def test_numbers_are_read_as_python_reads_them(value, form):
    word = form.format(value)
    expected = float(word) if np.isfinite(float(word)) else None
    assert to_number(word) == to_number(word.replace("E", "D").replace(".", ","), ",") == expected


@given(
    st.lists(st.text('0123456789.,;-+eED* \t"é\0', max_size=30), max_size=5),
    st.sampled_from(["", ",", "\t"]),
)
def test_any_line_gives_a_row_or_a_fault(lines, delimiter):
    values, texts, faults = Tokeniser([False, True, False], delimiter, ".", [4, 3, 5])(lines)
    assert values.shape == (len(lines), 3) and len(texts[1]) == len(lines)
    assert all(np.isnan(values[row, column]).all() for row, column, _ in faults)


def test_every_real_dfn_agrees_with_its_hdr(shared):
    headers = {path: read_header(path) for path in (shared / "data").rglob("*.dfn")}
    pairs = [
        (dfn, read_header(path.with_suffix(".hdr")))
        for path, dfn in headers.items()
        if path.with_suffix(".hdr").exists()
    ]
    assert len(pairs) >= 6 and all(dfn.columns == hdr.columns for dfn, hdr in pairs)
    assert headers[shared / "data/formats/aseg-gdf2/L103004.dfn"].columns == 281


@given(
    st.sampled_from(UNITS), st.sampled_from(["{} ({})", "{}[{}]", "{}_{}", "{} {}"]), st.booleans()
)
def test_a_unit_means_the_same_in_a_name_as_in_a_header(unit, form, lower):
    dimension, spelling, size = unit
    spelling = spelling.lower() if lower else spelling
    for name, units in (("Value", spelling), (form.format("Value", spelling), "")):
        assert declared_unit(name, units, dimension).convert(np.array(3.0)) == pytest.approx(
            3 * size
        )
    assert [d for d in ("length", "conductivity", "time") if parse_unit(spelling, d)] == [dimension]


@given(st.text(max_size=20), st.sampled_from(["length", "conductivity", "time", "angle", "ratio"]))
def test_any_text_is_a_unit_or_none(text, dimension):
    unit = declared_unit(text, text, dimension)
    assert unit is None or 0 < unit.factor < math.inf
    assert text.startswith(split_name(text)[0])


@given(
    st.lists(
        st.tuples(
            st.integers(0, 46),
            st.text(max_size=12) | st.sampled_from(["A Begin", "Receiver End", "1e999 2", "= 3"]),
        ),
        max_size=3,
    )
)
def test_any_damage_to_an_stm_file_is_read_or_refused(edits):
    lines = STM.split("\n")
    for index, text in edits:
        lines[index] = text
    try:
        system = _core.read_stm(_core.parse_blocks("\n".join(lines), "a.stm"), None, lambda _: None)
    except aem.InputError as error:
        assert str(error).startswith("a.stm")
    else:
        assert len(system.windows) > 0


@pytest.mark.parametrize(
    ("heading", "columns", "row"),
    [
        ("", [*GATES.T], "{:.7f} {:.7f}"),
        ("gate,end_ms,start_ms", [COUNT, *1e3 * GATES.T[::-1]], "{},{:.4f},{:.4f}"),
        ("Gate;Start;End", [COUNT, *1e3 * GATES.T], "{};{:.4f};{:.4f}"),
        (
            "Flown in 2011.\n\nGates (Microsec)\n\nIndex Middle Start End Width",
            [COUNT, 1e6 * MIDDLE, *1e6 * GATES.T, 1e6 * WIDTH],
            "{}\t{:.2f}  {:.1f} {:.1f} {:.1f}  ",
        ),
        ("Centre (s),Width (s)", [MIDDLE, WIDTH], "{:.6e},{:.6e}"),
        ("Window  From  To", [COUNT, *1e6 * GATES.T], "Ch{} {:.1f} {:.1f} off-time"),
    ],
)
def test_a_table_of_gates_in_any_form(tmp_path, heading, columns, row):
    rows = "\n".join(row.format(*cells) for cells in zip(*columns, strict=True))
    rows = rows.replace(".", ",") if ";" in row else rows
    (path := tmp_path / "gates.txt").write_text(f"{heading}\n{rows}\n\nPhone 905 841 5004\n")
    np.testing.assert_allclose(read_windows(path, 30), GATES, rtol=1e-5)


def test_centres_alone_give_gates_that_nearly_meet(tmp_path):
    windows = read_windows(write_columns(tmp_path / "gates.csv", {"time (us)": 1e6 * MIDDLE}), 30)
    np.testing.assert_allclose(windows, GATES, rtol=0.01)


@given(st.text("0123456789.,;e- \t\nms", max_size=120))
def test_any_text_gives_gates_or_a_message(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "gates.txt").write_text(text)
    try:
        windows = read_windows(path, 25)
    except aem.InputError as error:
        assert "gates.txt" in str(error)
    else:
        assert (np.diff(windows) > 0).all() and windows.max() <= 0.04


@pytest.mark.parametrize(("row", "left"), [(0, 5), (1, 4), (5, 5)])
@pytest.mark.parametrize("fault", ["#DIV/0!", "n/a", ""])
def test_a_faulty_cell_among_the_gates_is_named(tmp_path, row, left, fault):
    rows = [[str(i + 1), f"{0.1 * 2**i:g}", f"{0.2 * 2**i:g}"] for i in range(6)]
    rows[row][1] = fault
    (path := tmp_path / "gates.csv").write_text("\n".join(["gate,start,end", *map(",".join, rows)]))
    with pytest.warns(aem.AemWarning, match=f"line {row + 2}: it looks like a gate"):
        assert len(read_windows(path, 30)) == left


@pytest.mark.filterwarnings("ignore:.*read as null")
def test_a_spreadsheet_error_at_the_start_of_a_short_row_is_no_comment(tmp_path):
    (path := tmp_path / "wave.csv").write_text("time (ms),current\n#DIV/0!,0\n1,1\n4,1\n5,0\n")
    with pytest.raises(aem.InputError, match="line 2: the time or the current is not a number"):
        read_waveform(path, 30)


@pytest.mark.parametrize(
    "row", ["{} {}", "{},{}", "{};{};checked", "{}\t{} 7  // a corner", '"{}", "{}"']
)
def test_polygons(tmp_path, row):
    corners = [(0, 0), (9.5, 0), (0, 9), (0, 0), (20, 20), (29, 20), (20, 29)]
    text = "\r\n".join(["x y", *(row.format(*corner) for corner in corners)])
    (tmp_path / "p.txt").write_text(text)
    first, second = read_polygons(tmp_path / "p.txt")
    np.testing.assert_array_equal([first, second], [corners[:3], corners[4:]])
    (tmp_path / "p.txt").write_text(text + "\n3 oops")
    with pytest.raises(aem.InputError, match="line 9: '3 oops' is not a corner"):
        read_polygons(tmp_path / "p.txt")


@pytest.mark.filterwarnings("ignore:.*galeiallatonce.con.*Output")
@pytest.mark.filterwarnings("ignore:.*no file is written for each sounding")
def test_every_control_file_loads_and_converts(shared, tmp_path):
    paths = [
        path
        for path in sorted((shared / "data").rglob("*.con"))
        if not path.name.startswith("BHMAR")
    ]
    for path in paths:
        job = load_job(path)[0]
        assert command("convert", path, tmp_path / "job.toml", "--overwrite").exit_code == 0
        assert load_job(tmp_path / "job.toml")[0] == job
    assert len(paths) >= 27


@pytest.mark.parametrize(
    ("attributes", "code"),
    [
        ({"datum": "GDA94", "projection": "MGA54"}, "EPSG:28354"),
        ({"datum": "GDA2020", "projection": "MGA Zone 50"}, "EPSG:7850"),
        ({"datum": "AGD66", "projection": "AMG54"}, "EPSG:20254"),
        ({"datum": "WGS84", "projection": "SUTM35"}, "EPSG:32735"),
        ({"datum": "WGS 84", "projection": "UTM zone 6N"}, "EPSG:32606"),
        ({"long_name": "Easting (GDA 94 MGA Zone 52)"}, "EPSG:28352"),
        ({"long_name": "in metres, UTM zone 33N, WGS84"}, "EPSG:32633"),
        ({"datum": "WGS84", "projection": "UTM35"}, ""),
        ({"datum": "GDA94", "projection": "GEODETIC"}, ""),
    ],
)
def test_a_headers_words_give_the_crs(attributes, code):
    assert field_crs(attributes) == code
