"""From a delivery to a job that runs unedited."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pyproj
import pytest

import aem
from helpers.deliveries import GATES, HAND_WRITTEN, WAVEFORM, compared, helicopter, write_columns
from helpers.projects import command
from helpers.synthetic import HIGH, LOW, TEMPEST


def drafted(table, *systems):
    """Draft a job and run it. Return its keys, the account and the result."""
    job = table.with_name("job.toml")
    outcome = command("init", table, *systems, "--output", job, "--overwrite")
    assert outcome.exit_code == 0 and "Warning" not in outcome.output, outcome.output
    result = aem.run(job, overwrite=True)
    assert result.misfit.median() < 1.5
    return tomllib.loads(job.read_text("utf-8")), outcome.output, result


def assert_cover_is_recovered(result):
    """The invented ground has 30 m of about 0.03 S/m at the top."""
    cover = result.conductivity.where(abs(result.depth_top - 12) < 5).median().item()
    assert cover == pytest.approx(0.03, rel=0.3)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aem.AemWarning")
@pytest.mark.parametrize("name", HAND_WRITTEN)
def test_a_real_delivery_gives_the_models_of_a_job_written_by_hand(name, shared, tmp_path):
    misfit, difference = compared(shared, name, tmp_path)
    assert misfit < 2 and difference < 0.1


def test_a_skytem_delivery_in_picovolts_with_relative_errors(tmp_path):
    places, (low, high) = helicopter(LOW, HIGH, dx=-13, dz=2)
    columns = {"Line": 100101, "Fid": places["fid"], "E": places["x"], "N": places["y"], "DEM": 80}
    columns |= {"Alt": places["height"] + 80, "Height": places["height"], "AngleX": 2.0, "PLNI": 1}
    columns |= {"HM_Z": -1e-3 * high, "LM_Z": -1e-3 * low, "HM_X": 0.1 * high}
    columns["RUNC_LM_Z"] = np.full_like(low, 0.04)
    table = write_columns(tmp_path / "em.csv", columns)
    job, said, result = drafted(table, "helicopter-low", "helicopter-high")
    assert [system["z"]["data"] for system in job["system"]] == ["-LM_Z * 1000", "-HM_Z * 1000"]
    assert job["system"][0]["z"]["multiplicative_noise"] == "RUNC_LM_Z * 100"
    assert job["geometry"] == {"tx_height": "Height", "tx_pitch": "-AngleX", "rx_pitch": "-AngleX"}
    fields = {"x": "E", "y": "N", "elevation": "DEM", "fiducial": "Fid"}
    assert {key: job["input"][key] for key in fields} == fields
    assert 'powerline_monitor = "PLNI"' in said
    assert_cover_is_recovered(result)


def test_the_noise_floor_is_found_from_the_survey(tmp_path):
    floor = 0.01 * (HIGH.times / 1e-3) ** -0.5
    places, (high,) = helicopter(HIGH, dx=-13, dz=2, floor=floor)
    job, *_ = drafted(write_columns(tmp_path / "em.csv", places | {"z": high}), "helicopter-high")
    np.testing.assert_allclose(job["system"][0]["z"]["additive_noise"][-5:], floor[-5:], rtol=0.3)


def test_two_readings_that_fit_are_both_named(tmp_path):
    places, (high,) = helicopter(HIGH, dx=-13, dz=2)
    columns = places | {"ZRaw": -high, "ZFinal": -high, "BZFinal": -high.cumsum(axis=1)[:, ::-1]}
    job, said, _ = drafted(write_columns(tmp_path / "em.csv", columns), "helicopter-high")
    assert job["system"][0]["z"]["data"] == "-ZFinal"
    assert '"-ZRaw"' in said and "BZFinal" not in said
    assert "# GUESS: Its bands" in (tmp_path / "job.toml").read_text()


@pytest.mark.parametrize(
    ("name", "height", "wanted"),
    [
        ("radar", lambda h: h + 45, "radar - 4"),
        ("alt", lambda h: h / 0.3048, "alt * 0.3048"),
        ("tx_height", lambda h: h / 0.3048, "tx_height * 0.3048"),
    ],
)
def test_an_altimeter_on_the_helicopter_or_in_feet_is_corrected(tmp_path, name, height, wanted):
    places, (low, high) = helicopter(LOW, HIGH, dx=-13, dz=2, cover=0.3)
    columns = places | {name: height(places["height"]), "LMZ": low, "HMZ": high}
    del columns["height"]
    table = write_columns(tmp_path / "em.csv", columns)
    job, *_ = drafted(table, "helicopter-low", "helicopter-high")
    given = job["geometry"]["tx_height"]
    assert (given["value"] if isinstance(given, dict) else given).startswith(wanted)


def test_feet_are_not_taken_for_other_units_of_the_data(tmp_path):
    places, (high,) = helicopter(HIGH, dx=-13, dz=2)
    degrees = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
    longitude, latitude = degrees.transform(places["x"], 0 * places["x"] + places["y"])
    columns = places | {key: places[key] / 0.3048 for key in ("x", "y", "height")}
    columns |= {"lon": longitude, "lat": latitude, "z": high}
    job, _, result = drafted(write_columns(tmp_path / "em.csv", columns), "helicopter-high")
    assert job["system"][0]["z"]["data"] == "z" and job["input"]["crs"] == "EPSG:32632"
    np.testing.assert_allclose(result.input_tx_height, places["height"], rtol=1e-4)
    np.testing.assert_allclose(result.x, places["x"], atol=0.5)
    edit(tmp_path / "job.toml", "height * 0.3048", "height")
    assert "if it is in feet" in command("check", tmp_path / "job.toml").output


def test_degrees_are_not_taken_for_metres(tmp_path):
    places, (high,) = helicopter(HIGH, dx=-13, dz=2)
    columns = places | {"x": 140 + places["x"] / 1e5, "y": -32 + places["x"] / 1e6, "z": high}
    job, said, _ = drafted(write_columns(tmp_path / "em.csv", columns), "helicopter-high")
    assert "x" not in job["input"] and "No easting and northing" in said


@pytest.mark.parametrize("measures", ["dB/dt", "B"])
def test_a_system_is_built_from_a_waveform_and_gate_times(tmp_path, measures):
    system = aem.System(
        30,
        WAVEFORM - [4e-3, 0],
        GATES,
        output=measures,
        loop_radius=15,
        moment=6e5,
        scale=1e9 if measures == "dB/dt" else 1e12,
    )
    places, (z,) = helicopter(system, floor=0)
    time = np.linspace(0, 1 / 60, 1025)
    write_columns(
        tmp_path / "waveform.csv",
        {"Time (ms)": 1e3 * time, "Current": 300 * np.interp(time, *WAVEFORM.T)},
    )
    rows = "".join(f"Ch{i}  {a * 1e6:.1f}  {b * 1e6:.1f}\n" for i, (a, b) in enumerate(GATES, 5))
    (tmp_path / "readme.txt").write_text(
        f"Loop diameter: 30 m\nDipole moment: 600,000 NIA\n\nGate Start End (µs)\n{rows}", "utf-8"
    )
    name = "emz_db_post" if measures == "dB/dt" else "emz_bf_post"
    columns = places | {name: np.abs(np.hstack([z[:, :1] * [-9, 30, 8], z]))}
    job, *_ = drafted(write_columns(tmp_path / "em.csv", columns))
    own = job["system"][0]
    assert (own["base_frequency"], own["loop_radius"], own["first_band"]) == (30, 15, 4)
    assert own["time_zero"] == pytest.approx(4e-3, abs=5e-6)
    assert own["scale"] == pytest.approx(6e5 * system.scale[2])
    assert own.get("measures", "dB/dt").upper() == measures.upper()


@pytest.mark.parametrize("has_primary", [True, False])
def test_a_towed_receivers_position_is_solved_for(tmp_path, has_primary):
    random, count = np.random.default_rng(0), 120
    dx, dz, pitch = -110 + 3 * np.sin(np.arange(count) / 9), -45 + np.cos(np.arange(count) / 7), 4.0
    true = aem.Geometry(120, txrx_dx=dx, txrx_dz=dz, tx_pitch=pitch, rx_pitch=1.5)
    response = aem.forward(TEMPEST, aem.Earth([0.03, 0.008, 0.1], [30, 130]), true)
    estimated = aem.Geometry(120, txrx_dx=dx + 1, txrx_dz=dz - 3)
    removed = aem.forward(TEMPEST, aem.Earth(1), estimated).primary
    secondary = response.secondary * random.normal(1, 0.01, (count, 3, 15))
    total = secondary + response.primary[..., None]
    left = total - removed[..., None] + random.normal(0, 0.002, total.shape)
    columns = {
        "Line": 1,
        "Easting": 12.0 * np.arange(count),
        "Northing": 6e6,
        "Tx_Height": 120,
        "Tx_Pitch": -pitch,
    }
    columns |= {"HSep_GPS": -dx + 0.7, "VSep_GPS": -dz, "HSep_PFEst": -dx - 1, "VSep_PFEst": 3 - dz}
    columns |= {"EMX_NonHPRG": left[:, 0], "EMZ_NonHPRG": -left[:, 2], "EMZ_HPRG": -left[:, 2]}
    if has_primary:
        columns |= {"X_Primary": removed[:, 0], "Z_Primary": -removed[:, 2]}
    job, _, result = drafted(write_columns(tmp_path / "em.csv", columns))
    own = job["system"][0]
    assert own["builtin"] == "tempest" and own["total_field"] and own["z"]["data"] == "-EMZ_NonHPRG"
    assert own.get("reconstruct_primary", False) != has_primary
    assert job["geometry"]["txrx_dx"]["value"] == "-HSep_GPS"
    assert_cover_is_recovered(result)
    assert np.abs(result.inverted_txrx_dx - dx).median() < 0.5


def test_a_workbench_export_needs_only_its_gex(tmp_path):
    case = Path(__file__).parents[1] / "cases/inputs/workbench-row-per-moment"
    shutil.copytree(case, tmp_path, dirs_exist_ok=True)
    job, *_ = drafted(tmp_path / "survey_dat.xyz")
    assert job["system"] == [{"file": "system.gex"}]
    edit(tmp_path / "job.toml", "cull = false", "cull = true")
    assert command("process", tmp_path / "job.toml").exit_code == 0
    table = aem.read_table(tmp_path / "processed.dat")
    result = aem.run(tmp_path / "job.toml", overwrite=True)
    processed = -np.hstack([table["System1Z"], table["System2Z"]])
    np.testing.assert_allclose(processed, result.observed, rtol=1e-6)


def test_nulls_and_awkward_names_leave_a_job_that_runs(tmp_path):
    places, (high,) = helicopter(HIGH, dx=-13, dz=2)
    high[::3, -4:] = -9999.99
    table = write_columns(tmp_path / "a 'b' #1.csv", places | {"dB/dt Z\\": high})
    job, *_ = drafted(table, "helicopter-high")
    assert job["input"]["null"] == -9999.99 and job["system"][0]["z"]["data"] == "dB/dt Z\\"


def test_data_that_nothing_fits_get_a_warning(tmp_path):
    places, (high,) = helicopter(HIGH)
    jagged = high * (1.6 + np.sin(2 * np.arange(22)))
    table = write_columns(tmp_path / "em.csv", places | {"z": jagged})
    outcome = command("init", table, "helicopter-high", "-o", tmp_path / "job.toml")
    assert "no reading of the delivery fits" in outcome.output


def test_what_cannot_be_drafted_says_why_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places, (high,) = helicopter(HIGH)
    write_columns(tmp_path / "em.csv", places | {"z": high})
    write_columns(tmp_path / "low.csv", {"x": places["x"], "z": high})
    np.savetxt("bare.dat", high)
    for arguments, words in (
        (["em.csv"], "no system is given"),
        (["em.csv", "central-loop"], "suits the 32 windows of central-loop; the table has z (22)"),
        (["em.csv", "helicopter-hi"], "did you mean 'helicopter-high'"),
        (["em.csv", "none.stm"], "none.stm"),
        (["low.csv", "helicopter-high"], "rename that column to tx_height"),
        (["bare.dat", "helicopter-high"], "its columns have no names"),
        (["em.csv", "helicopter-high", "-o", "em.csv"], "ends in .toml"),
    ):
        outcome = command("init", *arguments)
        assert outcome.exit_code == 2 and words in outcome.output, outcome.output
    assert not list(tmp_path.glob("*.toml"))
    (tmp_path / "job.toml").write_text("mine")
    assert "already exists" in command("init", "em.csv", "helicopter-high").output


def test_a_towed_loops_height_is_taken_from_its_system_file(tmp_path):
    times = np.geomspace(1e-5, 5e-4, 14)
    gates = (f"GateTime{i:02}={t:e} {0.9 * t:e} {1.1 * t:e}\n" for i, t in enumerate(times, 1))
    (gex := tmp_path / "sled.gex").write_text(
        "[General]\nDataType=GroundTEM\nTxLoopArea=9\nTxCoilPosition1=0 0 -0.6\n"
        "RxCoilPosition1=-9 0 -0.6\nWaveformLMPoint01=-2e-4 0\nWaveformLMPoint02=-1e-4 1\n"
        f"WaveformLMPoint03=0 1\nWaveformLMPoint04=2e-6 0\n{''.join(gates)}"
        "[Channel1]\nRxCoilNumber=1\nNoGates=14\nRepFreq=500\nTransmitterMoment=LM\n"
        "ReceiverPolarizationXYZ=Z\n"
    )
    earth, sled = aem.Earth([0.03, 0.005], [30]), aem.Geometry(np.full(20, 0.6), txrx_dx=-9)
    z = aem.forward(aem.read_system(gex), earth, sled).secondary[:, 2]
    table = write_columns(tmp_path / "em.csv", {"Line": np.ones(20), "DBDT_Z": -z})
    job, _, result = drafted(table, gex)
    assert job["geometry"]["tx_height"] == 0.6
    assert_cover_is_recovered(result)
