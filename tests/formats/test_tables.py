import netCDF4
import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem

NAN = np.nan
EMZ = [[1.5e-9, -2.25e-10], [1.25e-9, NAN], [1234.5, 3e-12]]
DFN = """DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76
DEFN 1 ST=RECD,RT=;Line:I6:NULL=-99999,DESC=Line; or tie
DEFN 2 ST=RECD,RT=;Height:F8.2:UNIT=m:NULL=-999.99
DEFN 3 ST=RECD,RT=;EMZ:2E12.4:NULL=-9.9999E+99,UNITS=fT;END DEFN
"""
DAT = """  1010   30.25  1.5000E-09 -2.2500E-10
  1010   31.50  1.2500E-09 -9.9999E+99
  1020 -999.99  1.2345E+03  3.0000E-12
"""
CSV = (
    "Line,Height,EMZ[0],EMZ[1]\n1010,30.25,1.5e-9,-2.25e-10\n1010,31.5,1.25e-9,\n"
    "1020,,1234.5,3e-12\n"
)


def read(folder, files, **options):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return aem.read_table(folder / next(iter(files)), **options)


def assert_is_the_survey(table):
    assert len(table) == 3
    np.testing.assert_array_equal(table["line"], [1010, 1010, 1020])
    np.testing.assert_array_equal(table["HEIGHT"], [30.25, 31.5, NAN])
    np.testing.assert_array_equal(table["emz"], EMZ)


def prefixed(text, prefix):
    return "".join(prefix + line for line in text.splitlines(keepends=True))


WITH_TYPE = DFN.replace("RT=;Line", "RT=DATA;RT:A4;Line")
TOUCHING = DAT.replace("  1.5000E-09 -2.2500E-10", "1.500000E-09-2.25000E-10").replace(
    "1010   30.25", "101030.25000"
)


@pytest.mark.parametrize(
    "files",
    [
        {"a.dat": DAT, "a.dfn": DFN},
        {"a.dfn": DFN, "a.dat": DAT},
        {"A.DAT": DAT, "a.DFN": DFN.lower()},
        {"a.dat": TOUCHING, "a.dfn": DFN},
        {"a.dat": DAT.replace("E", "D"), "a.dfn": DFN.replace("2E12", "2D12")},
        {"a.dat": "\n".join("\t".join(row.split()) for row in DAT.splitlines()), "a.dfn": DFN},
        {
            "a.dat": "\n".join(";".join(row.split()).replace(".", ",") for row in DAT.splitlines()),
            "a.dfn": DFN,
        },
        {"a.dat": DAT.replace("-999.99", "       "), "a.dfn": DFN},
        {"a.dat": DAT.replace(" -999.99", "********"), "a.dfn": DFN},
        {
            "a.dat": "COMM flown 2020\nPROJGDA94 1 2 3\n"
            + prefixed(TOUCHING, "DATA")
            + "COMM 1 2 3\n",
            "a.dfn": WITH_TYPE,
        },
        {"a.dat": prefixed(TOUCHING, "    "), "a.dfn": WITH_TYPE},
        {"a.dat": DAT, "a.dfn": WITH_TYPE},
        {
            "a.dat": "Survey 12, flown 2020\nLine Height EMZ1 EMZ2\n\n" + DAT + "\n\x1a",
            "a.dfn": DFN,
        },
        {
            "a.dat": DAT,
            "a.csv": "Name,Bands,Format,NULL\nLine,1,I6,\nHeight,1,F8.2,-999.99\n"
            "EMZ,2,E12.4,-9.9999E+99\n",
        },
        {
            "a.dat": DAT.replace("-999.99", "nan").replace("-9.9999E+99", "*"),
            "a.hdr": "1\tLine\n2 Height\n3-4\tEMZ\n",
        },
        {"a.csv": CSV},
        {"a.csv": CSV, "a.dfn": DFN.replace("Line", "Other")},
        {"a.csv": CSV.replace("[0]", "_1").replace("[1]", "_2")},
        {"a.csv": CSV.replace(",", "\t")},
        {"a.csv": CSV.replace(",", ", ")},
        {"a.csv": CSV.replace("\n", ",\n")},
        {"a.csv": CSV.replace(",", ";").replace(".", ",")},
        {"a.csv": CSV.replace(",", "\t").replace(".", ",")},
        {"a.csv": CSV.replace("1234.5", '"1,234.5"')},
        {"a.csv": CSV.replace(",", ";").replace(".", ",").replace("1234", "1.234")},
        {"a.csv": "".join('"' + row.replace(",", '","') + '"\n' for row in CSV.splitlines())},
        {"a.csv": "Block 7 survey,,,\n,,,\n" + CSV.replace("\n1020", "\n\n,,,\n1020")},
        {"a.csv": CSV.replace("\n", "\n-,(m),fT,fT\n", 1)},
        {"a.csv": f"```csv\n{CSV}```\n"},
        {"a.csv": CSV.replace("[1]", "[1]\0")},
        {"a.csv": CSV.replace("-2.25", "−2.25")},
        {
            "a.xyz": "/ export\n/ Height EMZ[0] EMZ[1]\n/====== ====== ======\n"
            "Line 1010\n30.25 1.5e-9 -2.25e-10\n31.5 1.25e-9 *\nTie T1020\n* 1234.5 3e-12\n"
        },
        {
            "a.xyz": "/DUMMY\n/9999\n/ LINE HEIGHT EMZ_1 EMZ_2\n"
            "1010 30.25 1.5e-9 -2.25e-10\n1010 31.5 1.25e-9 9999\n1020 9999 1234.5 3e-12\n"
        },
    ],
)
def test_every_shape_of_the_same_table_reads_alike(tmp_path, files):
    assert_is_the_survey(read(tmp_path, files))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, newline):
    def saved(text):
        return text.replace("\n", newline).encode(encoding)

    assert_is_the_survey(read(tmp_path, {"b.csv": saved("Levé à 20°\n" + CSV)}))
    table = read(tmp_path, {"a.dat": saved(TOUCHING), "a.dfn": saved(DFN.replace("fT", "µV"))})
    assert_is_the_survey(table)
    assert table.units("emz") == "µV"


