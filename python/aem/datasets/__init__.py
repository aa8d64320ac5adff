"""Surveys to try things on. The names in `__all__` are public.

One is a small, invented helicopter survey over a buried channel, with a borehole. The others are
public, and are fetched on demand; each file is pinned by its commit and its checksum.
"""

import functools
import os
import shutil
import tempfile
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, require_choice
from aem.formats.staging import claimed, staged
from aem.formats.tables.writing import Column, write_arrays
from aem.formats.text import PathLike
from aem.inversion.parameters import Prior
from aem.methods.invert import invert
from aem.methods.monte_carlo import MonteCarlo
from aem.physics.builtin import builtin_system
from aem.physics.earth import Earth
from aem.physics.forward import forward
from aem.physics.geometry import Geometry
from aem.survey.noise import noise_model
from aem.survey.observations import Observations
from aem.survey.survey import Survey

if TYPE_CHECKING:
    import xarray

__all__ = ["demo_folder", "demo_posterior", "demo_result", "demo_survey", "real_survey"]

HOST = "https://raw.githubusercontent.com"
FILES = ("job.toml", "survey.dat", "survey.dfn", "bore.csv")
CRS, _WEST, _SOUTH = "EPSG:28354", 500_000.0, 6_400_000.0
BORE_LINE = 1005
_LINES, _SPACING, _LENGTH, _STEP = 11, 200.0, 3000.0, 20.0  # m
_BORE = (_WEST + 1640.0, _SOUTH + 4 * _SPACING + 15)
# Each field's system and noise floor, as in demo.toml.
_MOMENTS = {"LMZ": ("helicopter-low", 0.3), "HMZ": ("helicopter-high", 0.003)}


def true_ground(x: Floats, y: Floats) -> tuple[Floats, Earth]:
    """Return the elevation; and sand, a clay lens, sand, and a salty channel in basement."""
    east, north = x - _WEST, y - _SOUTH
    elevation = 100 + 7 * np.sin(east / 600 + north / 900) + 3 * np.sin(east / 230)
    middle = 1500 + 480 * np.sin(north / 330 - 2.2)
    channel = np.exp(-(((east - middle) / 330) ** 2))
    clay = 1e-3 + 9 * np.exp(-(((east - 450) / 520) ** 2) - ((north - 900) / 800) ** 2)
    thickness = np.column_stack([elevation - 86, clay, 22 - clay, 1e-3 + 50 * channel])
    return elevation, Earth([0.015, 0.15, 0.02, 0.25, 0.004], thickness)


@functools.cache
def demo_survey() -> Survey:
    """Return the demonstration survey, in memory.

    Eleven lines, 3 km long and 200 m apart, cross a winding channel of salty sediment that lies 30
    to 90 m down. They are flown with the two ready-made helicopter moments, with 3% of noise.

    Returns
    -------
    Survey
        Its 1,661 soundings, with their positions.

    Examples
    --------
    >>> import aem
    >>> len(aem.datasets.demo_survey())
    1661
    """
    random = np.random.default_rng(1)
    stations = np.arange(0, _LENGTH + 1, _STEP)
    line, along = np.repeat(np.arange(_LINES), len(stations)), np.tile(stations, _LINES)
    x, y = _WEST + along, np.round(_SOUTH + _SPACING * line + 4 * np.sin(along / 400 + line), 1)
    elevation, earth = true_ground(x, y)
    geometry = Geometry(np.round(35 + 4 * np.sin(along / 330 + line), 2), txrx_dx=-13, txrx_dz=2)
    observations = []
    for name, floor in _MOMENTS.values():
        system = builtin_system(name)
        clean = forward(system, earth, geometry).secondary[:, 2]
        noisy = random.normal(clean, noise_model(clean, floor, 3))
        observations.append(Observations(system, {"z": noisy}, {"z": noise_model(noisy, floor, 3)}))
    places = {"line": 1001 + line, "x": x, "y": y, "elevation": elevation.round(2)}
    return Survey(observations, geometry, **places, crs=CRS)


@functools.cache
def _inverted() -> "xarray.Dataset":
    return invert(demo_survey()[::4], conductivity=Prior(0.02), thickness="auto")


