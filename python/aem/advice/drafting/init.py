"""Writes a commented job that runs as it stands."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aem.advice.drafting import bird, geometry, mending, noise
from aem.advice.drafting.arrays import Array, arrays_of
from aem.advice.drafting.coil_pairs import bird_draft, given_bird
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft, brief_value, marked_reason
from aem.advice.drafting.matching import Reading, matched, plain_readings, suited, with_readings
from aem.advice.drafting.positions import monitor_field, positions
from aem.advice.drafting.systems import Candidate, candidates
from aem.advice.drafting.trials import FITTED, Trials
from aem.advice.thresholds import TOWED
from aem.errors import InputError, located, warn
from aem.formats.places import Choice, Key, rounded
from aem.formats.soundings.source import holds_soundings
from aem.formats.staging import claimed, guard_outputs, staged
from aem.formats.tables.table import TableOptions
from aem.formats.text import PathLike

_HEADING = (
    "A job drafted by 'aem init'. It runs as it stands. Each GUESS is a choice that the delivery "
    "does not settle, so compare those with the survey's report."
)
_MU0 = 4e-7 * np.pi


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
    return [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))


def write_job(
    table: Path, systems: list[Path], output: Path, options: TableOptions, overwrite: bool
) -> str:
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: a job's name ends in .toml; change it")
    guard_outputs([output], [table, *systems], overwrite)
    with threadpool_limits(1, "blas"):
        drafted = draft_job(table, systems, options, f"{output}: ")
    with claimed([output], [table, *systems], overwrite), staged() as staging:
        staging.write_text(output, drafted.draft.toml(output.parent, _HEADING))
    return drafted.account(output)


@dataclass(frozen=True)
class Drafted:
    draft: Draft
    misfit: float  # the median of a trial inversion

    @property
    def most_noise(self) -> float:
        """The greatest percentage."""
        given = (self.draft[(*key, "multiplicative_noise")] for key in self.draft.coils)
        return max((one for one in given if isinstance(one, float)), default=noise.USUAL_PERCENT)

    def account(self, output: Path) -> str:
        lines, guesses = [], 0
        for label, one in self.draft.account():
            lines.append(f"{label:<31} {brief_value(one):<24} {marked_reason(one)}")
            guesses += one.is_guess
        marked = {0: "", 1: ", and one guess is marked in it"}.get(
            guesses, f", and {guesses} guesses are marked in it"
        )
        return "\n".join(
            [
                *lines,
                f"A trial inversion has a median misfit of {self.misfit:.2f}.",
                f"Wrote {output}{marked}. Next, run: aem invert {output}",
            ]
        )


def draft_job(table: Path, systems: list[Path], options: TableOptions, place: str = "") -> Drafted:
    """Draft a job for a delivery, and warn if it fits badly. `place` starts that warning."""
    if systems and holds_soundings(table):
        options, systems = replace(options, more_files=tuple(systems)), []
    delivery = Delivery.of(table, options)
    trials = Trials(delivery)
    if delivery.source.systems:
        draft = _for_own_systems(delivery, systems)
    elif pairs := given_bird(delivery, systems):
        draft = bird_draft(*pairs, trials)
    else:
        draft = _for_decays(systems, trials) | _processing(delivery)
    draft |= _earth(draft, trials)
    drafted = Drafted(draft, trials.misfit_of(trials.problem(draft)))
    if drafted.misfit > 2 or drafted.most_noise >= noise.MOST_PERCENT:
        warn(
            f"{place or f'{table}: '}no reading of the delivery fits it well: the best has a "
            f"misfit of {drafted.misfit:,.1f}, with {drafted.most_noise:g}% of noise. Compare the "
            "system, the height and the receiver's position with the survey's report"
        )
    return drafted


def _for_own_systems(delivery: Delivery, systems: list[Path]) -> Draft:
    """Draft the job of a file that describes its own systems, as ground soundings do."""
    if systems:
        raise InputError(f"{delivery.path}: it gives its own systems; name no other")
    files: dict[Key, Choice] = {
        ("input", "file"): Choice(delivery.path, "It gives the soundings' systems too."),
        ("input", "more_files"): Choice(list(delivery.options.more_files) or None),
    }
    return Draft(files | delivery.source.defaults())


def _for_decays(systems: list[Path], trials: Trials) -> Draft:
    delivery, arrays = trials.delivery, arrays_of(trials.delivery)
    found = candidates(systems, delivery, arrays)
    if delivery.source.moments and any("channel" in one.keys for one in found):
        draft = _for_export(delivery, found)
    else:
        with located(f"{delivery.path}: "):
            pairs = suited(found, arrays)
        draft = _for_table(pairs, arrays, trials)
    if found[0].height is None:
        draft = mending.with_solved_height(draft, trials)
    return noise.raised_to_fit(draft, trials) if draft.coils else draft


def _for_export(delivery: Delivery, found: list[Candidate]) -> Draft:
    """An Aarhus Workbench export says all but where its `.gex` file is."""
    gex = next(one.keys["file"] for one in found if "channel" in one.keys)
    why = "A Workbench export gives its own positions, heights, channels, units and noise."
    reading = {k: one for k, one in positions(delivery).items() if not one.why or k[-1] == "null"}
    return Draft(reading) | {
        ("input", "file"): Choice(delivery.path, why),
        ("system", 0, "file"): gex,
    }


def _for_table(
    pairs: list[tuple[Candidate, list[Array]]], arrays: list[Array], trials: Trials
) -> Draft:
    delivery, (first, likeliest) = trials.delivery, pairs[0]
    is_standardised = likeliest[0].is_standardised
    # Data at a standard geometry and data at the measured one cannot be tried with one geometry.
    pairs = [
        (one, [a for a in own if a.is_standardised == is_standardised] or own) for one, own in pairs
    ]
    heights = [Choice(first.height, "As the system's file says.")]
    heights = geometry.heights(delivery, is_standardised) if first.height is None else heights
    placed = Draft(positions(delivery)) | {mending.HEIGHT: heights[0]}
    placed |= geometry.offsets(delivery, first, is_standardised)
    behind = placed["geometry", "txrx_dx"] or 0.0
    behind = delivery.typical(behind.lstrip("-"), "length") if isinstance(behind, str) else behind
    is_towed = abs(behind) > TOWED
    placed |= {} if is_standardised else geometry.angles(delivery, is_towed)

    # Wrong units can make up for a wrong height, so the height is settled first if it can be.
    plain = [plain_readings(one, own[0], placed, trials)[0] for one, own in pairs]
    tried = mending.with_best_height(with_readings(placed, plain), heights, trials)
    if tried[mending.HEIGHT] != heights[0].value and trials.misfit(tried) < 2 * FITTED:
        heights = [tried.choices[mending.HEIGHT]]
        placed |= {mending.HEIGHT: heights[0]}
    draft, readings = matched(pairs, placed, trials)
    if heights[0].value in delivery.singles:
        draft = mending.with_best_height(draft, heights, trials)
    if draft[mending.HEIGHT] != placed[mending.HEIGHT]:
        draft, readings = matched(pairs, draft.without("system"), trials)
    if not is_standardised:  # a shift would only make up for the standard geometry
        draft = mending.with_best_timing(draft, trials)
    coils: list[tuple[int, Reading]] = list(enumerate(readings))
    if is_towed and len(readings) == 1:
        x = bird.x_reading(readings[0], arrays, draft, trials)
        draft = bird.with_bird(draft, readings[0], x, trials)
        coils += [(0, x)] if x and draft["system", 0, "x", "data"] else []
    for index, one in coils:
        key = ("system", index, one.component)
        draft = noise.with_delivered(draft, key, one.array, one.factor_in_job, arrays)
    return draft


def _earth(draft: Draft, trials: Trials) -> dict[Key, Choice]:
    problem = trials.problem(draft)
    found = trials.fit(problem).variables
    is_seen = found["depth_top"].data <= np.nan_to_num(found["doi"].data)[:, None]
    seen = np.log10(found["conductivity"].data[is_seen])
    typical = float(np.clip(10 ** np.nanmedian(seen), 1e-3, 1))
    # The layers that the data see best are the conductive ones, so the rest are more resistive.
    reference = rounded(float(np.clip(typical / 3, 0.005, 0.03)), 1)
    earliest = np.nanmin(np.concatenate([[1e-3], *(s._delays for s in problem.data.systems)]))
    diffused = np.sqrt(2 * earliest / (_MU0 * typical))
    height = float(np.median(problem.group("geometry")[:, 0]))
    first = rounded(float(np.clip(max(diffused / 20, height / 40), 1, 4)), 1)
    return {
        ("earth", "layers"): Choice(30),
        ("earth", "depth"): Choice("auto", "The layers will reach below where the data see."),
        ("earth", "first_thickness"): Choice(
            first, "In metres; about what the first gate resolves."
        ),
        ("earth", "conductivity"): Choice(
            reference,
            f"In S/m; where the data say nothing. What they see is typically {typical:.1g} S/m.",
        ),
    }


def _processing(delivery: Delivery) -> dict[Key, Choice]:
    why = "Set it to true to remove couplings to power lines and fences."
    if monitor := monitor_field(delivery):
        why += (
            ' To use the monitor too, add max_monitor = "auto" here, and '
            f'powerline_monitor = "{monitor}" under [input].'
        )
    return {("processing", "cull"): Choice(False, why)}
