"""A small, invented helicopter survey over a buried channel, with one borehole."""

import functools
import tempfile
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aem._arrays import Floats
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
from aem.survey.survey import Observations, Survey, take_soundings

if TYPE_CHECKING:
    import xarray

FILES = ("job.toml", "survey.dat", "survey.dfn", "bore.csv")
CRS, _WEST, _SOUTH = "EPSG:28354", 500_000.0, 6_400_000.0
BORE_LINE = 1005
_LINES, _SPACING, _LENGTH, _STEP = 11, 200.0, 3000.0, 20.0  # m
_BORE = (_WEST + 1640.0, _SOUTH + 4 * _SPACING + 15)
_MOMENTS = {"LMZ": ("helicopter-low", 0.3), "HMZ": ("helicopter-high", 0.003)}  # as in demo.toml


def true_ground(x: Floats, y: Floats) -> tuple[Floats, Earth]:
    """The elevation; and sand, a clay lens, more sand, and a salty channel in resistive
    basement."""
    east, north = x - _WEST, y - _SOUTH
    elevation = 100 + 7 * np.sin(east / 600 + north / 900) + 3 * np.sin(east / 230)
    middle = 1500 + 480 * np.sin(north / 330 - 2.2)
    channel = np.exp(-(((east - middle) / 330) ** 2))
    clay = 1e-3 + 9 * np.exp(-(((east - 450) / 520) ** 2) - ((north - 900) / 800) ** 2)
    thickness = np.column_stack([elevation - 86, clay, 22 - clay, 1e-3 + 50 * channel])
    return elevation, Earth([0.015, 0.15, 0.02, 0.25, 0.004], thickness)


@functools.cache
def demo_survey() -> Survey:
    """The demonstration survey, in memory.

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
    line, along = (
        one.ravel()
        for one in np.meshgrid(np.arange(_LINES), np.arange(0, _LENGTH + 1, _STEP), indexing="ij")
    )
    x, y = _WEST + along, np.round(_SOUTH + _SPACING * line + 4 * np.sin(along / 400 + line), 1)
    elevation, earth = true_ground(x, y)
    geometry = Geometry(np.round(35 + 4 * np.sin(along / 330 + line), 2), txrx_dx=-13, txrx_dz=2)
    observations = []
    for name, floor in _MOMENTS.values():
        system = builtin_system(name)
        clean = forward(system, earth, geometry).secondary[:, 2]
        noisy = random.normal(clean, noise_model(clean, floor, 3))
        observations.append(Observations(system, {"z": noisy}, {"z": noise_model(noisy, floor, 3)}))
    return Survey(observations, geometry, line=1001 + line, x=x, y=y, elevation=elevation.round(2))


@functools.cache
def _inverted() -> "xarray.Dataset":
    survey = take_soundings(demo_survey(), slice(None, None, 4))
    result = invert(survey, conductivity=Prior(0.02), thickness="auto")
    return result.assign_attrs(crs=CRS)


def demo_result() -> "xarray.Dataset":
    """Every fourth sounding of the demonstration survey, inverted for 30 layers in about a second.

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
    survey = take_soundings(demo_survey(), 4 * 151 + np.array([20, 82, 130]))
    method = MonteCarlo(max_layers=8, effective_samples=50)
    layering = {"conductivity": Prior(0.02, min=1e-3, max=1), "thickness": np.full(39, 4.0)}
    return invert(survey, **layering, method=method).assign_attrs(crs=CRS)  # type: ignore[arg-type]


def demo_posterior() -> "xarray.Dataset":
    """Three soundings of the demonstration survey, sampled by Monte Carlo in a few seconds.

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
    places = {
        "Easting": survey.x,
        "Northing": survey.y,
        "Elevation": survey.elevation,
        "Height": survey.geometry.tx_height,
    }
    fields = [(Column("Line"), np.asarray(survey.line))]
    fields += [(Column(name, units="m"), np.asarray(one)) for name, one in places.items()]
    for name, one in zip(_MOMENTS, survey.observations, strict=True):
        fields.append((Column(name, units=one.system.units, computed=True), -one.secondary["z"]))
    job, table, _, bore = paths = [folder / name for name in FILES]
    with claimed(paths, [], overwrite), staged() as staging:
        staging.write_text(job, resources.files(__package__).joinpath("demo.toml").read_text())
        write_arrays(staging, table, fields)
        staging.write_text(bore, _log())
    return folder


def _log() -> str:
    """An induction log, which scatters by 8% about the truth."""
    (collar,), earth = true_ground(*np.array(_BORE)[:, None])
    depth = np.arange(1.0, 110, 0.5)
    true = earth.conductivity[np.searchsorted(np.cumsum(earth.thickness), depth)]
    logged = 1e3 * true * np.random.default_rng(2).lognormal(0, 0.08, len(depth))
    rows = (
        f"BH1,{_BORE[0]},{_BORE[1]},{collar:.2f},{d},{c:.1f}\n"
        for d, c in zip(depth, logged, strict=True)
    )
    return "Bore,Easting,Northing,Elevation,Depth (m),Conductivity (mS/m)\n" + "".join(rows)
