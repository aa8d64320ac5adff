"""USF, TEM-FAST and AarhusInv files, and the parts of system files that came with them."""

import shutil

import numpy as np
import pytest

import aem
from helpers.birds import RESOLVE
from helpers.ground import EARTH, usf, walktem
from helpers.projects import replaced


def written(folder, text, name="site.usf"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(("units", "factor"), [("V/AM2", 1), ("V/AMP", 35), ("V/M2", 2), ("V", 70)])
def test_a_usf_files_sweeps_are_stacked_in_our_units(tmp_path, units, factor):
    path = written(tmp_path, usf([(141.0, -32.5), (141.001, -32.5)], units, factor, sweeps=16))
    table, expected = (
        aem.read_table(path),
        aem.forward(walktem(), EARTH, aem.Geometry(0)).secondary[2],
    )
    assert table["Name"].tolist() == ["S1", "S2"] and table._schema.crs == "EPSG:32754"
    np.testing.assert_allclose(table["Easting"], [5e5, 500094], atol=1)
    np.testing.assert_allclose(-table["Channel1"] / expected, 1, atol=0.02)
    assert np.mean(table["Channel1Error"] / table["Channel1"]) == pytest.approx(0.005, rel=0.15)
    response = aem.forward(aem.read_system(path), EARTH, aem.Geometry(0)).secondary[2]
    np.testing.assert_allclose(response, expected, rtol=1e-4)


def test_a_listed_ramp_gives_the_period_and_error_bars_are_percent(tmp_path):
    ramp = "-3e-3, 0, -2.9e-3, -1, -2e-3, -1, -1.996e-3, 0, -1e-3, 0, -9e-4, 1, 0, 1, 4e-6, 0"
    text = (
        "/LOOP_SIZE: 10, 20\n/LENGTH_UNITS: FT\n/COIL_LOCATION: -40, 0\n/VOLTAGE_UNITS: V/AM2\n"
        f"/FREQUENCY: 500\n/TX_RAMP: {ramp}\n/FIELD_SHIFT_FACTOR: 0.5\n/END\n"
        "TIME, VOLTAGE, ERROR_BAR, TIMEOPEN, TIMECLOSE\n"
        "2e-5, 8e-6, 3, 1e-5, 3e-5\n4e-5, 2e-6, 10, 3e-5, 5e-5\n"
    )
    system, table = (read(written(tmp_path, text)) for read in (aem.read_system, aem.read_table))
    assert system.base_frequency == 250 and system.windows.tolist() == [[1e-5, 3e-5], [3e-5, 5e-5]]
    np.testing.assert_allclose(system.receiver_position, [-12.192, 0, 0])
    np.testing.assert_allclose(table["Channel1"], [[4e-6, 1e-6]] / np.float64(200 * 0.3048**2))
    np.testing.assert_allclose(table["Channel1Error"] / table["Channel1"], [[0.03, 0.1]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("V/AM2", "OHM-M", "line 27: /VOLTAGE_UNITS is 'OHM-M'"),
        ("/LOOP_SIZE: 40, 40\n", "", "no /LOOP_SIZE"),
        ("/FREQUENCY: 250", "/FREQUENCY: fast", "line 15: 'fast' should be numbers"),
        (" 2e-6, 1.0\t0\n", "", "/POINTS is 15, but 14 gates follow"),
        (" 2e-6, 1.0\t0\n", " 2e-6, 1,0\t0\n", "line 28: .* should be 3 numbers"),
        (" TIME, VOLTAGE ,QUALITY\n", "", "no row of names"),
        ("FIXED LOOP TEM", "SCHLUMBERGER", "only TEM soundings"),
    ],
)
def test_a_damaged_usf_file_is_refused_at_its_line(tmp_path, old, new, words):
    with pytest.raises(aem.InputError, match=words):
        aem.read_table(written(tmp_path, usf().replace(old, new)))


def test_tem_fast_soundings_are_for_a_coincident_loop(shared, tmp_path):
    path = shared / "data/sonnblick-temfast-ip/sb-line-02.tem"
    table, system = aem.read_table(path), aem.read_system(path)
    assert len(table) == 6 and table["Name"][0] == "L50-02" and table["Easting"][0] == 10
    assert system.coincident and system.waveform[0, 0] == -1.875e-3
    np.testing.assert_allclose(system.windows[5], [11.6e-6, 13.6e-6])
    assert table["Channel1"][0, 5] == pytest.approx(4.543e-2 / 2500**2)
    commas = aem.read_table(written(tmp_path, path.read_text().replace(".", ","), "a.tem"))
    np.testing.assert_array_equal(commas._values, table._values)


def test_an_aarhusinv_file_gives_its_system_and_the_gates_in_use(shared, tmp_path):
    path = shared / "data/walktem/WalkTEM_LM.txt"
    table, system = aem.read_table(path), aem.read_system(path)
    assert len(system.times) == 23 and system.times[0] == pytest.approx(7.495e-6)
    assert [low_pass.cutoff for low_pass in system.filters] == [450e3] * 2 and table[
        "Easting"
    ] == 750620.94
    assert table["Channel1"][0, 0] == pytest.approx(1.699431e-3 / 1600)
    assert table["Channel1Error"][0, 0] == pytest.approx(0.050145 * table["Channel1"][0, 0])
    corners = replaced(
        path.read_text(), ("7 3", "72 3"), ("40.00 40.00", "4 1600\n20 20\n20 -20\n-20 -20\n-20 20")
    )
    other = aem.read_system(written(tmp_path, corners, "a.tem"))
    assert sorted(other.loop_vertices.tolist()) == sorted(system.loop_vertices.tolist())
    with pytest.raises(aem.InputError, match="line 5: only dB/dt"):
        aem.read_table(written(tmp_path, replaced(path.read_text(), ("3 3 3", "2 2 2")), "b.tem"))


def test_a_gex_file_gives_its_corners_with_y_to_the_left(shared, tmp_path):
    text = (shared / "data/formats/gex/skytem.gex").read_text()
    system = aem.read_system(written(tmp_path, text, "a.gex"))
    assert system.loop_vertices[0].tolist() == [-12.64, 2.13] and len(system.loop_vertices) == 8
    with pytest.warns(aem.AemWarning, match="do not enclose its TxLoopArea"):
        other = aem.read_system(written(tmp_path, text.replace("337.041", "900"), "b.gex"))
    assert other.loop_vertices is None


def write_response(path, scale=1.0):
    """Of a trapezoid, through a filter of the second order at 200 kHz."""
    corners, slopes, rate = (
        np.array([-8e-4, -4e-4, 0, 8e-6]),
        [2500, -2500, -125e3, 125e3],
        4e5 * np.pi,
    )
    times = np.unique((corners[:, None] + np.arange(0, 1.6e-5, 4e-8)).round(12))
    since = np.maximum(times[:, None] - corners, 0)
    bend = scale * (rate**2 * since * np.exp(-rate * since)) @ slopes
    header = f"// a remark\n1 2 {len(times)} 2020 01 01 00 00 00 000 2020 12 31 00 00 00 000"
    np.savetxt(path, np.column_stack([times, bend]), header=header, comments="")
    return np.column_stack([[*corners, 0.5 / 210 - 8e-4], [0, 1, 1, 0, 0]])


def test_a_measured_response_stands_for_the_waveform_and_the_filters(shared, tmp_path):
    gex = tmp_path / "system.gex"
    shutil.copyfile(shared / "data/formats/gex/system-response.gex", gex)
    with pytest.raises(aem.InputError, match=r"SystemResponseConvolution.* system.sr2"):
        aem.read_system(gex)
    assert aem.read_system(gex, 2).base_frequency == 30
    pulse = write_response(tmp_path / "flight.sr2")
    system, geometry = aem.read_system(gex), aem.Geometry(30, txrx_dx=-13.25, txrx_dz=2)
    same = {"scale": system.scale, "loop_vertices": system.loop_vertices}
    plain = aem.System(210, pulse, system.windows, filters=[aem.LowPassFilter(2e5, 2)], **same)
    response, expected = (
        aem.forward(either, EARTH, geometry).secondary[2] for either in (system, plain)
    )
    np.testing.assert_allclose(response, expected, rtol=2e-3)
    write_response(tmp_path / "flight.sr2", 1e-6)
    with pytest.raises(aem.InputError, match="should be one pulse that falls by 1"):
        aem.read_system(gex)


def test_both_kinds_of_frequency_domain_file_are_read(tmp_path):
    block = (
        "System Begin\nName = Bird\nFrequencies = 380 1776 3345 8171 41020 129550\n"
        "Separations = 7.93 7.91 9.03 7.91 7.91 7.89\n"
        "Orientations = HCP hcp VCX HCP HCP HCP\nSystem End\n"
    )
    assert aem.read_system(written(tmp_path, block, "a.stm")) == RESOLVE
    with pytest.raises(aem.InputError, match=r"line 5: .*5 orientations"):
        aem.read_system(written(tmp_path, block.replace("hcp", ""), "a.stm"))
    names = "freq, tor, tmom, tx, ty, tzoff, ror, rmom, rx, ry, rzoff\n"
    rows = (
        "900, z, 1, -4, 0, 0, z, 1, 4, 0, 0\n5500, x, -1, 0, 0, 0, x, 1, 8, 0, 0\n"
        "912, x, 1, 0, 0, 0, x, 1, 0, 21, 0\n"
    )
    expected = aem.FrequencySystem(
        [900, 5500, 912], [8, 8, 21], ["coplanar", "coaxial", "vertical-coplanar"]
    )
    assert aem.read_system(written(tmp_path, names + rows, "b.stm")) == expected
    with pytest.raises(aem.InputError, match="line 3: tor and ror"):
        aem.read_system(written(tmp_path, names + rows.replace("5500, x", "5500, z"), "b.stm"))
