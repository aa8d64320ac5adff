"""The surveys that the benchmarks share: real ones, and synthetic ones of any size."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from common import AEM, DATA, measure

import aem

if TYPE_CHECKING:  # importing it would add to the time of every process that compare.py starts
    import xarray


# Real surveys

_TEMPEST = "ga-aem-2024/Tempest-AusAEM-2020"
_GEOTEM = "ga-aem-2024/GeoTEM3-GSQ823-1996"
# ga-aem's control files, each with the table that it reads.
CONTROL_FILES = {
    "tempest-components": (
        f"{_TEMPEST}/galeisbstdem/galeisbstdem-xzcomponents-solve-offsets-and-rxpitch.con",
        f"{_TEMPEST}/data/Tempest-AusAEM-2020.dat",
    ),
    "geotem": (f"{_GEOTEM}/galeisbstdem/galeisbstdem.con", f"{_GEOTEM}/data/Geotem_GSQ823.dat"),
    "menindee-skytem": ("menindee-skytem/invert.con", "menindee-skytem/line200613.dat"),
    "tempest-amplitude": (
        f"{_TEMPEST}/galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con",
        f"{_TEMPEST}/data/Tempest-AusAEM-2020.dat",
    ),
    "synthetic-skytem": (
        "synthetic-skytem/invert.con",
        "ga-aem-2024/SkyTEM-BHMAR-2009/data/bhmar-skytem_synthetic_5_layer.dat",
    ),
}
MAIN_SURVEYS = ("tempest-components", "geotem", "menindee-skytem")


def copy_of_job(name: str, records: Sequence[int]) -> Path:
    """Copy one of `CONTROL_FILES` with those records of its table, starting again at the end."""
    job, table = CONTROL_FILES[name]
    copy = Path("data").absolute()
    if not copy.exists():
        shutil.copytree(DATA, copy, copy_function=shutil.copyfile)
        for folder in (copy, *copy.rglob("*/")):
            folder.chmod(0o755)
    lines = (DATA / table).read_text().splitlines()
    if "\t" in lines[0]:  # ga-aem needs rows of one length, and one format in each field
        lines = ["".join(f"{float(word):18.9e}" for word in line.split()) for line in lines]
    (copy / table).write_text("".join(lines[record % len(lines)] + "\n" for record in records))
    return copy / job


def job_text(job: Path) -> str:
    """Return a job as TOML that can be edited and given to `run_text`. It takes every record."""
    if job.suffix == ".con":
        converted = Path("converted.toml").absolute()
        measure([*AEM, "convert", job, converted, "--overwrite"])
        job = converted
    text = re.sub(r"(?m)^subsample.*\n", "", job.read_text())
    path = r'(?m)^(file|header) = "(.*?)"'
    return re.sub(path, lambda match: f"{match[1]} = '{job.parent / match[2]}'", text)


def run_text(text: str, subsample: int = 1, **options: object) -> "xarray.Dataset":
    """Run a job that is given as text, on every nth record."""
    Path("job.toml").write_text(text.replace("[input]", f"[input]\nsubsample = {subsample}"))
    return aem.run("job.toml", output="output", overwrite=True, **options)


# Synthetic surveys


def write_survey(job: str, **fields: tuple[str, np.ndarray]) -> Path:
    """Write job.toml, and survey.dat in ASEG-GDF2 from each field's Fortran format and values."""
    header, formats = ["DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76"], []
    for number, (name, (fortran, values)) in enumerate(fields.items(), 1):
        bands = values[0].size
        header.append(f"DEFN {number} ST=RECD,RT=;{name}:{bands}{fortran}")
        formats += [f"%{fortran[1:]}{fortran[0]}"] * bands
    header.append(f"DEFN {len(fields) + 1} ST=RECD,RT=;END DEFN\n")
    Path("survey.dfn").write_text("\n".join(header))
    np.savetxt(
        "survey.dat", np.column_stack([values for _, values in fields.values()]), formats, ""
    )
    Path("job.toml").write_text(job)
    return Path("job.toml").absolute()