def test_a_guessed_code_page_is_named_where_it_shows(tmp_path):
    files = {"a.csv": "Line,Pilot,X\n1010,Łuk,12345.6\n".encode("cp1250")}
    with pytest.warns(aem.AemWarning, match="line 2.*Windows-1252"):
        read(tmp_path, files)
    assert read(tmp_path, files, encoding="cp1250")["pilot"][0] == "Łuk"


def test_a_comma_that_may_group_thousands_is_named(tmp_path):
    files = {"a.txt": "A\tB\n1,250\t2,500\n3,125\t7\n"}
    with pytest.raises(aem.InputError, match=r"'1,250' may be a decimal mark.*decimal"):
        read(tmp_path, files)
    assert [read(tmp_path, files, decimal=mark)["a"][0] for mark in ",."] == [1.25, 1250]


def test_a_point_that_may_group_thousands_is_not_taken_for_a_decimal_mark(tmp_path):
    with pytest.warns(aem.AemWarning, match="line 2: X is '412.025', whose point may or may not"):
        table = read(tmp_path, {"a.csv": "X;Y;Z\n412.025;6.105.000;7\n412;6.105.000;8\n"})
    np.testing.assert_array_equal([table["x"], table["y"]], [[NAN, 412], [6105000] * 2])


def test_a_damaged_first_row_of_two_columns_is_not_taken_for_a_title(tmp_path):
    with pytest.warns(aem.AemWarning, match="line 2: Time is 'about'"):
        assert len(read(tmp_path, {"a.csv": "Time,Current\nabout,0\n1,5\n2,7\n3,0\n"})) == 4


def test_a_headerless_table_has_numbered_columns(tmp_path):
    table = read(tmp_path, {"a.dat": "9 9 9 9\n" + DAT}, skip_lines=1, null=-999.99)
    np.testing.assert_array_equal(table["column 2"], [30.25, 31.5, NAN])
    with pytest.raises(aem.InputError, match="no header"):
        table["Height"]
    with pytest.raises(KeyError, match="columns 1 to 4"):
        table["Column 5"]


def test_a_misspelt_field_gets_the_nearest_name(tmp_path):
    with pytest.raises(aem.InputError, match="did you mean 'Height'"):
        read(tmp_path, {"a.csv": CSV})["Hieght"]


