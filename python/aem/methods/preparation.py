"""Readies a survey for its method, in the same way for `aem.invert`, a job and the viewer."""

import functools
import json
import os
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aem._arrays import Floats, Integers, evenly, frozen_floats
from aem._options import Options, changed
from aem._progress import Progress
from aem.errors import located, warn
from aem.inversion.data_layout import Coil
from aem.inversion.layering import (
    DEFAULT_CONDUCTIVITY,
    DEFAULT_DEPTH,
    DEFAULT_LAYERS,
    automatic_depth,
    shallowness,
)
from aem.inversion.options import Calibration, Regularisation, Solver
from aem.inversion.parameters import Prior, Unknowns
from aem.inversion.problem import build_problem, input_problems
from aem.inversion.sounding_solver import SoundingSolver
from aem.methods import find_method
from aem.methods.context import Context, Store
from aem.methods.contract import Inversion, Method
from aem.methods.task import SAMPLE_SIZE, Block, Chunk, Soundings, Task, neighbour_rows
from aem.physics.earth import layer_thicknesses
from aem.physics.geometry import ELEMENTS
from aem.survey.logs import BoreholeLog
from aem.survey.observations import altered
from aem.survey.result import Variables, block_slices, join, result_attributes
from aem.survey.survey import Survey, culling_reasons, survey_numbers

if TYPE_CHECKING:
    import xarray

S = TypeVar("S", bound=Soundings, covariant=True)


@dataclass(frozen=True)
class Setup(Generic[S]):
    """An inversion as it was asked for: its soundings, its method, and all that steers that."""

    soundings: S
    method: Method
    options: Options | None  # the method's own
    solver: SoundingSolver
    _: KW_ONLY
    is_depth_automatic: bool = False
    calibration: Calibration | None = None  # as it was asked for, which the result records
    logs: Sequence[BoreholeLog] = ()
    models: Mapping[str, "xarray.Dataset"] = field(default_factory=dict)  # by name, for messages
    previous: "xarray.Dataset | None" = None

    def inversion(self, sample: Block, ranks: int = 1) -> Inversion:
        """Ready the method, or raise InputError if it cannot be carried out."""
        previous = self.previous if "previous" in self.method.accepts else None
        others = self.logs, self.models, previous, ranks
        with located(self.soundings.place()):
            return self.method.readied(
                Task(self.soundings, sample, self.solver, self.options, *others)
            )

    def invert_in_memory(self, sample: Block, threads: int, progress: Progress) -> Variables:
        """Run the method with no checkpoint, and return the whole result."""
        inversion = self.inversion(sample)
        size = inversion.block_size(threads)
        context = Context(threads, Store(), progress, soundings=self.soundings, size=size)
        return self.soundings.with_line_names(join(list(inversion.run(context))))

    def warn_if_shallow(self, sample: Block, below: Floats) -> None:
        """Warn if the data see below the layers. `below` is from `depth_below_model`."""
        mend = self.soundings.mend(
            in_job='give depth = "auto" under [earth], or deeper layers',
            in_python='give thickness="auto", or deeper layers',
        )
        has_layers = self.method.result == "layers" and not self.is_depth_automatic
        if has_layers and (message := shallowness(sample.problem.parameters, below, mend)):
            warn(self.soundings.place("earth") + message, "depth")

    def attributes(self, sample: Block, job: str = "") -> dict[str, Any]:
        """Return the result's attributes. `job` is the job as TOML, if there is one."""
        settings = {"method": self.method.name} | asdict(self.solver)
        unknowns = self.soundings.unknowns()
        for table, options in (
            (self.method.table, self.options),
            ("polarisation", unknowns.polarisation),
            ("calibration", self.calibration),
        ):
            if options:
                settings[table] = asdict(options)
        settings |= _priors(unknowns, sample.problem.parameters.layers)
        text = json.dumps(settings, default=_as_json)
        attributes = result_attributes(self.method.name, job or text, sample.problem.data.systems)
        crs = {"crs": sample.survey.crs} if sample.survey.crs else {}
        return attributes | {"settings": text} | crs


def prepare(setup: Setup[S]) -> Setup[S]:
    """Find what is solved for once for the whole survey: the calibration, and then the depth."""
    soundings = setup.soundings.calibrated()
    if setup.is_depth_automatic:
        samples = (survey.sound_sample() for survey in soundings.surveys)
        depths = [automatic_depth(sample, setup.solver.solver) for sample in samples if sample]
        if depths:
            soundings = soundings.with_depth(max(depths))
    return replace(setup, soundings=soundings)


def usual_setup(survey: Survey, given: str | Options | None = None) -> Setup["InMemory"]:
    """Prepare a survey with the default options, and layers that reach below the data.

    It solves for whatever the job did from which the survey was read.
    """
    method = find_method(given)
    options = given if isinstance(given, Options) else method.default_options()
    unknowns = usual_unknowns(survey, DEFAULT_CONDUCTIVITY, "auto")
    soundings = InMemory.of(survey, unknowns, survey._solved.get("calibration"))
    solver = SoundingSolver(Regularisation(), Solver())
    return prepare(Setup(soundings, method, options, solver, is_depth_automatic=True))


