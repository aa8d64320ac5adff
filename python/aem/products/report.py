"""One page that says what was run and how it went."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

from aem._arrays import Flags, Floats
from aem._pool import Processes
from aem._progress import Callback, progress_for
from aem.errors import InputError
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.text import PathLike, first_bytes
from aem.methods import first_method
from aem.physics.engine import thread_count
from aem.processing.tally import CullingTally
from aem.products import log_comparison, maps, style
from aem.products.areas import CONTRAST, MOST_AREAS, find_areas
from aem.products.chargeability import as_chargeability, has_chargeability
from aem.products.colouring import COLOURS, MISFIT
from aem.products.culling_plots import culled_gates
from aem.products.data_plots import plot_fit
from aem.products.layered import LayeredModels
from aem.products.line_section import Section, with_positions
from aem.products.map_plots import areas_map, misfit_map, slice_name, survey_map
from aem.products.page import MARK, Page
from aem.products.posterior_plots import network_checks, plot_posterior
from aem.products.profile_plots import (
    geometry_profiles,
    profiles,
    residuals_by_window,
    solved_geometry,
)
from aem.products.sections import Sections
from aem.survey.culling import CULLED
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import Status, block_slices, from_dataset, is_volume, under_soundings

_ONE_LINE = "There are no maps, as the survey is a single line."
_POOR = 2.0  # Φd
_SPREAD_SECTIONS, _WORST_SECTIONS = 9, 3
_MOST_PANELS = 24  # of all the sections together
_MOST_FAILURES, _CULLED_LINES = 200, 2
_MOST_CELLS = 500  # along a slice's longer side


def write_report(
    models: xarray.Dataset,
    path: PathLike,
    *,
    title: str = "Inversion report",
    logs: Sequence[BoreholeLog] = (),
    limits: tuple[float, float] | None = None,
    resistivity: bool = False,
    colour_map: str = COLOURS,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Callback | bool = False,
) -> None:
    """Write one self-contained HTML page: the job, the fit, failures, sections and slices.

    Parameters
    ----------
    models : xarray.Dataset
        A layered result, or what `aem.read_models` returns.
    path : path
        The page to write. An earlier report is replaced.
    title : str, default "Inversion report"
        The page's heading.
    logs : list of BoreholeLog, optional
        Those within 250 m of a line are drawn on its section, and compared with the models.
    limits : (float, float), optional
        The ends of the colour scale, in S/m. By default they span most of the models.
    resistivity : bool, default False
        Show resistivity in place of conductivity. The limits are still conductivities.
    colour_map : str, default "viridis"
        The name of one of Matplotlib's, such as "turbo" or "cividis_r".
    overwrite : bool, default False
        Replace a file that is not a report, too.
    threads : int, optional
        The number of processors to use; by default all. The files do not depend on it.
    progress : bool or callable, default False
        As for `aem.invert`. Each step counts its own tiles, figures or files.

    Raises
    ------
    InputError
        If another file is in the way.

    Examples
    --------
    >>> import aem
    >>> line = aem.datasets.demo_result().isel(sounding=slice(30))
    >>> aem.products.write_report(line, aem.datasets.demo_folder() / "report.html")
    """
    is_layered = not is_volume(models)
    models = models if is_layered else under_soundings(models)
    path, layered, page = Path(path), LayeredModels.of(models, limits=limits), Page(title)
    layered, logs = layered.coloured(resistivity, colour_map), checked_logs(logs)
    is_report = path.is_file() and MARK.encode() in first_bytes(path, 200)
    guard_outputs([path], [], overwrite or is_report)
    try:
        _ = layered.mapped
        unmapped = "" if len(layered.lines.rows) > 1 or _is_wide(layered) else _ONE_LINE
    except InputError as error:
        unmapped = f"There are no maps, as {error}."
    _what_was_run(page, models, layered)
    page.heading("Fit")
    if not unmapped:
        page.figure(partial(misfit_map, layered), "The flight path, coloured by misfit", half=True)
    medians = _fit(page, models, layered)
    if "conductivity_percentiles" in models:
        _posterior(page, models)
    if "culled" in models:
        _processing(page, models, layered)
    _failures(page, models, layered)
    if logs:
        page.heading("Boreholes")
        try:
            comparison = log_comparison.compared(layered, logs)
        except InputError as error:
            page.text(f"None is compared, as {error}.")
        else:
            figure = log_comparison.plot_log_comparison(comparison)
            page.figure(figure, "Modelled against logged conductivity", half=True)
    _sections(page, models, layered, medians, logs)
    if is_layered and unmapped in ("", _ONE_LINE):
        _areas(page, models, layered)
    with progress_for(progress) as shown:
        processes = Processes(thread_count(threads), shown)
        page.heading("Depth slices")
        if unmapped:
            page.text(unmapped)
        else:
            _slices(page, layered, processes)
        if has_chargeability(models):
            chargeable = as_chargeability(layered.coloured(False, colour_map), models)
            if _chargeability(page, chargeable) and not unmapped:
                _slices(page, chargeable, processes)
        text = page.finished(processes)
    with claimed([path], [], overwrite or is_report), staged() as staging:
        staging.write_text(path, text)


def _is_wide(layered: LayeredModels) -> bool:
    """Soundings that have one line number, or none, may still cover an area."""
    x, y = layered.lines.x[layered.mapped], layered.lines.y[layered.mapped]
    across, along = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(x, y, ddof=0))))
    return bool(across > 0.15 * along)


def _what_was_run(page: Page, models: xarray.Dataset, layered: LayeredModels) -> None:
    attrs, (count, layers) = models.attrs, layered.conductivity.shape
    inverted = np.isfinite(layered.conductivity).all(axis=1)
    spacing = layered.lines.spacing if len(layered.lines.located) else None
    solved = [
        str(name)[:-12].removeprefix("inverted_")
        for name in models
        if str(name).endswith("_uncertainty")
    ]
    method = first_method(lambda one: one.name == attrs.get("method"))
    deepest = _median(layered.depth_top[:, -1])
    facts = {
        "Method": (method.title if method else attrs.get("method", ""))
        + "; shown below the soundings" * bool(method and method.result == "volume"),
        "Made by": f"aem {attrs['aem_version']}" if "aem_version" in attrs else "",
        "Soundings": f"{count:,}, of which {inverted.sum():,} have a model",
        "Lines": f"{len(with_positions(layered).lines.rows):,}"
        + (f", about {spacing:,.0f} m apart" if spacing else ""),
        "Layers": f"{layers}" + f", the last below {deepest:.0f} m" * (deepest > 0),
        "Solved for": ", ".join(solved),
        "Depth of investigation": f"{_median(layered.doi):.0f} m (median)"
        if np.isfinite(layered.doi).any()
        else "",
        "Coordinates": layered.crs,
    }
    page.heading("What was run")
    page.table([], [pair for pair in facts.items() if pair[1]])
    if "job" in attrs:
        page.folded("The job", str(attrs["job"]))


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _histogram(misfit: Floats) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes, span = figure.subplots(), (max(min(misfit.min(), 0.5), 0.01), max(misfit.max(), 5))
    axes.hist(np.maximum(misfit, span[0]), np.geomspace(*span, 50).tolist())
    axes.set(xscale="log", xlabel=MISFIT, ylabel="Soundings")
    style.plain_log_ticks(axes.xaxis, *span)
    return figure


def _fit(page: Page, models: xarray.Dataset, layered: LayeredModels) -> dict[float, float]:
    """Returns each line's median misfit."""
    known = np.flatnonzero(np.isfinite(layered.misfit))
    if not len(known):
        page.text("These models carry no misfit.")
        return {}
    misfit, lines = layered.misfit[known], with_positions(layered).lines.rows
    page.figure(_histogram(misfit), "Histogram of the misfit", half=True)
    page.text(
        f"A misfit Φd of 1 means that a model fits its data to their stated noise. The median is "
        f"{np.median(misfit):.2f}, the 90th centile {np.percentile(misfit, 90):.2f} and the worst "
        f"{misfit.max():.3g}; {np.mean(misfit > _POOR):.1%} of the soundings are above {_POOR:g}."
    )
    if "status" in models:
        status, reasons = models.status.to_numpy(), models.reason.to_numpy()
        words = np.where(status == Status.BAD_INPUT, "bad input", reasons)
        words[_is_culled(models)] = "culled"
        page.table(
            ["The survey's ending" if "overall_misfit" in models else "Ending", "Soundings"],
            [(one, f"{count:,}") for one, count in Counter(words[np.argsort(status)]).items()],
        )
    medians = {line: _median(layered.misfit[rows]) for line, rows in lines.items()}
    page.text("The lines, worst first:")
    page.table(
        ["Line", "Soundings", "Median Φd", f"Above {_POOR:g}", "No model"],
        [
            (
                layered.line_name(line),
                f"{len(lines[line]):,}",
                f"{medians[line]:.2f}",
                f"{np.mean(layered.misfit[lines[line]] > _POOR):.0%}",
                np.isnan(layered.conductivity[lines[line]]).any(axis=1).sum(),
            )
            for line in _worst_first(medians)
        ],
    )
    if "datum_time" in models and "observed" in models:
        page.text(
            "The residuals of each window: their median, quartiles, and 5th and 95th percentiles. "
            "They are positive where the data are stronger than the model's response. A window "
            "whose median stays far from 0 points to its time, the waveform or a filter, and not "
            "to the ground."
        )
        page.figure(residuals_by_window(models), "Residuals by window")
        order = known[np.argsort(misfit)]
        for name, row in (
            ("The median sounding", order[len(order) // 2]),
            ("The worst", order[-1]),
        ):
            page.text(
                f"{name}, on line {layered.line_name(layered.lines.number[row])}:".replace(
                    ", on line nan", ""
                )
            )
            page.figure(plot_fit(models, int(row)), f"{name}: data, response and model")
    return medians


def _posterior(page: Page, models: xarray.Dataset) -> None:
    page.heading("Error bars")
    page.text(
        "The sections and slices show the median. The truth lies between the 10th and 90th "
        "percentiles four times in five, if the earth is layered and the prior and the noise are "
        "right."
    )
    if "converged" in models:
        page.text(
            f"The independent chains agree at {models.converged.mean().item():.0%} of the "
            "soundings."
        )
    if "check_coverage" in models:
        words = (
            f"The network checked itself. Its bars hold {models.check_coverage.mean().item():.0%} "
            "of the truths in fresh draws from the prior. It flagged "
            f"{int((models.flagged > 0).sum()):,} soundings as unlike any of those."
        )
        if "check_difference" in models:
            words += (
                f" At {models.sizes['checked']} real soundings, above the depth of investigation, "
                f"its medians are typically {models.check_difference.item():.2f} decades from "
                f"Monte Carlo's, and its bars {models.check_width_ratio.item():.2f} times as wide."
            )
        page.text(words)
        page.figure(network_checks(models), "The network's checks")
    sound = np.flatnonzero(models.status.to_numpy() == Status.FITTED)
    for row in np.unique(sound[[len(sound) // 3, 2 * len(sound) // 3]] if len(sound) else []):
        page.figure(plot_posterior(models, int(row)), "A sounding's posterior", half=True)


def _processing(page: Page, models: xarray.Dataset, layered: LayeredModels) -> None:
    page.heading("Processing")
    tally = CullingTally()
    for rows in block_slices(models.sizes["sounding"], 20_000):
        tally.add(from_dataset(models[["culled", "delivered"]].isel(sounding=rows)))
    page.text(tally.headline)
    if not tally.rows():
        return
    page.table(
        ["Why", "Gates", "Share"], [(why, f"{n:,}", f"{s:.1%}") for n, s, why in tally.rows()]
    )
    placed = with_positions(layered)
    share = (models.culled > 0).mean(models.culled.dims[1]).to_numpy()
    lines = sorted(placed.lines.rows.items(), key=lambda one: -share[one[1]].mean())
    page.text("The lines that lost the most:" if len(lines) > _CULLED_LINES else "Line by line:")
    for line, own in (one for one in lines[:_CULLED_LINES] if share[one[1]].any()):
        section, name = Section.of(placed, own), layered.line_name(line)
        page.text(f"Line {name} lost {share[own].mean():.1%} of its gates.")
        page.figure(culled_gates(models, section), f"What was culled from line {name}")
        page.figure(profiles(models, section), f"The data of line {name}")


def _is_culled(models: xarray.Dataset) -> Flags:
    if "culled" not in models:
        return np.zeros(models.sizes["sounding"], dtype=bool)
    return np.char.startswith(models.reason.to_numpy().astype(str), CULLED)


def _worst_first(medians: dict[float, float]) -> list[float]:
    return sorted(medians, key=lambda line: -np.nan_to_num(medians[line], nan=np.inf))


def _failures(page: Page, models: xarray.Dataset, layered: LayeredModels) -> None:
    page.heading("Failed soundings")
    rows = np.flatnonzero(np.isnan(layered.conductivity).any(axis=1) & ~_is_culled(models))
    if not len(rows):
        page.text(f"None: every sounding{' that was kept' * ('culled' in models)} has a model.")
        return
    shown, lines = rows[:_MOST_FAILURES], layered.lines
    page.text(
        f"{len(rows):,} soundings have no model."
        + f" These are the first {len(shown)}." * (len(shown) < len(rows))
    )
    records = models.record[shown].to_numpy() if "record" in models else shown
    reasons = (
        models.reason[shown].to_numpy() if "reason" in models else ["null in the file"] * len(shown)
    )
    page.table(
        ["Record", "Line", "x", "y", "Why"],
        [
            (
                record + 1,
                layered.line_name(lines.number[row]),
                f"{lines.x[row]:.0f}",
                f"{lines.y[row]:.0f}",
                why,
            )
            for row, record, why in zip(shown, records, reasons, strict=True)
        ],
    )


def _sections(
    page: Page,
    models: xarray.Dataset,
    layered: LayeredModels,
    medians: dict[float, float],
    logs: Sequence[BoreholeLog],
) -> None:
    page.heading("Sections")
    lines = list(with_positions(layered).lines.rows)
    if len(lines) > _SPREAD_SECTIONS + _WORST_SECTIONS:
        spread = np.linspace(0, len(lines) - 1, _SPREAD_SECTIONS).astype(int)
        chosen = sorted({*(lines[i] for i in spread), *_worst_first(medians)[:_WORST_SECTIONS]})
        page.text(
            f"{len(chosen)} of the {len(lines):,} lines: an even spread, and those that fit worst. "
            "'aem products' draws them all."
        )
        lines = chosen
    placed, ranked = with_positions(layered), [one for one in _worst_first(medians) if one in lines]
    has_data = "datum_time" in models and "observed" in models and "predicted" in models
    with_data = {*ranked[:1], *ranked[len(ranked) // 2 :][:1]} if has_data else set()
    if len(with_data) < len(lines) and with_data:
        page.text("The data are drawn below the line that fits worst, and below a typical one.")
    sections = Sections(layered)
    for line in lines:
        whole, name = Section.of(placed, placed.lines.rows[line]), layered.line_name(line)
        for part in whole.panels(min(_MOST_PANELS // len(lines), 8)):
            figure = partial(sections.figure, line, logs=logs, depth=whole.depth(), part=part)
            page.figure(figure, f"Section of line {name}")
            if line in with_data:
                page.figure(profiles(models, part), f"Observed and predicted data of line {name}")
                if solved_geometry(models):
                    page.figure(geometry_profiles(models, part), f"Solved geometry of line {name}")


def _areas(page: Page, models: xarray.Dataset, layered: LayeredModels) -> None:
    page.heading("3D ground")
    rule = f"changes by a factor of over {CONTRAST:g} within the system's footprint"
    if not (areas := find_areas(layered, models)):
        page.text(f"No line shows a conductance that {rule}.")
        return
    page.text(
        f"In these areas the conductance {rule}, so layered models may misplace what is there, or "
        "show one body as two. A coupling can look the same. 'aem products --only areas' writes "
        "each as a polygon for a 3D job."
        + f" These are the strongest {MOST_AREAS}."
        * (len(areas) == MOST_AREAS)
    )
    page.figure(partial(areas_map, layered, areas), "The areas that look 3D", half=True)
    page.table(
        ["Area", "x", "y", "Across (m)", "Soundings", "Greatest factor"],
        [
            (
                number,
                *(f"{one[area.rows].mean():.0f}" for one in (layered.lines.x, layered.lines.y)),
                "{:,.0f} by {:,.0f}".format(*np.ptp(area.corners, axis=0)),
                f"{len(area.rows):,}",
                f"{area.contrast:.1f}",
            )
            for number, area in enumerate(areas, 1)
        ],
    )


def _chargeability(page: Page, layered: LayeredModels) -> bool:
    """Returns whether there is any."""
    page.heading("Chargeability")
    is_given, lines = np.any(layered.conductivity > 0, axis=1), with_positions(layered).lines.rows
    page.text(
        f"{is_given.sum():,} soundings ({is_given.mean():.0%}) are fitted only by chargeable "
        "ground. The others are given none, although their data cannot rule out a little."
    )
    sections = Sections(layered)
    ranked = sorted(lines, key=lambda line: -is_given[lines[line]].sum())
    for line in sorted(one for one in ranked[:_SPREAD_SECTIONS] if is_given[lines[one]].any()):
        page.figure(
            partial(sections.figure, line),
            f"Chargeability of line {layered.line_name(line)}",
        )
    return bool(is_given.any())


def _slices(page: Page, layered: LayeredModels, processes: Processes) -> None:
    lines, has_doi = layered.lines, bool((layered.doi > 0).any())
    extent = max(np.ptp(lines.x[lines.located]), np.ptp(lines.y[lines.located]))
    cell_size = max(lines.cell_size, extent / _MOST_CELLS)
    name = layered.colouring.fraction or "conductivity"
    page.text(
        f"Mean {name}, gridded in cells of {cell_size:.3g} m"
        + (", and blank below the depth of investigation." if has_doi else ".")
    )
    for grid in maps.Slicing(layered, maps.DEPTHS, "depth", has_doi).gridded(
        cell_size, None, processes
    ):
        if np.isfinite(grid).any():
            page.figure(partial(survey_map, layered, grid), slice_name(grid), half=True)
