"""What an Aarhus Workbench data export and its `.gex` file say, so that a job need not."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError, located, warn
from aem.formats.gex import Channel, gex_components, read_gex
from aem.formats.places import Places
from aem.formats.systems import is_gex
from aem.formats.tables.fields import Field
from aem.formats.tables.workbench import RECEIVER_HEIGHT, WorkbenchData, gate_times
from aem.jobs.reading.load import require_file
from aem.jobs.reading.spec import Component, InversionJob, Quantity, SystemData
from aem.jobs.reading.values import Bands, parse_field
from aem.survey.survey import POSITIONS

# Aarhus axes have y to the right and z down, and the data are minus dB/dt for a moment along z.
_SIGNS = {"x": "", "y": "-", "z": "-"}
_USUAL_NOISE = 0.03  # where neither the export nor the .gex file gives any


def completed(
    job: InversionJob, export: WorkbenchData, places: Places
) -> tuple[InversionJob, Places]:
    """The job with the positions, heights, channels and noise that it left to the export."""
    roles: dict[str, Any] = {
        role: field.name
        for role in POSITIONS
        if getattr(job.input, role) is None and (field := export.field(role))
    }
    geometry = {}
    height = job.geometry.tx_height
    gex, is_unknown = job.system[0].file, height.value is None and height.reference is None
    if is_unknown and not export.field("tx_height") and gex and is_gex(gex) and gex.is_file():
        geometry["tx_height"] = replace(height, value=read_gex(gex, job.system[0].channel).height)
    if is_unknown and (field := export.field("tx_height")):
        geometry["tx_height"] = replace(height, value=field.name)
        if job.geometry.txrx_dz is None and export.schema.find(RECEIVER_HEIGHT):
            geometry["txrx_dz"] = Quantity(value=RECEIVER_HEIGHT)

    systems: list[SystemData] = []
    lines = {k: v for k, v in places.known.items() if k[0] != "system"}
    for index, given in enumerate(job.system):
        for system in _systems(given, export, places("system", index)):
            lines |= {
                ("system", len(systems), *key[2:]): where
                for key, where in places.known.items()
                if key[:2] == ("system", index)
            }
            systems.append(system)
    if len(export.channels) > 1 and len(systems) > 1 and export.joined_share < 0.05:
        warn(
            f"{export.schema.path}: its moments share neither a place nor a time, as in an export "
            "of raw data, so each is inverted alone; export the averaged data"
        )
    spec, stated = replace(job.input, **roles), replace(job.geometry, **geometry)
    job = replace(job, input=spec, geometry=stated, system=tuple(systems))
    return job, replace(places, known=lines)


def _systems(given: SystemData, export: WorkbenchData, place: str) -> Iterator[SystemData]:
    """A system without a channel or components stands for all the export's Z channels."""
    if given.file is None or not is_gex(given.file):
        yield given
        return
    gex = given.file
    require_file(gex, place)
    scale = export.data_scale()
    factor = "" if scale == 1 else f" * {scale:.10g}"
    if given.components:
        for name, one in given.components.items():
            with located(place):
                is_bare = isinstance(one.data, str) and factor
                if is_bare and not parse_field(export.schema, str(one.data))[1].constant.any():
                    given = _with_component(given, name, replace(one, data=f"{one.data}{factor}"))
        yield given
        return

    measured = gex_components(gex)
    wanted = [given.channel] if given.channel is not None else export.channels
    for number in wanted:
        if number not in measured or number not in export.channels:
            raise InputError(
                f"{place}{export.schema.path.name} has the channels {export.channels}, and "
                f"{gex.name} has {list(measured)}; channel {number} must be in both"
            )
    if given.channel is None and (others := [one for one in wanted if measured[one] != "z"]):
        wanted = [one for one in wanted if one not in others] or wanted
        if wanted != others:
            warn(
                f"{place}only the Z channels are fitted, and not {others}; to fit one of those, "
                "give each channel a [[system]] of its own"
            )
    for number in wanted:
        data, std = export.field("data", number), export.field("std", number)
        if data is None:
            raise InputError(f"{place}{export.schema.path.name} has no data for channel {number}")
        uniform = None if std else read_gex(gex, number).uniform_std
        component = Component(
            data=f"{_SIGNS.get(measured[number], '')}{data.name}{factor}",
            multiplicative_noise=std.name if std else 100 * (uniform or _USUAL_NOISE),
        )
        yield _with_component(replace(given, channel=number), measured[number], component)


