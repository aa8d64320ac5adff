"""Posteriors from jobs: garjmcmctdem's control files, resuming, ranks and products."""

import subprocess

import numpy as np
import pytest
import rasterio
import xarray

import aem
from helpers.checkpoints import saves
from helpers.projects import AEM, command, mpiexec, replaced

CON = """Control Begin
  NumberOfSystems = 1
  EMSystem1 Begin
    SystemFile = tempest.stm
    UseZComponent = yes
    EstimateNoiseFromModel = yes
    InvertMultiplicativeNoise = yes
    ZMultiplicativeNoise = 3
    ZMultiplicativeNoiseMinimum = 1
    ZMultiplicativeNoiseMaximum = 15
    ZAdditiveNoise = 0.005
    ZComponentSecondary = -Column 23
  EMSystem1 End
  Sampler Begin
    Nuisance1 Begin
      Type = tx_height
      Initial = DataFile
      Min = 110
      Max = 130
      STDValueChange = 1
    Nuisance1 End
    NChains = 2
    NSamples = 20000
    NBurnIn = 2000
    ThinRate = 10
    NLayersMin = 1
    NLayersMax = 4
    DepthMax = 100
    DepthScaling = LINEAR
    NDepthCells = 25
    ConductivityMin = 0.001
    ConductivityMax = 1
    ConductivityScaling = LOG10
    NConductivityCells = 100
  Sampler End
  Input Begin
    DataFile = survey.dat
    FirstRecord = 2
    LastRecord = Inf
    Subsample = 6
    Columns Begin
      SurveyNumber = 77
      LineNumber = Column 1
      Easting = Column 2
      Northing = Column 3
      TX_Height = Column 5
      TXRX_DX = -108
      TXRX_DZ = -52
    Columns End
  Input End
  Output Begin
    LogFile = rjmcmc.log
    DataFile = rjmcmc.asc
    Directory = out\\
    MapsDirectory = out\\pmaps\\
  Output End
Control End
"""
FIELDS = """uniqueid survey date flight line fiducial easting northing elevation nchains nsamples
nburnin sampletime misfit_lowest misfit_average ndepthcells depthcelltop conductivity_mean
conductivity_mode conductivity_p50 conductivity_p10 conductivity_p90 conductivity_highestlikelihood
conductivity_lowestmisfit changepoint"""
SAMPLED = (
    "[input]",
    'method = "mcmc"\n[monte_carlo]\nmax_layers = 3\nmax_evaluations = 1\n[input]',
)
LEARNT = (
    "[input]",
    'method = "amortised"\n[amortised]\nmax_layers = 3\nsimulations = 20000\n'
    'training_steps = 300\nchecked_soundings = 2\nnetwork = "kept/network.npz"\n[input]',
)


def test_a_garjmcmctdem_job_writes_its_table(project):
    result = project.run(project.file("job.con", CON))
    table = aem.read_table(project.folder / "out/rjmcmc.asc")
    assert table.keys()[: len(FIELDS.split())] == FIELDS.split()
    assert table["uniqueid"].tolist() == [1, 7] and (table["survey"] == 77).all()
    np.testing.assert_allclose(table["depthcelltop"][0], 4 * np.arange(25))
    np.testing.assert_allclose(table["conductivity_p90"], result.conductivity_p90, rtol=1e-6)
    assert (
        np.abs(table["tx_height_inv_mean"] - result.input_tx_height)
        < 3 * table["tx_height_inv_std"]
    ).all()
    assert (result.inverted_noise_percent_1_z < 3).all()  # the data have no noise at all
    assert (table["changepoint"].sum(axis=1) > result.samples).all()
    assert (project.folder / "out/rjmcmc.hdr").exists() and (
        project.folder / "out/rjmcmc.log"
    ).exists()
    models = aem.read_models(project.folder / "out/rjmcmc.asc")
    np.testing.assert_allclose(models.conductivity, result.conductivity, rtol=1e-6)


