"""The examples in the docstrings, the README and the manual run as they stand."""

import doctest
import re
import shlex
import shutil

import pytest

import aem
from helpers.interface import PYTHON
from helpers.manual import PAGES, ROOT, blocks
from helpers.projects import command, replaced


@pytest.mark.parametrize("name", PYTHON)
def test_a_public_name_has_a_docstring_whose_examples_hold(name):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder(recurse=False).find(PYTHON[name], name):
        runner.run(test)
    assert PYTHON[name].__doc__ and runner.failures == 0


@pytest.mark.parametrize("page", [one for one in PAGES if blocks(one, "python")])
def test_a_pages_python_runs(page, project, monkeypatch):
    monkeypatch.chdir(project.toml().parent)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "aem" in names


def test_the_first_survey_goes_from_its_files_to_its_maps(project, monkeypatch):
    page = "docs/first-survey.md"
    (job,) = blocks(page, "toml")
    monkeypatch.chdir(project.file("job.toml", job).parent)
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    # The demo has a test of its own.
    for words in [shlex.split(line, comments=True) for line in lines if "aem demo" not in line]:
        outcome = command(*words[1:])
        assert words[0] == "aem" and outcome.exit_code == 0, outcome.output
    assert project.result.with_suffix(".html").exists() and list(project.folder.rglob("*.tif"))


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page == "README.md" or f"({page})" in PAGES["README.md"]


def test_the_wisconsin_example_fits_a_sample_of_its_survey(shared, tmp_path):
    job = shutil.copytree(ROOT / "examples/wisconsin", tmp_path, dirs_exist_ok=True) / "job.toml"
    changes = ("../../../shared", shared.as_posix()), ("[input]", "[input]\nsubsample = 100")
    job.write_text(replaced(job.read_text("utf-8"), *changes), "utf-8")
    result = aem.run(job, overwrite=True)
    assert result.sizes["sounding"] == 20 and result.misfit.median() < 3
