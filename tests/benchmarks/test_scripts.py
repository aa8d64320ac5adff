"""Every benchmark still runs, at a tiny size. Nothing here depends on a time."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = {"common.py", "workloads.py"}  # which the scripts import
SCRIPTS = sorted({path.name for path in ROOT.glob("benchmarks/*.py")} - MODULES)
PAGES = "\n".join(page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
QUOTED_COMMANDS = re.findall(r"benchmarks/(\w+\.py)([^`\n]*)", PAGES)


def output_of(script, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / script, *arguments]
    process = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def parts_in(help_text):
    return re.search("by default all of: (.*)", help_text)[1].split()


def rows_of(part, output):
    """The rows of the tables under a part's heading; or, in one table of all parts, its own row."""
    if f"## {part}\n" not in output:
        return re.findall(rf"(?m)^\| {part} (\|.*)", output)
    section = output.split(f"## {part}\n")[1].split("\n## ")[0]
    return "".join(re.findall(r"\| --- \|\n((?:\|.*\n?)*)", section)).splitlines()


@pytest.mark.slow
@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("script", SCRIPTS)
def test_each_part_of_a_script_prints_its_figures(script):
    output = output_of(script, "--tiny")
    for part in parts_in(output_of(script, "--help")):
        rows = rows_of(part, output)
        assert rows, f"{part} printed no figures:\n{output}"
        for row in rows:
            assert re.search(r"\| \d", row) and not re.search(r"\bnan\b", row), row


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted({*SCRIPTS, *dict(QUOTED_COMMANDS)} - MODULES))
def test_the_manual_quotes_a_script_with_parts_and_options_that_it_has(script):
    help_text = output_of(script, "--help")
    known = {*parts_in(help_text), *re.findall(r"--[\w-]+", help_text)}
    quoted = [arguments for name, arguments in QUOTED_COMMANDS if name == script]
    assert quoted
    assert {word for word in " ".join(quoted).split() if word.islower()} <= known
