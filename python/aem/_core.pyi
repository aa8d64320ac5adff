from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats, Integers

MAX_LAYERS: int
MAX_THREADS: int

def instruction_sets() -> list[str]: ...

class LowPassFilter:
    cutoff: float
    order: float
    butterworth: bool
    def __init__(self, cutoff: float, order: float, butterworth: bool, /) -> None: ...

class CoilPair:
    frequency: float
    separation: float
    axis: int
    def __init__(
        self,
        frequency: float,
        separation: float,
        axis: int,
        gain: float,
        phase: float,
        bias: Sequence[float],
        /,
    ) -> None: ...

class System:
    pairs: list[CoilPair]
    loop_vertices: list[list[float]]
    coincident: bool
    survey: int
    name: str
    base_frequency: float
    waveform: list[list[float]]
    waveform_is_derivative: bool
    sample_rate: float
    windows: list[list[float]]
    weighting: int
    filters: list[LowPassFilter]
    moment: float
    loop_radius: float
    receiver_shift: list[float]
    has_own_height: bool
    output: int
    scale: list[float]
    normalisation: int
    reference_geometry: list[float]
    def validate(self) -> None: ...

class Derivatives:
    def __init__(self, properties: Sequence[bool], elements: Sequence[int], /) -> None: ...

class ForwardModel:
    omega: list[float]
    def __init__(
        self, systems: Sequence[System], coils: Sequence[tuple[int, int]], instruction_set: str, /
    ) -> None: ...
    def run(
        self,
        conductivity: Floats,
        thickness: Floats,
        geometry: Floats,
        derivatives: Derivatives,
        threads: int,
        polarisation: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats, Floats]: ...
    def window_matrix(self, coil: int, /) -> list[float]: ...
    def primary(self, geometry: Floats, /) -> Floats: ...
    def problems(
        self, conductivity: Floats, thickness: Floats, geometry: Floats, is_flown: Flags, /
    ) -> list[str]: ...

def frequency_response(
    frequencies: Sequence[float],
    conductivity: Floats,
    thickness: Floats,
    geometry: Floats,
    loop_radius: float,
    /,
) -> list[complex]: ...

class DataAssembly:
    def __init__(
        self, series: Sequence[tuple[int, int, bool]], windows: Sequence[int], /
    ) -> None: ...
    def run(
        self, secondary: Floats, primary: Floats, scale: Floats, /
    ) -> tuple[Floats, Integers, Floats]: ...

class Predictor:
    def __init__(
        self,
        model: ForwardModel,
        assembly: DataAssembly,
        layers: int,
        size: int,
        starts: Mapping[str, int],
        parameters: Sequence[tuple[int, bool, float]],
    ) -> None: ...
    def run(
        self,
        parameters: Floats,
        values: Floats,
        *,
        jacobian: bool = False,
        is_approximate: Flags | None = None,
        is_flown: Flags | None = None,
    ) -> tuple[Floats, Floats]: ...

class SamplingPrior:
    def __init__(
        self,
        layers: Sequence[int],
        depth: Sequence[float],
        log_depth: bool,
        conductivity: Sequence[float],
        log_conductivity: bool,
        nuisances: Floats,
        tethered: Sequence[int],
        distance: Sequence[float],
        angle: Sequence[float],
        /,
    ) -> None: ...

class Likelihood:
    def __init__(
        self, data: Floats, levels: Sequence[Sequence[float]], log_levels: bool, norm: str, /
    ) -> None: ...

class Chain:
    def __init__(
        self,
        prior: SamplingPrior,
        likelihood: Likelihood,
        by_layers: Sequence[Predictor],
        on_grid: Predictor,
        others: Sequence[float],
        smooth: Floats,
        nuisances: Sequence[float],
        temperatures: Sequence[float],
        seed: int,
        /,
    ) -> None: ...
    def advance(self, count: int, width: int, /) -> tuple[Floats, ...]: ...
    @property
    def evaluations(self) -> int: ...

