"""All the products of a survey, as a folder of files."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import numpy as np
import xarray
from numpy.typing import ArrayLike

from aem._pool import Processes
from aem._progress import Callback, progress_for
from aem.errors import InputError, require_choice, require_flags
from aem.formats.gis import collection_text, write_geotiff
from aem.formats.staging import OVERWRITE, PARTIAL, Staging, locked, staged
from aem.formats.tables.writing import Column, write_arrays
from aem.formats.text import PathLike
from aem.physics.forward import thread_count
from aem.products import basement_depth, bores, maps, quantities
from aem.products.areas import find_areas
from aem.products.catalogue import BASEMENT, PerSounding, per_layer, per_sounding
from aem.products.drawing import rendered
from aem.products.exports.curtains import write_vtk
from aem.products.layered import LayeredModels
from aem.products.line_section import BORE_DISTANCE
from aem.products.map_plots import areas_map, grid_map
from aem.products.options import ProductOptions
from aem.products.quantities import Quantity
from aem.products.sections import Sections
from aem.spatial.crs import header_attributes
from aem.spatial.gridding import Microlevelling
from aem.survey.line_names import named
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.plots import Figure

_DPI = 130


def write_products(
    models: xarray.Dataset,
    folder: PathLike,
    *,
    only: Collection[str] = ProductOptions.only,
    cell_size: float | None = None,
    blank_distance: float | None = None,
    crs: str | None = None,
    microlevel: Microlevelling | bool = False,
    depths: Sequence[float] = ProductOptions.depths,
    elevations: Sequence[float] = (),
    mask_doi: bool = False,
    threshold: float | None = None,
    picks: ArrayLike | None = None,
    median_length: float = ProductOptions.median_length,
    mean_length: float = ProductOptions.mean_length,
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    resistivity: bool = False,
    colour_map: str = ProductOptions.colour_map,
    exceeds: float | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Callback | bool = False,
) -> list[Path]:
    """Write slices, grids, basement, sections, log comparisons and VTK files.

    No file takes its name until all are whole.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    folder : path
        Each kind of product goes into a folder within this one.
    only : list of str, default all but the last
        Any of "slices", "grids", "basement", "sections", "logs", "vtk" and "areas". Those are
        polygons round the ground that looks 3D.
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
    threads : int, optional
        The number of processors to use; by default all. The files do not depend on it.
    progress : bool or callable, default False
        As for `aem.invert`. Each step counts its own tiles, figures or files.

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
    require_flags(microlevel=microlevel, mask_doi=mask_doi, resistivity=resistivity)
    given = locals()
    options = ProductOptions(**{field.name: given[field.name] for field in fields(ProductOptions)})
    return write_folder(models, Path(folder), options, overwrite, threads, progress)


def write_folder(
    models: xarray.Dataset,
    folder: Path,
    options: ProductOptions,
    overwrite: bool,
    threads: int | None,
    progress: Callback | bool,
) -> list[Path]:
    """Do the work of `write_products`, and of `aem products`."""
    layered = LayeredModels.of(models, options.crs)
    only = [options.only] if isinstance(options.only, str) else options.only
    options = replace(options, only=only, logs=checked_logs(options.logs))
    for kind in only:
        require_choice("a product", kind, KINDS)
    options.require_all_used()
    kinds = [kind for kind in KINDS if kind in only and (options.logs or kind != "logs")]
    others = per_layer(layered, options) if {"slices", "sections"} & set(only) else []
    subfolders = [*kinds, *(quantity.name for quantity in others)]
    if options.microlevel:
        subfolders.append("points")
    _require_free(folder, subfolders, overwrite)

    with (
        progress_for(progress) as shown,
        locked(folder / ".products.lock", folder),
        staged() as staging,
    ):
        _require_free(folder, subfolders, overwrite)  # another run may just have finished
        processes = Processes(thread_count(threads), shown)
        if options.microlevel:
            filters = Microlevelling() if options.microlevel is True else options.microlevel
            layered = maps.levelled(layered, filters, processes)
        writer = _Writer(staging, folder, layered, others, options, processes)
        if options.microlevel:
            writer.points()
        for kind in kinds:
            KINDS[kind](writer)
        list(processes.run(writer.tasks, "files"))
        return list(staging.pending)


def _require_free(folder: Path, subfolders: Sequence[str], overwrite: bool) -> None:
    places = [folder / name for name in subfolders]
    for place in (*places, folder, *folder.parents):
        if place.is_file():
            raise InputError(
                f"{place} is a file, so it cannot hold products; choose another folder"
            )
    for place in places:
        if not overwrite and any(path.suffix != PARTIAL for path in place.glob("*")):
            raise InputError(f"{place} holds files already; use {OVERWRITE}, or write elsewhere")


