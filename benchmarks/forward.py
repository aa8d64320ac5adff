"""One layered forward model: its speed beside ga-aem's, a polygon's cost, and the kernel's rate."""

import ctypes
import json
import os
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import common
import numpy as np
from common import DATA, cpu_time, heading, measure, row, run_parts, size

import aem

TEMPEST = "ga-aem-2024/Tempest-AusAEM-2020/stmfiles/Tempest-25.0Hz.stm"
LAYERS, WINDOWS = 30, 15
KERNEL_FLAGS = {
    "avx512": ["-mavx512f", "-mfma", "-DAEM_X86", "-DLANES=8", "-DKERNELS=kAvx512"],
    "avx2": ["-mavx2", "-mfma", "-DAEM_X86", "-DLANES=4", "-DKERNELS=kAvx2"],
    "portable": ["-DLANES=2", "-DKERNELS=kPortable"],
}


def tempest(gaforwardmodeltdem: str | None, gatdaem1d: str | None) -> None:
    """Time the three reference cases of 30 layers under TEMPEST, and give the worst error in Z."""
    cases = json.loads((common.SHARED / "reference/forward.json").read_text())
    cases = [case for case in cases if case["system"] == TEMPEST]
    cases = [case for case in cases if len(case["conductivity"]) == LAYERS]
    system = aem.read_system(DATA / TEMPEST)
    earth = aem.Earth(*([case[key] for case in cases] for key in ("conductivity", "thickness")))
    elements = [[case["geometry"][name] for case in cases] for name in vars(aem.Geometry(0))]
    geometry = aem.Geometry(*elements)
    expected = np.array([case["secondary"] for case in cases])

    def worst_error(secondary: np.ndarray) -> str:
        return (
            f"{np.max(np.abs(secondary - expected)[:, 2] / np.linalg.norm(expected, axis=1)):.0e}"
        )

    heading("code", "forward, µs", "with Jacobian, µs", "worst error")
    for name in common.instruction_sets():
        with common.environment("AEM_INSTRUCTION_SET", name):
            alone, both = common.forward_times(system, earth, geometry)
            error = worst_error(aem.forward(system, earth, geometry).secondary)
        row(f"aem, {name}", f"{1e6 * alone:.0f}", f"{1e6 * both:.0f}", error)
    if gaforwardmodeltdem:
        models = np.c_[*elements, [LAYERS] * len(cases), earth.conductivity, earth.thickness]
        alone, secondary = _ga_aem_forward(gaforwardmodeltdem, models)
        both = f"{1e6 * _ga_aem_jacobian(gatdaem1d, models):,.0f}" if gatdaem1d else ""
        row("ga-aem", f"{1e6 * alone:,.0f}", both, worst_error(secondary))


def _ga_aem_forward(program: str, models: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the CPU seconds for a model, and the secondary fields (model, component, window).

    The time is the difference between a long and a short run, which leaves out the start-up.
    """
    Path("job.con").write_text(
        f"Control Begin\nSystemFile = {DATA / TEMPEST}\nInputModelFile = in.txt\n"
        "OutputDataFile = out.csv\nOutputDataHeader = out.hdr\nControl End\n"
    )
    seconds = []
    for copies in (1001, 1):
        np.savetxt("in.txt", np.tile(models, (copies, 1)), fmt="%.10g")
        seconds.append(measure([program, "job.con"]).cpu)
    secondary = np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=3 + np.arange(3 * WINDOWS))
    return (seconds[0] - seconds[1]) / (1000 * len(models)), secondary.reshape(-1, 3, WINDOWS)


def _ga_aem_jacobian(library: str, models: np.ndarray) -> float:
    """Return the CPU seconds for a model and its derivatives, by ga-aem's shared library."""
    ga_aem = ctypes.CDLL(library)
    ga_aem.createhandle.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(ga_aem.createhandle(str(DATA / TEMPEST).encode()))
    output = np.zeros(3 * (1 + WINDOWS) * (1 + LAYERS))

    def run() -> None:
        for model in models:
            geometry, _, conductivity, thickness = np.split(model, [10, 11, 11 + LAYERS])
            pointers = (array.ctypes for array in (conductivity, thickness, output))
            ga_aem.fm_dlogc(handle, *map(ctypes.c_double, geometry), LAYERS, *pointers)

    return cpu_time(run) / len(models)


def circle() -> None:
    """Compare SkyTEM's polygon with a circle of its area, with the receiver at the loop's tail.

    The error is the worst over halfspaces of 0.001 to 1 S/m, at heights of 20 to 60 m.
    """
    conductivity, height = np.meshgrid(np.geomspace(1e-3, 1, 7), [20, 30, 40, 60])
    halfspaces = aem.Earth(conductivity.reshape(-1, 1))
    geometry = partial(aem.Geometry, txrx_dx=-13.25, txrx_dz=2)
    count = size(2000, tiny=10)
    conductor = 0.01 * 10 ** (1.3 * np.exp(-(((np.arange(LAYERS) - 12) / 4) ** 2)))
    earths = aem.Earth(np.tile(conductor, (count, 1)), aem.layer_thicknesses(LAYERS, 300))
    heading("system", "worst error of a circle in Z", "in X", "circle, µs", "polygon, µs")
    for channel, name in enumerate(("SkyTEM, low moment", "SkyTEM, high moment"), 1):
        polygon = aem.read_system(DATA / "formats/gex/skytem.gex", channel)
        fields, times = [], []
        for system in (replace(polygon, loop_vertices=None), polygon):
            fields.append(aem.forward(system, halfspaces, geometry(height.ravel())).secondary)
            seconds = cpu_time(partial(aem.forward, system, earths, geometry(35), threads=1))
            times.append(f"{1e6 * seconds / count:.0f}")
        errors = (np.abs(fields[0][:, axis] / fields[1][:, axis] - 1).max() for axis in (2, 0))
        row(name, *(f"{error:.1%}" for error in errors), *times)


def kernel() -> None:
    """Set the reflection kernel's rate against the processor's peak. It needs GCC or Clang."""
    source = common.ROOT / "cpp/src"
    heading("instructions", "work", "MFLOP", "µs", "GFLOP/s", "peak GFLOP/s", "of peak")
    for name in common.instruction_sets():
        if name not in KERNEL_FLAGS:
            continue
        files = [common.ROOT / "benchmarks/kernel.cpp", source / f"simd/{name}.cpp"]
        flags = ["-std=c++17", "-O3", "-fno-math-errno", *KERNEL_FLAGS[name], f"-I{source}"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, *files, "-o", "kernel"], check=True)
        lines = measure(["./kernel"]).output.splitlines()
        for work, line in zip(("forward", "with Jacobian"), lines, strict=True):
            operations, seconds, peak = map(float, line.split())
            rate = operations / seconds
            rates = f"{rate / 1e9:.1f}", f"{peak / 1e9:.1f}", f"{rate / peak:.0%}"
            row(name, work, f"{operations / 1e6:.2f}", f"{1e6 * seconds:.0f}", *rates)


if __name__ == "__main__":
    run_parts(__doc__, tempest, circle, kernel)
