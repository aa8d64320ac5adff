"""One HTML page that says what was run and how it went. It has no script, and loads nothing."""

import base64
import html
import io
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray
from PIL import Image

from aem._arrays import Flags, Floats
from aem._pool import Processes
from aem._progress import Callback, progress_for
from aem.errors import InputError, require_flags
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.text import PathLike, first_bytes
from aem.methods import first_method
from aem.physics.forward import thread_count
from aem.processing.tally import CullingTally
from aem.products import bores, data_plots, drawing, maps, quantities
from aem.products.areas import CONTRAST, MOST_AREAS, find_areas
from aem.products.layered import LayeredModels, percentiles
from aem.products.line_section import Section
from aem.products.map_plots import areas_map, grid_map, misfit_map, slice_name
from aem.products.options import COLOURS, ProductOptions
from aem.products.quantities import MISFIT, Quantity
from aem.products.sections import Sections
from aem.survey.culling import CULLED
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.plots import Figure
from aem.survey.result import Status, block_slices, from_dataset, is_volume, under_soundings

_ONE_LINE = "There are no maps, as the survey is a single line."
_POOR = 2.0  # Φd
_WIDE = 0.15  # the ratio of the soundings' spreads across and along, from which they are mapped
# These keep the page small, for any survey.
_SPREAD_SECTIONS, _WORST_SECTIONS, _CULLED_LINES, _MOST_FAILURES = 9, 3, 2, 200
_MOST_PANELS, _MOST_PANELS_OF_A_LINE = 24, 8
_MOST_CELLS = 500  # along a slice's longer side

