"""Jobs for frequency-domain birds and ground soundings, alone and together."""

import subprocess
import threading
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import pytest
import xarray

import aem
from helpers import birds
from helpers.examples import example
from helpers.ground import usf
from helpers.projects import AEM, command, mpiexec


def drafted(folder, *files):
    aem.init(files[0], files[1:], output=folder / "job.toml")
    return folder / "job.toml"


def test_the_real_resolve_data_are_drafted_and_fitted(shared, tmp_path):
    job = drafted(tmp_path, shared / "data/resolve-geobipy/Resolve_small.txt")
    result = aem.run(job)
    assert result.misfit.median() < 1.05 and (result.misfit < 2).mean() > 0.95
    assert np.abs(result.inverted_tx_height - result.input_tx_height).max() < 3
    assert (
        "gain = [" in result.attrs["job"] and "Nothing looks wrong" in command("check", job).output
    )


def test_the_real_walktem_sounding_is_fitted(shared, tmp_path):
    result = aem.run(drafted(tmp_path, *sorted(shared.glob("data/walktem/WalkTEM_*.txt"))))
    assert result.data_count.item() == 44 and result.misfit.item() <= 1


@pytest.mark.slow
def test_the_sonnblick_soundings_fit_far_better_than_was_published(shared, tmp_path):
    """Scored as they were: from 12 to 120 µs, with a floor of 5%."""
    result = aem.run(drafted(tmp_path, shared / "data/sonnblick-temfast-ip/sb-line-02.tem"))
    some = result.sel(datum=(result.datum_time > 12e-6) & (result.datum_time < 120e-6))
    scores = (((some.predicted / some.observed - 1) / 0.05) ** 2).mean("datum")
    assert (some.observed.count("datum") == 14).all() and (
        (some.observed > 0).sum("datum") >= 10
    ).all()
    assert scores.max() < 31 / 2 and (result.chargeability.max("layer") > 0.5).all()


def test_a_delivery_with_nominal_frequencies_goes_from_init_to_products(tmp_path):
    job = drafted(tmp_path, birds.write_delivery(tmp_path))
    assert (
        '"cpi400", "cpi1800", "cxi3300"' in job.read_text() and "calibration" not in job.read_text()
    )
    result = aem.run(job)
    assert result.datum_frequency[2] == 3345 and result.datum_time.isnull().all()
    assert (
        result.conductivity[:, 2].median() == pytest.approx(0.1, rel=0.25)
        and 20 < result.doi.median() < 150
    )
    assert command("report", tmp_path / "output").exit_code == 0
    assert aem.products.plot_fit(result, 3).axes[2].get_xlabel() == "Frequency (kHz)"
    for name in ("models.xyz", "models.dat"):
        assert command("convert", tmp_path / "output", tmp_path / name).exit_code == 0
        np.testing.assert_allclose(
            aem.read_models(tmp_path / name).conductivity, result.conductivity, 1e-3
        )


