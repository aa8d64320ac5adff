from . import products, volume
from ._native import get_cmake_dir, get_include, get_library_dir, get_pkgconfig_dir
from .errors import AemWarning, InputError
from .formats.logs.reading import read_logs
from .formats.models.reading import read_models
from .formats.models.result_file import open_result
from .formats.systems.reading import read_system
from .formats.tables.reading import read_table
from .formats.tables.table import Table
from .inversion.options import Regularisation, Solver
from .inversion.parameters import Prior
from .jobs.running.run import run
from .methods.all_at_once.options import AllAtOnce
from .methods.invert import invert
from .methods.lateral_correlation.correlate import correlate
from .methods.lateral_correlation.options import LateralCorrelation
from .methods.three_pass.options import ThreePass
from .physics.builtin import builtin_system
from .physics.earth import Earth, layer_thicknesses
from .physics.forward import Response, forward
from .physics.geometry import Geometry
from .physics.system import LowPassFilter, System
from .survey.logs import BoreholeLog
from .survey.noise import estimate_noise, noise_model
from .survey.survey import Observations, Survey

__version__: str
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
    "products",
    "read_logs",
    "read_models",
    "read_system",
    "read_table",
    "run",
    "volume",
]
