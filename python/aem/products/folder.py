"""All the products of a survey, as a folder of files."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from aem._arrays import Floats
from aem.errors import InputError, require_choice, warn
from aem.formats.locking import locked
from aem.formats.rasters.vtk import collection_text
from aem.formats.staging import OVERWRITE, PARTIAL, Staging, staged
from aem.formats.tables.writing import Column, write_arrays
from aem.formats.text import PathLike
from aem.products import log_comparison, maps
from aem.products.basement_depth import (
    THRESHOLD,
    calibrated,
    depths as basement_depths,
    plot_calibration,
)
from aem.products.chargeability import as_chargeability, has_chargeability
from aem.products.colouring import COLOURS, Colouring
from aem.products.curtains import write_curtain
from aem.products.layered import LayeredModels, filled
from aem.products.line_section import with_positions
from aem.products.map_plots import survey_map
from aem.products.probability import as_probability
from aem.products.sections import section_figure
from aem.spatial.crs import header_attributes
from aem.spatial.levelling import Microlevelling
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH
from aem.survey.line_names import named
from aem.survey.logs import BoreholeLog, checked_logs

KINDS = ("slices", "grids", "basement", "sections", "logs", "vtk")
_DPI = 130


def write_products(
    models: xarray.Dataset,
    folder: PathLike,
    *,
    only: Collection[str] = KINDS,
    cell_size: float | None = None,
    blank_distance: float | None = None,
    crs: str | None = None,
    microlevel: Microlevelling | bool = False,
    depths: Sequence[float] = maps.DEPTHS,
    elevations: Sequence[float] = (),
    mask_doi: bool = False,
    threshold: float | None = None,
    picks: ArrayLike | None = None,
    median_length: float = MEDIAN_LENGTH,
    mean_length: float = MEAN_LENGTH,
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    resistivity: bool = False,
    colour_map: str = COLOURS,
    exceeds: float | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write slices, grids, basement, sections, log comparisons and VTK files.

    No file takes its name until all are whole.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    folder : path
        Each kind of product goes into a folder within this one.
    only : list of str, default all
        Any of "slices", "grids", "basement", "sections", "logs" and "vtk".
    cell_size : float, optional
        Metres. By default, a fifth of the line spacing.
    blank_distance : float, optional
        Cells further than this many metres from a sounding are NaN. By default, one line spacing.
    crs : str, optional
        Such as "EPSG:28354", in place of the models' own.
    microlevel : bool or Microlevelling, default False
        Remove stripes along the lines first.
    depths : list of float, default 0 to 200 m in 11 slices
        The edges of the depth slices, in metres.
    elevations : list of float, default ()
        The edges of elevation slices, in metres.
    mask_doi : bool, default False
        Make a cell NaN where the slice's middle is below the depth of investigation.
    threshold : float, default 0.1
        The basement's threshold, in S/m.
    picks : array_like, optional
        Or bores' x, y and depth to basement, against which to find it.
    median_length, mean_length : float, default 625 and 1225
        The lengths in metres of a median filter and then a mean, which smooth the basement's
        elevation along the lines.
    logs : list of BoreholeLog, optional
        Those within 250 m of a line are drawn on its section, and compared with the models.
    limits : (float, float), optional
        The ends of the colour scale, in S/m. By default they span most of the models.
    resistivity : bool, default False
        Show resistivity in place of conductivity. The limits are still conductivities.
    colour_map : str, default "viridis"
        The name of one of Matplotlib's, such as "turbo" or "cividis_r".
    exceeds : float, optional
        For a posterior: also write the slices and sections of the probability that the
        conductivity is over so many S/m, into the folder "probability".
    overwrite : bool, default False
        Write into folders that already hold files. Files of other names are left.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If an option serves no product that is asked for, or a folder holds files.

    Examples
    --------
    >>> import aem
    >>> models, folder = aem.datasets.demo_result(), aem.datasets.demo_folder()
    >>> files = aem.products.write_products(models, folder, only=["slices"], depths=[40, 60])
    >>> [file.name for file in files]
    ['depth_040_to_060m.tif', 'depth_040_to_060m.png']
    """
    folder, layered = (
        Path(folder),
        LayeredModels.of(models, crs, limits).coloured(resistivity, colour_map),
    )
    only, logs = [only] if isinstance(only, str) else only, checked_logs(logs)
    for kind in only:
        require_choice("a product", kind, KINDS)
    filters = median_length, mean_length
    is_sliced = len(elevations) or mask_doi or tuple(depths) != maps.DEPTHS
    is_gridded = (cell_size, blank_distance, crs) != (None,) * 3
    with_basement = {"basement", "sections"}
    for given, name, kinds in (
        (is_sliced, "the slices' options", {"slices"}),
        (threshold is not None or picks is not None, "the threshold and picks", with_basement),
        (logs, "logs", {"logs", "sections"}),
        (limits, "the colour limits", {"slices", "sections"}),
        (layered.colouring != Colouring(), "the colours", {"slices", "sections"}),
        (exceeds is not None, "probabilities", {"slices", "sections"}),
        (filters != (MEDIAN_LENGTH, MEAN_LENGTH), "the basement's filters", with_basement),
        (is_gridded, "the grids' options", {"slices", "grids", "basement"}),
    ):
        if given and not kinds & set(only):
            raise InputError(f"{name} serve only {' and '.join(sorted(kinds))}; ask for that too")
    if threshold is not None and picks is not None:
        raise InputError("give either the basement's threshold, or picks to calibrate it")
    if not logs and "logs" in only and set(only) != set(KINDS):
        raise InputError("there are no logs to compare; give some")
    only = [kind for kind in KINDS if kind in only and (logs or kind != "logs")]
    # What is drawn beside the conductivity, by its folder.
    others = {} if exceeds is None else {"probability": as_probability(layered, models, exceeds)}
    if has_chargeability(models) and {"slices", "sections"} & set(only):
        others["chargeability"] = as_chargeability(layered.coloured(False, colour_map), models)
    written = [*only, *["points"] * bool(microlevel), *others]
    _guard(folder, written, overwrite)
    if microlevel and exceeds is not None:
        raise InputError(
            "a posterior's distribution cannot be microlevelled; ask for one or the other"
        )
    if microlevel:
        layered = maps.levelled(layered, Microlevelling() if microlevel is True else microlevel)
    slicings = [maps.Slicing(layered, depths, "depth", mask_doi)] if "slices" in only else []
    if len(elevations):
        slicings.append(maps.Slicing(layered, elevations, "elevation", mask_doi))
    slicings += [replace(one, layered=other) for other in others.values() for one in slicings]
    calibration = None if picks is None else calibrated(layered, picks, filters)
    if calibration is not None:
        threshold = calibration.best_threshold.item()
    basement = basement_depths(layered, THRESHOLD if threshold is None else threshold, *filters)

    with locked(folder / ".products.lock", folder), staged() as staging:
        _guard(folder, written, overwrite)  # another run may just have finished
        out = _Writer(staging, folder, layered)
        if "logs" in only:
            out.logs(logs)
        if {"slices", "grids", "basement"} & set(only):
            _ = layered.mapped  # refuses what cannot be mapped
            gridder = maps.Gridder.of(layered.lines, cell_size, blank_distance, layered.known_crs())
            out.surfaces(gridder, slicings, "grids" in only)
        if "basement" in only:
            out.basement(gridder, basement, threshold or THRESHOLD)
            if calibration is not None:
                out.figure("basement/calibration.png", plot_calibration(calibration))
        if microlevel:
            out.points(
                "points/microlevelled.dat",
                conductivity=(layered.conductivity, "S/m"),
                depth_top=(layered.depth_top, "m"),
                doi=(layered.doi, "m"),
                misfit=(layered.misfit, ""),
            )
        if "sections" in only:
            for line, name in with_positions(layered).file_names.items():
                figure = section_figure(
                    layered, line, basement, logs, threshold=threshold or THRESHOLD
                )
                out.figure(f"sections/line_{name}.png", figure)
                for kind, other in others.items():
                    out.figure(f"{kind}/line_{name}.png", section_figure(other, line, logs=logs))
        if "vtk" in only:
            out.curtains()
        return list(staging.pending)


