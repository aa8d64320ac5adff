"""Layered models and inversions beside SimPEG and empymod, on soundings that all can model."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable

import common
import empymod
import numpy as np
import simpeg
from common import cpu_time, heading, row, run_parts, size, timed
from discretize import TensorMesh
from simpeg.electromagnetics import frequency_domain, time_domain

import aem
from helpers import birds

LAYERS = size(30, tiny=3)
THICKNESS = aem.layer_thicknesses(LAYERS, 300)
CONDUCTIVITY = 0.01 * 10 ** (1.3 * np.exp(-(((np.arange(LAYERS) - 12) / 4) ** 2)))  # a conductor
EARTH = aem.Earth(CONDUCTIVITY, THICKNESS)
START = 0.01  # S/m
SOUNDINGS, SIMPEG_SOUNDINGS = size((500, 3), tiny=(5, 1))
INVERSION_HEADINGS = ("sounding", "aem, ms", "its misfit", "SimPEG, ms", "its misfit", "ratio")

Simulation = simpeg.simulation.BaseSimulation

# The step is sent and received by upright dipoles.
STEP_TIMES = np.geomspace(1e-4, 1e-2, 25)
STEP_HEIGHT, STEP_OFFSET = 40.0, -13.0  # m
# empymod's digital filters, for the reference and for the timing: its longest, and its default.
_LONGEST = {"htarg": {"dlf": "key_401_2009"}, "ftarg": {"dlf": "key_601_2009"}}
_SHORT = {"htarg": {"dlf": "key_51_2012"}, "ftarg": {"dlf": "key_81_2009"}}
REFERENCE_FILTERS, TIMED_FILTERS = size((_LONGEST, {}), tiny=(_SHORT, _SHORT))


def step_off() -> None:
    """Model 25 times after a step with each code, and invert them with aem and SimPEG."""
    waveform = [[-1, 0], [-0.9, 1], [-1e-9, 1], [0, 0], [1, 0]]
    system = aem.System(0.25, waveform, np.outer(STEP_TIMES, [0.99, 1.01]))
    geometry = aem.Geometry(STEP_HEIGHT, txrx_dx=STEP_OFFSET)
    expected = _empymod_step(REFERENCE_FILTERS)

    def report(code: str, response: np.ndarray, alone: float, both: float | None = None) -> None:
        error = np.abs(response / expected - 1).max()
        row(code, f"{1e6 * alone:,.0f}", f"{1e6 * both:,.0f}" if both else "", f"{error:.0e}")

    heading("code", "forward, µs", "with Jacobian, µs", "worst error")
    for name in common.instruction_sets():
        with common.environment("AEM_INSTRUCTION_SET", name):
            times = common.forward_times(system, aem.Earth([CONDUCTIVITY], THICKNESS), geometry)
            report(f"aem, {name}", aem.forward(system, EARTH, geometry).secondary[2], *times)
    simulation, model = _simpeg_step(), np.log(CONDUCTIVITY)
    random = np.random.default_rng(0)  # SimPEG would reuse the Jacobian of a model that it has seen
    alone = cpu_time(lambda: simulation.dpred(model + 1e-3 * random.random(LAYERS)))
    jacobian = cpu_time(lambda: simulation.getJ(model + 1e-3 * random.random(LAYERS)))
    report("SimPEG", simulation.dpred(model), alone, alone + jacobian)
    report("empymod", _empymod_step(TIMED_FILTERS), cpu_time(lambda: _empymod_step(TIMED_FILTERS)))

    noise = np.tile(0.03 * np.abs(expected), (SOUNDINGS, 1))
    data = random.normal(expected, 0.7 * noise)
    survey = aem.Survey([aem.Observations(system, {"z": data}, {"z": noise})], geometry)
    heading(*INVERSION_HEADINGS)
    _invert_with_both("the step", survey, _simpeg_step, data, noise)


def bird_and_loop() -> None:
    """Invert a frequency-domain bird's soundings and a ground loop's, with 3% of noise."""
    heading(*INVERSION_HEADINGS)
    random, height = np.random.default_rng(0), 30.0
    geometry = aem.Geometry(np.full(SOUNDINGS, height))
    observations = birds.observed(birds.RESOLVE, EARTH, geometry, random)
    # SimPEG gives each pair's in-phase and then its quadrature, and a coaxial pair's are negative.
    sign = np.where(np.equal(birds.RESOLVE.orientations, "coaxial"), -1, 1).repeat(2)
    data = sign * np.dstack(list(observations.secondary.values())).reshape(SOUNDINGS, -1)
    noise = np.dstack(list(observations.noise.values())).reshape(SOUNDINGS, -1)
    survey = aem.Survey([observations], geometry)
    _invert_with_both("RESOLVE", survey, lambda: _simpeg_bird(birds.RESOLVE, height), data, noise)

    pulse = np.array([[-8.333e-3, 0], [-8.033e-3, 1], [0, 1], [5.6e-6, 0]])
    times, side, frequency = np.geomspace(1.2e-5, 5e-3, 27), 40, 30
    waveform = [*pulse, [pulse[0, 0] + 0.5 / frequency, 0]]
    square = side / 2 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    system = aem.System(frequency, waveform, np.outer(times, [0.99, 1.01]), loop_vertices=square)
    geometry = aem.Geometry(np.zeros(SOUNDINGS))
    clean = aem.forward(system, EARTH, geometry).secondary[:, 2]
    noise = 0.03 * np.abs(clean)
    data = random.normal(clean, noise)
    survey = aem.Survey([aem.Observations(system, {"z": data}, {"z": noise})], geometry)
    name = f"a {side} m loop on the ground"
    _invert_with_both(name, survey, lambda: _simpeg_loop(pulse, times, side**2), data, noise)


def _invert_with_both(
    name: str,
    survey: aem.Survey,
    new_simulation: Callable[[], Simulation],
    data: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Print each code's time for a sounding. `data` and `noise` are in SimPEG's order and signs."""
    options = {"conductivity": aem.Prior(START), "thickness": THICKNESS, "threads": 1}
    ours = cpu_time(lambda: aem.invert(survey, **options), 3) / SOUNDINGS
    our_misfit = aem.invert(survey, **options).misfit.median()
    runs = [
        timed(_simpeg_inversion, new_simulation(), data[sounding], noise[sounding])
        for sounding in range(SIMPEG_SOUNDINGS)
    ]
    misfits, seconds = np.transpose(runs)
    theirs = f"{1e3 * seconds.mean():,.0f}", f"{np.median(misfits):.2f}"
    row(name, f"{1e3 * ours:.2f}", f"{our_misfit:.2f}", *theirs, f"{seconds.mean() / ours:,.0f}")