def demo_result() -> "xarray.Dataset":
    """Invert every fourth sounding of the demonstration survey for 30 layers, in about a second.

    Returns
    -------
    xarray.Dataset
        A result, on which to try the products.

    Examples
    --------
    >>> import aem
    >>> aem.datasets.demo_result().conductivity.shape
    (416, 30)
    """
    return _inverted().copy(deep=True)


@functools.cache
def _sampled() -> "xarray.Dataset":
    survey = demo_survey().sel(line=BORE_LINE)[[20, 82, 130]]
    method = MonteCarlo(max_layers=8, effective_samples=50)
    prior, cells = Prior(0.02, min=1e-3, max=1), np.full(39, 4.0)
    return invert(survey, conductivity=prior, thickness=cells, method=method)


def demo_posterior() -> "xarray.Dataset":
    """Sample three soundings of the demonstration survey by Monte Carlo, in a few seconds.

    The second is over the channel, beside the bore.

    Returns
    -------
    xarray.Dataset
        A posterior, on which to try the products.

    Examples
    --------
    >>> import aem
    >>> aem.datasets.demo_posterior().conductivity_p10.shape
    (3, 40)
    """
    return _sampled().copy(deep=True)


def demo_folder(folder: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Write the demonstration survey as a contractor's table, with a job and a borehole log.

    Parameters
    ----------
    folder : path, optional
        Where to write `survey.dat`, `survey.dfn`, `job.toml` and `bore.csv`. By default, a new
        temporary folder.
    overwrite : bool, default False
        Replace those files if they exist.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    InputError
        If one of the files exists.

    Examples
    --------
    >>> import aem
    >>> len(aem.read_table(aem.datasets.demo_folder() / "survey.dat"))
    1661
    """
    folder, survey = Path(folder or tempfile.mkdtemp(prefix="aem-demo-")), demo_survey()
    places = {"Easting": survey.x, "Northing": survey.y, "Elevation": survey.elevation}
    places["Height"] = survey.geometry.tx_height
    fields = [(Column("Line"), np.asarray(survey.line))]
    fields += [(Column(name, units="m"), np.asarray(metres)) for name, metres in places.items()]
    for name, data in zip(_MOMENTS, survey.observations, strict=True):
        fields.append((Column(name, units=data.system.units, computed=True), -data.secondary["z"]))
    job, table, _, bore = paths = [folder / name for name in FILES]
    with claimed(paths, [], overwrite), staged() as staging:
        staging.write_text(job, resources.files(__package__).joinpath("demo.toml").read_text())
        write_arrays(staging, table, fields)
        staging.write_text(bore, _bore_log())
    return folder


def _bore_log() -> str:
    """Return the text of an induction log, which scatters by 8% about the truth."""
    (collar,), earth = true_ground(*np.array(_BORE)[:, None])
    depth = np.arange(1.0, 110, 0.5)
    true = earth.conductivity[np.searchsorted(np.cumsum(earth.thickness), depth)]
    logged = 1e3 * true * np.random.default_rng(2).lognormal(0, 0.08, len(depth))
    bore = f"BH1,{_BORE[0]},{_BORE[1]},{collar:.2f}"
    rows = (f"{bore},{metres},{value:.1f}\n" for metres, value in zip(depth, logged, strict=True))
    return "Bore,Easting,Northing,Elevation,Depth (m),Conductivity (mS/m)\n" + "".join(rows)


@dataclass(frozen=True)
class PublicSurvey:
    credit: str
    source: str  # the owner, repository, commit and folder
    local: str  # the same folder within $AEM_SHARED, where the files may lie side by side
    files: dict[str, str]  # their SHA-256, by their paths in the source


SURVEYS = {
    "tempest": PublicSurvey(
        "AusAEM 2020, from the examples of Geoscience Australia's ga-aem (GPL-2.0)",
        "GeoscienceAustralia/ga-aem/eb9b3b1eb19d8613ff8bdcaabada9e870aa0beda/examples/"
        "Tempest-AusAEM-2020",
        "data/ga-aem-2024/Tempest-AusAEM-2020",
        {
            "data/Tempest-AusAEM-2020.dat": (
                "9a82d6c37b980a36d9f41e53b257e85f266cbb24065300388a8eef85c42d5011"
            ),
            "data/Tempest-AusAEM-2020.des": (
                "40a5c9fefc8cfe2471a5dfdc6ad1432a50aafb11f395db8fddbcbfa4d080710d"
            ),
            "data/Tempest-AusAEM-2020.dfn": (
                "60317a076fad110095ff7b473c78cd13818e6cd52be813bfb011e3d9d4a789a8"
            ),
            "galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con": (
                "252488cd95a7b56aa7ea043747a5ddfbfd4e5950c137013430418e0c286f002f"
            ),
            "galeisbstdem/galeisbstdem-xzcomponents-solve-offsets-and-rxpitch.con": (
                "b950aa476d4ccb795ba15ddce786587b605fdbee7084664250272973788f0d8b"
            ),
            "stmfiles/Tempest-25.0Hz.stm": (
                "c1d931067b638bd2bd5126e493c549d1ec785fd40245f04c1ee62341e4b0dd83"
            ),
        },
    ),
    "wisconsin": PublicSurvey(
        "north-east Wisconsin (Minsley and others 2021), from the US Geological Survey's gspy "
        "(public domain)",
        "DOI-USGS/gspy/113725a6f153387a1c9fcde5d2980af6bb7cf883/examples/data_files/skytem_csv",
        "data/wisconsin-skytem",
        {
            "model/skytem_inverted_models.csv": (
                "388e39a0f017268893402df9f21d0011ca4c504a8f9e65feee8a5f0fd5abf5ce"
            ),
            "model/skytem_inverted_models.yml": (
                "88231852413e357c173af534aaf264b3ad6511bb3b3eb54fe18a96efcc4d33cb"
            ),
            "data/skytem_processed_data.csv": (
                "4466cad5d1553994c8984986650114a90e336fc78906e9ad3c5f059a242cae8d"
            ),
            "data/skytem_processed_data.yml": (
                "4b46acc36c04b8561a396a96014431360540190b54eb6eb1bf33d7a8fee5de56"
            ),
            "data/skytem_survey.yml": (
                "aa37cee6dec815cf9272c51d56cf2b3490cb9f250fbbe743721d080f4683662e"
            ),
        },
    ),
}


def real_survey(name: str, folder: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Copy a public survey's files into a folder, downloading them the first time.

    Downloads are kept in the user's cache. If the environment variable AEM_SHARED names a folder
    that holds the files, they come from there and nothing is downloaded.

    Parameters
    ----------
    name : "tempest" or "wisconsin"
        The first is 1,277 fixed-wing soundings with ga-aem's system and control files (2 MB). The
        second is 2,000 SkyTEM soundings, with their metadata and published models (4 MB).
    folder : path, optional
        By default, one of that name in the working folder.
    overwrite : bool, default False
        Replace files that are there already and differ from the originals.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    InputError
        If a file cannot be downloaded, is not the one that was pinned, or is in the way.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.real_survey("wisconsin")
    >>> len(aem.read_table(folder / "data/skytem_processed_data.csv"))
    2000
    """
    import pooch

    require_choice("the survey", name, SURVEYS)
    survey, folder = SURVEYS[name], Path(name if folder is None else folder)
    wanted = [
        file
        for file, checksum in survey.files.items()
        if not (folder / file).is_file() or pooch.file_hash(str(folder / file)) != checksum
    ]
    with claimed([folder / file for file in wanted], [], overwrite), staged() as staging:
        for file in wanted:
            shutil.copyfile(_original(survey, file), staging.path_for(folder / file))
    return folder


def _original(survey: PublicSurvey, file: str) -> Path:
    """Return a file within $AEM_SHARED, or else in the cache, to which it is downloaded."""
    import pooch

    if shared := os.environ.get("AEM_SHARED"):
        for path in (Path(shared, survey.local, name) for name in (file, Path(file).name)):
            if path.is_file():
                return path
    address = f"{HOST}/{survey.source}/{file}"
    try:
        return Path(pooch.retrieve(address, survey.files[file], path=pooch.os_cache("aem")))
    except ValueError:
        raise InputError(
            f"{address} is not the file that was pinned, so it is not used; a proxy may have "
            "changed it"
        ) from None
    except OSError as error:
        raise InputError(
            f"{address} could not be downloaded ({type(error).__name__}); check the connection, or "
            f"put the file in {survey.local} within a folder that AEM_SHARED names"
        ) from None