def test_its_polar_nuisances_and_logarithmic_depths_run(project):
    angle = "Nuisance2 Begin\nType = txrx_angle\nMin = -156\nMax = -152\nNuisance2 End\nNChains"
    polar = ("tx_height", "txrx_distance"), ("= LINEAR", "= LOG10"), ("20000", "1")
    assert "give both" in command("check", project.file("job.con", replaced(CON, *polar))).output
    project.run(project.file("job.con", replaced(CON, *polar, ("NChains", angle))))
    table = aem.read_table(project.folder / "out/rjmcmc.asc")
    np.testing.assert_allclose(table["txrx_angle_inv_mean"], -154, atol=2)
    np.testing.assert_allclose(
        table["depthcelltop"][0, 1:], np.geomspace(1, 100, 26)[1:-1], atol=1e-3
    )


def test_the_check_gives_the_prior_and_the_cost(project):
    said = command("check", project.toml(), "--method", "mcmc").output
    assert "1 to 30 layers of 0.001 to 10 S/m, to 140 m" in said and "hours in all" in said
    assert "to be trained on" in command("check", project.toml(), "--method", "amortised").output
    idle = project.toml(more="[solver]\nmax_iterations = 3")
    assert "max_iterations has no effect" in command("check", idle, "--method", "mcmc").output


def stopped(job, block):
    with saves(stop_after=lambda saved: saved[-1].name == block):
        assert command("invert", job, "--threads", 1).exit_code == 130


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_sampling_resumes_to_the_identical_result(project, ranks):
    project.fly(6)
    whole = project.run(job := project.toml(SAMPLED), output=project.folder / "whole")
    stopped(job, "0000000")
    if ranks:
        subprocess.run([*mpiexec(ranks), *AEM, "invert", job], check=True, timeout=200)
    else:
        assert "2 resumed" in command("invert", job).output
    xarray.testing.assert_identical(aem.open_result(project.result), whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the network's")
def test_training_resumes_runs_on_ranks_and_is_reported(project):
    stopped(job := project.toml(LEARNT), "network-0000000")
    run = subprocess.run(
        [*mpiexec(2), *AEM, "invert", job], check=True, capture_output=True, text=True
    )
    assert "Training" not in run.stdout + run.stderr and "from Monte Carlo's" in run.stdout
    assert "network.npz, which matches" in command("check", job).output
    again = project.run(job, output=project.folder / "again")
    xarray.testing.assert_identical(aem.open_result(project.result), again)
    assert command("report", project.result).exit_code == 0
    assert "The network checked itself" in project.result.with_suffix(".html").read_text("utf-8")
    assert command("convert", project.result, project.folder / "models.csv").exit_code == 0
    assert "flagged" in aem.read_table(project.folder / "models.csv").keys()  # noqa: SIM118


def test_products_map_the_probability_of_a_conductor(tmp_path):
    result = aem.datasets.demo_posterior()
    for name, share in (("conductivity_p10", 0.9), ("conductivity", 0.5)):
        for cell in (5, 30):
            chance = aem.products.exceedance(result, result[name][1, cell].item())
            assert chance[1, cell] == pytest.approx(share, abs=0.01)
    result.to_netcdf(file := tmp_path / "result.nc")
    options = (
        "--only",
        "slices,sections",
        "--depths",
        "45,65",
        "--exceeds",
        0.1,
        "--cell-size",
        100,
    )
    assert command("products", file, "-o", tmp_path, *options).exit_code == 0
    with rasterio.open(tmp_path / "probability/depth_045_to_065m.tif") as grid:
        chances = np.ravel([*grid.sample(np.c_[result.x, result.y])])
    assert chances[1] > 0.8 and (chances[[0, 2]] < 0.2).all()
    assert (tmp_path / "probability/line_1005.png").exists()
    assert command("report", file).exit_code == 0
    assert "chains agree at 100%" in file.with_suffix(".html").read_text("utf-8")
    with pytest.raises(aem.InputError, match="no posterior distribution"):
        aem.products.exceedance(aem.datasets.demo_result(), 0.1)
