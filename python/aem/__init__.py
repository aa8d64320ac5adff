"""Time-domain airborne electromagnetic modelling and inversion.

The public interface is the names in `__all__`, here and in `aem.products` and `aem.volume`.
Everything else is private.
"""

import importlib
from typing import TYPE_CHECKING

from aem._version import __version__

if TYPE_CHECKING:
    from aem._native import get_cmake_dir, get_include, get_library_dir, get_pkgconfig_dir
    from aem.errors import AemWarning, InputError
    from aem.formats.logs import read_logs
    from aem.formats.models import read_models
    from aem.formats.result_file import open_result
    from aem.formats.systems import read_system
    from aem.formats.table import Table
    from aem.formats.tables import read_table
    from aem.inversion.invert import invert
    from aem.inversion.lateral_correlation.in_memory import correlate
    from aem.inversion.options import (
        AllAtOnce,
        LateralCorrelation,
        Regularisation,
        Solver,
        ThreePass,
    )
    from aem.inversion.unknowns import Prior
    from aem.jobs.run import run
    from aem.physics.builtin import builtin_system
    from aem.physics.earth import Earth, layer_thicknesses
    from aem.physics.forward import Response, forward
    from aem.physics.geometry import Geometry
    from aem.physics.system import LowPassFilter, System
    from aem.survey.logs import BoreholeLog
    from aem.survey.noise import estimate_noise, noise_model
    from aem.survey.survey import Observations, Survey

__all__ = [
    "AemWarning",
    "AllAtOnce",
    "BoreholeLog",
    "Earth",
    "Geometry",
    "InputError",
    "LateralCorrelation",
    "LowPassFilter",
    "Observations",
    "Prior",
    "Regularisation",
    "Response",
    "Solver",
    "Survey",
    "System",
    "Table",
    "ThreePass",
    "__version__",
    "builtin_system",
    "correlate",
    "estimate_noise",
    "forward",
    "get_cmake_dir",
    "get_include",
    "get_library_dir",
    "get_pkgconfig_dir",
    "invert",
    "layer_thicknesses",
    "noise_model",
    "open_result",
    "read_logs",
    "read_models",
    "read_system",
    "read_table",
    "run",
]

# Modules load on first use, so that `aem --help` does not wait for NumPy.
_MODULES = {
    "_native": ("get_cmake_dir", "get_include", "get_library_dir", "get_pkgconfig_dir"),
    "errors": ("AemWarning", "InputError"),
    "formats.logs": ("read_logs",),
    "formats.models": ("read_models",),
    "inversion.lateral_correlation.in_memory": ("correlate",),
    "formats.result_file": ("open_result",),
    "formats.systems": ("read_system",),
    "formats.table": ("Table",),
    "formats.tables": ("read_table",),
    "inversion.invert": ("invert",),
    "inversion.options": (
        "AllAtOnce",
        "LateralCorrelation",
        "Regularisation",
        "Solver",
        "ThreePass",
    ),
    "inversion.unknowns": ("Prior",),
    "jobs.run": ("run",),
    "physics.builtin": ("builtin_system",),
    "physics.earth": ("Earth", "layer_thicknesses"),
    "physics.forward": ("Response", "forward"),
    "physics.geometry": ("Geometry",),
    "physics.system": ("LowPassFilter", "System"),
    "survey.logs": ("BoreholeLog",),
    "survey.noise": ("estimate_noise", "noise_model"),
    "survey.survey": ("Observations", "Survey"),
}
_SUBMODULES = ("products", "volume")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"aem.{name}")
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"aem.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'aem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