def _metres(value: float) -> str:
    """For a file's name."""
    return f"{'minus' * (value < 0)}{abs(value):03g}"


def _guard(folder: Path, kinds: Sequence[str], overwrite: bool) -> None:
    for place in (*(folder / kind for kind in kinds), folder, *folder.parents):
        if place.is_file():
            raise InputError(
                f"{place} is a file, so it cannot hold products; choose another folder"
            )
    for kind in kinds:
        if not overwrite and any(one.suffix != PARTIAL for one in (folder / kind).glob("*")):
            raise InputError(
                f"{folder / kind} holds files already; use {OVERWRITE}, or write elsewhere"
            )


@dataclass(frozen=True)
class _Writer:
    staging: Staging
    folder: Path
    layered: LayeredModels

    def path(self, name: str) -> Path:
        return self.staging.path_for(self.folder / name)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.path(name), format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})

    def grid(self, name: str, grid: xarray.DataArray, picture: bool = True) -> None:
        from aem.formats.rasters.geotiff import write_geotiff

        write_geotiff(self.path(f"{name}.tif"), grid)
        if picture:
            self.figure(f"{name}.png", survey_map(self.layered, grid))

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
        self.figure("logs/scatter.png", log_comparison.plot_log_comparison(found))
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
                figure = log_comparison.log_figure(self.layered, log, row, distance)
                self.figure(f"logs/{number:02d}_{name}.png", figure)

    def curtains(self) -> None:
        _ = self.layered.mapped
        files = {
            f"line_{self.layered.file_names[line]}.vts": rows
            for line, rows in self.layered.lines.rows.items()
        }
        for name, rows in files.items():
            write_curtain(self.path(f"vtk/{name}"), self.layered, rows)
        self.staging.write_text(self.folder / "vtk/survey.vtm", collection_text(files))