def helicopter_data(
    earth: aem.Earth,
    geometry: aem.Geometry,
    random: np.random.Generator,
    floors: tuple[float, float] = (3e-3, 1e-4),
    percent: float = 3.6,
) -> list[aem.Observations]:
    """Return Z of the low and the high moment, with exactly the noise that is stated."""
    observations = []
    for moment, floor in zip(("low", "high"), floors, strict=True):
        system = aem.builtin_system(f"helicopter-{moment}")
        clean = aem.forward(system, earth, geometry).secondary[:, 2]
        noise = aem.noise_model(clean, floor, percent)
        noisy = random.normal(clean, noise)
        observations.append(aem.Observations(system, {"z": noisy}, {"z": noise}))
    return observations


def helicopter_at(height: float | np.ndarray) -> aem.Geometry:
    """Return a loop at that height, with its receiver at the tail."""
    return aem.Geometry(height, txrx_dx=-13, txrx_dz=2)


# The folded survey is laid out as that of Brodie and Ley-Cooper (2018).
FOLDED_SOUNDINGS, FOLDED_LOGS = 161_201, 90
SOUNDING_SPACING, LINE_SPACING = 23.0, 200.0  # m
STRATA = np.array([0.05, 0.4, 0.04, 0.25])  # S/m
_FOLDED_JOB = f"""
input = {{ file = "survey.dat", line = "Line", x = "X", y = "Y", elevation = "Ground" }}
geometry = {{ tx_height = "Height", txrx_dx = -13, txrx_dz = 2 }}
earth = {{ thickness = {np.geomspace(0.5, 31.2, 29).round(2).tolist()}, conductivity = 0.05 }}
[[system]]
builtin = "helicopter-low"
z = {{ data = "low", noise = "low_noise" }}
[[system]]
builtin = "helicopter-high"
z = {{ data = "high", noise = "high_noise" }}
"""


