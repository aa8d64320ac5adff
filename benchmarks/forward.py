"""One 30-layer forward model, alone and with its Jacobian, beside other codes on one thread."""

import argparse
import ctypes
import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import SHARED, cpu_time, heading, measure, row

# isort: split
import numpy as np
import peers

import aem
from aem import _core
from aem.physics.geometry import ELEMENTS

STM = "ga-aem-2024/Tempest-AusAEM-2020/stmfiles/Tempest-25.0Hz.stm"
Timing = tuple[str, float, float, float]  # name, forward, with Jacobian, worst error


def ours(
    system: aem.System, earth: aem.Earth, geometry: aem.Geometry
) -> Iterator[tuple[str, float, float]]:
    """Each model of the batch has its own height, so that nothing can be reused."""
    batch = 50
    heights = geometry.tx_height + np.linspace(0, 1, batch)[:, None]
    moved = aem.Geometry(**vars(geometry) | {"tx_height": heights})
    count = batch * len(earth.conductivity)
    for name in _core.instruction_sets():
        os.environ["AEM_INSTRUCTION_SET"] = name
        alone = cpu_time(lambda: aem.forward(system, earth, moved, threads=1), 31)
        both = cpu_time(lambda: aem.forward(system, earth, moved, ["conductivity"], threads=1), 31)
        yield f"aem, {name}", alone / count, both / count


def ga_aem_jacobian(library: Path, rows: np.ndarray) -> float:
    peer = ctypes.CDLL(str(library))
    peer.createhandle.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(peer.createhandle(str(SHARED / "data" / STM).encode()))
    out = np.zeros(3 * 16 * 31)

    def run() -> None:
        for values in rows:
            arrays = (
                part.ctypes.data_as(ctypes.c_void_p) for part in (values[11:], values[41:], out)
            )
            peer.fm_dlogc(handle, *map(ctypes.c_double, values[:10]), 30, *arrays)

    return cpu_time(run) / len(rows)


def ga_aem_forward(program: Path, rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The difference between a long and a short run leaves its start-up out."""
    keys = {
        "SystemFile": SHARED / "data" / STM,
        "InputModelFile": "in.txt",
        "OutputDataFile": "out.csv",
        "OutputDataHeader": "out.hdr",
    }
    with tempfile.TemporaryDirectory() as name:
        folder, times = Path(name), []
        (folder / "job.con").write_text(
            "\n".join(["Control Begin", *(f"{k} = {v}" for k, v in keys.items()), "Control End\n"])
        )
        for copies in (1001, 1):
            np.savetxt(folder / "in.txt", np.tile(rows, (copies, 1)), fmt="%.10g")
            times.append(measure([program, "job.con"], folder).cpu)
        found = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1, usecols=range(3, 48))
    return (times[0] - times[1]) / (1000 * len(rows)), found.reshape(len(rows), 3, -1)


def report(timings: list[Timing]) -> None:
    heading("code", "forward", "with Jacobian", "times the first", "worst error")
    for name, alone, both, error in timings:
        times = (f"{1e6 * one:,.0f} µs" if np.isfinite(one) else "none" for one in (alone, both))
        row(
            name,
            *times,
            f"{alone / timings[0][1]:,.1f}; {both / timings[0][2]:,.1f}",
            f"{error:.0e}",
        )


def tempest(program: Path | None, library: Path | None) -> None:
    """The three 30-layer reference cases of the TEMPEST 25 Hz system. The error is in Z."""
    cases = json.loads((SHARED / "reference/forward.json").read_text())
    cases = [case for case in cases if case["system"] == STM and len(case["conductivity"]) == 30]
    earth = aem.Earth(*([case[key] for case in cases] for key in ("conductivity", "thickness")))
    geometry = aem.Geometry(*([case["geometry"][name] for case in cases] for name in ELEMENTS))
    system, expected = (
        aem.read_system(SHARED / "data" / STM),
        np.array([c["secondary"] for c in cases]),
    )

    def error(found: np.ndarray) -> float:
        return float(np.max(np.abs(found - expected)[:, 2] / np.linalg.norm(expected, axis=1)))

    timings = [
        (*one, error(aem.forward(system, earth, geometry).secondary))
        for one in ours(system, earth, geometry)
    ]
    if program:
        rows = np.column_stack(
            [*vars(geometry).values(), [30] * len(cases), earth.conductivity, earth.thickness]
        )
        alone, found = ga_aem_forward(program, rows)
        timings.append(
            ("ga-aem", alone, ga_aem_jacobian(library, rows) if library else np.nan, error(found))
        )
    report(timings)


def step_off() -> None:
    """25 times after a step, which all codes model. Errors are from empymod's longest filters."""
    earth = aem.Earth([peers.CONDUCTIVITY], peers.THICKNESS)
    expected = peers.empymod_response(precise=True)

    def error(found: np.ndarray) -> float:
        return float(np.max(np.abs(found / expected - 1)))

    timings = [
        (*one, error(aem.forward(peers.SYSTEM, earth, peers.GEOMETRY).secondary[0, 2]))
        for one in ours(peers.SYSTEM, earth, peers.GEOMETRY)
    ]
    simulation, model = peers.simpeg_simulation(), np.log(peers.CONDUCTIVITY)
    random = np.random.default_rng(0)  # SimPEG keeps the Jacobian of a model that it has seen
    alone = cpu_time(lambda: simulation.dpred(model + 1e-3 * random.random(30)))
    both = alone + cpu_time(lambda: simulation.getJ(model + 1e-3 * random.random(30)))
    timings.append(("SimPEG", alone, both, error(simulation.dpred(model))))
    timings.append(
        ("empymod", cpu_time(peers.empymod_response), np.nan, error(peers.empymod_response()))
    )
    report(timings)

    noise = 0.03 * np.abs(expected)
    data = expected + 0.7 * noise * random.normal(size=(500, len(noise)))
    survey = aem.Survey([aem.Observations(peers.SYSTEM, {"z": data}, {"z": noise})], peers.GEOMETRY)
    os.environ.pop("AEM_INSTRUCTION_SET")
    heading("inversion of those data", "a sounding", "median misfit")
    options = {"conductivity": aem.Prior(0.01), "thickness": peers.THICKNESS, "threads": 1}
    each = cpu_time(lambda: aem.invert(survey, **options), 3) / len(data)
    row("aem", f"{1e3 * each:,.1f} ms", f"{aem.invert(survey, **options).misfit.median():.2f}")
    start = time.process_time()
    misfits = [peers.simpeg_inversion(peers.simpeg_simulation(), one, noise) for one in data[:3]]
    row("SimPEG", f"{1e3 * (time.process_time() - start) / 3:,.0f} ms", f"{np.median(misfits):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ga-aem", type=Path, help="the path of gaforwardmodeltdem")
    parser.add_argument(
        "--ga-aem-library", type=Path, help="the path of gatdaem1d.so, for its Jacobian"
    )
    arguments = parser.parse_args()
    tempest(arguments.ga_aem, arguments.ga_aem_library)
    step_off()
