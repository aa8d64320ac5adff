import os
import pty
import subprocess
import sys

import netCDF4
import numpy as np
import pytest

import aem
from helpers.projects import AEM, command


def test_help_loads_no_heavy_package():
    code = "import sys, aem.cli; assert not {'numpy', 'rich', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(
        name in command("--help").output
        for name in ("demo", "check", "forward", "invert", "convert")
    )


@pytest.mark.slow
def test_the_demo_finds_its_channel_and_draws_it(tmp_path):
    outcome = command("demo", tmp_path)
    assert outcome.exit_code == 0 and "Warning" not in outcome.output
    assert (tmp_path / "section.png").read_bytes().startswith(b"\x89PNG")
    result = aem.open_result(tmp_path / "output/inversion.output.nc")
    deep = result.conductivity.where(abs(result.depth_top - 70) < 8).mean("layer")
    assert deep[685] > 0.1 > 0.02 > deep[620] and result.misfit.median() < 1.05
    assert command("demo", tmp_path).exit_code == 2


def test_a_terminal_shows_a_progress_bar(project):
    ours, theirs = pty.openpty()
    subprocess.run(
        [*AEM, "invert", project.con()],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    assert "12/12" in os.read(ours, 1 << 16).decode(errors="replace")


def test_the_summary_says_how_well_the_data_were_fitted(project):
    outcome = command(
        "invert", project.con(), "--output", project.folder / "there", "--method", "sbs"
    )
    misfit = aem.open_result(project.folder / "there/inversion.output.nc").misfit
    assert (
        f"median {misfit.median():.2f}" in outcome.stdout
        and "reached the target misfit" in outcome.stdout
    )
    assert not project.result.parent.exists()


@pytest.mark.parametrize("ending", [".csv", ".dat"])
def test_a_result_converts_to_a_table(project, ending):
    result = project.run(project.toml())
    assert command("convert", project.result, project.folder / f"models{ending}").exit_code == 0
    table = aem.read_table(project.folder / f"models{ending}")
    np.testing.assert_allclose(table["conductivity"], result.conductivity, rtol=1e-6)
    np.testing.assert_array_equal(table["Easting"], result.x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["invert", "gone.con"], "no such file"),
        (["invert", "survey.dat"], "not a job"),
        (["invert", "."], "cannot be read"),
        (["invert", "job.con", "--output", "survey.dat"], "is a file"),
        (["forward", "job.con"], "aem invert"),
        (["convert", "job.con", "job.yaml"], ".toml"),
        (["convert", "survey.dat", "survey.dat", "--overwrite"], "is an input"),
    ],
)
def test_a_wrong_command_exits_with_2_and_says_why(project, monkeypatch, arguments, words):
    monkeypatch.chdir(project.con().parent)
    outcome = command(*arguments)
    assert outcome.exit_code == 2 and words in outcome.stderr


def test_a_result_from_a_later_version_or_another_program_is_refused(project):
    project.run(project.toml())
    with netCDF4.Dataset(project.result, "a") as file:
        file.format_version = 99
    with pytest.raises(aem.InputError, match="upgrade aem"):
        aem.open_result(project.result)
    command("convert", project.data, project.folder / "survey.nc")
    with pytest.raises(aem.InputError, match="not a result"):
        aem.open_result(project.folder / "survey.nc")


def test_a_shell_completes_commands_and_methods():
    assert "_AEM_COMPLETE=bash_complete" in command("completion", "bash").output
    asked = {
        "_AEM_COMPLETE": "bash_complete",
        "COMP_WORDS": "aem invert --method a",
        "COMP_CWORD": "3",
    }
    offered = command(prog_name="aem", env=asked).output
    assert offered.split() == ["plain,aao", "plain,amortised"]