def folded_surfaces(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the elevations of the ground and of three gently folded boundaries, (point, 4)."""
    ground = 70 + 6 * np.sin(x / 700) * np.cos(y / 900) + 2 * np.sin((x + y) / 170)
    fold = np.sin(x / 2300 + 1) * np.sin(y / 1700)
    return np.column_stack([ground, 55 + 3 * fold, 38 - 5 * fold, 5 + 10 * fold])


def folded_conductivity(x: np.ndarray, y: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return the true S/m, (point, depth)."""
    surfaces = folded_surfaces(x, y)
    boundaries = surfaces[:, :1] - surfaces[:, 1:]
    return STRATA[np.sum(depth[:, None] > boundaries[:, None], axis=2)]


def flight_lines(
    count: int, random: np.random.Generator, per_line: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sounding's line, x and y. By default the lines cover a square."""
    per_line = per_line or round(np.sqrt(count * LINE_SPACING / SOUNDING_SPACING))
    line, along = np.divmod(np.arange(count), per_line)
    return line, SOUNDING_SPACING * along + 1e4, random.normal(LINE_SPACING * line + 1e4, 3)


def write_folded_survey(count: int, method: str) -> Path:
    """Write a helicopter survey of 40 windows over folded strata, and its job of 30 layers.

    The methods that take borehole logs get as many for each sounding as the paper has.
    """
    random = np.random.default_rng(0)
    line, x, y = flight_lines(count, random)
    surfaces = folded_surfaces(x, y)
    height = random.normal(35, 3, count).round(2)
    moments = helicopter_data(aem.Earth(STRATA, -np.diff(surfaces)), helicopter_at(height), random)
    places = {"Line": line, "X": x, "Y": y, "Ground": surfaces[:, 0], "Height": height}
    fields = {name: ("F10.2", values) for name, values in places.items()}
    for name, observations in zip(("low", "high"), moments, strict=True):
        fields[name] = "E15.6", observations.secondary["z"]
        fields[f"{name}_noise"] = "E15.6", observations.noise["z"]

    job = f'method = "{method}"{_FOLDED_JOB}'
    if method in ("aao", "lpc"):
        logs = max(round(FOLDED_LOGS * count / FOLDED_SOUNDINGS), 1)
        nearest = random.choice(count, logs, replace=False)
        _write_logs(random.normal([x[nearest], y[nearest]], 60).T, random)
        job += '[[log]]\nfile = "logs.csv"\n'
    return write_survey(job, **fields)


def _write_logs(collars: np.ndarray, random: np.random.Generator) -> None:
    """Write logs of the folded strata to 80 m, with 10% of scatter."""
    depth, logs = np.arange(1, 80, 0.25), []
    for bore, (x, y) in enumerate(collars):
        readings = folded_conductivity(x, y, depth)[0] * random.lognormal(0, 0.1, len(depth))
        columns = (bore, x, y, folded_surfaces(x, y)[0, 0], depth, readings)
        logs.append(np.column_stack(np.broadcast_arrays(*columns)))
    names = "Bore,X,Y,Elevation,Depth (m),Conductivity (S/m)"
    np.savetxt("logs.csv", np.vstack(logs), "%.8g", ",", header=names, comments="")


# The noise, layers and weights are those of Geoscience Australia's report on Billabong Creek.
_TEMPEST_NOISE = {  # the floors in fT, and the percentage
    "x": (np.array([21, 19, 18, 17, 16, 15, 14, 13, 13, 16, 21, 14, 12, 9, 9]) / 1000, 1.4),
    "z": (np.array([14, 10, 9, 9, 8, 8, 8, 7, 8, 9, 9, 7, 6, 4, 5]) / 1000, 1.3),
}
_TEMPEST_JOB = f"""
regularisation = {{ geometry = 0.1, smoothness = 1e5, flat_ends = false }}
output = {{ table = "inversion.output.dat" }}
[input]
file = "survey.dat"
line = "Line"
x = "Easting"
y = "Northing"
[earth]
thickness = {(2 * 1.1 ** np.arange(24)).round(2).tolist()}
conductivity = {{ value = 0.01, std = 3 }}
[geometry]
tx_height = "Height"
txrx_dx = {{ value = -122.69, std = 2 }}
txrx_dz = {{ value = -42.14, std = 2 }}
rx_pitch = {{ value = 0, std = 4 }}
[[system]]
builtin = "tempest"
total_field = true
reconstruct_primary = true
""" + "".join(
    f'[system.{name}]\ndata = "EM{name}"\nadditive_noise = {floors.tolist()}\n'
    f"multiplicative_noise = {percent}\n"
    for name, (floors, percent) in _TEMPEST_NOISE.items()
)
CULL_AND_STACK = "[processing]\ncull = true\nstack = [30, 250]\n"


def write_tempest_survey(count: int, more: str = "", per_line: int = 2000) -> Path:
    """Write a survey like Billabong Creek, and its job with `more` at the end.

    The job fits the X and Z total fields with 25 layers and three elements of the geometry.
    """
    blocks = np.split(np.arange(count), range(20_000, count, 20_000))  # to bound the memory
    columns = zip(*(_tempest_soundings(records, per_line) for records in blocks), strict=True)
    names = ("Line", "Easting", "Northing", "Height", "EMx", "EMz")
    formats = ("F9.2", "F10.2", "F10.2", "F9.2", "F13.6", "F13.6")
    fields = zip(formats, map(np.concatenate, columns), strict=True)
    return write_survey(_TEMPEST_JOB + more, **dict(zip(names, fields, strict=True)))


def _tempest_soundings(records: np.ndarray, per_line: int) -> list[np.ndarray]:
    """Return the columns for cover and regolith on basement, under a bird that swings."""
    random, count = np.random.default_rng(records[0]), len(records)
    line, along = np.divmod(records, per_line)
    x, y = 12.0 * along, LINE_SPACING * line
    depth = 45 + 35 * np.sin(x / 1500) * np.cos(y / 2100)
    conductivity = [0.03, 0.15, 0.005] * 10 ** random.normal(0, 0.2, (count, 3))
    earth = aem.Earth(conductivity, np.column_stack([0.2 * depth, 0.8 * depth]))
    nominal = aem.Geometry(115, txrx_dx=-122.69, txrx_dz=-42.14)
    actual = aem.Geometry(
        random.normal(nominal.tx_height, 5, count).round(2),
        txrx_dx=random.normal(nominal.txrx_dx, 1.5, count),
        txrx_dz=random.normal(nominal.txrx_dz, 1.5, count),
        rx_pitch=random.normal(0, 2, count),
    )
    system = aem.builtin_system("tempest")
    response = aem.forward(system, earth, actual)
    # The contractor takes away the primary field of the nominal geometry, and so leaves some.
    primary_left = response.primary - aem.forward(system, aem.Earth(1.0), nominal).primary
    columns = [line, x, y, actual.tx_height]
    for axis, name in ((0, "x"), (2, "z")):
        clean = response.secondary[:, axis]
        noise = 0.7 * aem.noise_model(clean, *_TEMPEST_NOISE[name])
        columns.append(random.normal(clean, noise) + primary_left[:, axis, None])
    return columns


PRODUCT_OPTIONS = ("--cell-size=40", "--microlevel", "--mask-doi", "--elevations=150,125,100,75,50")


def write_basin_result(count: int, per_line: int) -> Path:
    """Write a result with striped, noisy models of 25 layers, on lines that run at 70°."""
    import xarray

    random = np.random.default_rng(0)
    line, step = np.divmod(np.arange(count), per_line)
    along, across = 12.5 * step, random.normal(LINE_SPACING * line, 3)
    sine, cosine = np.sin(np.radians(70)), np.cos(np.radians(70))
    x, y = 5e5 + along * sine - across * cosine, 6e6 + along * cosine + across * sine
    thickness = 2 * 1.1 ** np.arange(25)
    cover = 50 + 40 * np.sin(x / 2300) * np.cos(y / 1700)
    decades = -1.5 + np.tanh((cover[:, None] - thickness.cumsum()) / 15)
    decades += random.normal(0, 0.05, decades.shape) + 0.1 * (-1.0) ** line[:, None]
    places = {"x": x, "y": y, "line": line, "elevation": 150 + 20 * np.sin(y / 3000)}
    appraisal = {"doi": 200 - cover, "misfit": random.lognormal(0, 0.3, count)}
    layers = {"conductivity": 10**decades, "thickness": np.tile(thickness, (count, 1))}
    variables = {name: ("sounding", values) for name, values in (places | appraisal).items()}
    variables |= {name: (("sounding", "layer"), values) for name, values in layers.items()}
    attributes = {"aem_version": aem.__version__, "format_version": 1, "method": "sbs", "job": ""}
    xarray.Dataset(variables, attrs=attributes | {"crs": "EPSG:28355"}).to_netcdf("result.nc")
    return Path("result.nc").absolute()


class Layers(NamedTuple):
    """True earths, with the names that a result has for its models. Each is (sounding, layer)."""

    conductivity: np.ndarray
    depth_top: np.ndarray


def decades_at(models: "Layers | xarray.Dataset", depths: np.ndarray) -> np.ndarray:
    """Return log10 of the conductivity at those depths, (sounding, depth)."""
    layer = np.sum(np.asarray(models.depth_top)[:, None, :] <= depths[:, None], axis=2) - 1
    return np.log10(np.take_along_axis(np.asarray(models.conductivity), layer, axis=1))


def blocky_survey(count: int) -> tuple[aem.Survey, Layers]:
    """Return the first of 600 soundings over 1 to 8 layers to 200 m, of 0.001 to 1 S/m."""
    random, drawn, index = np.random.default_rng(0), 600, np.arange(8)
    layers = random.integers(1, 9, (drawn, 1))
    # An earth of fewer than 8 layers repeats its halfspace, far below.
    tops = np.where(index < layers, random.uniform(0, 200, (drawn, 8)), 1e3 + index)
    tops[:, 0] = 0
    tops.sort(axis=1)
    conductivity = 10 ** random.uniform(-3, 0, (drawn, 8))
    conductivity = np.take_along_axis(conductivity, np.minimum(index, layers - 1), axis=1)
    height = random.uniform(30, 50, drawn)
    earth = aem.Earth(conductivity, np.diff(tops))
    moments = [
        aem.Observations(
            data.system, {"z": data.secondary["z"][:count]}, {"z": data.noise["z"][:count]}
        )
        for data in helicopter_data(earth, helicopter_at(height), random, (0.3, 0.003), percent=3)
    ]
    survey = aem.Survey(moments, helicopter_at(height[:count]))
    return survey, Layers(conductivity[:count], tops[:count])


def blocky_error(result: "xarray.Dataset", truth: Layers) -> float:
    """Return the mean error in decades, at ten depths from 3 to 100 m."""
    depths = np.geomspace(3, 100, 10)
    return np.abs(decades_at(result, depths) - decades_at(truth, depths)).mean()
