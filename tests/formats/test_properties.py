"""Whatever shape a table or a log is written in, it reads back as the values that were written."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st

import aem

# Each spelling's size in metres, S/m or seconds, from the definitions of the units.
LENGTHS = {"m": 1, "metres": 1, "Meters": 1, "ft": 0.3048, "feet": 0.3048, "cm": 0.01, "km": 1e3}
CONDUCTIVITIES = {"S/m": 1, "mS/m": 1e-3, "mmho/m": 1e-3, "uS/cm": 1e-4, "µS/cm": 1e-4, "dS/m": 0.1}
READINGS = st.lists(st.integers(1, 980).map(lambda n: n + 0.5), min_size=4, max_size=12)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")

    def written(name, lines):
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return folder / name

    return written


@given(
    st.permutations(range(25)),
    st.sampled_from(["{}_{}", "{}[{}]", "{}{:02}", "{}_{}.5us", "{} {}ms"]),
    st.sampled_from([",", ";", "\t"]),
    st.integers(0, 1),
)
def test_arrays_are_formed_from_columns_in_any_order(write, order, form, delimiter, first):
    names = [form.format(stem, first + i) for stem in ("Z", "STD") for i in range(12)] + ["Height"]
    values = np.random.default_rng(0).uniform(1, 90, (3, 25)).round(3)
    rows = [[names[i] for i in order], *values[:, order].astype(str)]
    table = aem.read_table(write("a.csv", map(delimiter.join, rows)))
    np.testing.assert_array_equal(np.c_[table["Z"], table["STD"], table["Height"]], values)


@given(
    READINGS,
    st.sampled_from(["m", "ft", "cm"]),
    st.sampled_from(["S/m", "mS/m", "uS/cm"]),
    st.sampled_from([" ", "   ", "\t", ",", ", "]),
    st.sampled_from(["NO", "standard", "packed"]),
    st.sampled_from(["1.2", "2.0", "3.0", None]),
    st.data(),
)
def test_a_las_file_gives_its_readings(write, readings, length, units, gap, wrap, version, data):
    null = data.draw(st.integers(0, len(readings) - 1))
    rows = [[f"{i + 1}.0", "41.0", "18.5", str(value)] for i, value in enumerate(readings)]
    rows[null][3] = "-999.25"
    cuts = {"NO": [0, 4], "standard": [0, 1, 4], "packed": [0, 2, 4]}[wrap]
    top = ["~Version", f"VERS. {version} :", f"WRAP. {'NO' if wrap == 'NO' else 'YES'} :"]
    lines = top if version is not None or wrap != "NO" else []
    lines += ["~Well", "NULL. -999.25 :", "X.m 5 :", "Y.m 6 :", "~Curve", f"DEPT.{length} :"]
    lines += ["GR.API :", "TEMP.C :", f"COND.{units} :", "~ASCII"]
    lines += [gap.join(row[cuts[i] : cuts[i + 1]]) for row in rows for i in range(len(cuts) - 1)]
    (log,) = aem.read_logs(write("a.las", lines))
    depths = np.arange(1, len(rows) + 1) * LENGTHS[length]
    np.testing.assert_allclose(log.depth, np.delete(depths, null))
    np.testing.assert_allclose(log.conductivity, np.delete(readings, null) * CONDUCTIVITIES[units])


@given(
    st.lists(
        st.from_regex(r"0?[1-9][0-9E.A/-]{0,4}[0-9]", fullmatch=True),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    READINGS,
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_a_table_of_bores_keeps_their_names_and_readings(
    write, names, readings, once, totals, as_workbook
):
    rows = [["Bore", "Easting", "Northing", "Depth (ft)", "Conductivity (mS/m)"]]
    for place, name in enumerate(names):
        for i, value in enumerate(readings):
            own = ["", "", ""] if once and i else [name, 1000.0 + 500 * place, 2000.0]
            rows.append([*own, 10 * i + 5, value])
    if totals:
        rows.append(["Total", "", "", 77, 88])
    file = write("a.csv", (",".join(map(str, row)) for row in rows))
    if as_workbook:
        book, file = openpyxl.Workbook(), file.with_suffix(".xlsx")
        for row in rows:
            book.active.append(row)
        book.save(file)
    if totals:
        with pytest.warns(aem.AemWarning, match=f"line {len(rows)}: the row holds totals"):
            logs = aem.read_logs(file)
    else:
        logs = aem.read_logs(file)
    assert [log.name for log in logs] == names
    for log in logs:
        np.testing.assert_allclose(log.depth, 0.3048 * (10 * np.arange(len(readings)) + 5))
        np.testing.assert_allclose(log.conductivity, np.array(readings) / 1000)


@pytest.mark.filterwarnings("ignore::aem.AemWarning")
@given(st.sampled_from(["a.las", "a.csv"]), st.data())
def test_a_damaged_log_is_read_or_refused(write, name, data):
    text = {
        "a.las": "~V\nWRAP. NO :\n~W\nX.m 5 :\nY.m 6 :\n~C\nDEPT.m :\nCOND.S/m :\n~A\n1 2\n2 3",
        "a.csv": "Bore,X,Y,From,To,Cond (S/m)\nA,5,6,0,1,2\n,,,1,2,3\nB,7,8,0,4,1",
    }[name]
    for _ in range(3):
        start, size = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 6))
        text = text[:start] + data.draw(st.text('~.,:-9e" \nAY', max_size=3)) + text[start + size :]
    try:
        logs = aem.read_logs(write(name, [text]))
    except aem.InputError as error:
        assert name in str(error)
    else:
        assert all(np.isfinite([*log.depth, *log.conductivity]).all() for log in logs)


@given(
    st.lists(st.integers(1, 60), min_size=1, max_size=6),
    st.sampled_from(["Thickness", "Depth_top", "Depth_bottom"]),
    st.sampled_from(["m", "ft"]),
    st.sampled_from(["Con_{} (mS/m)", "Res_{} (ohm-m)"]),
)
def test_a_layering_is_the_same_however_it_is_given(write, thickness, kind, length, model):
    bottoms = np.cumsum(thickness)
    given = {"Thickness": thickness, "Depth_top": [0, *bottoms], "Depth_bottom": bottoms}[kind]
    names = [model.format(i + 1) for i in range(len(thickness) + 1)]
    values = [1, 2, *[50] * len(names), *given]
    names += [f"{kind}_{i + 1} ({length})" for i in range(len(given))]
    rows = [["Easting", "Northing", *names], values, values]
    models = aem.read_models(write("a.csv", (",".join(map(str, row)) for row in rows)))
    np.testing.assert_allclose(models.depth_top[0, 1:], bottoms * LENGTHS[length])
    np.testing.assert_allclose(models.conductivity, 0.05 if "Con" in model else 0.02)