def from_phase(rows: Floats, /) -> Floats: ...
def regularised_steps(
    data: tuple[Floats, Integers, Floats, Floats],  # Jacobians, their index, residual, weight
    norm: tuple[Floats, Integers, Floats],  # Hessians, their index, gradient
    bounds: tuple[Floats, Floats],
    *,
    search: Floats,  # columns: the target; λ's guess, least and greatest; a short step; damping
    watched: int,
    svd: bool,
    instruction_set: str,
) -> tuple[Floats, Floats, Floats]: ...
def covariances(
    jacobian: Floats,
    weight: Floats,
    precisions: Floats,
    precision_index: Integers,
    instruction_set: str,
    /,
) -> Floats: ...

class Entry:
    key: str
    value: str
    line: int
    def __init__(self, key: str, value: str, line: int, /) -> None: ...

class Block:
    name: str
    line: int
    entries: list[Entry]
    blocks: list[Block]
    def find(self, key: str, /) -> Entry | None: ...
    def find_block(self, name: str, /) -> Block | None: ...
    def require(self, key: str, /) -> Entry: ...
    def require_block(self, name: str, /) -> Block: ...
    def unknown(self, known: Sequence[str], /) -> list[str]: ...
    def place(self, line: int, /) -> str: ...
    def numbers(self, entry: Entry, /) -> list[float]: ...
    def number(self, entry: Entry, /) -> float: ...
    def flag(self, entry: Entry, /) -> bool: ...
    def choice(self, entry: Entry, options: Sequence[str], /) -> int: ...

def parse_blocks(text: str, source: str, /) -> Block: ...
def nearest_name(name: str, candidates: Sequence[str], /) -> str: ...
def read_stm(
    file: Block, load: Callable[[Block, Entry], Block], warn: Callable[[str], None], /
) -> System: ...

NEAREST: float

class PointTree:
    order: Integers
    def __init__(self, x: Floats, y: Floats, /) -> None: ...
    def links(
        self, points: Integers, radius: float, power: float, grouping: float, /
    ) -> tuple[Integers, Integers, Integers, Floats]: ...

class LateralDifference:
    def __init__(
        self,
        edges: Floats,
        soundings: int,
        first_own: int,
        own: int,
        starts: Integers,
        source: NDArray[np.int32],
        weight: Floats,
        threads: int,
        /,
    ) -> None: ...
    def coverage(self) -> Floats: ...
    def apply(self, model: Floats, /) -> Floats: ...
    def transpose(self, rows: Floats, /) -> Floats: ...

def precision_steps(jacobian: Floats, prior: Floats, instruction_set: str, /) -> Floats: ...
def root_size(size: int, /) -> int: ...
def roots(matrices: Floats, instructions: str, /) -> NDArray[np.float32]: ...
def inverse_roots(
    roots: NDArray[np.float32],
    hessians: Floats,
    hessian_index: Integers,
    trade_off: float,
    extra: Floats,
    free: Flags,
    instructions: str,
    /,
) -> tuple[NDArray[np.float32], Floats]: ...
def squares_times(roots: NDArray[np.float32], vectors: Floats, instructions: str, /) -> Floats: ...
def correlate(
    sources: Sequence[tuple[Floats, Floats, Floats, Floats, Floats, NDArray[np.float32], bool]],
    centres: Sequence[int],
    edges: Floats,
    amplitudes: Sequence[float],
    lengths: Sequence[float],
    growth: float,
    max_distance: float,
    distance_unit: float,
    most_in_cell: int,
    instructions: str,
    /,
) -> tuple[Floats, Floats]: ...

class Dissection:
    def __init__(
        self, starts: NDArray[Any], columns: NDArray[Any], values: Floats, places: Integers, /
    ) -> None: ...

class SingleFactor:
    def __init__(
        self, dissection: Dissection, diagonal: Floats, instruction_set: str, threads: int, /
    ) -> None: ...
    def solve(self, sides: NDArray[Any], scale: Floats, /) -> NDArray[np.float32]: ...

class DoubleFactor:
    def __init__(
        self, dissection: Dissection, diagonal: Floats, instruction_set: str, threads: int, /
    ) -> None: ...
    def solve(self, sides: NDArray[Any], scale: Floats, /) -> Floats: ...

def loop_potentials(edges: Floats, places: Floats, axes: Floats, /) -> Floats: ...
def column_products(a: NDArray[Any], b: NDArray[Any], /) -> Floats: ...
def lanczos_step(
    last: NDArray[Any], now: NDArray[Any], following: NDArray[Any], beside: Floats, /
) -> tuple[Floats, Floats]: ...
