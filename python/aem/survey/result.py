"""The variables of a result: as plain arrays, and as a Dataset that follows the CF conventions."""

import enum
import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats, Integers
from aem._version import __version__
from aem.physics.earth import depth_to_top
from aem.physics.frequency_system import FrequencySystem
from aem.physics.geometry import Geometry
from aem.physics.system import AnySystem, LowPassFilter, System
from aem.spatial.crs import usable_crs
from aem.survey.culling import CULLED

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1

State = TypeVar("State")


class Status(enum.IntEnum):
    """Why a sounding's inversion ended."""

    FITTED = 0
    STALLED = 1
    ITERATION_LIMIT = 2
    BAD_INPUT = 3
    FAILED = 4


class Flagged(enum.IntEnum):
    """Whether a sounding was unlike anything in an amortised posterior's prior, and what it got."""

    NO = 0
    GIVEN_THE_PRIOR = 1
    SAMPLED = 2


REASONS = {
    Status.FITTED: "reached the target misfit",
    Status.STALLED: "the misfit stopped falling",
    Status.ITERATION_LIMIT: "reached the limit on iterations",
    Status.FAILED: "the misfit of the starting model is not finite",
}
WITHIN_NOISE = "fitted as well as the noise allows"  # of a fit that is above the target by chance


WINDOW_LABELS = {
    "time": ("middle of the window", "s"),
    "frequency": ("frequency of the coil pair", "Hz"),
    "gain": ("gain of the coil pair", ""),
    "phase": ("phase of the coil pair", "degrees"),
    "bias": ("bias", "ppm"),
}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    data: NDArray[Any]
    attrs: dict[str, Any]

    @property
    def by_sounding(self) -> bool:
        return self.dims[:1] == ("sounding",)


Variables = dict[str, Variable]


def variable(
    dims: str, data: NDArray[Any], meaning: str, units: str = "", **attrs: Any
) -> Variable:
    """Describe an array. The names in `dims` are separated by spaces."""
    described = {"long_name": meaning} | ({"units": units} if units else {}) | attrs
    return Variable(tuple(dims.split()), data, described)


def earth_variables(conductivity: Floats, thickness: Floats) -> Variables:
    """Describe layered models. As in ga-aem, the halfspace repeats the thickness above it."""
    last = thickness[:, -1:] if thickness.shape[1] else np.full((len(thickness), 1), np.nan)
    dims, drawn = "sounding layer", "thickness; the halfspace repeats the one above"
    return {
        "conductivity": variable(dims, conductivity, "conductivity", "S/m"),
        "thickness": variable(dims, np.hstack([thickness, last]), drawn, "m"),
        "depth_top": variable(dims, depth_to_top(thickness), "depth to the layer's top", "m"),
    }


def join(blocks: Sequence[Variables]) -> Variables:
    """Put blocks of soundings end to end."""
    return {
        name: first._replace(data=np.concatenate([block[name].data for block in blocks]))
        if first.by_sounding
        else first
        for name, first in blocks[0].items()
    }


def failures(result: Variables) -> Integers:
    """Return the soundings that were not inverted, unless that is because they were culled.

    A result without `status` gives only those that were not inverted a reason.
    """
    reasons = result["reason"].data
    is_bad = result["status"].data >= Status.BAD_INPUT if "status" in result else reasons != ""
    rows = np.flatnonzero(is_bad)
    return rows[[not reason.startswith(CULLED) for reason in reasons[rows]]]


def block_slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def take(variables: Variables, rows: slice | Integers) -> Variables:
    return {
        name: array._replace(data=array.data[rows]) if array.by_sounding else array
        for name, array in variables.items()
    }


def state_variables(state: object) -> Variables:
    """Return an iteration's state as a checkpoint holds it. Its `history` has rows of numbers."""
    return {name: Variable((), np.asarray(value), {}) for name, value in vars(state).items()}


def restored(kind: Callable[..., State], row: Callable[..., object], kept: Variables) -> State:
    """Return the state that `state_variables` kept. `row` makes each row of its history."""
    values = {name: data if data.ndim else data.item() for name, (_, data, _) in kept.items()}
    history = tuple(row(*numbers) for numbers in kept["history"].data.tolist())
    return kind(**values | {"history": history})


def result_attributes(method: str, job: str, systems: Sequence[AnySystem] = ()) -> dict[str, Any]:
    return {
        "aem_version": __version__,
        "format_version": FORMAT_VERSION,
        "method": method,
        "job": job,
    } | ({"systems": systems_text(systems)} if systems else {})


GRID_MAPPING = "spatial_ref"
COORDINATES = ("x", "y", "line", "line_name")  # along `sounding`
RESERVED_NAMES = (GRID_MAPPING, *COORDINATES, "sounding", "layer", "datum", "channel")

_EAST = {"standard_name": "projection_x_coordinate", "axis": "X"}
_NORTH = {"standard_name": "projection_y_coordinate", "axis": "Y"}
_AXES = {
    ("x", "sounding"): _EAST,
    ("y", "sounding"): _NORTH,
    ("easting", "easting"): _EAST,
    ("northing", "northing"): _NORTH,
    ("level", "level"): {"axis": "Z", "positive": "up"},
}


def cf_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a result's own attributes, and the conventions that it follows."""
    is_grid = attrs.get("method") == "3d"
    return {"Conventions": "CF-1.10"} | ({} if is_grid else {"featureType": "point"}) | dict(attrs)