def _with_component(system: SystemData, name: str, component: Any) -> SystemData:
    return replace(system, **{name: component})


def channel_of(export: WorkbenchData, data: Field, named: int | None) -> int | None:
    """The channel whose rows hold these data; `named` is the one that the job gives, if any."""
    if own := re.match(r"(?i)DBDT_Ch(\d+)GT", data.name):
        if named is not None and int(own[1]) != named:
            warn(
                f"{export.schema.path}: {data.name} is fitted with channel {named} of the .gex file"
            )
        return int(own[1]) if int(own[1]) in export.channels else None
    holding = [one for one in export.channels if export.filled(data, one).any()]
    if len(holding) > 1 and named not in holding:
        raise InputError(
            f"these bands of {data.name} hold the channels {holding}; give a .gex file and its "
            "channel, or first_band"
        )
    return named if named in holding else next(iter(holding), None)


def gate_bands(export: WorkbenchData, data: Field, channel: Channel, windows: Bands) -> Bands:
    """Which band of the export's `data` holds each of the channel's windows."""
    times, gates = gate_times(export.schema.metadata, channel.number), len(channel.centres)
    if times is not None and len(times) != data.bands:
        times = None
    is_shared = not data.name.upper().startswith("DBDT") and len(export.channels) > 1
    if not is_shared and data.bands == gates:
        if times is not None and np.mean(_nearest_gates(times, channel) == np.arange(gates)) < 0.4:
            warn(
                f"{export.schema.path}: the gate times of channel {channel.number} are not those "
                "of the .gex file; use the file with which the data were imported"
            )
        return windows
    used = np.flatnonzero(export.filled(data, channel.number))
    if times is None:
        return _consecutive(used, data, windows) if is_shared else windows
    gate = _nearest_gates(times[used], channel)
    if len(wrong := np.flatnonzero((gate < 0) | (np.bincount(gate + 1)[gate + 1] > 1))):
        raise InputError(
            f"channel {channel.number} of {export.schema.path.name} has a gate at "
            f"{times[used[wrong[0]]]:g} s, which the .gex file does not; use the file with which "
            "the data were imported"
        )
    picks = np.full(gates, -1)
    picks[gate] = used
    return replace(windows, picks=picks[channel.removed_gates :].tolist(), picked_from=data.bands)


def _consecutive(used: np.ndarray, data: Field, windows: Bands) -> Bands:
    """Without gate times, a channel's bands are known only if it fills just enough in a row."""
    if len(used) and used[-1] - used[0] + 1 in (windows.count, windows.count + windows.skip):
        return replace(windows, skip=int(used[-1]) + 1 - windows.count, spare=None)
    raise InputError(
        f"the header has no GATE TIMES to say which bands of {data.name} are this channel's; give "
        "first_band"
    )


def _nearest_gates(times: Floats, channel: Channel) -> np.ndarray:
    """Each time's gate; -1 if it is near none. Workbench lists the times after their shifts."""
    centres = channel.centres
    spacing = np.gradient(centres) if len(centres) > 1 else np.abs(centres)
    readings = [np.abs(times[:, None] - shift - centres) / spacing for shift in (channel.shift, 0)]
    distance = min(readings, key=lambda one: float(np.minimum(one.min(axis=1), 1).sum()))
    return np.where(distance.min(axis=1) < 0.25, distance.argmin(axis=1), -1)
