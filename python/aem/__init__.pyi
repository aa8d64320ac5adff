from . import datasets as datasets, products as products, volume as volume
from ._native import (
    get_cmake_dir as get_cmake_dir,
    get_include as get_include,
    get_library_dir as get_library_dir,
    get_pkgconfig_dir as get_pkgconfig_dir,
)
from .advice.drafting.init import init as init
from .advice.reading import read_survey as read_survey
from .advice.review import Finding as Finding, check as check
from .errors import AemWarning as AemWarning, InputError as InputError
from .formats.logs import read_logs as read_logs
from .formats.models import read_models as read_models
from .formats.result_file import open_result as open_result
from .formats.systems import read_system as read_system
from .formats.tables.reading import read_table as read_table
from .formats.tables.table import Table as Table
from .inversion.options import (
    Calibration as Calibration,
    Polarisation as Polarisation,
    Regularisation as Regularisation,
    Solver as Solver,
)
from .inversion.parameters import Prior as Prior
from .jobs.run import run as run
from .methods.all_at_once import AllAtOnce as AllAtOnce
from .methods.amortised import Amortised as Amortised
from .methods.bunches import Bunches as Bunches
from .methods.invert import invert as invert
from .methods.lateral_correlation import LateralCorrelation as LateralCorrelation
from .methods.lateral_correlation.inversion import correlate as correlate
from .methods.monte_carlo import MonteCarlo as MonteCarlo
from .methods.three_pass import ThreePass as ThreePass
from .physics.builtin import builtin_system as builtin_system
from .physics.earth import Earth as Earth, layer_thicknesses as layer_thicknesses
from .physics.forward import Response as Response, forward as forward
from .physics.frequency_system import FrequencySystem as FrequencySystem
from .physics.geometry import Geometry as Geometry
from .physics.system import LowPassFilter as LowPassFilter, System as System
from .processing.options import Processing as Processing
from .processing.processor import process as process
from .survey.logs import BoreholeLog as BoreholeLog
from .survey.noise import estimate_noise as estimate_noise, noise_model as noise_model
from .survey.observations import Observations as Observations
from .survey.survey import Survey as Survey
from .viewer.view import Viewer as Viewer, view as view

__version__: str