def test_text_may_hold_spaces_and_start_like_a_comment(tmp_path):
    dfn = "DEFN 1 ST=RECD,RT=;Site:A12\nDEFN 2 ST=RECD,RT=;X:F10.1\n"
    table = read(
        tmp_path,
        {"a.dat": "COMMON HILL  1234567.5\nÉtang       12345678.5\nCOMM a remark\n", "a.dfn": dfn},
    )
    assert table["site"].tolist() == ["COMMON HILL", "Étang"] and table["x"].tolist() == [
        1234567.5,
        12345678.5,
    ]


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("header", [{"a.dfn": DFN}, {"a.hdr": "1 Line\n2 Height\n3-4 EMZ"}])
@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda line: line[:22], "3 values, not 4"),
        (lambda line: line + " 7", "5 values, not 4"),
        (lambda line: "#REF! " + line[6:], "Line is '#REF!'"),
    ],
)
def test_a_damaged_row_is_kept_and_reported_with_its_line(tmp_path, row, header, damage, words):
    lines = DAT.splitlines()
    lines[row] = damage(lines[row])
    with pytest.warns(aem.AemWarning, match=f"line {row + 2}: .*{words}"):
        table = read(tmp_path, {"a.dat": "\n" + "\n".join(lines)} | header)
    np.testing.assert_array_equal(
        table["line"], np.where(np.arange(3) == row, NAN, [1010, 1010, 1020])
    )


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a.dat": ""}, "no rows of numbers"),
        ({"a.dat": b"PK\3\4\0\0\0\0" * 9}, "not a text file"),
        (
            {"a.dat": DAT, "a.dfn": DFN.replace("2E12", "5E12")},
            "rows have 4 columns, but .* describes 7",
        ),
        ({"a.dat": DAT, "a.dfn": DFN.replace("F8.2", "Q8")}, r"a.dfn, line 3: .*'Height'.*'Q8'"),
        ({"a.dat": DAT, "a.dfn": DFN.replace("2E12", "99999999E12")}, "the limit is"),
        ({"a.dat": DAT, "a.hdr": "1 Line\n4-3 EMZ"}, "a.hdr, line 2"),
        ({"a.dfn": DFN}, "no .dat"),
        ({"a.nc": b"\x89HDF\r\n\x1a\n" + bytes(40)}, "damaged"),
    ],
)
def test_an_unreadable_table_is_refused_with_the_cause(tmp_path, files, words):
    with pytest.raises(aem.InputError, match=words):
        read(tmp_path, files)


def test_netcdf_line_data_are_spread_over_the_points(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in (("point", 3), ("line", 2), ("window", 2)):
            file.createDimension(name, size)
        file.createVariable("line", "i4", ("line",))[:] = [1010, 1020]
        file.createVariable("line_index", "i4", ("point",))[:] = [0, 0, 1]
        file.createVariable("height", "f4", ("point",), fill_value=-99)[:] = [30.25, 31.5, -99]
        file.createVariable("EMZ", "f8", ("window", "point"))[:] = np.transpose(EMZ)
    assert_is_the_survey(aem.read_table(tmp_path / "a.nc"))


@pytest.mark.filterwarnings("ignore::aem.AemWarning")
@given(content=st.text('0123456789.,;-eE/#Linab[] \t\n\r"\0', max_size=80))
def test_any_text_is_read_or_refused(tmp_path_factory, content):
    try:
        table = read(tmp_path_factory.getbasetemp(), {"fuzzed.txt": content})
    except aem.InputError as error:
        assert "fuzzed.txt" in str(error)
    else:
        assert all(len(table[name]) == len(table) for name in table)


@pytest.mark.filterwarnings("ignore:.*MuppetTown.*line 1051")
@pytest.mark.parametrize(
    ("name", "records", "field", "shape", "first"),
    [
        ("formats/aseg-gdf2/Example_AeroMag_MuppetTown_2009.dat", 1051, "dem", (), 265.71),
        ("formats/aseg-gdf2/Example_Gravity_LooneyTunesValley_1930.dat", 50, "type", (), "FIELD"),
        ("formats/aseg-gdf2/Example_GroundMag_HillValley_1985.dat", 2055, "fltline", (), 49390),
        ("formats/aseg-gdf2/Example_Rad_BowsersCastle_2012.dat", 94, "thousf", (), 6.54),
        ("formats/aseg-gdf2/Mugrave_WB_MGA52.dat", 38, "elev", (30,), 354.1),
        ("formats/aarhus-xyz/2022.02.test.xyz", 2, "time", (), "10:55:02.500"),
        ("formats/aarhus-xyz/AVG_export.xyz", 7, "dbdt_ch1gt", (28,), None),
        (
            "formats/aarhus-xyz/AVG_export_example_averagde_data_export.xyz",
            3,
            "dbdt_ch2gt",
            (32,),
            None,
        ),
        ("menindee-skytem/line200613.dat", 720, "lm_z", (17,), 777.073),
        ("wisconsin-skytem/skytem_processed_data.csv", 2000, "lm_data", (27,), -1.0234e-09),
        ("wisconsin-skytem/skytem_inverted_models.csv", 2000, "rho_i", (40,), 270.3),
    ],
)
def test_real_tables_are_read(shared, name, records, field, shape, first):
    values = aem.read_table(shared / "data" / name)[field]
    assert values.shape == (records, *shape)
    assert values.flat[0] == first if first else np.isnan(values).any()
