"""The reference pages list what the code has: no less, and no more."""

import ctypes
import re
import runpy
import shlex
import tomllib
from pathlib import Path
from types import SimpleNamespace

import aem
from aem._options import meanings
from aem.cli import main
from aem.formats.places import Places
from aem.jobs.loading import validate
from helpers import interface
from helpers.manual import PAGES, ROOT, blocks, quoted, tables

SECTIONS = {path: section for section, path in interface.sections().items() if path}
GENERATOR = SimpleNamespace(**runpy.run_path(ROOT / "docs/tables.py"))


def test_the_manuals_tables_of_keys_are_those_that_the_options_declare():
    places = [mark[2] for text in PAGES.values() for mark in GENERATOR.MARKED.finditer(text)]
    assert set(map(GENERATOR.table_at, places)) == {*SECTIONS.values(), *GENERATOR.WRITTEN.values()}
    stale = [page for page, text in PAGES.items() if GENERATOR.with_tables(text) != text]
    assert not stale, "run: python docs/tables.py"
    assert all(all(meanings(section).values()) for section in SECTIONS.values())


def test_every_job_in_the_manual_has_only_real_keys():
    for page in PAGES:
        for document in map(tomllib.loads, blocks(page, "toml")):
            whole = {
                "input": {"file": "a"},
                "system": [{"builtin": "tempest", "z": {"data": "Z", "noise": 1}}],
                "geometry": {"tx_height": 30},
            }
            assert validate(
                document if "forward" in document else whole | document, Places(page, {})
            )


def test_every_command_and_flag_is_listed():
    usages = [quoted(row[0])[0] for row in tables("commands.md")[0][1:]]
    listed = {usage.split()[1]: set(re.findall(r"--[\w-]+", usage)) for usage in usages}
    options = tables("commands.md", "Options of `aem products`")[0]
    listed["products"] |= {flag for row in options[1:] for flag in quoted(row[0])}
    assert listed == {name: set(interface.flags(name)) for name in main.commands}


def test_every_command_in_the_manual_parses():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = re.findall(r"(?m)(?:^|\d )aem (\w.*)", "\n".join(lines))
    assert len(commands) > 10
    for name, *words in (shlex.split(command, comments=True) for command in commands):
        main.commands[name].make_context(name, words)


def test_every_python_name_is_in_the_generated_reference():
    page = (ROOT / "docs/reference/python.rst").read_text("utf-8")
    assert sorted(re.findall(r"(?m)^   (aem\.\S+)", page)) == sorted(interface.PYTHON)


def test_the_c_header_the_pxd_the_library_and_the_manual_agree():
    names = interface.c_names(interface.HEADER)
    assert interface.c_names((Path(aem.__file__).parent / "capi.pxd").read_text()) == names
    listed = " ".join(row[0] for row in tables("embedding.md", "The interface")[0])
    assert interface.c_names(listed) == names
    library = ctypes.CDLL(str(next(Path(aem.get_library_dir()).glob("libaem.*"))))
    assert all(hasattr(library, name) for name in re.findall(r"(aem_\w+)\(", interface.HEADER))


def test_every_environment_variable_and_extra_is_listed():
    source = "".join(path.read_text("utf-8") for path in Path(aem.__file__).parent.rglob("*.py"))
    listed = {quoted(row[0])[0] for row in tables("commands.md", "Environment")[0][1:]}
    assert listed == set(re.findall(r'environ.get\("(AEM_\w+)', source))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    listed = {quoted(row[0])[0] for row in tables("installing.md", "Extras")[0][1:]}
    assert listed == project["optional-dependencies"].keys()
