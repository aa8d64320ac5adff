"""All the products of a survey, as a folder of files."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray
from numpy.typing import ArrayLike

from aem._pool import Processes
from aem._progress import Callback, progress_for
from aem.errors import InputError, require_choice
from aem.formats.staging import OVERWRITE, PARTIAL, locked, staged
from aem.formats.text import PathLike
from aem.physics.engine import thread_count
from aem.products import maps
from aem.products.areas import find_areas
from aem.products.basement_depth import (
    THRESHOLD,
    calibrated,
    depths as basement_depths,
    plot_calibration,
)
from aem.products.chargeability import as_chargeability, has_chargeability
from aem.products.colouring import COLOURS, Colouring
from aem.products.layered import LayeredModels
from aem.products.line_section import with_positions
from aem.products.probability import as_probability
from aem.products.sections import Sections
from aem.products.writer import Writer
from aem.spatial.gridding import Microlevelling
from aem.spatial.profiles import MEAN_LENGTH, MEDIAN_LENGTH
from aem.survey.logs import BoreholeLog, checked_logs

KINDS = ("slices", "grids", "basement", "sections", "logs", "vtk")
_EVERY_KIND = (*KINDS, "areas")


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
    folder = Path(folder)
    layered = LayeredModels.of(models, crs, limits).coloured(resistivity, colour_map)
    only, logs = [only] if isinstance(only, str) else only, checked_logs(logs)
    for kind in only:
        require_choice("a product", kind, _EVERY_KIND)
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
    if not logs and "logs" in only and not set(only) >= set(KINDS):
        raise InputError("there are no logs to compare; give some")
    only = [kind for kind in _EVERY_KIND if kind in only and (logs or kind != "logs")]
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

    with (
        progress_for(progress) as shown,
        locked(folder / ".products.lock", folder),
        staged() as staging,
    ):
        _guard(folder, written, overwrite)  # another run may just have finished
        processes = Processes(thread_count(threads), shown)
        if microlevel:
            filtering = Microlevelling() if microlevel is True else microlevel
            layered = maps.levelled(layered, filtering, processes)
        slicings = [maps.Slicing(layered, depths, "depth", mask_doi)] if "slices" in only else []
        if len(elevations):
            slicings.append(maps.Slicing(layered, elevations, "elevation", mask_doi))
        slicings += [replace(one, layered=other) for other in others.values() for one in slicings]
        calibration = None if picks is None else calibrated(layered, picks, filters)
        if calibration is not None:
            threshold = calibration.best_threshold.item()
        basement = basement_depths(layered, THRESHOLD if threshold is None else threshold, *filters)

        out = Writer(staging, folder, layered)
        if "logs" in only:
            out.logs(logs)
        if {"slices", "grids", "basement"} & set(only):
            _ = layered.mapped  # refuses what cannot be mapped
            gridder = maps.Gridder.of(
                layered.lines, cell_size, blank_distance, layered.known_crs(), processes
            )
            out.surfaces(gridder, slicings, "grids" in only)
        if "basement" in only:
            out.basement(gridder, basement, threshold or THRESHOLD)
            if calibration is not None:
                out.figure("basement/calibration.png", partial(plot_calibration, calibration))
        if microlevel:
            out.points(
                "points/microlevelled.dat",
                conductivity=(layered.conductivity, "S/m"),
                depth_top=(layered.depth_top, "m"),
                doi=(layered.doi, "m"),
                misfit=(layered.misfit, ""),
            )
        if "sections" in only:
            sections, beside = Sections(layered), {k: Sections(v) for k, v in others.items()}
            for line, name in with_positions(layered).file_names.items():
                figure = partial(
                    sections.figure, line, basement, logs, threshold=threshold or THRESHOLD
                )
                out.figure(f"sections/line_{name}.png", figure)
                for kind, other in beside.items():
                    out.figure(f"{kind}/line_{name}.png", partial(other.figure, line, logs=logs))
        if "vtk" in only:
            out.curtains()
        if "areas" in only:
            _ = layered.mapped
            out.areas(find_areas(layered, models))
        list(processes.run(out.tasks, "files"))
        return list(staging.pending)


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