def with_cf_description(variables: Variables, crs: str) -> Variables:
    """Add the layers' coordinate, the CRS as a grid mapping, and what points to that.

    No variable's data are read.
    """
    described, mapping = {}, usable_crs(crs)
    for name, array in variables.items():
        attrs = array.attrs | _AXES.get((name, *array.dims[:1]), {})  # type: ignore[arg-type]
        is_placed = name not in COORDINATES if array.by_sounding else "easting" in array.dims[1:]
        if mapping and is_placed:
            attrs["grid_mapping"] = GRID_MAPPING
        described[name] = array._replace(attrs=attrs)
    if (model := variables.get("conductivity")) and "layer" in model.dims:
        layers = np.arange(model.data.shape[model.dims.index("layer")], dtype=np.int32)
        layer = Variable(("layer",), layers, {"long_name": "layer, from 0 at the top"})
        described.setdefault("layer", layer)
    if mapping:
        described.setdefault(GRID_MAPPING, Variable((), np.array(0, np.int32), mapping.to_cf()))
    return described


def to_dataset(variables: Variables, attrs: Mapping[str, Any]) -> "xarray.Dataset":
    import xarray

    plain = {name: tuple(array) for name, array in variables.items()}
    return with_coordinates(xarray.Dataset(plain, attrs=dict(attrs)))


def with_coordinates(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Complete a dataset's CF description, which results of release 1.0 lack."""
    shapes = {
        str(name): Variable(
            tuple(map(str, array.dims)), np.broadcast_to(0, array.shape), array.attrs
        )
        for name, array in dataset.variables.items()
    }
    for name, array in with_cf_description(shapes, dataset.attrs.get("crs", "")).items():
        if name in dataset.variables:
            dataset.variables[name].attrs = array.attrs
        else:
            dataset.coords[name] = tuple(array)
    kept = {*COORDINATES, GRID_MAPPING, *dataset.dims} & set(dataset.variables)
    completed = dataset.reset_coords(list(set(dataset.coords) - kept)).set_coords(list(kept))
    # With an index, xarray would align layers by number: a[:, 1:] - a[:, :-1] would be zero.
    completed = completed.drop_indexes("layer", errors="ignore")
    completed.attrs = cf_attributes(dataset.attrs)
    completed.set_close(dataset.close)
    return completed


def from_dataset(dataset: "xarray.Dataset") -> Variables:
    ordered = dataset.transpose("sounding", ..., missing_dims="ignore")
    return {
        str(name): Variable(tuple(map(str, array.dims)), array.to_numpy(), dict(array.attrs))
        for name, array in ordered.variables.items()
    }


VOLUME_SUFFIXES = (".vts", ".msh", ".mod", ".png")


def is_volume(result: "xarray.Dataset") -> bool:
    return "level_edge" in getattr(result, "variables", ())


def core_depth(levels: Floats, width: float, ground: float) -> float:
    """Return the depth, below the lowest ground, at which cells get thicker than `width`."""
    fine = np.flatnonzero(np.diff(levels) <= 1.01 * max(width, np.diff(levels).min()))
    return float(max(ground - levels[fine[0]], width))


def core_depth_of(result: "xarray.Dataset") -> float:
    """Return a 3D result's `core_depth`, which release 1.0 did not store."""
    if "core_depth" in result.variables:
        return float(result["core_depth"])
    width = np.diff(result.easting_edge).min()
    return core_depth(result.level_edge.to_numpy(), width, result.ground.min().item())


def slices_at(result: "xarray.Dataset", elevation: Floats) -> Floats:
    """Return the conductivity at those elevations, (slice, northing, easting); NaN in the air."""
    levels = result.level_edge.to_numpy()
    index = np.searchsorted(levels, elevation) - 1
    slices = np.take_along_axis(
        result.conductivity.to_numpy(), index.clip(0, len(levels) - 2), axis=0
    )
    return np.where(elevation > levels[-1], np.nan, slices)


def under_soundings(result: "xarray.Dataset") -> "xarray.Dataset":
    """Return the column of cells below each sounding, as layered models."""
    levels = result.level_edge.to_numpy()
    north, east = (
        np.searchsorted(result[f"{axis}_edge"][1:-1], result[name].to_numpy())
        for axis, name in (("northing", "y"), ("easting", "x"))
    )
    top = np.searchsorted(levels, result.ground.to_numpy()[north, east]) - 1
    lowest = np.searchsorted(levels, result.ground.min().item() - core_depth_of(result)) - 2
    cells = np.maximum(top[:, None] - np.arange(top.max() - lowest + 1), 0)
    conductivity = result.conductivity.to_numpy()[cells, north[:, None], east[:, None]]
    conductivity[result.reason.to_numpy() != ""] = np.nan
    earth = earth_variables(conductivity, np.diff(levels)[cells][:, :-1])
    grid = [dim for dim in result.dims if str(dim).startswith(("level", "northing", "easting"))]
    layers = {name: tuple(array) for name, array in earth.items()}
    return result.drop_dims(grid).assign(layers | {"doi": ("sounding", np.full(len(top), np.nan))})


def systems_text(systems: Sequence[AnySystem]) -> str:
    """Write systems as JSON, so that a result can hold them."""

    def plain(value: Any) -> Any:
        if isinstance(value, AnySystem | LowPassFilter | Geometry):
            return {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return np.asarray(value).tolist()

    return json.dumps(list(systems), default=plain)


def systems_from(text: str) -> list[AnySystem]:
    systems: list[AnySystem] = []
    for keys in json.loads(text):
        if "frequencies" in keys:
            systems.append(FrequencySystem(**keys))
            continue
        keys["filters"] = [LowPassFilter(**each) for each in keys["filters"]]
        if keys["reference_geometry"]:
            keys["reference_geometry"] = Geometry(**keys["reference_geometry"])
        systems.append(System(**keys))
    return systems
