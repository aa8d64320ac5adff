"""Imports point one way, and a missing extra says how to install it."""

import ast
import graphlib
import importlib.util
import re
import sys
from pathlib import Path

import pytest

import aem
from aem.methods import BUILT_IN
from aem.methods.ranks import launched_world

PACKAGE = Path(aem.__file__).parent
# Each may import those before it.
LAYERS = [
    "physics",
    "spatial",
    "survey",
    "inversion",
    "methods",
    "volume",
    "formats",
    "processing",
    "datasets",
    "products",
    "jobs",
    "advice",
    "jobs.run",  # these two check a job before they start on it
    "jobs.process",
    "viewer",
    "cli",
]


def imports():
    """Each module's imports from the package, wherever in it they stand."""
    files = {
        ".".join(one.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): one
        for one in PACKAGE.rglob("*.py")
    }
    found = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{one.name}" for one in node.names)
                found[name] |= {one if one in files else node.module for one in inner}
    return {name: used & files.keys() - {"aem"} for name, used in found.items()}


def test_imports_follow_the_layers_and_form_no_cycle():
    def layer(module):
        inside = (i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"aem.{name}."))
        return max(inside, default=-1)

    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    del graph["aem"], graph["aem.__main__"]
    assert not [(name, one) for name in graph for one in graph[name] if layer(one) > layer(name)]


def test_no_methods_name_appears_in_the_jobs():
    names = {word for one in BUILT_IN for word in (one.name, one.table) if word}
    for path in (PACKAGE / "jobs").rglob("*.py"):
        assert not names & set(re.findall(r"[\w-]+", path.read_text("utf-8"))), path


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    from aem.methods.all_at_once.krylov import uses_petsc
    from aem.methods.volume.cholesky import library

    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("AEM_SPARSE_SOLVER", "cholmod")
    for use, packages in (
        (library, '"cvxopt>=.*" "discretize>='),
        (lambda: uses_petsc(aem.AllAtOnce(), ranks=2), '"mpi4py>=.*" "petsc4py>='),
        (launched_world, '"mpi4py>=[^ ]*$'),
    ):
        with pytest.raises(aem.InputError, match=f"python.* -m pip install {packages}"):
            use()
