"""Loops on the ground, and files of their soundings."""

import numpy as np

import aem

EARTH = aem.Earth([0.1, 0.01], [8])
TIMES = np.geomspace(1.2e-5, 6e-4, 14)
SQUARE = [[20, 20], [-20, 20], [-20, -20], [20, -20]]
PULSE = [[-1e-3, 0], [-9e-4, 1], [0, 1], [4e-6, 0], [1e-3, 0]]


def walktem(times=TIMES, **changes):
    given = {"loop_vertices": SQUARE, "filters": [aem.LowPassFilter(450e3)]} | changes
    return aem.System(250, PULSE, np.outer(times, [0.99, 1.01]), **given)


def wire_spectrum(omega, earth, geometry, vertices, points):
    """By empymod, in tesla for 1 A in a level polygon: (3, frequency)."""
    import empymod

    ends, resistivity = (
        (vertices, np.roll(vertices, -1, axis=0)),
        np.r_[2e14, 1 / earth.conductivity],
    )
    depth = -float(geometry.tx_height)
    fields = [
        empymod.bipole(
            [
                *(end[:, axis] for axis in (0, 1) for end in ends),
                [depth] * len(vertices),
                [depth] * len(vertices),
            ],
            [geometry.txrx_dx, geometry.txrx_dy, depth, *angles],
            np.r_[0, np.cumsum(earth.thickness)],
            resistivity,
            omega / 2 / np.pi,
            epermH=0 * resistivity,
            epermV=0 * resistivity,
            srcpts=points,
            mrec=True,
            strength=1,
            xdirect=None,
            htarg={"dlf": "key_401_2009" if depth < -1 else "wer_201_2018"},
            verb=0,
        ).sum(axis=1)
        for angles in ((0, 0), (90, 0), (0, 90))
    ]
    # Its z points down, which mirrors the loop; and a field is an axial vector.
    return 4e-7 * np.pi * np.array(fields) * [[-1], [-1], [1]]


def usf(places=((141.0, -32.5),), units="V/AM2", factor=1.0, sweeps=4, more="", epsg=4326):
    """Each sounding has that many sweeps of EARTH with 2% of noise, and one of noise alone."""
    clean = -1600 * factor * aem.forward(walktem(), EARTH, aem.Geometry(0)).secondary[2]
    random = np.random.default_rng(0)
    text = f"//USF: Universal Sounding Format\n//EPSG: {epsg}\n//DUMMY: 99999\n//END\n\n"
    for number, (x, y) in enumerate(places, 1):
        text += (
            f"/DATE: 20240101\n/ARRAY: FIXED LOOP TEM\n/LOOP_SIZE: 40, 40\n"
            f"/SOUNDING_NAME: S{number}\n"
            f"/LOCATION: {x}, {y}, 80\n/VOLTAGE_UNITS: {units}\n{more}\n"
        )
        for sweep in range(sweeps + 1):
            text += (
                f"/SWEEP_NUMBER: {sweep + 1}\n/CURRENT: 2\n/FREQUENCY: 250\n/COIL_SIZE: 35\n"
                f"/SWEEP_IS_NOISE: {int(sweep == sweeps)}\n/RAMP_TIME: 4e-6\n/RAMP_TIME_ON: 1e-4\n"
                "/TX_TURNONTIME: 99999\n/TIME_DELAY: -1e-6\n/LOW_PASS: 450000, 1\n/CHANNEL: 1\n"
                f"/POINTS: {len(TIMES) + 1}\n/END\n\n TIME, VOLTAGE ,QUALITY\n 2e-6, 1.0\t0\n"
            )
            values = clean * random.normal(1, 0.02, len(TIMES)) * (sweep < sweeps)
            text += "".join(
                f" {t + 1e-6:.6e}, {v:.6e} 1\n" for t, v in zip(TIMES, values, strict=True)
            )
            text += "/END\n\n"
    return text