def _empymod_step(filters: dict) -> np.ndarray:
    """Return dB/dt in T/s, without displacement currents."""
    field = empymod.loop(
        src=[0, 0, -STEP_HEIGHT, 0, 90],
        rec=[STEP_OFFSET, 0, -STEP_HEIGHT, 0, 90],
        depth=np.r_[0, np.cumsum(THICKNESS)],
        res=np.r_[2e14, 1 / CONDUCTIVITY],
        epermH=np.zeros(LAYERS + 1),
        epermV=np.zeros(LAYERS + 1),
        freqtime=STEP_TIMES,
        signal=0,
        xdirect=None,
        verb=0,
        **filters,
    )
    return -4e-7 * np.pi * np.asarray(field)


def _simpeg_layers(domain, sources: list) -> Simulation:
    """Return a simulation of log conductivity. `domain` is SimPEG's module of time or frequency."""
    return domain.Simulation1DLayered(
        survey=domain.Survey(sources), thicknesses=THICKNESS, sigmaMap=simpeg.maps.ExpMap(nP=LAYERS)
    )


def _simpeg_step() -> Simulation:
    place = [[STEP_OFFSET, 0, STEP_HEIGHT]]
    receiver = time_domain.receivers.PointMagneticFluxTimeDerivative(place, STEP_TIMES, "z")
    source = time_domain.sources.MagDipole([receiver], location=np.array([0, 0, STEP_HEIGHT]))
    return _simpeg_layers(time_domain, [source])


def _simpeg_bird(system: aem.FrequencySystem, height: float) -> Simulation:
    sources, place = [], np.array([0, 0, height])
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
        source = frequency_domain.sources.MagDipole(receivers, frequency, place, orientation=axis)
        sources.append(source)
    return _simpeg_layers(frequency_domain, sources)


def _simpeg_loop(pulse: np.ndarray, times: np.ndarray, area: float) -> Simulation:
    """Return a circle with a single pulse, which is the cheapest ground loop that SimPEG has."""
    receiver = time_domain.receivers.PointMagneticFluxTimeDerivative([[0.0, 0, 0]], times, "z")
    source = time_domain.sources.CircularLoop(
        [receiver],
        location=np.zeros(3),
        radius=np.sqrt(area / np.pi),
        current=1 / area,
        waveform=time_domain.sources.PiecewiseLinearWaveform(*pulse.T),
    )
    return _simpeg_layers(time_domain, [source])


def _simpeg_inversion(simulation: Simulation, observed: np.ndarray, noise: np.ndarray) -> float:
    """Run a smooth inversion with SimPEG's usual directives, and return its misfit."""
    simpeg.utils.get_logger().setLevel(logging.WARNING)
    start = np.full(LAYERS, np.log(START))
    data = simpeg.Data(simulation.survey, observed, standard_deviation=noise)
    misfit = simpeg.data_misfit.L2DataMisfit(data, simulation)
    smoothness = simpeg.regularization.WeightedLeastSquares(
        TensorMesh([np.r_[THICKNESS, THICKNESS[-1]]]), reference_model=start, length_scale_x=10
    )
    optimiser = simpeg.optimization.InexactGaussNewton(maxIter=size(50, tiny=2), cg_maxiter=30)
    directives = [
        simpeg.directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        simpeg.directives.BetaSchedule(coolingFactor=3, coolingRate=1),
        simpeg.directives.TargetMisfit(chifact=1),
    ]
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        problem = simpeg.inverse_problem.BaseInvProblem(misfit, smoothness, optimiser)
        model = simpeg.inversion.BaseInversion(problem, directives).run(start)
    return float(np.mean(((simulation.dpred(model) - observed) / noise) ** 2))


if __name__ == "__main__":
    run_parts(__doc__, step_off, bird_and_loop)
