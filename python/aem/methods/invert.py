"""Inverts a survey that is held in memory."""

import json
import os
import threading
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, Integers
from aem._options import Options
from aem._progress import Callback, progress_for
from aem.errors import InputError, warn
from aem.inversion.calibration import calibrated, warn_of_displacement
from aem.inversion.layering import (
    DEFAULT_DEPTH,
    DEFAULT_LAYERS,
    automatic_depth,
    depth_below_model,
    shallowness,
)
from aem.inversion.options import Calibration, Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import Problem, build_problem, input_problems, usable
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods import DEFAULT, every_method, find_method
from aem.methods.context import Context, Store
from aem.methods.task import Block, Task, neighbour_rows
from aem.physics.earth import layer_thicknesses
from aem.physics.engine import thread_count
from aem.survey.joining import join_surveys
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import block_slices, failures, join, result_attributes, to_dataset
from aem.survey.screening import warn_of_strays
from aem.survey.survey import Survey, altered, culling_reasons, take_soundings

if TYPE_CHECKING:
    import xarray

_SAMPLE = 200  # soundings
_DEEPER = 'give thickness="auto", or deeper layers'


def invert(
    survey: Survey | Sequence[Survey],
    *,
    conductivity: Prior | ArrayLike,
    thickness: Prior | ArrayLike | Literal["auto"] = (),
    geometry: Mapping[str, Prior] | None = None,
    scale_factors: Mapping[tuple[int, str], Prior | ArrayLike] | None = None,
    polarisation: Polarisation | None = None,
    calibration: Calibration | None = None,
    regularisation: Regularisation | None = None,
    solver: Solver | None = None,
    method: Options | str | None = None,
    logs: Sequence[BoreholeLog] = (),
    models: Sequence["xarray.Dataset"] = (),
    previous: "xarray.Dataset | None" = None,
    covariance: bool = False,
    threads: int | None = None,
    progress: Callback | bool = False,
    cancel: threading.Event | None = None,
) -> "xarray.Dataset":
    """Invert each sounding of a survey for a layered earth.

    A `Prior` is solved for, and plain values are held fixed. By default each sounding minimises
    Φd + λ Φm alone, with λ lowered until the data are fitted (Brodie 2015, Eq. 11).

    Parameters
    ----------
    survey : Survey or list of Survey
        The data, their noise and the soundings' positions. Several surveys are put end to end,
        and the other arguments then describe all their soundings and observations in turn.
    conductivity : Prior or array_like
        S/m. It broadcasts to (sounding, layer).
    thickness : Prior, array_like or "auto", default ()
        Metres, of shape (layer - 1,) or (sounding, layer - 1). It sets the number of layers, and
        by default the earth is a halfspace. "auto" gives 30 layers that reach below where the data
        see.
    geometry : dict of str to Prior, optional
        The geometry's elements to solve for, by name. The others are the survey's.
    scale_factors : dict, optional
        A `Prior` or a fixed factor on the predicted data, for each key of the form (index into the
        survey's observations, component), such as (0, "z").
    polarisation : Polarisation, optional
        Solve for induced polarisation too, sample by sample or all at once.
    calibration : Calibration, optional
        Solve for a frequency-domain system's gain, phase and bias first.
    regularisation : Regularisation, optional
        The weights in the model norm Φm.
    solver : Solver, optional
        The measure of misfit, and when to stop.
    method : str or a method's options, optional
        By default sample by sample, in which a sounding's answer depends on no other. `AllAtOnce`
        and `LateralCorrelation` tie the soundings together, and need the survey's x, y and
        elevation. `ThreePass` gives each a reference made from the whole survey. `MonteCarlo` and
        `Amortised` give each one's posterior distribution, with true error bars. `Bunches` inverts
        each with a few beside it. A method's name, such as "aao", stands for its default options.
    logs : list of BoreholeLog, optional
        Boreholes for `AllAtOnce` or `LateralCorrelation` to honour.
    models : list of xarray.Dataset, optional
        For `LateralCorrelation`: other layered models to correlate with.
    previous : xarray.Dataset, optional
        For `LateralCorrelation`: the result of its first or second step, from which to go on.
    covariance : bool, default False
        Also keep each sounding's full posterior covariance.
    threads : int, optional
        By default all processors. The result does not depend on it.
    progress : bool or callable, default False
        True shows a progress bar. A function is called as `progress(done, total)` with numbers of
        soundings, and `done` starts again with each step of a method that has several.
    cancel : threading.Event, optional
        Set it, from any thread, to stop after the blocks of soundings that are under way.

    Returns
    -------
    xarray.Dataset
        The models, as `conductivity` (sounding, layer) in S/m, with their fit and appraisal. A
        sounding that cannot be inverted keeps its row, with NaN and the cause in `reason`.

    Raises
    ------
    InputError
        If an argument has the wrong shape, or does not serve the method.
    concurrent.futures.CancelledError
        If `cancel` is set.

    Examples
    --------
    >>> import aem
    >>> system, geometry = aem.builtin_system("central-loop"), aem.Geometry(tx_height=40)
    >>> z = aem.forward(system, aem.Earth(0.05), geometry).secondary[2]
    >>> data = aem.Observations(system, {"z": z}, noise={"z": aem.noise_model(z, 1e-4, 2)})
    >>> result = aem.invert(aem.Survey([data], geometry), conductivity=aem.Prior(0.01))
    >>> round(result.conductivity.item(), 2)
    0.05
    """
    if not isinstance(polarisation, Polarisation | None):
        raise InputError(f"polarisation is {polarisation!r}; give aem.Polarisation()")
    if not isinstance(calibration, Calibration | None):
        raise InputError(f"calibration is {calibration!r}; give aem.Calibration()")
    if not isinstance(survey, Survey):
        if not (survey and all(isinstance(one, Survey) and len(one) for one in survey)):
            raise InputError("give a Survey, or a list of surveys that each have soundings")
        survey = join_surveys(survey) if survey[1:] else survey[0]
    if not len(survey):
        raise InputError("the survey has no soundings")
    chosen, logs = find_method(method), checked_logs(logs)
    options = method if isinstance(method, Options) else chosen.default_options()
    given = {"logs": logs, "models": models, "previous": previous is not None}
    if regularisation and "regularisation" not in chosen.accepts:
        warn(f"regularisation has no effect on {chosen.title}")
    if covariance and "covariance" not in chosen.accepts:
        raise InputError(f"a result of {chosen.title} has no covariance; leave it out")
    for name in (name for name in given if given[name] and name not in chosen.accepts):
        takers = [
            one.options.__name__ for one in every_method() if one.options and name in one.accepts
        ]
        raise InputError(f"{name} serve only {' and '.join(takers)}; give one as the method")
    each = SoundingSolver(regularisation or Regularisation(), solver or Solver(), covariance)
    unknowns = Unknowns(conductivity, thickness, geometry or {}, scale_factors or {}, polarisation)
    if calibration:
        survey = _calibrated(survey, unknowns, calibration)
    if is_automatic := isinstance(thickness, str) and thickness == "auto":
        unknowns = replace(unknowns, thickness=_automatic_thickness(survey, unknowns, each.solver))
    problem, workers = build_problem(survey, unknowns), thread_count(threads)
    culled = culling_reasons(survey)
    reasons = np.where(culled == "", input_problems(problem), culled)
    soundings = _InMemory(Block(survey, problem, reasons))
    if chosen is not DEFAULT:
        warn_of_strays(np.asarray(survey.x), np.asarray(survey.y), np.asarray(survey.elevation))

    sample = soundings.read(slice(None, None, -(-len(survey) // _SAMPLE)))
    warn_of_displacement(sample.problem.take(np.flatnonzero(sample.reasons == "")))
    others = {f"models[{i}]": one for i, one in enumerate(models)}
    inversion = chosen.prepare(Task(soundings, sample, each, options, logs, others, previous))
    size = inversion.block_size(workers)
    with progress_for(progress, cancel) as shown:
        context = Context(workers, Store(), shown, soundings=soundings, size=size)
        variables = join(list(inversion.run(context)))
    if len(bad := failures(variables)):
        why = variables["reason"].data[bad[0]]
        warn(f"{len(bad)} of {len(survey)} soundings were not inverted; sounding {bad[0]}: {why}")
    if (
        not is_automatic
        and "sensitivity_depth" in variables
        and (message := shallowness(problem.parameters, depth_below_model(variables), _DEEPER))
    ):
        warn(message)
    job = asdict(each) | ({chosen.table: asdict(options)} if options else {})
    job |= {"polarisation": asdict(polarisation)} if polarisation else {}
    job |= {"calibration": asdict(calibration)} if calibration else {}
    described = json.dumps(job, default=_plain)
    return to_dataset(variables, result_attributes(chosen.name, described, problem.data.systems))


def _plain(value: Any) -> float | str:
    return os.fspath(value) if isinstance(value, os.PathLike) else float(value)


def _sound_soundings(survey: Survey, unknowns: Unknowns) -> Problem:
    if isinstance(unknowns.thickness, str):
        unknowns = replace(unknowns, thickness=layer_thicknesses(DEFAULT_LAYERS, DEFAULT_DEPTH))
    problem = build_problem(survey, unknowns)
    return problem.take(usable(input_problems(problem)))


def _automatic_thickness(survey: Survey, unknowns: Unknowns, solver: Solver) -> Floats:
    sound = _sound_soundings(survey, unknowns)
    return layer_thicknesses(DEFAULT_LAYERS, automatic_depth(sound, solver))


def _calibrated(survey: Survey, unknowns: Unknowns, options: Calibration) -> Survey:
    sound = _sound_soundings(survey, unknowns)
    systems = calibrated(sound.take(slice(None, None, -(-len(sound) // _SAMPLE))), options)
    pairs = zip(survey.observations, systems, strict=True)
    return replace(survey, observations=[altered(one, system=system) for one, system in pairs])


@dataclass(frozen=True)
class _InMemory:
    whole: Block

    @property
    def records(self) -> Integers:
        return np.asarray(self.whole.survey.record)

    def read(self, rows: slice | Integers) -> Block:
        whole = self.whole
        if len(whole.reasons[rows]) == len(whole.reasons):
            return whole
        return Block(
            take_soundings(whole.survey, rows), whole.problem.take(rows), whole.reasons[rows]
        )

    def parcels(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, slice]]:
        return enumerate(block_slices(len(self.records), size))

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Integers, Integers]]:
        rows = np.arange(len(self.records))
        return neighbour_rows(rows, len(rows), size, offsets, skip)
