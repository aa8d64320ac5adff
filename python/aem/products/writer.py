"""Writes each kind of product. Pictures and grids wait until the end, and are then shared out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

from aem._arrays import Floats
from aem.errors import warn
from aem.formats.gis import collection_text
from aem.formats.staging import Staging
from aem.formats.tables.writing import Column, write_arrays
from aem.products import log_comparison, maps
from aem.products.areas import Area
from aem.products.curtains import write_curtain
from aem.products.layered import LayeredModels, filled
from aem.products.map_plots import areas_map, survey_map
from aem.products.pictures import rendered
from aem.spatial.crs import header_attributes
from aem.survey.line_names import named
from aem.survey.logs import BoreholeLog

_DPI = 130


def _metres(value: float) -> str:
    """For a file's name."""
    return f"{'minus' * (value < 0)}{abs(value):03g}"


@dataclass(frozen=True)
class Writer:
    staging: Staging
    folder: Path
    layered: LayeredModels
    tasks: list[Callable[[], None]] = field(default_factory=list)  # that wait

    def _later(self, name: str, write: Callable[[Path], object]) -> None:
        path = self.staging.path_for(self.folder / name)

        def task() -> None:
            try:
                write(path)
            except OSError as error:  # a full disk's does not say which file met it
                error.filename = error.filename or str(self.folder / name)
                raise

        self.tasks.append(task)

    def figure(self, name: str, make: Callable[[], Figure]) -> None:
        self._later(
            name,
            lambda path: rendered(make(), _DPI).save(
                path, "png", compress_level=1, dpi=(_DPI, _DPI)
            ),
        )

    def grid(self, name: str, grid: xarray.DataArray, picture: bool = True) -> None:
        from aem.formats.gis import write_geotiff

        self._later(f"{name}.tif", partial(write_geotiff, grid=grid))
        if picture:
            self.figure(f"{name}.png", partial(survey_map, self.layered, grid))

    def points(self, name: str, **values: tuple[Floats, str]) -> None:
        lines = self.layered.lines
        places = {"line": lines.number, "x": lines.x, "y": lines.y}
        places["elevation"] = self.layered.elevation
        crs = header_attributes(self.layered.crs)
        fields = [
            (Column(key, units="m" * (key != "line"), attributes=crs if key in "xy" else {}), one)
            for key, one in places.items()
        ]
        fields += [
            (Column(key, units=units, computed=True), one) for key, (one, units) in values.items()
        ]
        if (names := named(lines.number, self.layered.line_names)) is not None:
            fields.append((Column("line_name"), names))
        write_arrays(self.staging, self.folder / name, fields)

    def surfaces(
        self, gridder: maps.Gridder, slicings: Sequence[maps.Slicing], grids: bool
    ) -> None:
        """All in one solve."""
        layered, wanted = self.layered, {}
        if grids:
            wanted["layer"] = maps.Bands(layered.conductivity, True, "conductivity", "S/m")
            for name, log, meaning, units in (
                ("elevation", False, "ground elevation", "m"),
                ("doi", True, "depth of investigation", "m"),
                ("misfit", True, "misfit Φd", ""),
            ):
                values = getattr(layered, name)
                if (known := values > (0 if log else -np.inf)).any():
                    whole = filled(np.where(known, values, np.nan))
                    wanted[name] = maps.Bands(whole, log, meaning, units)
        bands = [*wanted.values(), *(band for one in slicings for band in one.bands())]
        found = iter(gridder(*bands) if bands else ())
        for name, stack in zip(wanted, found, strict=False):
            for number, grid in enumerate(stack, 1):
                is_layer = name == "layer"
                self.grid(f"grids/{name}" + f"_{number:02d}" * is_layer, grid, picture=not is_layer)
        for one in slicings:
            for grid in one.finish(next(found), next(found)):
                top, bottom = _metres(grid.top.item()), _metres(grid.bottom.item())
                folder = one.layered.colouring.fraction.partition(" ")[0] or "slices"
                replace(self, layered=one.layered).grid(
                    f"{folder}/{one.kind}_{top}_to_{bottom}m", grid
                )

    def basement(self, gridder: maps.Gridder, depth: Floats, threshold: float) -> None:
        layered, rows = self.layered, self.layered.mapped
        self.points(
            "basement/basement.dat",
            basement_depth=(depth, "m"),
            basement_elevation=(layered.elevation - depth, "m"),
        )
        if np.mean(depth[rows] > 0) < 0.2:
            warn(
                f"at most soundings the conductivity does not fall through {threshold:g} S/m, so "
                "the basement means little; choose another --threshold, or give --picks"
            )
        is_found = np.isfinite(depth[rows]).any()
        depth = depth if is_found else np.zeros(len(depth))  # blank grids replace any older ones
        wanted = {"depth": depth} | (
            {"elevation": layered.ground - depth} if layered.has_elevation else {}
        )
        bands = (
            maps.Bands(one, False, f"basement {name} at {threshold:.3g} S/m", "m")
            for name, one in wanted.items()
        )
        for name, (grid,) in zip(wanted, gridder(*bands), strict=True):
            grid[:] *= 1 if is_found else np.nan
            self.grid(f"basement/{name}", grid.clip(min=0) if name == "depth" else grid)

    def logs(self, logs: Sequence[BoreholeLog]) -> None:
        found = log_comparison.compared(self.layered, logs)
        self.figure("logs/scatter.png", partial(log_comparison.plot_log_comparison, found))
        table = found.drop_vars(["r_squared", "rms"])
        fields = [
            (Column(f"{name} ({one.units})" if one.units else str(name)), one.to_numpy())
            for name, one in table.items()
        ]
        write_arrays(self.staging, self.folder / "logs/intervals.csv", fields)
        distances, rows = self.layered.nearest(*np.array([(one.x, one.y) for one in logs], float).T)
        for number, (log, distance, row) in enumerate(zip(logs, distances, rows, strict=True), 1):
            if row in found.sounding and distance in found.distance and np.size(log.depth):
                name = re.sub(r"[^A-Za-z0-9-]+", "_", log.name)[:40]
                figure = partial(log_comparison.log_figure, self.layered, log, row, distance)
                self.figure(f"logs/{number:02d}_{name}.png", figure)

    def areas(self, areas: Sequence[Area]) -> None:
        self.figure("areas/map.png", partial(areas_map, self.layered, areas))
        for number, area in enumerate(areas, 1):
            self.staging.write_text(self.folder / f"areas/area_{number:02d}.csv", area.text())

    def curtains(self) -> None:
        _ = self.layered.mapped
        files = {
            f"line_{self.layered.file_names[line]}.vts": rows
            for line, rows in self.layered.lines.rows.items()
        }
        for name, rows in files.items():
            self._later(f"vtk/{name}", partial(write_curtain, layered=self.layered, rows=rows))
        self.staging.write_text(self.folder / "vtk/survey.vtm", collection_text(files))
