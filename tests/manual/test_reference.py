"""The reference pages list what the code has: no less, and no more."""

import ctypes
import re
import shlex
import tomllib
from pathlib import Path

import pytest

import aem
from aem.cli import main
from aem.jobs.spec import ForwardJob, InversionJob
from helpers import interface
from helpers.manual import PAGES, ROOT, blocks, quoted, tables

# Where each table of a job is described: the page, the heading, and which table under it.
KEYS = {
    "input.": ("jobs.md", "`[input]`", 0),
    "system.": ("jobs.md", "`[[system]]`", 0),
    "system.x.": ("jobs.md", "`[[system]]`", 1),
    "system.x.scale_factor.": ("jobs.md", "A TOML job", 0),
    "geometry.": ("jobs.md", "`[geometry]`", 0),
    "earth.": ("jobs.md", "`[earth]`", 0),
    "regularisation.": ("jobs.md", "`[regularisation]`", 0),
    "solver.": ("jobs.md", "`[solver]`", 0),
    "output.": ("jobs.md", "`[output]`", 0),
    "forward.": ("jobs.md", "A forward job", 0),
    "all_at_once.": ("all-at-once.md", "`[all_at_once]`", 0),
    "log.": ("all-at-once.md", "`[[log]]`", 0),
    "lateral_correlation.": ("lateral-correlation.md", "Keys", 0),
    "model.": ("lateral-correlation.md", "Logs and other models", 0),
    "three_pass.": ("three-pass.md", "Keys", 0),
    "refinement.": ("3d.md", "Keys", 0),
}
SECTIONS = {path: section for section, path in interface.sections().items() if path}


@pytest.mark.parametrize("path", SECTIONS)
def test_a_job_tables_keys_defaults_and_choices_are_listed(path):
    page, heading, which = KEYS[path]
    names, *rows = tables(page, heading)[which]
    listed, keys = (
        {key: row for row in rows for key in quoted(row[0])},
        interface.keys(SECTIONS[path]),
    )
    assert listed.keys() == keys.keys()
    for key, (kind, default) in keys.items():
        text = " ".join(listed[key][1:])
        words = re.findall(r"[\w.-]*\w", text) + re.findall(r'"(.)"', text)
        assert {str(one) for one in interface.choices(kind)} <= set(words), key
        if isinstance(default, int | float | str):
            spelt = f"{default:g}" if isinstance(default, float) else str(default).lower()
            assert names[1] == "default" and spelt in re.findall(r"[\w.-]+", listed[key][1]), key


def test_every_job_in_the_manual_has_only_real_keys():
    for page in PAGES:
        for document in map(tomllib.loads, blocks(page, "toml")):
            whole = {
                "input": {"file": "a"},
                "system": [{"builtin": "tempest", "z": {"data": "Z", "noise": 1}}],
                "geometry": {"tx_height": 30},
            }
            if "forward" in document:
                assert ForwardJob.model_validate(document)
            else:
                assert InversionJob.model_validate(whole | document)


def test_every_command_and_flag_is_listed():
    usages = [quoted(row[0])[0] for row in tables("commands.md")[0][1:]]
    listed = {one.split()[1]: set(re.findall(r"--[\w-]+", one)) for one in usages}
    options = tables("commands.md", "Options of `aem products`")[0]
    listed["products"] |= {flag for row in options[1:] for flag in quoted(row[0])}
    assert listed == {name: set(interface.flags(name)) for name in main.commands}


def test_every_command_in_the_manual_parses():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [found[1] for line in lines if (found := re.search(r"(?:^|\d )aem (\w.*)", line))]
    assert len(commands) > 10
    for name, *words in (shlex.split(one, comments=True) for one in commands):
        main.commands[name].make_context(name, words)


def test_every_python_name_is_listed_with_its_arguments():
    def call(name, public):
        if (arguments := interface.arguments(public)) is None:
            return name
        by_place = [one.name for one in arguments if one.kind is not one.KEYWORD_ONLY]
        by_name = [one.name for one in arguments if one.kind is one.KEYWORD_ONLY]
        if public in SECTIONS.values():
            return f"{name}(**keys)"
        return f"{name}({', '.join(by_place + ['*'] * bool(by_name) + by_name)})"

    listed = {one for table in tables("python.md") for row in table for one in quoted(row[0])}
    assert listed == {call(*one) for one in interface.PYTHON.items()}


def test_the_c_header_the_pxd_the_library_and_the_manual_agree():
    names = interface.c_names(interface.HEADER)
    assert interface.c_names((Path(aem.__file__).parent / "capi.pxd").read_text()) == names
    listed = " ".join(row[0] for row in tables("embedding.md", "The interface")[0])
    assert interface.c_names(listed) == names
    library = ctypes.CDLL(str(next(Path(aem.get_library_dir()).glob("libaem.*"))))
    assert all(hasattr(library, one) for one in re.findall(r"(aem_\w+)\(", interface.HEADER))


def test_every_environment_variable_and_extra_is_listed():
    source = "".join(one.read_text("utf-8") for one in Path(aem.__file__).parent.rglob("*.py"))
    listed = {quoted(row[0])[0] for row in tables("commands.md", "Environment")[0][1:]}
    assert listed == set(re.findall(r'environ.get\("(AEM_\w+)', source))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    listed = {quoted(row[0])[0] for row in tables("installing.md", "Extras")[0][1:]}
    assert listed == project["optional-dependencies"].keys()
