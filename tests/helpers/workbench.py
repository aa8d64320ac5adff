"""A dual-moment survey over a known earth, written as Aarhus Workbench exports it."""

import numpy as np

import aem

COUNT, AREA, DUMMY = 16, 340.0, "9999"
_EDGES = {1: np.geomspace(8e-6, 8e-4, 21), 2: np.geomspace(6e-5, 8e-3, 23)}
_PULSES = {
    1: (210, [[-8e-4, 0], [-6e-4, 1], [0, 1], [6e-6, 0]]),
    2: (30, [[-4e-3, 0], [-3e-3, 1], [0, 1], [4e-5, 0]]),
}
_SHIFTS = {1: -1.5e-6, 2: 2e-5}
_PLACE = ("LINE_NO", "UTMX", "UTMY", "ELEVATION")
REMOVED = {1: 2, 2: 1}

BASE_OF_COVER = np.linspace(15, 35, COUNT)
EARTH = aem.Earth([0.02, 0.25, 0.01], np.c_[BASE_OF_COVER, np.full(COUNT, 30.0)])
HEIGHTS = {1: 36 + 4 * np.sin(np.arange(COUNT)), 2: 39 + 5 * np.cos(np.arange(COUNT))}


def centres(channel):
    return np.sqrt(_EDGES[channel][1:] * _EDGES[channel][:-1])


def gex():
    lines = ["[General]", "Description=Invented", f"TxLoopArea={AREA}", "RxCoilPosition1=-13 0 -2"]
    for channel, moment in ((1, "LM"), (2, "HM")):
        for i, (time, level) in enumerate(_PULSES[channel][1], 1):
            lines.append(f"Waveform{moment}Point{i:02}={time:E} {level:E}")
        edges = _EDGES[channel]
        for i, row in enumerate(zip(centres(channel), edges[:-1], edges[1:], strict=True), 1):
            lines.append(f"GateTime{moment}{i:02}=" + " ".join(f"{one:E}" for one in row))
    for channel, moment in ((1, "LM"), (2, "HM")):
        lines += [
            f"[Channel{channel}]",
            f"TransmitterMoment={moment}",
            f"RepFreq={_PULSES[channel][0]}",
            f"NoGates={len(centres(channel))}",
            f"RemoveInitialGates={REMOVED[channel]}",
            f"GateTimeShift={_SHIFTS[channel]}",
            "GateFactor=0.94",
            "ReceiverPolarizationXYZ=Z",
        ]
    return "\n".join(lines) + "\n"


def in_use(channel):
    """The first gates are removed, the last are culled here and there, and so is one moment."""
    gates = np.arange(len(centres(channel)))
    used = (gates >= REMOVED[channel]) & (gates < len(gates) - np.arange(COUNT)[:, None] % 4)
    used[5] &= channel == 2
    return used


def data(channel):
    """In V/(A m^4), positive, with 1% of noise. A gate that is not in use holds a coupling."""
    frequency, pulse = _PULSES[channel]
    edges = _EDGES[channel] + _SHIFTS[channel]
    system = aem.System(
        frequency,
        [*pulse, [pulse[0][0] + 0.5 / frequency, 0]],
        np.c_[edges[:-1], edges[1:]],
        loop_radius=np.sqrt(AREA / np.pi),
    )
    geometry = aem.Geometry(HEIGHTS[channel], txrx_dx=-13, txrx_dz=2)
    clean = -aem.forward(system, EARTH, geometry).secondary[:, 2]
    noisy = clean * (1 + 0.01 * np.random.default_rng(channel).normal(size=clean.shape))
    return np.where(in_use(channel), noisy, -7 * noisy)


def _export(header, names, rows, separator):
    header = {
        "INFO": "Aarhus Workbench export file. File created: 01-03-2026 15:16:17.",
        "WB VERSION": "6.7.0.0",
        "DUMMY": DUMMY,
        "DATA UNIT": "dB/dt [V/Am^4]",
        "DATA TYPE": "DTSKYTEM2",
        "COORDINATE SYSTEM": "WGS 84 UTM zone 32N (epsg:32632)",
    } | header
    lines = [f"/{key}\n/{value}" for key, value in header.items()]
    lines += ["/ " + separator.join(names), *("  " + separator.join(map(str, row)) for row in rows)]
    return "\n".join(lines) + "\n"


def _written(values):
    return [DUMMY if np.isnan(one) else f"{one:.5E}" for one in values]


def _rows():
    return [(i, channel) for i in range(COUNT) for channel in (1, 2) if in_use(channel)[i].any()]


def _place(i):
    return [100101, 614000 + 25.0 * i, 6676000.0, 190 + 0.5 * i]


def processed(scale=1.0, std=0.02, **header):
    """An `_AVG_export.xyz`: each channel has its own arrays, with flags."""
    values = {channel: scale * data(channel) for channel in (1, 2)}
    names = ["DATE", "TIME", *_PLACE, "CHANNEL_NO", "RX_ALTITUDE", "TX_ALTITUDE"]
    names += ["TX_ALTITUDE_STD", "TILT_X", "TILT_Y", "TX_AREA"]
    parts = [(part, channel) for part in ("", "STD_", "INUSE_") for channel in (1, 2)]
    names += [f"DBDT_{p}Ch{c}GT{g + 1}" for p, c in parts for g in range(len(centres(c)))]
    rows = []
    for i, own in _rows():
        height = HEIGHTS[own][i]
        row = ["2026-02-16", f"09:53:{i:02}.000", *_place(i), own, f"{height + 2:.3f}"]
        row += [f"{height:.3f}", 0.065, 270, 270, AREA]
        for part, channel in parts:
            cells = {"": values[channel][i], "STD_": np.full(len(centres(channel)), std)}
            cells = _written(cells[part]) if part in cells else in_use(channel)[i].astype(int)
            row += list(cells) if channel == own else [DUMMY] * len(cells)
        rows.append(row)
    times = "\n/".join(
        f"Gates for channel {c} : " + " ".join(f"{t:.3E}" for t in centres(c) + _SHIFTS[c])
        for c in (1, 2)
    )
    return _export({"GATE TIMES (s)": times} | header, names, rows, ",  ")


def inverted():
    """A `_MOD_dat.xyz`: the channels' gates share one array, in order of time."""
    gates = sorted(
        (time + _SHIFTS[channel], channel, gate)
        for channel in (1, 2)
        for gate, time in enumerate(centres(channel))
        if gate >= REMOVED[channel]
    )
    values = {c: np.where(in_use(c), data(c), np.nan) for c in (1, 2)}
    names = [*_PLACE, "TIMESTAMP", "RECORD", "ALT", "INVALT", "SEGMENT", "RESDATA"]
    names += [f"{part}_{i}" for part in ("DATA", "DATASTD") for i in range(len(gates))]
    rows = []
    for i, own in _rows():
        cells = np.array([values[c][i, g] if c == own else np.nan for _, c, g in gates])
        row = [*_place(i), 46069.4 + 1e-5 * i, i + 1, f"{HEIGHTS[own][i]:.3f}", 40, own, 0.5]
        rows.append(row + _written(cells) + _written(0.02 + 0 * cells))
    times = "  ".join(f"{time:.3E}" for time, _, _ in gates)
    return _export({"NUMBER OF GATES": len(gates), "GATE TIMES": times}, names, rows, "  ")