def usual_unknowns(survey: Survey, conductivity: float, thickness: Prior | ArrayLike) -> Unknowns:
    solved = survey._solved
    elements = (name for name in ELEMENTS if name in solved)
    geometry = {name: Prior(getattr(survey.geometry, name), solved[name]) for name in elements}
    return Unknowns(Prior(conductivity), thickness, geometry, {}, solved.get("polarisation"))


def usual_arguments(survey: Survey, without: Container[str] = ()) -> list[str]:
    """Write, as arguments of `invert`, what the job from which a survey was read solves for."""
    priors, arguments = [], {}
    for name, given in survey._solved.items():
        if isinstance(given, Options):
            options = ", ".join(f"{key}={value!r}" for key, value in changed(given).items())
            arguments[name] = f"aem.{type(given).__name__}({options})"
        else:
            priors.append(f'"{name}": aem.Prior(survey.geometry.{name}, std={given:g})')
            arguments["geometry"] = f"{{{', '.join(priors)}}}"
    return [f"{name}={text}" for name, text in arguments.items() if name not in without]


def _as_json(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else np.asarray(value).tolist()


def _priors(unknowns: Unknowns, layers: int) -> dict[str, Any]:
    """Describe the model's quantities in plain numbers, whichever way they were given."""

    def plain(given: Prior | ArrayLike, layer_axes: int = 0) -> Any:
        if isinstance(given, Prior):
            parts = vars(given).items()
            return {name: plain(part, layer_axes) for name, part in parts if part is not None}
        values = frozen_floats("a prior", given)
        if values.ndim > layer_axes:
            return "given for each sounding"
        return values.item(0) if len(np.unique(values)) == 1 else values.tolist()

    conductivity, thickness = plain(unknowns.conductivity, 1), plain(unknowns.thickness, 1)
    factors = unknowns.scale_factors.items()
    return {
        "earth": {"layers": layers, "conductivity": conductivity, "thickness": thickness},
        "geometry": {name: plain(prior) for name, prior in sorted(unknowns.geometry.items())},
        "scale_factors": {Coil(*coil).label: plain(factor) for coil, factor in sorted(factors)},
    }


@dataclass(frozen=True)
class InMemory(Soundings):
    """The soundings of a `Survey`."""

    whole: Block
    given: Unknowns
    calibration: Calibration | None = None

    @classmethod
    def of(cls, survey: Survey, unknowns: Unknowns, calibration: Calibration | None = None) -> Self:
        """A thickness of "auto" stands for the default layers, until `prepare` finds the depth."""
        if isinstance(unknowns.thickness, str):
            unknowns = replace(unknowns, thickness=layer_thicknesses(DEFAULT_LAYERS, DEFAULT_DEPTH))
        problem, culled = build_problem(survey, unknowns), culling_reasons(survey)
        reasons = np.where(culled == "", input_problems(problem), culled)
        return cls(Block(survey, problem, reasons), unknowns, calibration)

    @property
    def records(self) -> Integers:
        return np.asarray(self.whole.survey.record)

    @property
    def surveys(self) -> list["InMemory"]:
        if (numbers := survey_numbers(self.whole.survey)) is None:
            return [self]
        parts = (np.flatnonzero(numbers == number) for number in np.unique(numbers))
        return [replace(self, whole=self.whole.take(rows)) for rows in parts]

    def _chunk(self, rows: slice | Integers) -> Chunk:
        is_whole = len(self.records[rows]) == len(self.records)
        return functools.partial(Block, **vars(self.whole if is_whole else self.whole.take(rows)))

    def chunks(self, size: int, skip: Container[int] = ()) -> Iterator[tuple[int, Chunk]]:
        blocks = enumerate(block_slices(len(self.records), size))
        return ((index, self._chunk(rows)) for index, rows in blocks if index not in skip)

    def neighbourhoods(
        self, size: int, offsets: Integers, skip: Container[int]
    ) -> Iterator[tuple[Chunk, Integers]]:
        own = np.arange(len(self.records))
        wanted = neighbour_rows(own, len(own), size, offsets, skip)
        return ((self._chunk(rows), near) for rows, near in wanted)

    def sample(self) -> Block:
        return self._chunk(evenly(len(self.records), SAMPLE_SIZE))()

    def unknowns(self) -> Unknowns:
        return self.given

    def calibrated(self) -> Self:
        if not (systems := self.calibrated_systems(self.calibration)):
            return self
        survey = self.whole.survey
        pairs = zip(survey.observations, systems, strict=True)
        observations = [altered(data, system=system) for data, system in pairs]
        return self.of(replace(survey, observations=observations), self.given)

    def with_depth(self, depth: float) -> Self:
        deeper = replace(self.given, thickness=layer_thicknesses(DEFAULT_LAYERS, depth))
        return self.of(self.whole.survey, deeper, self.calibration)