class _Writer:
    """Writes each kind of product. Pictures and grids wait in `tasks`, to be shared out."""

    def __init__(
        self,
        staging: Staging,
        folder: Path,
        layered: LayeredModels,
        others: list[Quantity],  # that each layer has, beside the conductivity
        options: ProductOptions,
        processes: Processes,
    ) -> None:
        self.staging, self.folder, self.layered = staging, folder, layered
        self.conductivity, self.others = quantities.conductivity(layered, options), others
        self.calibration = None if options.picks is None else bores.calibrated(layered, options)
        if self.calibration is not None:
            options = replace(options, threshold=self.calibration.best_threshold.item())
        self.options, self.processes = options, processes
        self.tasks: list[Callable[[], None]] = []

    def _later(self, name: str, write: Callable[[Path], object]) -> None:
        path = self.staging.path_for(self.folder / name)

        def task() -> None:
            try:
                write(path)
            except OSError as error:  # a full disk's does not say which file met it
                error.filename = error.filename or str(self.folder / name)
                raise

        self.tasks.append(task)

    def _figure(self, name: str, draw: Callable[[], Figure]) -> None:
        def write(path: Path) -> None:
            rendered(draw(), _DPI).save(path, "png", compress_level=1, dpi=(_DPI, _DPI))

        self._later(f"{name}.png", write)

    def _map(self, name: str, grid: xarray.DataArray, quantity: Quantity) -> None:
        self._later(f"{name}.tif", partial(write_geotiff, grid=grid))
        self._figure(name, partial(grid_map, grid, quantity.colour_scale))

    def _table(self, name: str, computed: Sequence[Quantity]) -> None:
        layered, crs = self.layered, header_attributes(self.layered.crs)
        columns = [
            (Column("line"), layered.lines.number),
            (Column("x", units="m", attributes=crs), layered.lines.x),
            (Column("y", units="m", attributes=crs), layered.lines.y),
            (Column("elevation", units="m"), layered.elevation),
        ]
        for quantity in computed:
            column = Column(quantity.name, units=quantity.units, computed=True)
            columns.append((column, quantity.values))
        line_names = named(layered.lines.number, layered.line_names)
        if line_names is not None:
            columns.append((Column("line_name"), line_names))
        write_arrays(self.staging, self.folder / name, columns)

    @cached_property
    def _gridder(self) -> maps.Gridder:
        self.layered.require_mappable()
        lengths = self.options.cell_size, self.options.blank_distance
        return maps.Gridder(self.layered.lines, self.layered.known_crs(), *lengths, self.processes)

    @cached_property
    def _slicings(self) -> list[maps.Slicing]:
        if "slices" not in self.options.only:
            return []
        layered, options, slicings = self.layered, self.options, []
        for quantity in (self.conductivity, *self.others):
            slicing = maps.Slicing(layered, quantity, options.depths, "depth", options.mask_doi)
            slicings.append(slicing)
            if len(options.elevations):
                slicings.append(replace(slicing, edges=options.elevations, kind="elevation"))
        return slicings

    @cached_property
    def _computed(self) -> dict[PerSounding, list[Quantity]]:
        asked = (product for product in per_sounding() if product.kind in self.options.only)
        return {product: product.compute(self.layered, self.options) for product in asked}

    @cached_property
    def _to_map(self) -> dict[PerSounding, list[Quantity]]:
        computed = self._computed.items()
        return {product: product.for_grids(self.layered, values) for product, values in computed}

    @cached_property
    def _shared_grids(self) -> dict[Quantity, xarray.DataArray]:
        """The grids of all that has no gaps of its own, and so can share one solve."""
        wanted = [self.conductivity] if "grids" in self.options.only else []
        for product, mapped in self._to_map.items():
            if product.kind == "grids":
                wanted += [quantity for quantity in mapped if quantity.is_known.all()]
        wanted += [quantity for slicing in self._slicings for quantity in slicing.to_grid]
        return dict(zip(wanted, self._gridder(*wanted), strict=True)) if wanted else {}

    def _grids_of(self, mapped: list[Quantity]) -> dict[Quantity, xarray.DataArray]:
        """Grid these together. If they are known nowhere, blank grids replace any older ones."""
        is_known = np.logical_and.reduce([quantity.is_known for quantity in mapped])
        if is_known[self.layered.mapped].any():
            return dict(zip(mapped, self._gridder(*mapped), strict=True))
        level = [replace(quantity, values=np.ones(len(is_known))) for quantity in mapped]
        return dict(zip(mapped, (grid.where(False) for grid in self._gridder(*level)), strict=True))

    def _sounding_products(self, kind: str) -> None:
        """Write the table, and the grid and picture of each per-sounding product of one kind."""
        products = [product for product in self._computed if product.kind == kind]
        columns = [self._computed[product] for product in products if product.in_table]
        if any(columns):
            self._table(f"{kind}/{kind}.dat", list(chain(*columns)))
        for mapped in (self._to_map[product] for product in products):
            alone = [quantity for quantity in mapped if quantity not in self._shared_grids]
            grids = self._shared_grids | (self._grids_of(alone) if alone else {})
            for quantity in mapped:
                name = quantity.name.removeprefix(f"{kind}_")
                self._map(f"{kind}/{name}", grids[quantity][0], quantity)

    def grids(self) -> None:
        for number, grid in enumerate(self._shared_grids[self.conductivity], 1):
            self._later(f"grids/layer_{number:02d}.tif", partial(write_geotiff, grid=grid))
        self._sounding_products("grids")

    def basement(self) -> None:
        self._sounding_products("basement")
        if self.calibration is not None:
            self._figure("basement/calibration", partial(bores.plot_calibration, self.calibration))

    def slices(self) -> None:
        for slicing in self._slicings:
            quantity = slicing.quantity
            folder = "slices" if quantity is self.conductivity else quantity.name
            for grid in slicing.masked(*(self._shared_grids[part] for part in slicing.to_grid)):
                levels = (level.item() for level in (grid.top, grid.bottom))
                top, bottom = (f"{'minus' if z < 0 else ''}{abs(z):03g}" for z in levels)
                self._map(f"{folder}/{slicing.kind}_{top}_to_{bottom}m", grid, quantity)

    def sections(self) -> None:
        layered, options = self.layered, self.options
        surface = self._computed.get(BASEMENT)
        depth = surface[0].values if surface else basement_depth.depths(layered, options)
        label = f"Basement, at {options.basement_threshold:.3g} S/m"
        by_folder = {"sections": Sections(layered, self.conductivity, options.logs, depth, label)}
        by_folder |= {other.name: Sections(layered, other, options.logs) for other in self.others}
        for line, name in layered.with_positions().file_names.items():
            for folder, sections in by_folder.items():
                self._figure(f"{folder}/line_{name}", partial(sections.figure, line))

    def logs(self) -> None:
        layered, logs = self.layered, self.options.logs
        comparison = bores.compared(layered, logs)
        self._figure("logs/scatter", partial(bores.plot_log_comparison, comparison))
        columns = [
            (Column(f"{name} ({values.units})" if values.units else str(name)), values.to_numpy())
            for name, values in comparison.drop_vars(["r_squared", "rms"]).items()
        ]
        write_arrays(self.staging, self.folder / "logs/intervals.csv", columns)
        distances, rows = bores.nearest_models(layered, logs)
        for number, (log, distance, row) in enumerate(zip(logs, distances, rows, strict=True), 1):
            if distance <= BORE_DISTANCE and np.size(log.depth):
                name = re.sub(r"[^A-Za-z0-9-]+", "_", log.name)[:40]
                draw = partial(bores.plot_log, layered, log, row, distance)
                self._figure(f"logs/{number:02d}_{name}", draw)

    def vtk(self) -> None:
        layered = self.layered
        layered.require_mappable()
        files = {f"line_{name}.vts": line for line, name in layered.file_names.items()}
        for name, line in files.items():
            rows = layered.lines.rows[line]
            self._later(f"vtk/{name}", partial(write_vtk, layered, self.conductivity, rows))
        self.staging.write_text(self.folder / "vtk/survey.vtm", collection_text(files))

    def areas(self) -> None:
        self.layered.require_mappable()
        areas = find_areas(self.layered)
        self._figure("areas/map", partial(areas_map, self.layered, areas))
        for number, area in enumerate(areas, 1):
            self.staging.write_text(self.folder / f"areas/area_{number:02d}.csv", area.text())

    def points(self) -> None:
        """Write the models as a table, which the commands can read again."""
        layered = self.layered
        depth_top = Quantity("depth_top", layered.depth_top, "", "m")
        fit = Quantity("doi", layered.doi, "", "m"), Quantity("misfit", layered.misfit, "")
        self._table("points/microlevelled.dat", [self.conductivity, depth_top, *fit])


# Each kind of product, in the order of writing. Its name is that of its folder.
KINDS: dict[str, Callable[[_Writer], None]] = {
    "logs": _Writer.logs,
    "grids": _Writer.grids,
    "slices": _Writer.slices,
    "basement": _Writer.basement,
    "sections": _Writer.sections,
    "vtk": _Writer.vtk,
    "areas": _Writer.areas,
}