MARK = '<meta name="generator" content="aem report">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em }
nav a { margin-right: 1.2em; display: inline-block }
img { max-width: 100%; height: auto; vertical-align: top }
img.half { max-width: min(100%, 545px) }
.table { max-height: 30em; overflow: auto; margin: 0.8em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: 0.15em 1.4em 0.15em 0; text-align: left; border-bottom: 1px solid #e4e4e4 }
th { position: sticky; top: 0; background: white }
pre { background: #f5f5f5; padding: 1em; overflow: auto }
summary { cursor: pointer }
"""


def _image(figure: Figure | Callable[[], Figure], description: str, half: bool) -> str:
    """Return an <img> that holds the picture, with a palette, which makes it a third the size."""
    figure = figure if isinstance(figure, Figure) else figure()
    pixels, png = drawing.rendered(figure, dpi=90 if half else 110), io.BytesIO()
    pixels.quantize(method=Image.Quantize.FASTOCTREE).save(png, "png", compress_level=4)
    return (
        f'<img class="{"half" if half else ""}" alt="{html.escape(description)}" '
        f'width="{pixels.width}" height="{pixels.height}" src="data:image/png;base64,'
        f'{base64.b64encode(png.getvalue()).decode()}">'
    )


class _Page:
    """Collects the page's parts. All text is escaped here."""

    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._parts: list[str] = []
        self._links: list[str] = []
        self._undrawn: dict[int, Callable[[], str]] = {}  # by their places among the parts

    def heading(self, text: str) -> None:
        anchor, words = f"part{len(self._links)}", html.escape(text)
        self._links.append(f'<a href="#{anchor}">{words}</a>')
        self._parts.append(f'<h2 id="{anchor}">{words}</h2>')

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{html.escape(text)}</p>")

    def folded(self, summary: str, text: str) -> None:
        summary, text = html.escape(summary), html.escape(text)
        self._parts.append(f"<details><summary>{summary}</summary><pre>{text}</pre></details>")

    def table(self, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        def row(tag: str, cells: Sequence[object]) -> str:
            inside = "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells)
            return f"<tr>{inside}</tr>"

        head = row("th", names) if names else ""
        body = "\n".join(row("td", cells) for cells in rows)
        self._parts.append(f'<div class="table"><table>{head}{body}</table></div>')

    def figure(
        self, figure: Figure | Callable[[], Figure], description: str, half: bool = False
    ) -> None:
        """Keep a place for a figure, which is drawn at the end and may be made then too."""
        self._undrawn[len(self._parts)] = partial(_image, figure, description, half)
        self._parts.append("")

    def finished(self, processes: Processes) -> str:
        drawn = processes.run(list(self._undrawn.values()), "figures")
        for image, place in zip(drawn, self._undrawn, strict=True):
            self._parts[place] = image
        head = [
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{MARK}',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{self._title}</h1><nav>{' '.join(self._links)}</nav>",
        ]
        return "\n".join([*head, *self._parts, "</body></html>\n"])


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
    require_flags(resistivity=resistivity)
    options = ProductOptions(limits=limits, resistivity=resistivity, colour_map=colour_map)
    layered = LayeredModels.of(under_soundings(models) if is_volume(models) else models)
    conductivity, logs = quantities.conductivity(layered, options), checked_logs(logs)
    path, page = Path(path), _Page(title)
    overwrite = overwrite or (path.is_file() and MARK.encode() in first_bytes(path, 200))
    guard_outputs([path], [], overwrite)
    why_no_maps = _why_no_maps(layered)

    _what_was_run(page, layered)
    page.heading("Fit")
    if not why_no_maps:
        page.figure(partial(misfit_map, layered), "The flight path, coloured by misfit", half=True)
    worst_first = _fit(page, layered)
    if "conductivity_percentiles" in layered.dataset:
        _posterior(page, layered.dataset)
    if "culled" in layered.dataset:
        _processing(page, layered.with_positions())
    _failures(page, layered)
    if logs:
        _boreholes(page, layered, logs)
    _sections(page, layered.with_positions(), Sections(layered, conductivity, logs), worst_first)
    if not is_volume(models) and why_no_maps in ("", _ONE_LINE):
        _areas(page, layered)
    with progress_for(progress) as shown:
        processes = Processes(thread_count(threads), shown)
        page.heading("Depth slices")
        if why_no_maps:
            page.text(why_no_maps)
        else:
            _slices(page, layered, conductivity, processes)
        for chargeability in quantities.chargeability(layered, options):
            _chargeability(page, layered, chargeability)
            if (chargeability.values > 0).any() and not why_no_maps:
                _slices(page, layered, chargeability, processes)
        text = page.finished(processes)
    with claimed([path], [], overwrite), staged() as staging:
        staging.write_text(path, text)


def _why_no_maps(layered: LayeredModels) -> str:
    """Return a sentence for the page, or "" if there are maps."""
    try:
        places = layered.places[layered.mapped]
    except InputError as error:
        return f"There are no maps, as {error}."
    if len(layered.lines.rows) > 1:
        return ""
    # Soundings that have one line number, or none, may still cover an area.
    across, along = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(places.T, ddof=0))))
    return "" if across > _WIDE * along else _ONE_LINE


def _what_was_run(page: _Page, layered: LayeredModels) -> None:
    attrs, (count, layers) = layered.dataset.attrs, layered.conductivity.shape
    method = first_method(lambda method: method.name == attrs.get("method"))
    title = method.title if method else attrs.get("method", "")
    if method and method.result == "volume":
        title += "; shown below the soundings"
    inverted = np.isfinite(layered.conductivity).all(axis=1).sum()
    lines = f"{len(layered.with_positions().lines.rows):,}"
    spacing = layered.lines.spacing if len(layered.lines.located) else None
    solved = [
        name.removesuffix("_uncertainty").removeprefix("inverted_")
        for name in map(str, layered.dataset)
        if name.endswith("_uncertainty")
    ]
    deepest, doi = percentiles(layered.depth_top[:, -1], 50), percentiles(layered.doi, 50)
    facts = {
        "Method": title,
        "Made by": f"aem {attrs['aem_version']}" if "aem_version" in attrs else "",
        "Soundings": f"{count:,}, of which {inverted:,} have a model",
        "Lines": f"{lines}, about {spacing:,.0f} m apart" if spacing else lines,
        "Layers": f"{layers}, the last below {deepest:.0f} m" if deepest > 0 else layers,
        "Solved for": ", ".join(solved),
        "Depth of investigation": "" if np.isnan(doi) else f"{doi:.0f} m (median)",
        "Coordinates": layered.crs,
    }
    page.heading("What was run")
    page.table([], [(name, fact) for name, fact in facts.items() if fact])
    if "job" in attrs:
        page.folded("The job", str(attrs["job"]))


