"""Soundings that are set up alike for aem and its peers: a step-off, a bird and a ground loop."""

import contextlib
import io
import logging

import empymod
import numpy as np
import simpeg
from discretize import TensorMesh
from simpeg.electromagnetics import frequency_domain, time_domain

import aem

TIMES = np.geomspace(1e-4, 1e-2, 25)
THICKNESS = aem.layer_thicknesses(30, 300)
CONDUCTIVITY = 0.01 * 10 ** (1.3 * np.exp(-(((np.arange(30) - 12) / 4) ** 2)))
GEOMETRY = aem.Geometry(40, txrx_dx=-13)
SYSTEM = aem.System(
    0.25, [[-1, 0], [-0.9, 1], [-1e-9, 1], [0, 0], [1, 0]], np.outer(TIMES, [0.99, 1.01])
)


def empymod_response(precise: bool = False) -> np.ndarray:
    filters = (
        {"htarg": {"dlf": "key_401_2009"}, "ftarg": {"dlf": "key_601_2009"}} if precise else {}
    )
    layers = {"depth": np.r_[0, np.cumsum(THICKNESS)], "res": np.r_[2e14, 1 / CONDUCTIVITY]}
    static = {"epermH": np.zeros(31), "epermV": np.zeros(31)}
    loop = empymod.loop(
        [0, 0, -40, 0, 90],
        [-13, 0, -40, 0, 90],
        **layers,
        freqtime=TIMES,
        signal=0,
        xdirect=None,
        verb=0,
        **static,
        **filters,
    )
    return -4e-7 * np.pi * np.asarray(loop)


def _layers() -> dict:
    return {"thicknesses": THICKNESS, "sigmaMap": simpeg.maps.ExpMap(nP=30)}


def simpeg_simulation() -> time_domain.Simulation1DLayered:
    receiver = time_domain.receivers.PointMagneticFluxTimeDerivative([[-13.0, 0, 40]], TIMES, "z")
    source = time_domain.sources.MagDipole([receiver], location=np.array([0.0, 0, 40]))
    return time_domain.Simulation1DLayered(survey=time_domain.Survey([source]), **_layers())


def simpeg_bird(system: aem.FrequencySystem, height: float) -> frequency_domain.Simulation1DLayered:
    """Its data are each pair's in-phase and then its quadrature, which are negative if coaxial."""
    sources = []
    for frequency, separation, orientation in zip(
        system.frequencies, system.separations, system.orientations, strict=True
    ):
        axis = "x" if orientation == "coaxial" else "z"
        receivers = [
            frequency_domain.receivers.PointMagneticFieldSecondary(
                [[separation, 0, height]], orientation=axis, component=part, data_type="ppm"
            )
            for part in ("real", "imag")
        ]
        sources.append(
            frequency_domain.sources.MagDipole(
                receivers, frequency, np.array([0.0, 0, height]), orientation=axis
            )
        )
    return frequency_domain.Simulation1DLayered(
        survey=frequency_domain.Survey(sources), **_layers()
    )


def simpeg_ground_loop(
    pulse: np.ndarray, times: np.ndarray, area: float
) -> time_domain.Simulation1DLayered:
    """A circle and a single pulse, which are the cheapest that SimPEG can take for it."""
    receiver = time_domain.receivers.PointMagneticFluxTimeDerivative([[0.0, 0, 0]], times, "z")
    source = time_domain.sources.CircularLoop(
        [receiver],
        location=np.zeros(3),
        radius=np.sqrt(area / np.pi),
        current=1 / area,
        waveform=time_domain.sources.PiecewiseLinearWaveform(*pulse.T),
    )
    return time_domain.Simulation1DLayered(survey=time_domain.Survey([source]), **_layers())


def simpeg_inversion(
    simulation: simpeg.simulation.BaseSimulation, observed: np.ndarray, noise: np.ndarray
) -> float:
    """A smooth inversion with the usual directives. Returns the misfit."""
    simpeg.utils.get_logger().setLevel(logging.WARNING)
    start = np.full(30, np.log(0.01))
    misfit = simpeg.data_misfit.L2DataMisfit(
        simpeg.Data(simulation.survey, observed, standard_deviation=noise), simulation
    )
    mesh = TensorMesh([np.r_[THICKNESS, THICKNESS[-1]]])
    smooth = simpeg.regularization.WeightedLeastSquares(
        mesh, reference_model=start, length_scale_x=10
    )
    optimiser = simpeg.optimization.InexactGaussNewton(maxIter=50, cg_maxiter=30)
    steps = [
        simpeg.directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        simpeg.directives.BetaSchedule(coolingFactor=3, coolingRate=1),
        simpeg.directives.TargetMisfit(chifact=1),
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        problem = simpeg.inverse_problem.BaseInvProblem(misfit, smooth, optimiser)
        model = simpeg.inversion.BaseInversion(problem, steps).run(start)
    return float(np.mean(((simulation.dpred(model) - observed) / noise) ** 2))
