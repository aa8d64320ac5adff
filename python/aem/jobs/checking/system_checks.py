"""What may be wrong with a job's systems, whatever the data."""

from collections.abc import Iterator

import numpy as np

from aem._arrays import Flags
from aem.errors import some_of
from aem.jobs.reading.open_job import OpenJob
from aem.physics.system import System
from aem.spatial.crs import usable_crs


def system_findings(opened: OpenJob) -> Iterator[str]:
    for index, (spec, one) in enumerate(zip(opened.job.system, opened.reader.systems, strict=True)):
        if not isinstance(one.system, System):
            continue
        place, windows = opened.places("system", index), np.asarray(one.system.windows)
        is_measured = one.channel and one.system.waveform_is_derivative  # and so serves early gates
        if (early := one.system._in_on_time).any() and not is_measured:
            start, end = one.system._turn_off
            yield (
                f"{place}{_windows(early)} in the on-time, while the current flows. Unless the "
                "survey measured then, put the windows and the waveform on one clock: the current "
                f"dies away between {start:.4g} and {end:.4g} s, and gate times usually count from "
                "there. A .stm file's TimeShift, or a .gex file's GateTimeShift, moves them"
            )
        if one.channel and (early := windows[:, 0] < one.channel.front_gate).any():
            yield (
                f"{place}{_windows(early)} before the front gate, while the receiver is shut; "
                "raise RemoveInitialGates"
            )
        if spec.builtin and one.system.base_frequency == 25 and _has_60_hz_mains(opened.crs):
            yield (
                f"{place}the built-in system assumes a base frequency of 25 Hz, but where this "
                "survey lies the mains are 60 Hz, and systems are flown at 30 Hz; check the "
                "survey's report, and give a system file if they differ"
            )


def _windows(chosen: Flags) -> str:
    numbers = [str(number) for number in np.flatnonzero(chosen) + 1]
    return f"windows {some_of(numbers)} open" if numbers[1:] else f"window {numbers[0]} opens"


def _has_60_hz_mains(crs: str) -> bool:
    """Whether a CRS serves only North or Central America."""
    found = usable_crs(crs)
    area = found.area_of_use if found else None
    return area is not None and -180 <= area.west < area.east < -45 and area.south >= 0