def _histogram(misfit: Floats) -> Figure:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes, low, high = figure.subplots(), np.clip(misfit.min(), 0.01, 0.5), max(misfit.max(), 5)
    axes.hist(np.maximum(misfit, low), np.geomspace(low, high, 50).tolist())
    axes.set(xscale="log", xlabel=MISFIT, ylabel="Soundings")
    drawing.plain_log_ticks(axes.xaxis, low, high)
    return figure


def _fit(page: _Page, layered: LayeredModels) -> list[float]:
    """Describe the misfits. Return the lines from the worst fitted, or none if there are none."""
    models, known = layered.dataset, np.flatnonzero(np.isfinite(layered.misfit))
    if not len(known):
        page.text("These models carry no misfit.")
        return []
    misfit, lines = layered.misfit[known], layered.with_positions().lines.rows
    page.figure(_histogram(misfit), "Histogram of the misfit", half=True)
    page.text(
        f"A misfit Φd of 1 means that a model fits its data to their stated noise. The median is "
        f"{np.median(misfit):.2f}, the 90th centile {np.percentile(misfit, 90):.2f} and the worst "
        f"{misfit.max():.3g}; {np.mean(misfit > _POOR):.1%} of the soundings are above {_POOR:g}."
    )
    if "status" in models:
        status = models.status.to_numpy()
        endings = np.where(status == Status.BAD_INPUT, "bad input", models.reason.to_numpy())
        endings[_is_culled(models)] = "culled"
        page.table(
            ["The survey's ending" if "overall_misfit" in models else "Ending", "Soundings"],
            [(why, f"{count:,}") for why, count in Counter(endings[np.argsort(status)]).items()],
        )
    medians = {line: percentiles(layered.misfit[rows], 50) for line, rows in lines.items()}
    worst_first = sorted(medians, key=lambda line: -np.nan_to_num(medians[line], nan=np.inf))
    table = []
    for line in worst_first:
        name, rows = layered.line_name(line), lines[line]
        poor = np.mean(layered.misfit[rows] > _POOR)
        failed = np.isnan(layered.conductivity[rows]).any(axis=1).sum()
        table.append((name, f"{len(rows):,}", f"{medians[line]:.2f}", f"{poor:.0%}", failed))
    page.text("The lines, worst first:")
    page.table(["Line", "Soundings", "Median Φd", f"Above {_POOR:g}", "No model"], table)
    if "datum_time" in models and "observed" in models:
        page.text(
            "The residuals of each window: their median, quartiles, and 5th and 95th percentiles. "
            "They are positive where the data are stronger than the model's response. A window "
            "whose median stays far from 0 points to its time, the waveform or a filter, and not "
            "to the ground."
        )
        page.figure(data_plots.residuals_by_window(models), "Residuals by window")
        median, worst = known[np.argsort(misfit)[[len(known) // 2, -1]]].tolist()
        for name, row in (("The median sounding", median), ("The worst", worst)):
            line = layered.lines.number[row]
            where = "" if np.isnan(line) else f", on line {layered.line_name(line)}"
            page.text(f"{name}{where}:")
            page.figure(data_plots.plot_fit(models, row), f"{name}: data, response and model")
    return worst_first


def _posterior(page: _Page, models: xarray.Dataset) -> None:
    page.heading("Error bars")
    page.text(
        "The sections and slices show the median. The truth lies between the 10th and 90th "
        "percentiles four times in five, if the earth is layered and the prior and the noise are "
        "right."
    )
    if "converged" in models:
        share = models.converged.mean().item()
        page.text(f"The independent chains agree at {share:.0%} of the soundings.")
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
        page.figure(data_plots.network_checks(models), "The network's checks")
    fitted = np.flatnonzero(models.status.to_numpy() == Status.FITTED)
    if len(fitted):
        for row in np.unique(fitted[[len(fitted) // 3, 2 * len(fitted) // 3]]).tolist():
            page.figure(data_plots.plot_posterior(models, row), "A sounding's posterior", half=True)


def _processing(page: _Page, placed: LayeredModels) -> None:
    page.heading("Processing")
    models, lines, tally = placed.dataset, placed.lines.rows, CullingTally()
    for block in block_slices(models.sizes["sounding"], 20_000):
        tally.add(from_dataset(models[["culled", "delivered"]].isel(sounding=block)))
    page.text(tally.headline)
    if not tally.rows():
        return
    causes = [(why, f"{count:,}", f"{share:.1%}") for count, share, why in tally.rows()]
    page.table(["Why", "Gates", "Share"], causes)
    by_sounding = (models.culled > 0).mean(models.culled.dims[1]).to_numpy()
    lost = {line: by_sounding[rows].mean() for line, rows in lines.items()}
    page.text("The lines that lost the most:" if len(lines) > _CULLED_LINES else "Line by line:")
    for line in sorted(lost, key=lambda line: -lost[line])[:_CULLED_LINES]:
        if lost[line]:
            section, name = Section.of(placed, lines[line]), placed.line_name(line)
            page.text(f"Line {name} lost {lost[line]:.1%} of its gates.")
            page.figure(data_plots.culled_gates(section), f"What was culled from line {name}")
            page.figure(data_plots.profiles(section), f"The data of line {name}")


def _is_culled(models: xarray.Dataset) -> Flags:
    if "culled" not in models:
        return np.zeros(models.sizes["sounding"], dtype=bool)
    return np.char.startswith(models.reason.to_numpy().astype(str), CULLED)


def _failures(page: _Page, layered: LayeredModels) -> None:
    page.heading("Failed soundings")
    models, lines = layered.dataset, layered.lines
    failed = np.flatnonzero(np.isnan(layered.conductivity).any(axis=1) & ~_is_culled(models))
    if not len(failed):
        which = "every sounding that was kept" if "culled" in models else "every sounding"
        page.text(f"None: {which} has a model.")
        return
    rows = failed[:_MOST_FAILURES]
    more = f" These are the first {len(rows)}." if len(rows) < len(failed) else ""
    page.text(f"{len(failed):,} soundings have no model.{more}")
    columns = (
        1 + (models.record[rows].to_numpy() if "record" in models else rows),
        map(layered.line_name, lines.number[rows]),
        [f"{x:.0f}" for x in lines.x[rows]],
        [f"{y:.0f}" for y in lines.y[rows]],
        models.reason[rows].to_numpy() if "reason" in models else ["null in the file"] * len(rows),
    )
    page.table(["Record", "Line", "x", "y", "Why"], zip(*columns, strict=True))


def _boreholes(page: _Page, layered: LayeredModels, logs: Sequence[BoreholeLog]) -> None:
    page.heading("Boreholes")
    try:
        figure = bores.plot_log_comparison(bores.compared(layered, logs))
    except InputError as error:
        page.text(f"None is compared, as {error}.")
    else:
        page.figure(figure, "Modelled against logged conductivity", half=True)


def _sections(
    page: _Page, placed: LayeredModels, sections: Sections, worst_first: list[float]
) -> None:
    page.heading("Sections")
    models, lines = placed.dataset, list(placed.lines.rows)
    if len(lines) > _SPREAD_SECTIONS + _WORST_SECTIONS:
        spread = np.linspace(0, len(lines) - 1, _SPREAD_SECTIONS).astype(int)
        lines = sorted({*(lines[index] for index in spread), *worst_first[:_WORST_SECTIONS]})
        page.text(
            f"{len(lines)} of the {len(placed.lines.rows):,} lines: an even spread, and those that "
            "fit worst. 'aem products' draws them all."
        )
    ranked, with_data = [line for line in worst_first if line in lines], set()
    if ranked and all(name in models for name in ("datum_time", "observed", "predicted")):
        with_data = {ranked[0], ranked[len(ranked) // 2]}
    if 0 < len(with_data) < len(lines):
        page.text("The data are drawn below the line that fits worst, and below a typical one.")
    for line in lines:
        whole, name = Section.of(placed, placed.lines.rows[line]), f"line {placed.line_name(line)}"
        for panel in whole.panels(min(_MOST_PANELS // len(lines), _MOST_PANELS_OF_A_LINE)):
            draw = partial(sections.figure, line, whole.depth(), panel=panel)
            page.figure(draw, f"Section of {name}")
            if line in with_data:
                page.figure(data_plots.profiles(panel), f"Observed and predicted data of {name}")
                if data_plots.solved_geometry(models):
                    page.figure(data_plots.geometry_profiles(panel), f"Solved geometry of {name}")


def _areas(page: _Page, layered: LayeredModels) -> None:
    page.heading("3D ground")
    areas = find_areas(layered)
    rule = f"changes by a factor of over {CONTRAST:g} within the system's footprint"
    if not areas:
        page.text(f"No line shows a conductance that {rule}.")
        return
    more = f" These are the strongest {MOST_AREAS}." if len(areas) == MOST_AREAS else ""
    page.text(
        f"In these areas the conductance {rule}, so layered models may misplace what is there, or "
        "show one body as two. A coupling can look the same. 'aem products --only areas' writes "
        f"each as a polygon for a 3D job.{more}"
    )
    page.figure(partial(areas_map, layered, areas), "The areas that look 3D", half=True)
    table = []
    for number, area in enumerate(areas, 1):
        x, y = (f"{middle:.0f}" for middle in layered.places[area.rows].mean(axis=0))
        size = "{:,.0f} by {:,.0f}".format(*np.ptp(area.corners, axis=0))
        table.append((number, x, y, size, f"{len(area.rows):,}", f"{area.contrast:.1f}"))
    page.table(["Area", "x", "y", "Across (m)", "Soundings", "Greatest factor"], table)


def _chargeability(page: _Page, layered: LayeredModels, chargeability: Quantity) -> None:
    page.heading("Chargeability")
    has_any = np.any(chargeability.values > 0, axis=1)
    page.text(
        f"{has_any.sum():,} soundings ({has_any.mean():.0%}) are fitted only by chargeable "
        "ground. The others are given none, although their data cannot rule out a little."
    )
    sections, lines = Sections(layered, chargeability), layered.with_positions().lines.rows
    counts = Counter({line: has_any[rows].sum() for line, rows in lines.items()})
    for line in sorted(line for line, count in counts.most_common(_SPREAD_SECTIONS) if count):
        name = layered.line_name(line)
        page.figure(partial(sections.figure, line), f"Chargeability of line {name}")


def _slices(page: _Page, layered: LayeredModels, quantity: Quantity, processes: Processes) -> None:
    cell_size = layered.cell_size(_MOST_CELLS)
    blank = ", and blank below the depth of investigation" if layered.has_doi else ""
    page.text(f"Mean {quantity.long_name}, gridded in cells of {cell_size:.3g} m{blank}.")
    for grid in maps.overview_slices(layered, quantity, cell_size, processes):
        if np.isfinite(grid).any():
            page.figure(partial(grid_map, grid, quantity.colour_scale), slice_name(grid), half=True)
