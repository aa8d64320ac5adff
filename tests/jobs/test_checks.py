"""The mistakes that `aem check` and `aem invert` point out."""

import re

import numpy as np
import pytest

import aem
from helpers.projects import STM, command

TOTAL = ("InvertPrimaryPlusSecondary = no", "InvertTotalField = yes")


def test_a_sound_job_is_described_and_nothing_is_written(project):
    outcome = command("check", project.con(TOTAL))
    assert outcome.exit_code == 0 and "Warning" not in outcome.output
    assert all(
        words in outcome.output
        for words in ("12 soundings", "15 windows of X, Z in fT", "8 layers", "Nothing looks wrong")
    )
    assert "txrx_dx -108.0" in outcome.output and "median misfit of 0.9" in outcome.output
    assert not project.result.parent.exists()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("EMZ", "look sign-flipped;"),
        ("-EMZ * 10", "look scaled by 10,"),
        ("-EMZ / 1000", "look scaled by 0.001,"),
        ("EMZ * 1e-15", "look sign-flipped and scaled by 1e-15,"),
    ],
)
def test_a_wrong_sign_or_power_of_ten_is_named(project, data, words):
    job = project.con(("Secondary = -EMZ", f"Secondary = {data}"))
    for outcome in (command("check", job), command("invert", job)):
        assert f"line 17: Secondary: the Z data of system 1 {words}" in outcome.stderr
        assert "X data" not in outcome.stderr
    assert words in project.result.with_suffix(".log").read_text()


def test_a_wrong_sign_on_the_primary_field_is_named(project):
    outcome = command("check", project.con(TOTAL, ("Primary = -ZP", "Primary = ZP")))
    assert (
        "line 18: Primary: the primary fields of the Z data of system 1 look sign-flipped"
        in outcome.stderr
    )


def test_window_counts_that_disagree_are_refused(project):
    project.write(EMZ=project.fields["EMZ"][:, 1:])
    outcome = command("check", project.con())
    assert (
        outcome.exit_code == 2
        and "EMZ has 14 bands but the system needs 15 windows" in outcome.output
    )


def test_heights_that_are_not_positive_are_named(project):
    assert "heights are positive" in command("check", project.con(("= Height", "= -Height"))).output
    project.fields["Height"][4] = 0
    project.write()
    outcome = command("check", project.con(("TXRX_DZ = -52", "TXRX_DZ = 5")))
    assert (
        "survey.dat, line 5: tx_height is not positive" in outcome.stderr
        and "1 of them cannot" in outcome.stdout
    )


def test_an_undeclared_null_is_named_and_can_be_declared(project):
    project.fields["EMZ"][2, -3:] = -9999.99
    project.write()
    assert "set null = -9999.99" in command("check", project.toml()).stderr
    result = project.run(project.toml(("[input]", "[input]\nnull = -9999.99")))
    assert result.data_count[2] == 12 and result.misfit[2] <= 1


def test_damaged_rows_keep_their_place_and_stop_nothing(project):
    clean = project.run(project.con())
    lines = project.data.read_text().splitlines()
    lines[1] = lines[1][:100]
    lines[5] = " ".join("oops" if i == 25 else word for i, word in enumerate(lines[5].split()))
    lines[7] = " ".join(
        "oops" if i == 5 else word for i, word in enumerate(lines[7].split())
    )  # not used
    project.data.write_text("\n".join(lines))
    assert "line 8: XP is 'oops'" in command("check", project.con()).stderr

    outcome = command("invert", project.con(), "--overwrite")
    assert outcome.exit_code == 0 and "Inverted 10 of 12" in outcome.stdout
    assert "line 2: the row has" in outcome.stdout and "line 6: EMZ[4] is 'oops'" in outcome.stdout
    result, good = aem.open_result(project.result), [0, 2, 3, 4, 6, 7, 8, 9, 10, 11]
    assert result.status[[1, 5]].values.tolist() == [3, 3] and result.x[5] == clean.x[5]
    np.testing.assert_array_equal(result.conductivity[good], clean.conductivity[good])
    table = aem.read_table(project.result.with_suffix(".dat"))
    assert np.flatnonzero(np.isnan(table["PhiD"])).tolist() == [1, 5]


def test_a_field_of_text_is_not_taken_for_nulls(project):
    rows = [row.split() for row in project.data.read_text().splitlines()]
    project.data.write_text(
        "\n".join(" ".join([*row[:4], f"({row[4]})", *row[5:]]) for row in rows)
    )
    outcome = command("invert", project.con())
    assert (
        outcome.exit_code == 2
        and "line 1: Height is '(120)', which is not a number" in outcome.output
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (('"ZNoise"', '"ZNoise / 1000"'), "far from fitted"),
        (('noise = "ZNoise"', "multiplicative_noise = 0.03"), "only 0.03%; you may mean 3"),
        (("[input]", '[input]\ncrs = "EPSG:4326"'), "input.crs: maps cannot use it"),
        (("depth = 140", 'method = "aao"'), "put it at the top of the file"),
        (("depth = 140", "[lpc]"), "table is [lateral_correlation]"),
    ],
)
def test_a_newcomers_mistake_is_named(project, change, words):
    assert words in command("check", project.toml(change)).stderr


def test_a_run_that_fits_nothing_points_to_the_check(project):
    outcome = command("invert", project.toml(('"ZNoise"', '"ZNoise / 1000"')))
    assert "far from fitted; 'aem check'" in outcome.stdout


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (('"ZNoise"', '"ZNoise * 1000"'), "misfit is far too low"),
        (("[input]", '[input]\ncrs = "EPSG:26917"'), "assumes a base frequency of 25 Hz"),
    ],
)
def test_a_job_that_fits_for_the_wrong_reason_is_named(project, change, words):
    outcome = command("check", project.toml(change))
    assert words in outcome.stderr and "25 Hz and windows from" in outcome.stdout


def test_one_wild_sounding_among_many_is_named(project):
    project.fly(700)
    project.fields["EMZ"][433, 4:7] *= [3, 0.2, 4]
    project.write()
    assert "no model fits 1 wild sounding" in (said := command("check", project.toml()).stderr)
    assert "line 434" in said and "power of ten" not in said


def test_windows_in_the_on_time_are_named(project):
    pulse = "-0.005 0\n-0.001 1\n0.0001 0\n0.015 0\n"
    text = re.sub(
        r"(?s)(WaveformCurrent Begin\n).*(?=    WaveformCurrent End)", rf"\g<1>{pulse}", STM
    )
    project.file("tempest.stm", text)
    assert re.search(
        r"windows 1, 2.* in the on-time.*dies away between 4.5e-05 and 9.89e-05 s",
        command("check", project.con()).stderr,
    )


def test_nulls_are_found_beyond_the_sample(project):
    project.fly(700)
    project.fields["EMZ"][434, -1] = project.fields["Height"][601] = -9999
    project.write()
    said = command("check", project.toml()).stderr
    assert "line 435: EMZ holds -9999" in said and "line 602: Height" in said


def test_a_real_job_that_fits_gets_no_advice_to_change_its_data(shared):
    outcome = command("check", shared / "data/caber-vtem/job.toml")
    assert outcome.exit_code == 0 and "power of ten" not in outcome.output
    assert "far from fitted" not in outcome.output
