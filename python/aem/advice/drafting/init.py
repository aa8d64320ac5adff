"""Drafts a commented job that runs as it stands, for a delivery of any kind."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aem.advice import thresholds
from aem.advice.drafting import frequency_domain, noise, time_domain
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft, Trials, brief_value, in_table, marked_reason
from aem.errors import InputError, warn
from aem.formats.places import Choice, rounded
from aem.formats.soundings.source import holds_soundings
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.tables.table import TableOptions
from aem.formats.text import PathLike
from aem.physics.earth import MU0

_HEADING = (
    "A job drafted by 'aem init'. It runs as it stands. Each GUESS is a choice that the delivery "
    "does not settle, so compare those with the survey's report."
)

# The drafted earth; all were chosen by trial.
_SEEN_RANGE, _REFERENCE_RANGE = (1e-3, 1), (0.005, 0.03)  # S/m
_UNSEEN_CONTRAST = 3  # the data see conductive layers best, so the rest are more resistive
_LATEST_FIRST_GATE = 1e-3  # s
_PER_DIFFUSION_DEPTH, _PER_HEIGHT = 20, 40  # top layers in the first gate's depth, and the height
_FIRST_THICKNESS_RANGE = (1, 4)  # m


class Drafted(NamedTuple):
    draft: Draft
    misfit: float  # the median of a trial inversion


def init(
    table: PathLike,
    systems: Sequence[PathLike] = (),
    *,
    output: PathLike = "job.toml",
    header: PathLike | None = None,
    null: float | None = None,
    group: str | None = None,
    overwrite: bool = False,
) -> str:
    """Draft a job from a contractor's delivery, as `aem init` does.

    It finds the fields by their names, units, descriptions and values, settles signs and units by
    trial fits, and estimates the noise if none is delivered.

    Parameters
    ----------
    table : path
        The survey's table, whose columns have names.
    systems : list of path, optional
        `.stm` or `.gex` files; or a waveform and a file of gate times, such as the readme; or the
        names of ready-made systems. By default, those that lie beside the table. After a file of
        ground soundings, any further files of them.
    output : path, default "job.toml"
        The job to write. Each choice has its reason there, and each guess is marked.
    header : path, optional
        As for `read_table`.
    null : float, optional
        Likewise.
    group : str, optional
        Likewise.
    overwrite : bool, default False
        Replace the job, if it exists.

    Returns
    -------
    str
        An account of what was chosen, and why.

    Raises
    ------
    InputError
        If no data suit a system, or no field is the height.

    Examples
    --------
    >>> import aem
    >>> folder, systems = aem.datasets.demo_folder(), ["helicopter-low", "helicopter-high"]
    >>> account = aem.init(folder / "survey.dat", systems, output=folder / "drafted.toml")
    >>> print(account.splitlines()[0].split()[:3])
    ['line', '"Line"', 'By']
    """
    options = TableOptions(None if header is None else Path(header), null=null, group=group)
    return write_job(Path(table), listed_paths(systems), Path(output), options, overwrite)


def listed_paths(given: Sequence[PathLike] | PathLike) -> list[Path]:
    """Return a list of paths, for which one alone may stand."""
    paths = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "give the systems as files, or as the names of ready-made systems; for one that was "
            "made in Python, put the arrays of aem.read_table in aem.Observations"
        )
    return list(map(Path, paths))


def write_job(
    table: Path, systems: list[Path], output: Path, options: TableOptions, overwrite: bool
) -> str:
    """Draft a job, write it to `output`, and return the account of its choices."""
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: a job's name ends in .toml; change it")
    guard_outputs([output], [table, *systems], overwrite)
    with threadpool_limits(1, "blas"):
        draft, misfit = draft_job(table, systems, options, output)
    with claimed([output], [table, *systems], overwrite), staged() as staging:
        staging.write_text(output, draft.toml(output.parent, _HEADING))
    lines, guesses = [], 0
    for label, choice in draft.account():
        lines.append(f"{label:<31} {brief_value(choice):<24} {marked_reason(choice)}")
        guesses += choice.is_guess
    counted = "one guess is" if guesses == 1 else f"{guesses} guesses are"
    marked = f", and {counted} marked in it" if guesses else ""
    lines.append(f"A trial inversion has a median misfit of {misfit:.2f}.")
    lines.append(f"Wrote {output}{marked}. Next, run: aem invert {output}")
    return "\n".join(lines)


def draft_job(
    table: Path, systems: list[Path], options: TableOptions, output: Path | None = None
) -> Drafted:
    """Draft a job for a delivery. If it fits badly, warn, naming `output` or else the table."""
    if systems and holds_soundings(table):
        options, systems = replace(options, more_files=tuple(systems)), []
    delivery = Delivery.open(table, options)
    trials = Trials(delivery)
    if delivery.source.systems:
        draft = _draft_own_systems(delivery, systems)
    elif coil_pairs := frequency_domain.find_system(systems, delivery):
        draft = frequency_domain.draft_coil_pairs(*coil_pairs, trials)
    else:
        draft = time_domain.draft_decays(systems, trials)
    draft |= in_table(("earth",), _earth(draft, trials))
    misfit, percent = trials.misfit_of(trials.problem(draft)), noise.greatest_percent(draft)
    if misfit > thresholds.POORLY_FITTED or percent >= thresholds.MOST_PERCENT:
        warn(
            f"{output or table}: no reading of the delivery fits it well: the best has a misfit of "
            f"{misfit:,.1f}, with {percent:g}% of noise. Compare the system, the height and the "
            "receiver's position with the survey's report"
        )
    return Drafted(draft, misfit)


def _draft_own_systems(delivery: Delivery, systems: list[Path]) -> Draft:
    """Draft the job of a file that describes its own systems, as ground soundings do."""
    if systems:
        raise InputError(f"{delivery.path}: it gives its own systems; name no other")
    files = {
        "file": Choice(delivery.path, "It gives the soundings' systems too."),
        "more_files": Choice(list(delivery.options.more_files) or None),
    }
    return Draft(in_table(("input",), files) | delivery.source.defaults())


def _earth(draft: Draft, trials: Trials) -> dict[str, Choice]:
    """Return the layers and the reference, from the conductivity that a trial inversion sees."""
    problem = trials.problem(draft)
    fit = trials.fit(problem).variables
    is_seen = fit["depth_top"].data <= np.nan_to_num(fit["doi"].data)[:, None]
    log_seen = np.log10(fit["conductivity"].data[is_seen])
    seen = float(np.clip(10 ** np.nanmedian(log_seen), *_SEEN_RANGE))
    reference = rounded(float(np.clip(seen / _UNSEEN_CONTRAST, *_REFERENCE_RANGE)), 1)
    delays = [system._delays for system in problem.data.systems]
    first_gate = np.nanmin(np.concatenate([[_LATEST_FIRST_GATE], *delays]))
    diffusion_depth = np.sqrt(2 * first_gate / (MU0 * seen))
    height = float(np.median(problem.element("tx_height")))
    resolved = max(diffusion_depth / _PER_DIFFUSION_DEPTH, height / _PER_HEIGHT)
    thickness = rounded(float(np.clip(resolved, *_FIRST_THICKNESS_RANGE)), 1)
    why = f"In S/m; where the data say nothing. What they see is typically {seen:.1g} S/m."
    return {
        "layers": Choice(30),
        "depth": Choice("auto", "The layers will reach below where the data see."),
        "first_thickness": Choice(thickness, "In metres; about what the first gate resolves."),
        "conductivity": Choice(reference, why),
    }
