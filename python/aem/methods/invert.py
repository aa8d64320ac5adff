"""Inverts a survey that is held in memory."""

import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import evenly
from aem._options import Options
from aem._progress import Callback, progress_for
from aem.errors import InputError, require_flags, warn
from aem.inversion.calibration import warn_of_displacement
from aem.inversion.layering import DEFAULT_DEPTH, DEFAULT_LAYERS, depth_below_model
from aem.inversion.options import Calibration, Polarisation, Regularisation, Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import usable
from aem.inversion.sounding_solver import SoundingSolver, TrialFit
from aem.methods import DEFAULT, every_method, find_method
from aem.methods.contract import Method
from aem.methods.preparation import InMemory, Setup, prepare, usual_arguments
from aem.methods.task import Block
from aem.physics.earth import layer_thicknesses
from aem.physics.forward import thread_count
from aem.survey.joining import join_surveys, warn_if_apart
from aem.survey.logs import BoreholeLog, checked_logs
from aem.survey.result import failures, to_dataset
from aem.survey.screening import warn_of_strays
from aem.survey.survey import Positions, Survey

if TYPE_CHECKING:
    import xarray

_BADLY_FITTED = 2.0  # times the misfit that could be had; chance seldom takes a median so high
_TRIED = 9  # soundings, to see what that is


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
        by default the earth is a halfspace, with a warning if that fits badly. "auto" gives 30
        layers that reach below where the data see.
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
    for name, value, kind in (
        ("polarisation", polarisation, Polarisation),
        ("calibration", calibration, Calibration),
        ("regularisation", regularisation, Regularisation),
        ("solver", solver, Solver),
    ):
        if not isinstance(value, kind | None):
            raise InputError(f"{name} is {value!r:.60}; give aem.{kind.__name__}()")
    survey, chosen, logs = as_one_survey(survey), find_method(method), checked_logs(logs)
    if regularisation and "regularisation" not in chosen.accepts:
        warn(f"regularisation has no effect on {chosen.title}")
    if covariance and "covariance" not in chosen.accepts:
        raise InputError(f"a result of {chosen.title} has no covariance; leave it out")
    _require_accepted(chosen, logs=bool(logs), models=bool(models), previous=previous is not None)
    require_flags(covariance=covariance)
    if not isinstance(geometry, Mapping | None):
        raise InputError('geometry names what to solve for, as in {"tx_height": aem.Prior(...)}')
    if thickness is None or (isinstance(thickness, str) and thickness != "auto"):
        raise InputError(f'thickness is {thickness!r:.60}; give metres, or "auto"')

    unknowns = Unknowns(conductivity, thickness, geometry or {}, scale_factors or {}, polarisation)
    setup = Setup(
        InMemory.of(survey, unknowns, calibration),
        chosen,
        method if isinstance(method, Options) else chosen.default_options(),
        SoundingSolver(regularisation or Regularisation(), solver or Solver(), covariance),
        is_depth_automatic=isinstance(thickness, str),
        calibration=calibration,
        logs=logs,
        models={f"models[{index}]": other for index, other in enumerate(models)},
        previous=previous,
    )
    if setup.is_depth_automatic or calibration:
        usable(setup.soundings.whole.reasons)
    setup, workers = prepare(setup), thread_count(threads)
    if chosen is not DEFAULT:
        warn_of_strays(np.asarray(survey.x), np.asarray(survey.y), np.asarray(survey.elevation))
    sample = setup.soundings.sample()
    warn_of_displacement(sample.problem.take(sample.sound_rows))
    with progress_for(progress, cancel) as shown:
        variables = setup.invert_in_memory(sample, workers, shown)

    if len(bad := failures(variables)):
        why = variables["reason"].data[bad[0]]
        warn(f"{len(bad)} of {len(survey)} soundings were not inverted; sounding {bad[0]}: {why}")
    setup.warn_if_shallow(sample, depth_below_model(variables))
    misfits = variables["misfit"].data[np.isfinite(variables["misfit"].data)]
    misfit = float(np.median(misfits)) if len(misfits) else 0.0
    if misfit > _BADLY_FITTED * max(setup.solver.solver.target_misfit, 1):
        is_halfspace = variables["conductivity"].data.shape[1:] == (1,)
        if is_halfspace and isinstance(thickness, tuple):  # the default, and not []
            _warn_of_halfspace(misfit, sample, setup.solver.solver)
        given = {"geometry": geometry, "polarisation": polarisation, "calibration": calibration}
        if missing := usual_arguments(survey, [name for name in given if given[name] is not None]):
            warn(
                f"the median misfit is {misfit:,.1f}, and the job that this survey was read by "
                f"solves for more; invert it with {', '.join(missing)}"
            )
    return to_dataset(variables, setup.attributes(sample))


def as_one_survey(given: Survey | Sequence[Survey]) -> Survey:
    """Join several surveys. Raise InputError unless each is a survey that has soundings."""
    if isinstance(given, Survey):
        if not len(given):
            raise InputError("the survey has no soundings")
        return given
    surveys = list(given) if isinstance(given, Sequence) else []
    if not (surveys and all(isinstance(survey, Survey) and len(survey) for survey in surveys)):
        raise InputError(
            "give a Survey, or a list of surveys that each have soundings; aem.read_survey reads "
            "one from a file"
        )
    for number, other in enumerate(surveys[1:], 2):
        first = Positions.of(surveys[0]), surveys[0].crs
        warn_if_apart(*first, Positions.of(other), other.crs, f"survey {number}: ", "the first")
    return join_surveys(surveys) if len(surveys) > 1 else surveys[0]


def _require_accepted(chosen: Method, **is_given: bool) -> None:
    for name in is_given:
        if is_given[name] and name not in chosen.accepts:
            takers = (method for method in every_method() if name in method.accepts)
            names = " and ".join(method.options.__name__ for method in takers if method.options)
            raise InputError(f"{name} serve only {names}; give one as the method")


def _warn_of_halfspace(misfit: float, sample: Block, solver: Solver) -> None:
    """Warn of a halfspace's misfit, if a trial shows that layers would fit far better."""
    if not len(sample.sound_rows):
        return
    tried = sample.problem.take(sample.sound_rows[evenly(len(sample.sound_rows), _TRIED)])
    thickness = layer_thicknesses(DEFAULT_LAYERS, DEFAULT_DEPTH)
    layered = tried.with_earth(Prior(tried.group("conductivity")), thickness, nuisances=True)
    with_layers = TrialFit(layered, solver).median_misfit
    if _BADLY_FITTED * with_layers < misfit:
        warn(
            "thickness was left out, so the earth is a halfspace, which fits badly: the median "
            f"misfit is {misfit:,.1f}, and with layers it would be about {with_layers:,.1f}. Give "
            'thickness="auto" for layers, or thickness=[] if you do want a halfspace'
        )
