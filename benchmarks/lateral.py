"""The methods that tie neighbours together: at full size, with logs, and beside ga-aem."""

import re
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import workloads
import xarray
from common import AEM, DATA, RESULT, heading, measure, row, run_parts, size

import aem
from helpers import strata

MENINDEE = DATA / "menindee-skytem"
SOUNDINGS = size(workloads.FOLDED_SOUNDINGS, tiny=120)


def correlation_step() -> None:
    """Time the middle step of lateral correlation: a line on one thread, and a plane on two.

    The models and their covariances are those of 500 real inversions, repeated over rolling ground.
    """
    distinct = size(500, tiny=10)
    surfaces = workloads.folded_surfaces(
        workloads.SOUNDING_SPACING * np.arange(distinct), np.zeros(distinct)
    )
    earth, geometry = aem.Earth(workloads.STRATA, -np.diff(surfaces)), workloads.helicopter_at(35)
    survey = aem.Survey(
        workloads.helicopter_data(earth, geometry, np.random.default_rng(0)), geometry
    )
    layers = aem.layer_thicknesses(30, 200, 0.5)
    result = aem.invert(survey, conductivity=aem.Prior(0.05), thickness=layers, covariance=True)
    result = result[
        ["conductivity", "thickness", "conductivity_uncertainty", "covariance", "misfit"]
    ]

    def repeated(count: int, per_line: int | None = None) -> xarray.Dataset:
        line, x, y = workloads.flight_lines(count, np.random.default_rng(1), per_line)
        places = {"x": x, "y": y, "elevation": workloads.folded_surfaces(x, y)[:, 0], "line": line}
        models = result.isel(sounding=np.arange(count) % distinct)
        return models.assign({name: ("sounding", values) for name, values in places.items()})

    def report(extent: str, models: xarray.Dataset, threads: int, reach: float) -> None:
        start, count = time.perf_counter(), models.sizes["sounding"]
        aem.correlate(models, aem.LateralCorrelation(max_distance=reach), threads=threads)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        cost = f"{seconds:.1f}", f"{1e3 * seconds / count:.2f}", f"{peak:.1f}"
        row(extent, f"{count:,}", f"{reach:,.0f}", threads, *cost)

    aem.correlate(repeated(10, 10))  # loads the modules
    heading("extent", "soundings", "out to, m", "threads", "s", "ms a sounding", "peak GB")
    on_the_line = size(6000, tiny=20)
    for reach in (2000, np.inf):
        report("line", repeated(on_the_line, on_the_line), 1, reach)
    for count in (SOUNDINGS // 4, SOUNDINGS):
        report("plane", repeated(count), 2, 2000)


def correlation() -> None:
    """Run all three steps of lateral correlation on a quarter of the folded survey."""
    count = SOUNDINGS // 4
    used = measure([*AEM, "invert", workloads.write_folded_survey(count, "lpc"), "--threads", 2])
    heading("soundings", "s", "peak GB", "median misfit", "model error")
    with aem.open_result(RESULT) as result:
        fit = f"{result.misfit.median():.2f}", f"{_folded_error(result):.3f}"
    row(f"{count:,}", f"{used.wall:.1f}", f"{used.memory / 1e3:.1f}", *fit)


def all_at_once() -> None:
    """Invert the whole folded survey all at once, file to file on two threads."""
    used = measure(
        [*AEM, "invert", workloads.write_folded_survey(SOUNDINGS, "aao"), "--threads", 2]
    )
    cost = f"{used.wall / 60:.1f}", f"{used.memory / 1e3:.1f}"
    heading("soundings", "minutes", "peak GB", "misfit", "iterations", "CG iterations", "error")
    with aem.open_result(RESULT) as result:
        solves = result.history_solver_iterations.values  # the first is the starting model's
        fit = f"{result.overall_misfit:.2f}", len(solves) - 1, f"{solves.sum():.0f}"
        row(f"{SOUNDINGS:,}", *cost, *fit, f"{_folded_error(result):.3f}")


def _folded_error(result: xarray.Dataset) -> float:
    """Return the RMS decades from the truth in the top 100 m, at every 37th sounding."""
    sample, depths = result.isel(sounding=slice(None, None, 37)), np.arange(0.5, 100)
    truth = workloads.folded_conductivity(sample.x.values, sample.y.values, depths)
    return np.sqrt(np.mean((workloads.decades_at(sample, depths) - np.log10(truth)) ** 2))


def borehole() -> None:
    """Score what a log is worth where the inversion did not see one.

    The real Menindee line has one log, so it is given half and scored on the other half. The
    synthetic survey is given one bore, and scored on others.
    """
    (log,) = aem.read_logs(MENINDEE / "BHMAR23-1.con")
    is_upper = log.depth < np.median(log.depth)
    halves = {
        name: replace(log, depth=log.depth[is_kept], conductivity=log.conductivity[is_kept])
        for name, is_kept in (("upper", is_upper), ("lower", ~is_upper))
    }
    job = workloads.job_text(MENINDEE / "invert.con")
    heading("Menindee", "the half given", "upper half", "lower half", "mean misfit")
    for method, given in (("sbs", ""), ("aao", ""), ("aao", "upper"), ("aao", "lower")):
        text = job + _write_log(halves[given]) if given else job
        result = workloads.run_text(text, size(1, tiny=50), method=method)
        scores = (f"{_distance_from_log(result, half):.3f}" for half in halves.values())
        row(method, given, *scores, f"{result.misfit.mean():.2f}")

    distances, (x, y) = (0, 100, 300, 600), (200, 300)
    survey = strata.strata_survey(along=size(40, tiny=10))
    bore = strata.borehole(x, y)
    others = [strata.borehole(x + distance, y, seed=distance) for distance in distances]
    heading("synthetic", "logs given", *(f"{distance} m from the bore" for distance in distances))
    for method, logs in (("sbs", []), ("aao", []), ("aao", [bore]), ("lpc", []), ("lpc", [bore])):
        result = aem.invert(survey, **strata.LAYERING, method=method, logs=logs)
        row(method, len(logs), *(f"{_distance_from_log(result, other):.3f}" for other in others))


def _write_log(log: aem.BoreholeLog) -> str:
    """Write a log, and return the table of a job that reads it."""
    readings = np.c_[log.depth, log.conductivity]
    np.savetxt("log.csv", readings, delimiter=",", header="depth,conductivity", comments="")
    return (
        "\n[[log]]\nfile = 'log.csv'\nunits = 'S/m'\ndepth_units = 'm'\n"
        f"x = {log.x}\ny = {log.y}\nelevation = {log.elevation}\n"
    )


def _distance_from_log(result: xarray.Dataset, log: aem.BoreholeLog) -> float:
    """Return the RMS decades between the nearest sounding's layers and the log's mean over each."""
    nearest = result.isel(sounding=np.hypot(result.x - log.x, result.y - log.y).values.argmin())
    depth = log.depth + nearest.elevation.item() - log.elevation
    layer = np.searchsorted(nearest.depth_top.values, depth) - 1  # -1 above the sounding's ground
    decades = np.log10(nearest.conductivity.values[layer] / log.conductivity)
    return np.sqrt(np.mean([decades[layer == index].mean() ** 2 for index in set(layer) - {-1}]))


def menindee(galeiallatonce: str | None) -> None:
    """Run one galeiallatonce job on 40 real soundings, with aem and with that program."""
    lines = (MENINDEE / "line200613.dat").read_text().splitlines()[300:][: size(40, tiny=10)]
    Path("line.dat").write_text("".join(" ".join(line.split()) + "\n" for line in lines))
    commands = {"aem": [*AEM, "invert", "--threads", 1]}
    if galeiallatonce:
        commands["ga-aem"] = [galeiallatonce]
    heading("program", "CPU seconds", "iterations", "misfit")
    models = {}
    for name, command in commands.items():
        Path(name).mkdir()
        Path(f"{name}.con").write_text(_galeiallatonce_job(name))
        used = measure([*command, f"{name}.con"])
        table = aem.read_table(next(Path(name).glob("*.dat")))
        row(name, f"{used.cpu:.1f}", int(table["Iterations"][0]), f"{table['PhiD'][0]:.3f}")
        models[name] = table["conductivity"]
    if galeiallatonce:
        distance = np.abs(np.log10(models["aem"] / models["ga-aem"]))
        heading("top layers", "median distance, decades", "95th percentile")
        for layers in (20, 30):
            row(
                layers, *(f"{value:.3f}" for value in np.percentile(distance[:, :layers], [50, 95]))
            )


def _galeiallatonce_job(output: str) -> str:
    """Return a control file for the Menindee line, with the weights of ga-aem's own example."""

    def block(name: str, *inner: str, **keys: object) -> str:
        entries = "".join(f"{key} = {value}\n" for key, value in keys.items())
        return f"{name} Begin\n{entries}{''.join(inner)}{name} End\n"

    def system(moment: str, data: int, noise: int) -> str:
        columns = {"Secondary": f"-Column {data}", "Noise": f"Column {noise}"}
        return block(
            "EMSystem",
            block("ZComponent", Use="yes", EstimateNoiseFromModel="no", **columns),
            SystemFile=MENINDEE / f"{moment}-moment.stm",
            InvertTotalField="no",
            ReconstructPrimaryFieldFromInputGeometry="no",
        )

    options = {"CorrelationRadius": 100, "InverseDistancePower": 2, "MinimumPhiD": 1}
    options |= {"MinimumPercentageImprovement": 1, "MaximumIterations": 100}
    options |= {"AlphaVertical": 0.1, "AlphaHorizontal": 100}
    options |= {"AlphaConductivityLogs": 0, "AlphaReferenceModel": 1}
    columns = {"SurveyNumber": 3, "DateNumber": 5, "FlightNumber": 3, "LineNumber": 2}
    columns |= {"FidNumber": 1, "Easting": 12, "Northing": 13, "GroundElevation": 15}
    geometry = {"TX_Height": 9, "TX_Roll": 18, "TX_Pitch": 19, "TX_Yaw": None}
    geometry |= {"TXRX_DX": 21, "TXRX_DY": 22, "TXRX_DZ": 23}
    geometry |= {"RX_Roll": 18, "RX_Pitch": 19, "RX_Yaw": None}
    elements = [block(name, Reference=f"Column {n}" if n else 0) for name, n in geometry.items()]
    thickness = " ".join(f"{metres:.2f}" for metres in 1.5 * 1.1 ** np.arange(29))
    return block(
        "Control",
        block("Options", **options, VerticalSmoothnessMethod="Minimise2ndDerivatives"),
        block("ConductivityLogs", Use="no"),
        system("low", 26, 110),
        system("high", 43, 127),
        block(
            "Earth",
            block("ReferenceModel", Conductivity=0.05, Thickness=thickness),
            block("StdDevReferenceModel", Conductivity=1),
            NumberOfLayers=30,
        ),
        block(
            "Input",
            block("Columns", **{name: f"Column {n}" for name, n in columns.items()}),
            block("Geometry", *elements),
            DataFile="line.dat",
            HeaderLines=0,
            Subsample=1,
        ),
        block("Output", DataFile=f"{output}/models.dat", LogFile=f"{output}/models.log"),
    )


def bunches(galeisbstdem: str | None) -> None:
    """Run ga-aem's TEMPEST example in bunches of three. ga-aem takes only five of the records."""
    count, compared = size((1277, range(100, 1200, 220)), tiny=(20, range(5, 20, 10)))
    example = workloads.copy_of_job("tempest-amplitude", range(count))
    job = _write_bunch_job(example, "ours", range(count))
    ours = measure([*AEM, "invert", job, "--threads", 1]).cpu / count
    result = aem.open_result(job.parent / "ours").isel(sounding=list(compared))
    heading("program", "ms a bunch", *(f"misfit of record {record}" for record in compared))
    row("aem", f"{1e3 * ours:.1f}", *(f"{misfit:.3f}" for misfit in result.bunch_misfit))
    if not galeisbstdem:
        return
    job = _write_bunch_job(example, "theirs", compared)
    output = measure([galeisbstdem, job.name], job.parent).output
    theirs = np.mean([float(seconds) for seconds in re.findall(r"Time=\s*([\d.]+)", output)])
    table = aem.read_table(next(job.parent.glob("theirs/*.asc")))
    row("ga-aem", f"{1e3 * theirs:,.0f}", *(f"{misfit:.3f}" for misfit in table["PhiD"]))
    distance = np.abs(np.log10(result.conductivity / table["conductivity"]))[:, :20]
    heading("ratio of the times", *(f"model distance at record {record}" for record in compared))
    row(f"{theirs / ours:,.0f}", *(f"{decades:.3f}" for decades in np.median(distance, axis=1)))


def _write_bunch_job(example: Path, name: str, records: range) -> Path:
    """Write the example again, with one of each kind of constraint that it has in its comments."""
    text = example.read_text().replace("output/", f"{name}/")
    text = re.sub(r"(?m)^\s*Easting\s+Northing", "X = Easting\nY = Northing", text)
    for constraint in (
        r"LateralConductivity\s+1e3\s+Minimise1st",
        r"LateralGeometry\s+1e4\s+MinimiseAccelerations",
        r"CableLength\s+1\s+InputBunchMean",
    ):
        text = re.sub(f"//(?={constraint})", "", text)
    options = (
        f"SoundingsPerBunch = 3\nStartRecord = {records.start + 1}\n"
        f"EndRecord = {records.stop}\nSubsample = {records.step}"
    )
    job = example.with_name(f"{name}.con")
    job.write_text(re.sub(r"(?m)^\s*Subsample\s*= 1", options, text))
    return job


if __name__ == "__main__":
    # The first part reports the peak memory of this very process.
    run_parts(__doc__, correlation_step, correlation, all_at_once, borehole, menindee, bunches)
