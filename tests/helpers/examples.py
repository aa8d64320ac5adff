"""The scripts in examples/, as modules."""

import runpy
from pathlib import Path
from types import SimpleNamespace


def example(name):
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / f"examples/{name}.py"))
