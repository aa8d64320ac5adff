import csv
import re

import aseg_gdf2
import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem
from aem.formats.staging import staged
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables.writing import HEADER_KINDS, Column, write_table


def write(path, fields):
    columns, values = zip(*fields, strict=True)

    def chunks(wanted):
        return ([values[i][row : row + 2] for i in wanted] for row in range(0, len(values[0]), 2))

    with staged() as staging:
        write_table(staging, path, columns, chunks, HEADER_KINDS)


def assert_exact(path):
    formats = re.findall(r"RT=;\w+:(\d*)[AIFE](\d+)", path.with_suffix(".dfn").read_text())
    length = sum(int(bands or 1) * int(width) for bands, width in formats)
    assert {len(line) for line in path.read_bytes().splitlines()} == {length}


@given(
    st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e5, 1e5),
    st.integers(0, 9),
    st.booleans(),
)
def test_numbers_are_printed_as_python_prints_them(value, decimals, exponential):
    out = np.full((1, 330), 32, np.uint8)
    print_numbers(out, np.array([[value]]), 330, decimals, exponential, b"null")
    printed, expected = (
        out.tobytes().decode().strip(),
        f"{value:.{decimals}{'E' if exponential else 'f'}}",
    )
    assert printed == expected or (float(expected) == 0 and printed == expected[1:])


@given(
    values=st.lists(
        st.floats(allow_infinity=False) | st.integers(-99999, 99999).map(lambda n: n / 100),
        min_size=1,
        max_size=7,
    )
)
def test_a_users_numbers_come_back_to_the_last_digit(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "any.dat"
    write(path, [(Column("row"), np.arange(len(values))), (Column("value"), np.array(values))])
    assert_exact(path)
    np.testing.assert_array_equal(aem.read_table(path)["value"], values)


@pytest.mark.parametrize("method", ["whitespace", "fixed-widths"])
def test_the_aseg_gdf2_package_reads_nulls_and_huge_values_back(tmp_path, method):
    fields = [
        (Column("Line"), np.array([1010, np.nan, 99999999999])),
        (Column("Depth", 2, "m", decimals=2), np.array([[1.25, -1e300], [np.nan, 0], [3, 4]])),
        (Column("Height", units="m", decimals=2), np.array([-9999.99, np.inf, 123456789.12])),
        (
            Column("Data", 2, "fT", computed=True),
            np.array([[-1.234567e-300, 1e308], [np.nan, 0], [-999999999.9, 5]]),
        ),
    ]
    write(tmp_path / "a.dat", fields)
    assert_exact(tmp_path / "a.dat")
    frame = aseg_gdf2.read(str(tmp_path / "a.dfn"), method=method).df()
    expected = np.column_stack([values for _, values in fields])
    np.testing.assert_allclose(
        frame.to_numpy(dtype=float), np.where(np.isinf(expected), np.nan, expected), rtol=1e-6
    )
    for header in ("a.csv", "a.dfn"):
        np.testing.assert_allclose(
            aem.read_table(tmp_path / "a.dat", tmp_path / header)["data"], fields[3][1], rtol=1e-6
        )


def test_users_text_cannot_break_a_header_or_become_a_formula(tmp_path):
    hostile = "=cmd();x:I9,NULL=1\nDEFN 9 ST=RECD,RT=;Z:I1"
    words = np.array(["=1+1", "Côte d'Or\nwest", ""], dtype=object)
    fields = [
        (Column(hostile, units="@m", description=hostile), np.full(3, 1234567890123.0)),
        (Column("site"), words),
        (Column("SITE"), words),
    ]
    write(tmp_path / "a.dat", fields)
    assert_exact(tmp_path / "a.dat")
    table = aem.read_table(tmp_path / "a.dat")
    assert table.keys()[1:] == ["site", "SITE_2"] and table["site"].tolist() == [
        "=1+1",
        "Cote_d'Or_west",
        "",
    ]
    write(tmp_path / "b.csv", fields)
    for name in ("a.csv", "b.csv"):
        cells = [
            cell
            for row in csv.reader((tmp_path / name).read_text("utf-8").splitlines())
            for cell in row
        ]
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged() as staging:
        staging.write_text(tmp_path / "a.txt", "new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]
