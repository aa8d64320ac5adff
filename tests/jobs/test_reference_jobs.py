"""ga-aem's own jobs, unchanged and whole, against its results."""

import shutil

import numpy as np
import pytest

import aem
from helpers.projects import command
from helpers.strata import roughness
from helpers.synthetic import earths

TEMPEST = "ga-aem-2024/Tempest-AusAEM-2020/galeisbstdem/galeisbstdem-"
JOBS = {
    "tempest-components": (f"{TEMPEST}xzcomponents-solve-offsets-and-rxpitch.con", 1277),
    "tempest-amplitude": (f"{TEMPEST}xzamplitude-solve-offsets.con", 1277),
    "geotem": ("ga-aem-2024/GeoTEM3-GSQ823-1996/galeisbstdem/galeisbstdem.con", 2568),
    "menindee-skytem": ("menindee-skytem/invert.con", 720),
    "synthetic-skytem": ("synthetic-skytem/invert.con", 101),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_real_job_fits_as_well_as_ga_aem_with_a_like_model(shared, tmp_path, name):
    job, records = JOBS[name]
    result = aem.run(shared / "data" / job, output=tmp_path)
    assert result.sizes["sounding"] == records and np.isfinite(result.misfit).all()
    theirs = aem.read_table(shared / "reference" / f"{name}.csv")
    ours = result.isel(sounding=theirs["record"].astype(int))
    assert np.mean(ours.misfit <= 1.05 * np.maximum(1, theirs["misfit"])) >= 0.95
    assert np.median(np.abs(np.log10(ours.conductivity / theirs["conductivity"]))[:, :20]) <= 0.1


def test_every_forward_job_runs(shared, tmp_path):
    jobs = list((shared / "data").rglob("gaforwardmodeltdem*/*.con"))
    assert len(jobs) == 9
    assert all(
        command("forward", job, "--output", tmp_path / str(i)).exit_code == 0
        for i, job in enumerate(jobs)
    )


def test_the_synthetic_lines_noise_draws_are_named_as_negative_noise(shared, tmp_path):
    text = (
        (shared / "data/synthetic-skytem/invert.con").read_text().replace("../", f"{shared}/data/")
    )
    (tmp_path / "job.con").write_text(
        text.replace("EstimateNoiseFromModel = yes", "Noise = LMZ_Noise", 1)
    )
    outcome = command("invert", tmp_path / "job.con")
    assert outcome.exit_code == 2 and "LMZ_Noise holds negative noise" in outcome.output


def test_the_synthetic_line_is_smoother_all_at_once(shared, tmp_path):
    job = shared / "data/synthetic-skytem/invert.con"
    each_alone, together = (
        aem.run(job, method=one, output=tmp_path / one) for one in ("sbs", "aao")
    )
    assert together.overall_misfit <= 1.2 and roughness(together) <= roughness(each_alone) / 2


@pytest.mark.parametrize("name", ["tempest-components", "geotem"])
def test_a_real_job_runs_all_at_once_and_spoils_no_sounding(shared, tmp_path, name):
    job = tmp_path / "job.toml"
    assert command("convert", shared / "data" / JOBS[name][0], job).exit_code == 0
    job.write_text(job.read_text().replace("[input]", "[input]\nlast_record = 120"))
    result = aem.run(job, method="aao")
    assert result.overall_misfit < min(2 * result.misfit.median(), result.history_misfit[0] / 300)


def test_ga_aems_all_at_once_job_runs(shared, tmp_path):
    """Its data are not to hand, so two lines are modelled into the columns that it names."""
    folder = shutil.copytree(
        shared / "data/ga-aem-2024/VTEM-Thomson-2014",
        tmp_path / "vtem",
        ignore=shutil.ignore_patterns("data"),
    )
    folder.chmod(0o755)
    system = aem.read_system(next(folder.glob("stmfiles/*7.3ms*")))
    rows = np.zeros((20, 221))
    rows[:, 3], rows[:, 27], rows[:, 28], rows[:, 29] = (
        np.repeat([7010, 7011], 10),
        5e5 + 30 * np.arange(20),
        7e6,
        40,
    )
    rows[:, 176:] = -aem.forward(system, earths(1), aem.Geometry(40)).secondary[:, 2]
    (folder / "data").mkdir()
    np.savetxt(folder / "data/thomson-vtem.dat", rows)
    with pytest.warns(aem.AemWarning, match="Output"):
        result = aem.run(folder / "galeiallatonce/galeiallatonce.con", output=tmp_path)
    assert result.line.values.tolist() == [7011] * 10 and (result.history_trade_off == 1).all()
    assert result.overall_misfit <= 1
    job = tmp_path / "exact.toml"
    assert command("convert", folder / "galeiallatonce/galeiallatonce.con", job).exit_code == 0
    assert "(Eq. 7)" in job.read_text()
    job.write_text(job.read_text().replace("tolerance = 0.001", "tolerance = 1e-8"))
    exact = aem.run(job, output=tmp_path / "exact")
    assert np.abs(np.log10(result.conductivity / exact.conductivity)).median() < 0.01
    table = aem.read_table(tmp_path / "inversion.dat")
    np.testing.assert_allclose(table["SamplePhiD"], result.misfit, rtol=1e-5)
    np.testing.assert_allclose(table["PhiD"], result.overall_misfit.item(), rtol=1e-5)
