"""Induced polarisation from the command line: forward jobs, checks, inversion and products."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import xarray

import aem
from helpers.chargeable import write_job
from helpers.checkpoints import saves
from helpers.projects import AEM, command, mpiexec


def test_ga_aems_example_runs_with_each_meaning_of_the_conductivity(shared, tmp_path):
    shutil.copytree(
        shared / "data/ga-aem-2024/VTEM-Thomson-2014", tmp_path / "a", copy_function=shutil.copyfile
    )
    (folder := tmp_path / "a/gaforwardmodeltdem_ip").chmod(0o755)
    job, system = (
        folder / "vtem.con",
        aem.read_system(tmp_path / "a/stmfiles/VTEM-plus-7.3ms-pulse-southernthomson.stm"),
    )
    text = job.read_text()
    for model, middle, m in (("colecole", 0.07, 0.3), ("Pelton", 0.1, 0.3), ("none", 0.1, 0)):
        job.write_text(text.replace("= colecole", f"= {model}"))
        outcome = command("forward", job, "--overwrite")
        assert outcome.exit_code == 0 and ("have no effect" in outcome.output) == (not m)
        z = np.loadtxt(folder / "output_vtem.csv", delimiter=",", skiprows=1)[
            :, -len(system.times) :
        ]
        earth = aem.Earth(
            [0.01, middle, 0.001], [20, 20], chargeability=[0, m, 0], time_constant=1e-3, exponent=1
        )
        np.testing.assert_allclose(
            z[2], aem.forward(system, earth, aem.Geometry(45)).secondary[2], rtol=1e-6
        )
        np.testing.assert_array_equal(z[0], z[1])
    job.write_text(text)
    (models := folder / "input_model_vtem.txt").write_text(
        models.read_text().replace("0.300", "300")
    )
    assert "line 3: chargeability[1] is 300" in command("forward", job, "--overwrite").output


def test_the_check_recognises_polarised_decays(tmp_path):
    said = command("check", write_job(tmp_path, "")).output
    assert "the ground looks chargeable" in said and "add a [polarisation] table" in said
    assert "Warning" not in command("check", write_job(tmp_path)).output


@pytest.mark.slow
def test_a_job_from_culling_to_products(tmp_path):
    job = write_job(tmp_path, "[polarisation]\n[processing]\ncull = true\nsign = true\n")
    assert command("invert", job).exit_code == 0
    result = aem.open_result(tmp_path / "output")
    assert not result.culled[18:22].any() and (result.chargeability[18:22].max("layer") > 0.3).all()
    assert "[polarisation]" in result.job
    np.testing.assert_allclose(
        aem.read_table(tmp_path / "output/models.csv")["chargeability"],
        result.chargeability,
        atol=1e-6,
    )

    assert (
        command(
            "products",
            tmp_path / "output",
            "-o",
            tmp_path / "maps",
            "--only",
            "slices",
            "--only",
            "sections",
            "--depths",
            "5,20",
            "--resistivity",
        ).exit_code
        == 0
    )
    names = {one.name for one in (tmp_path / "maps/chargeability").iterdir()}
    assert {"depth_005_to_020m.tif", "line_11.png"} < names
    (image,) = aem.products.depth_slices(result, [5, 20], chargeability=True)
    across = image.sel(y=6.4e6 + 100, method="nearest")
    assert (
        across.sel(x=500_390, method="nearest")
        > 0.25
        > 0.02
        > across.sel(x=500_050, method="nearest")
    )
    assert command("report", tmp_path / "output", "-o", tmp_path / "report.html").exit_code == 0
    assert "Chargeability of line 11" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(aem.InputError, match="no chargeability"):
        aem.products.plot_section(aem.datasets.demo_result(), chargeability=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sbs", "aao"])
def test_ranks_write_the_serial_result(tmp_path, method):
    if method == "aao":
        pytest.importorskip("petsc4py")
    more = "[all_at_once]\nradius = 120\n" * (method == "aao")
    job = write_job(tmp_path, "[polarisation]\n" + more, lines=2)
    assert command("invert", job, "--method", method, "-o", tmp_path / "serial").exit_code == 0
    run = subprocess.run(
        [*mpiexec(2), *AEM, "invert", job, "--method", method], capture_output=True, timeout=200
    )
    assert run.returncode == 0, run.stderr
    one, two = (aem.open_result(tmp_path / name).chargeability for name in ("serial", "output"))
    xarray.testing.assert_allclose(one, two, atol=0.02 * (method == "aao"))


def test_a_checkpoint_knows_whether_it_solved_for_it(tmp_path):
    digests = set()
    for table in ("", "[polarisation]", "[polarisation]\nexponent = 0.3"):
        with saves(stop_before=lambda saved: True):
            assert command("invert", write_job(tmp_path, table, 9, 1)).exit_code == 130
        (manifest,) = tmp_path.glob("output/*.checkpoint/manifest.json")
        digests.add(json.loads(manifest.read_text())["fingerprint"]["job"])
    assert len(digests) == 3
