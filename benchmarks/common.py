"""What the benchmarks share: their command line, timing, tables of figures, and surveys."""

import argparse
import contextlib
import inspect
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

import aem

if TYPE_CHECKING:  # importing it would add to the time of every process that compare.py starts
    import xarray

T = TypeVar("T")

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("AEM_SHARED") or ROOT.parent / "shared").resolve()
DATA = SHARED / "data"
AEM = [sys.executable, "-m", "aem"]
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
RESULT = "output/inversion.output.nc"  # from the job's folder
IS_TINY = "--tiny" in sys.argv

sys.path.append(str(ROOT / "tests"))  # some scripts use the synthetic earths of tests/helpers


# The command line


def size(full: T, tiny: T) -> T:
    """Return the size at which the manual's figures are measured, or with --tiny the other."""
    return tiny if IS_TINY else full


def command_line(description: str, parts: Sequence[str]) -> argparse.ArgumentParser:
    """Return a parser of the arguments that every script takes."""

    def known(name: str) -> str:
        if name not in parts:
            raise argparse.ArgumentTypeError(f"choose from {', '.join(parts)}")
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    listed = f"by default all of: {' '.join(parts)}"
    parser.add_argument("parts", nargs="*", type=known, default=parts, metavar="PART", help=listed)
    parser.add_argument("--tiny", action="store_true", help="only show that the script works")
    return parser


def run_parts(description: str, *functions: Callable[..., None]) -> None:
    """Run the functions that the command line names, in the order given here.

    A function's parameter is the path of one of ga-aem's programs, or None. It comes from the
    option of the same name.
    """
    parts = {function.__name__.replace("_", "-"): function for function in functions}
    programs = {name: inspect.signature(part).parameters for name, part in parts.items()}
    parser = command_line(description, list(parts))
    for program in sorted(set().union(*programs.values())):
        parser.add_argument(f"--{program}", type=os.path.abspath, metavar="PATH", help="ga-aem's")
    arguments = parser.parse_args()
    for name, part in parts.items():
        if name in arguments.parts:
            print(f"\n## {name}")
            with workspace():
                part(*(getattr(arguments, program) for program in programs[name]))


@contextlib.contextmanager
def workspace() -> Iterator[None]:
    """Work in an empty temporary folder, with the numerical libraries kept to one thread."""
    for library in ("OPENBLAS", "OMP", "NUMBA", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", aem.AemWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        yield


def heading(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


# Timing


class Usage(NamedTuple):
    """What a process used, and what it printed."""

    wall: float  # s
    cpu: float  # s
    memory: float  # peak resident MB
    output: str


# A child's peak memory starts from its parent's, so this small process stands between them.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


def measure(command: Sequence[object], folder: Path | None = None, **variables: str) -> Usage:
    """Run a command with those extra environment variables. Exit if it fails."""
    watched = [sys.executable, "-S", "-c", _WATCHER, *map(str, command)]
    process = subprocess.run(
        watched, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if process.returncode:
        sys.exit(f"{command} failed:\n{process.stdout[-2000:]}{process.stderr[-2000:]}")
    output, _, last_line = process.stdout.rstrip().rpartition("\n")
    return Usage(*map(float, last_line.split()), output)


def calling(function: Callable[..., None], *arguments: str | int) -> list[str]:
    """Return the arguments with which another Python calls a function of these scripts."""
    script = Path(inspect.getfile(function))
    imports = f"import sys; sys.path.insert(0, {str(script.parent)!r}); import {script.stem}"
    return ["-c", f"{imports}; {script.stem}.{function.__name__}(*{arguments!r})"]


def timed(work: Callable[..., T], *arguments: object, **keywords: object) -> tuple[T, float]:
    """Return the result of one call, and its CPU seconds."""
    start = time.process_time()
    result = work(*arguments, **keywords)
    return result, time.process_time() - start


def cpu_time(work: Callable[[], object], repeats: int = 7) -> float:
    """Return the median CPU seconds of a call, after one more to warm up."""
    work()
    return float(np.median([timed(work)[1] for _ in range(size(repeats, tiny=1))]))


def instruction_sets() -> list[str]:
    """Return those that this processor can run, the best first."""
    names = []
    for name in ("avx512", "avx2", "neon", "portable"):
        with contextlib.suppress(aem.InputError), environment("AEM_INSTRUCTION_SET", name):
            aem.forward(aem.builtin_system("central-loop"), aem.Earth(0.01), aem.Geometry(30))
            names.append(name)
    return size(names, tiny=names[:1])


@contextlib.contextmanager
def environment(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for a while."""
    before = os.environ.get(name, "")
    os.environ[name] = value
    try:
        yield
    finally:
        os.environ[name] = before


def forward_times(
    system: aem.System, earth: aem.Earth, geometry: aem.Geometry
) -> tuple[float, float]:
    """Return the CPU seconds of one forward model, alone and with its Jacobian.

    Each earth is modelled at 50 heights, so that nothing can be reused.
    """
    raised = replace(geometry, tx_height=geometry.tx_height + np.linspace(0, 1, 50)[:, None])
    models = len(raised.tx_height) * len(earth.conductivity)
    alone = cpu_time(lambda: aem.forward(system, earth, raised, threads=1), 31)
    both = cpu_time(lambda: aem.forward(system, earth, raised, ["conductivity"], threads=1), 31)
    return alone / models, both / models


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
