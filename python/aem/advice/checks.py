"""Looks in a sample of a survey for the usual mistakes. Every run of a job starts with this."""

from collections.abc import Iterator

import numpy as np

from aem._arrays import Flags
from aem.advice.scales import warn_of_signs_and_scales
from aem.advice.thresholds import FOOT, LEAST_PERCENT, is_too_high
from aem.errors import InputError, some_of, warn
from aem.inversion.calibration import warn_of_displacement
from aem.jobs.reader import TableBlock
from aem.jobs.soundings import TableSoundings
from aem.methods.preparation import Setup
from aem.methods.task import Block, Soundings
from aem.physics.system import System
from aem.spatial.crs import parse_crs, usable_crs
from aem.survey.culling import CULLED


def checked_sample(setup: Setup[Soundings]) -> Block:
    """Check a sample of each survey, and return a sample of them all."""
    samples = [check_survey(setup, survey) for survey in setup.soundings.surveys]
    return setup.soundings.sample() if len(samples) > 1 else samples[0]


def check_survey(setup: Setup[Soundings], survey: Soundings) -> Block:
    """Warn of what looks wrong in soundings from all over one survey, and return those.

    Raises InputError if no sounding at all can be inverted.
    """
    sample = survey.sample()
    noise = list(_doubtful_noise(survey, sample)) if isinstance(sample, TableBlock) else []
    if not len(sample.sound_rows) and survey.sound_sample() is None:
        first = f"{survey.place()}no sounding can be inverted; the first is {sample.fault_at(0)}"
        raise InputError("\n".join([first, *noise]))
    for message in noise:
        warn(message, "noise")
    bad = [row for row, why in enumerate(sample.reasons) if why and not why.startswith(CULLED)]
    if bad:
        count = f"{len(bad)} of {len(sample.reasons)} sampled soundings"
        warn(f"{count} cannot be inverted; the first is {sample.fault_at(bad[0])}", "soundings")
    warn_of_crs(survey, sample.survey.crs)
    sound = sample.problem.take(sample.sound_rows)
    if len(sound):
        height, behind = (float(np.median(sound.element(key))) for key in ("tx_height", "txrx_dx"))
        _warn_of_height(survey, height, behind)
    for index, system in enumerate(sample.problem.data.systems):
        if isinstance(system, System):
            for message in _doubtful_windows(survey, index, system):
                warn(survey.place("system", index) + message, "system")
    warn_of_signs_and_scales(survey, sample, setup.solver)
    warn_of_displacement(sound, survey.place())
    return sample


def _doubtful_noise(survey: Soundings, sample: TableBlock) -> Iterator[str]:
    """Yield a message for each field of noise that cannot be what its key says."""
    for index, system in enumerate(sample.reader.systems):
        for component, parts in system.components.items():
            for part in (part for part in parts if "noise" in part):
                field, values = parts[part].field, parts[part](sample.table)
                place = survey.place("system", index, component, part)
                most = np.nanmax(values, initial=0)
                if field and (values < 0).any():
                    yield (
                        f"{place}the field {field.name} holds negative noise, so it is not a "
                        "standard deviation; give one, or use the noise model"
                    )
                elif part == "multiplicative_noise" and 0 < most < LEAST_PERCENT:
                    yield (
                        f"{place}it is in percent, so this is only {most:g}%; you may mean "
                        f"{100 * most:g}"
                    )


def warn_of_crs(survey: Soundings, crs: str) -> None:
    """Warn of a CRS that the user gave, and that maps cannot use. A header's is passed over."""
    if crs and (not isinstance(survey, TableSoundings) or survey.job.input.crs):
        try:
            parse_crs(crs)
        except InputError as error:
            warn(f"{survey.place('input', 'crs') or 'crs: '}maps cannot use it: {error}")


def _warn_of_height(survey: Soundings, height: float, behind: float) -> None:
    if is_too_high(height, behind):
        mend = survey.mend(f"write '* {FOOT}' after the field's name", f"multiply it by {FOOT}")
        warn(
            f"{survey.place('geometry', 'tx_height') or 'tx_height: '}it is typically {height:.0f} "
            f"m, which is unusually high; if it is in feet, {mend}, and see that it is measured "
            "from the ground",
            "height",
        )


def _doubtful_windows(survey: Soundings, index: int, system: System) -> Iterator[str]:
    """Yield what may be wrong with a time-domain system, whatever its data."""
    channel, is_builtin, crs = None, False, ""
    if isinstance(survey, TableSoundings):
        channel, crs = survey.reader.systems[index].channel, survey.reader.crs
        is_builtin = bool(survey.job.system[index].builtin)
    is_measured = channel and system.waveform_is_derivative  # and so serves the earliest gates
    if system._in_on_time.any() and not is_measured:
        start, end = system._turn_off
        yield (
            f"{_windows_open(system._in_on_time)} in the on-time, while the current flows. Unless "
            "the survey measured then, put the windows and the waveform on one clock: the current "
            f"dies away between {start:.4g} and {end:.4g} s, and gate times usually count from "
            "there. A .stm file's TimeShift, or a .gex file's GateTimeShift, moves them"
        )
    opens = np.asarray(system.windows)[:, 0]
    if channel and (opens < channel.front_gate).any():
        yield (
            f"{_windows_open(opens < channel.front_gate)} before the front gate, while the "
            "receiver is shut; raise RemoveInitialGates"
        )
    if is_builtin and system.base_frequency == 25 and _has_60_hz_mains(crs):
        yield (
            "the built-in system assumes a base frequency of 25 Hz, but where this survey lies the "
            "mains are 60 Hz, and systems are flown at 30 Hz; check the survey's report, and give "
            "a system file if they differ"
        )


def _windows_open(chosen: Flags) -> str:
    numbers = [str(number) for number in np.flatnonzero(chosen) + 1]
    return f"windows {some_of(numbers)} open" if numbers[1:] else f"window {numbers[0]} opens"


def _has_60_hz_mains(crs: str) -> bool:
    """Whether a CRS serves only North or Central America: north of 0°, and west of 45° W."""
    known = usable_crs(crs)
    area = known.area_of_use if known else None
    return area is not None and -180 <= area.west < area.east < -45 and area.south >= 0
