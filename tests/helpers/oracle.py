"""A slow forward model that shares no method with the core.

It uses the usual tanh recursion, a dense Hankel quadrature, a Chebyshev series through the spectrum
and an inverse FFT of the whole time series.
"""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation
from scipy.special import j0, j1, jv

MU0 = 4e-7 * np.pi


def reflection(wavenumber, omega, conductivity, thickness):
    wavenumber, s = wavenumber[None], 1j * MU0 * omega[:, None]
    k2 = s * conductivity[-1]
    excess = k2 / (np.sqrt(wavenumber**2 + k2) + wavenumber)  # admittance minus wavenumber
    for sigma, t in zip(conductivity[-2::-1], thickness[::-1], strict=True):
        u = np.sqrt(wavenumber**2 + s * sigma)
        tanh = -np.expm1(-2 * u * t) / (1 + np.exp(-2 * u * t)) / u
        excess = (excess + tanh * (s * sigma - wavenumber * excess)) / (
            1 + tanh * (excess + wavenumber)
        )
    return -excess / (2 * wavenumber + excess)


def conductivities(omega, earth):
    """Each layer's, (layer, frequency, 1), from Pelton's resistivity."""
    if earth.chargeability is None:
        return earth.conductivity
    m, tau, c = (one[:, None] for one in (earth.chargeability, earth.time_constant, earth.exponent))
    return (earth.conductivity[:, None] / (1 - m * (1 - 1 / (1 + (1j * omega * tau) ** c))))[
        ..., None
    ]


def axes(geometry, body):
    angles = [float(getattr(geometry, f"{body}_{name}")) for name in ("roll", "pitch", "yaw")]
    return Rotation.from_euler("XYZ", angles, degrees=True).as_matrix()


def spectrum(omega, earth, geometry, radius):
    """Tesla for 1 A m^2, (3, frequency)."""
    x, y = float(geometry.txrx_dx), float(geometry.txrx_dy)
    height, offset = float(2 * geometry.tx_height + geometry.txrx_dz), max(np.hypot(x, y), 1e-12)
    spacing = min(0.1, 0.12 * height / (offset + radius))
    spacing /= 1 if earth.chargeability is None else 3
    k = np.exp(np.arange(np.log(1e-8), np.log(50 / height), spacing))
    u = k * offset
    b1, b2 = j1(u) / u, jv(2, u) / u**2
    tensor = np.array(
        [
            [k**2 * x * x * b2 - b1, k**2 * x * y * b2, k * x * b1],
            [k**2 * x * y * b2, k**2 * y * y * b2 - b1, k * y * b1],
            [k * x * b1, k * y * b1, j0(u)],
        ]
    )
    image = axes(geometry, "tx")[:, 2] * [1, 1, -1]
    weights = -np.einsum("ic,ijk,j->ck", axes(geometry, "rx"), tensor, image)
    weights *= 1e-7 * spacing * k**3 * np.exp(-k * height)
    if radius:
        weights *= 2 * j1(k * radius) / (k * radius)
    return weights @ reflection(k, omega, conductivities(omega, earth), earth.thickness).T


def _interpolated(omega, earth, geometry, radius):
    span = np.log(omega[[0, -1]])
    if earth.chargeability is not None:  # its spectrum may be too sharp for one series
        nodes = omega[np.unique(np.geomspace(1, len(omega), 700).round().astype(int)) - 1]
        known = spectrum(nodes, earth, geometry, radius)
        return make_interp_spline(np.log(nodes), known, 7, axis=1)(np.log(omega))
    nodes = span.mean() + np.cos(np.pi * (np.arange(100) + 0.5) / 100) * np.diff(span) / 2
    known = spectrum(np.exp(nodes), earth, geometry, radius)
    # Dividing by the typical size keeps the series accurate where the field is small.
    trend = Chebyshev.fit(nodes, np.log(np.linalg.norm(known, axis=0)), 6, domain=span)
    field = [Chebyshev.fit(nodes, one / np.exp(trend(nodes)), 99, domain=span) for one in known]
    return np.array([one(np.log(omega)) for one in field]) * np.exp(trend(np.log(omega)))


def secondary(system, earth, geometry):
    """(3, window), for a sampled system without normalisation."""
    count = round(system.sample_rate / system.base_frequency)
    period, (knots, values) = 1 / system.base_frequency, system.waveform.T
    interval = period / count
    time = np.arange(count) * interval
    phase = (time - knots[0]) % period + knots[0]
    first_half = phase < knots[0] + period / 2
    current = np.where(
        first_half, np.interp(phase, knots, values), -np.interp(phase - period / 2, knots, values)
    )

    omega = 2 * np.pi * system.base_frequency * np.arange(1, count // 2 + 1)
    field = _interpolated(omega, earth, geometry, system.loop_radius) * np.fft.rfft(current)[1:]
    field *= 1j * omega if system.output == "dB/dt" else -1
    for one in system.filters:
        field /= (1 + 1j * omega / (2 * np.pi * one.cutoff)) ** one.order
    series = np.fft.irfft(np.pad(field, ((0, 0), (1, 0))), count)

    windows = []
    for start, end in system.windows:
        inside = np.arange(
            np.ceil((start - 1e-7) / interval), np.floor((end + 1e-7) / interval) + 1
        ).astype(int)
        weights, n = np.ones(len(inside)), len(inside)
        if system.weighting == "area_under_curve":
            weights = np.minimum((inside + 1) * interval, end) - np.maximum(
                (inside - 1) * interval, start
            )
        if system.weighting == "linear_taper":
            ramp = np.arange(1, n + 1) / (n + 1)
            inside, weights = (
                np.arange(inside[0] - n, inside[-1] + n + 1),
                np.r_[ramp, weights, ramp[::-1]],
            )
        windows.append(series[:, inside % count] @ weights / weights.sum())
    return np.transpose(windows) * system.moment * system.scale[:, None]


def error(found, expected):
    """The worst error, over the length of its window's vector plus 1e-5 of the longest.

    The reference cases pass at 1e-3.
    """
    length = np.linalg.norm(expected, axis=0)
    return float(np.max(np.abs(found - expected) / (length + 1e-5 * length.max())))