@pytest.mark.parametrize(
    ("method", "more"),
    [
        ("aao", ""),
        ("lpc", ""),
        ("bunches", ""),
        ("three-pass", ""),
        ("sbs", "[processing]\nstack = 50\nmax_height = 34.9\n"),
        ("sbs", "[polarisation]\n"),
        pytest.param("mcmc", "", marks=pytest.mark.slow),
        pytest.param(
            "amortised",
            "[amortised]\nsimulations = 20000\ntraining_steps = 500\nchecked_soundings = 0\n",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_layered_method_takes_coil_pairs(tmp_path, method, more):
    result = aem.run(
        birds.write_job(tmp_path, more, along=4 if method == "mcmc" else 20), method=method
    )
    assert result.misfit.median() < 2 and result.conductivity[:, 2].median() == pytest.approx(
        0.1, rel=0.3
    )


@pytest.mark.parametrize(
    ("change", "method", "words"),
    [
        (("", ""), "3d", "3D takes neither coil pairs"),
        (("[output]", "[processing]\ncull = true\n[output]"), "sbs", "cull tests decays"),
        (("[earth]", "txrx_dx = -8\n[earth]"), "sbs", "txrx_dx means nothing"),
        (("in_phase =", "z ="), "sbs", "only in_phase, quadrature"),
        (("'cpi400', ", ""), "sbs", "5 columns; give one for each of the 6 coil pairs"),
        (("builtin =", "time_shift = 1e-6\nbuiltin ="), "sbs", "coil pairs have no windows"),
        (("builtin =", "gain = [1, 2]\nbuiltin ="), "sbs", "gain has the shape"),
    ],
)
def test_what_makes_no_sense_for_coil_pairs_is_refused(tmp_path, change, method, words):
    job = birds.write_job(tmp_path, along=5)
    job.write_text(job.read_text().replace(*change))
    with pytest.raises(aem.InputError, match=words):
        aem.run(job, method=method)


def test_too_little_noise_for_displacement_currents_is_warned_of(tmp_path):
    job = birds.write_job(tmp_path, along=5)
    job.write_text(job.read_text().replace("3, 9]", "3, 3]"))
    assert "displacement currents are not modelled" in command("check", job).output
    with pytest.warns(aem.AemWarning, match="At 129,550 Hz .* at least"):
        aem.invert(birds.random_survey(5, 0)[0], **birds.PRIOR)


@pytest.mark.filterwarnings("ignore:displacement currents")
def test_calibration_brings_the_gains_nearer_and_the_models_too():
    gains, errors = [], []
    for seed in (21, 22):
        true = birds.miscalibration(seed)
        survey, earth = birds.random_survey(150, seed, replace(birds.RESOLVE, **true), percent=2)
        plain, solved = (
            aem.invert(survey, **birds.PRIOR, calibration=one) for one in (None, aem.Calibration())
        )
        assert solved.misfit.median() < 1.1 < plain.misfit.median() / 2
        gains.append([np.std(one - true["gain"]) for one in (1, solved.datum_gain[:6].values)])
        errors.append([birds.model_error(one, earth) for one in (plain, solved)])
    assert np.mean(gains, 0)[1] < 0.6 * np.mean(gains, 0)[0] and np.diff(np.mean(errors, 0)) < 0
    held = aem.invert(survey, **birds.PRIOR, calibration=aem.Calibration(gain_std=0))
    assert (held.datum_gain == 1).all() and held.datum_bias.any()


def test_a_forward_job_writes_each_pair(tmp_path):
    (tmp_path / "models.txt").write_text("30 0 0 0 0 0 0 0 0 0 2 0.1 0.01 8\n")
    (tmp_path / "job.toml").write_text(
        '[forward]\nfrequencies = [900, 5500]\nseparations = [8, 8]\norientations = ["coplanar", '
        '"Coaxial"]\nmodels = "models.txt"\noutput = "out.csv"\n'
    )
    assert command("forward", tmp_path / "job.toml").exit_code == 0
    table, system = (
        aem.read_table(tmp_path / "out.csv"),
        aem.FrequencySystem([900, 5500], 8, ["coplanar", "coaxial"]),
    )
    expected = aem.forward(system, aem.Earth([0.1, 0.01], [8]), aem.Geometry(30)).secondary
    np.testing.assert_allclose((table["InPhase"] + 1j * table["Quadrature"])[0], expected, 1e-6)


@pytest.mark.filterwarnings("ignore:.*no effect without --method aao")
@pytest.mark.parametrize("method", ["sbs", "aao", "lpc"])
def test_a_job_of_two_surveys_keeps_each_ones_own_data(tmp_path, method):
    result = aem.run(birds.write_both(tmp_path), method=method)
    bird, ground = (result.sel(sounding=result.survey == one) for one in (1, 2))
    assert bird.sizes["sounding"] == 60 and ground.record.values.tolist() == [0, 1, 2]
    assert (bird.data_count == 12).all() and (ground.data_count == 14).all()
    xarray.testing.assert_equal(result.predicted.isnull(), result.observed.isnull())
    assert result.misfit.median() < 1.5 and ground.misfit.max() < 2
    assert (ground.inverted_tx_height == 0).all() and np.abs(ground.y - 6.4e6).max() < 100
    assert ground.Name[0] == "S1" and ground.Flight.isnull().all() and (bird.Flight == 7).all()
    table = aem.read_models(tmp_path / "output/models.csv")
    np.testing.assert_allclose([table.x, table.elevation], [result.x, result.elevation])


@pytest.mark.filterwarnings("ignore:.*no effect without --method aao")
def test_two_surveys_are_checked_reported_and_guarded(tmp_path):
    job = birds.write_both(tmp_path)
    said = command("check", job, "--method", "aao").output
    assert "3 soundings of" in said and "60 soundings of" in said and "Nothing looks wrong" in said
    with pytest.raises(aem.InputError, match="takes one survey at a time"):
        aem.run(job, method="bunches")
    assert command("invert", job, "--method", "aao").exit_code == 0
    assert command("report", tmp_path / "output").exit_code == 0
    (tmp_path / "site.usf").write_text(usf([(142.0, -32.5)]))
    assert "km from the job's own" in command("check", job).output


@pytest.mark.slow
def test_ranks_write_the_serial_result_of_two_processed_surveys(tmp_path):
    job = birds.write_both(tmp_path)
    for one in (job, tmp_path / "job.toml"):
        one.write_text(one.read_text() + "[processing]\nmin_gates = 3\n")
    assert command("invert", job, "--method", "lpc", "-o", tmp_path / "serial").exit_code == 0
    run = subprocess.run(
        [*mpiexec(2), *AEM, "invert", job, "--method", "lpc"], capture_output=True, timeout=200
    )
    assert run.returncode == 0, run.stderr
    xarray.testing.assert_equal(*(aem.open_result(tmp_path / one) for one in ("serial", "output")))


@pytest.mark.slow
def test_two_surveys_together_are_better_than_either_alone():
    script = example("two_surveys")
    results = script.invert(*script.fly(seed=5))
    *alone, together = map(script.error, results.values())
    assert together < 0.8 * min(alone) and results["Together"].overall_misfit < 1.2
    assert set(results["Together"].line_name.values) == {"1", "1-2"}


def test_a_stopped_run_of_two_surveys_resumes_unless_the_other_changed(tmp_path):
    job, site = birds.write_both(tmp_path), tmp_path / "site.usf"
    whole, cancel = aem.run(job, method="aao", output=tmp_path / "whole"), threading.Event()
    with pytest.raises(CancelledError):
        aem.run(
            job,
            method="aao",
            cancel=cancel,
            progress=lambda *_: any(tmp_path.glob("output/*.checkpoint/*.block")) and cancel.set(),
        )
    text = site.read_text()
    site.write_text(text.replace("141.001,", "141.002,"))
    assert "changed" in command("invert", job, "--method", "aao").output
    site.write_text(text)
    xarray.testing.assert_identical(aem.run(job, method="aao"), whole)
