"""`aem demo`: a synthetic line over a buried valley, inverted and drawn beside the truth."""

from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.cli.invert import invert_job
from aem.cli.products import make_report
from aem.cli.terminal import say
from aem.formats.result_file import open_result
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.table_writer import Column, write_table
from aem.jobs.run import Request
from aem.physics.builtin import builtin_system
from aem.physics.earth import Earth, depth_to_top
from aem.physics.forward import forward
from aem.physics.geometry import Geometry
from aem.products import style
from aem.products.layered import Layered
from aem.products.sections import Section, draw_section
from aem.survey.noise import noise_model

_MOMENTS = {"LMZ": ("helicopter-low", 0.3), "HMZ": ("helicopter-high", 0.003)}  # as in demo.toml
_COLOURS = (0.002, 0.5)  # S/m
_DEPTH = 150.0  # m


@dataclass(frozen=True)
class _Line:
    distance: Floats
    elevation: Floats
    earth: Earth


def _ground() -> _Line:
    """Sand, a clay bed, and a valley of salty sediment cut into resistive basement."""
    distance = np.linspace(0, 6000, 401)
    elevation = 100 + 9 * np.sin(distance / 700) + 4 * np.sin(distance / 260)
    valley = np.exp(-(((distance - 3600) / 750) ** 2))
    clay = 5 + 9 * np.exp(-(((distance - 1200) / 1100) ** 2))
    thickness = np.column_stack([elevation - 78, clay, 26 - clay, 2 + 55 * valley])
    return _Line(distance, elevation, Earth([0.015, 0.2, 0.02, 0.25, 0.003], thickness))


def _survey(line: _Line) -> list[tuple[Column, Floats]]:
    random = np.random.default_rng(1)
    height = np.round(35 + 4 * np.sin(line.distance / 330), 2)
    fields = [
        (Column("Line"), np.full(len(height), 1001.0)),
        (Column("Easting", units="m"), 500_000 + line.distance),
        (Column("Northing", units="m"), np.full(len(height), 6_400_000.0)),
        (Column("Elevation", units="m", decimals=2), line.elevation),
        (Column("Height", units="m"), height),
    ]
    for field, (name, floor) in _MOMENTS.items():
        system = builtin_system(name)
        z = forward(system, line.earth, Geometry(height, txrx_dx=-13, txrx_dz=2)).secondary[:, 2]
        # As in most surveys, the stated noise is a little generous.
        noisy = random.normal(z, 0.7 * noise_model(z, floor, 3))
        fields.append((Column(field, z.shape[1], system.units, computed=True), -noisy))
    return fields


def _figure(line: _Line, result_path: Path) -> Figure:
    inverted = Layered.of(open_result(result_path))
    tops = depth_to_top(line.earth.thickness)
    values, unknown = np.broadcast_to(line.earth.conductivity, tops.shape), inverted.doi * np.nan
    true = replace(inverted, conductivity=values, depth_top=tops, doi=unknown)
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    *panels, fit = figure.subplots(3, sharex=True, height_ratios=[3, 3, 1])
    titles = ("True earth", "Inverted, sample by sample")
    for axes, layered, title in zip(panels, (true, inverted), titles, strict=True):
        section = Section.of(layered, layered.mapped)
        image = draw_section(axes, section, _COLOURS, _DEPTH, median=1)
        style.title(axes, title)
    style.colour_bar(figure, image, style.CONDUCTIVITY, ax=panels)
    fit.plot(line.distance / 1000, inverted.misfit, color="black", linewidth=0.8)
    fit.set(xlabel="Distance (km)", ylabel=style.MISFIT, ylim=(0, 2))
    return figure


def run_demo(folder: Path, overwrite: bool) -> None:
    job, data, picture = folder / "job.toml", folder / "survey.dat", folder / "section.png"
    guard_outputs([job, data, data.with_suffix(".dfn"), picture], [], overwrite)
    line = _ground()
    columns, values = zip(*_survey(line), strict=True)
    with claimed([job, data], [], overwrite), staged() as staging:
        staging.write_text(job, resources.files("aem.cli").joinpath("demo.toml").read_text())
        write_table(staging, data, columns, lambda wanted: [[values[i] for i in wanted]], ["dfn"])
    say(f"Made a survey and its job: {data}, {job}")
    invert_job(Request(job, None, overwrite=overwrite), None)
    result = folder / "output" / "inversion.output.nc"
    with claimed([picture], [], overwrite), staged() as staging:
        _figure(line, result).savefig(staging.path_for(picture), format="png", dpi=130)
    say(f"Section: {picture}")
    make_report(result, overwrite=overwrite)
