"""The network. Training it needs JAX, but using it only NumPy; its file holds numbers and text.

Data d become asinh(d / knee), and then the scores of those values' principal components. From the
scores, a residual network gives percentiles of each cell's log conductivity, and the log odds of an
interface in it. The percentile q is learnt by the pinball loss of Koenker and Bassett (1978),

    e (q / 100 - [e < 0]),  where e is the truth less the estimate.
"""

import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats
from aem._progress import Progress
from aem.errors import InputError
from aem.methods.amortised.simulation import NoiseModel
from aem.physics.forward import instruction_set

# Saved networks depend on these, and on every number in `Encoder.__call__` and `respond`.
PERCENTILES = np.array([2.0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98])
_P10, _MEDIAN, _P90 = np.searchsorted(PERCENTILES, [10, 50, 90]).tolist()
_GAP, _MOST_LOG_GAP = 0.05, 6  # decades between percentiles at first; and the log of the most gain
_FORMAT_VERSION = 1

# These were chosen by trial.
_MOST_COMPONENTS = 24
_FAINTEST = 0.3  # of a component's size beside the noise, below which it is left out
_LEAST_SHARE = 0.02  # of the signal, which the noise is taken to be in setting the knee
_WIDTH, _BLOCKS = 128, 3
_BLOCK_GAINS, _LAST_GAIN, _FIRST_LOG_ODDS = (1, 0.5), 0.05, -2  # before any training
_BATCH, _LEARNING_RATE, _WARM_UP_PARTS = 1024, 8e-3, 30  # the rate rises over one of those parts
_STEPS_AT_ONCE, _USES = 16, 2  # batches that get their noise together; and how often each serves
_NARROWEST = 0.4  # added to each posterior's width, by which its loss is divided
_INTERFACE_WEIGHT = 0.1  # of their cross-entropy in the loss


def _from_last_window(departure: Floats, noise: Floats, series: Floats) -> tuple[Floats, Floats]:
    """Move each series' last known window to its last place, and count the others from that one.

    An error in the primary field shifts all of a series' windows alike, and would hide the decay.
    """
    departure, noise, rows = departure.copy(), noise.copy(), np.arange(len(departure))
    for number in np.unique(series[series >= 0]):
        columns = np.flatnonzero(series == number)
        is_known = np.isfinite(departure[:, columns] + noise[:, columns])
        last = columns[-1] - np.argmax(is_known[:, ::-1], axis=1)
        level, deviation = departure[rows, last], noise[rows, last]
        departure[:, columns] -= level[:, None]
        noise[rows, last] = np.nan
        departure[:, columns[-1]], noise[:, columns[-1]] = level, deviation
    return departure, noise


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns data into the network's features.

    The scores are fitted with each datum's own noise, so a null gate is only one of no weight.
    `departure` is always the data less what the primary field would give at the stated geometry.
    """

    knee: Floats  # (datum,): the scale is linear below this. It is NaN for a datum never seen
    mean: Floats  # (datum,)
    components: Floats  # (datum, component), for scores of unit variance
    condition_range: Floats  # (2, condition)
    shifted_series: Floats  # (datum,): its series, if unknown geometry shifts all of that; or -1

    @classmethod
    def of(
        cls, departure: Floats, secondary: Floats, noise: NoiseModel, condition_range: Floats
    ) -> "Encoder":
        """Find the scale and the principal components from simulations without noise."""
        knee = noise.floor / np.maximum(noise.share, _LEAST_SHARE)
        shift = np.std(departure - secondary, axis=0)
        is_shifted = np.isin(noise.series, noise.series[shift > noise.floor])
        series = np.where(is_shifted, noise.series, -1)
        knee = np.where(np.diff(series, append=-1) != 0, np.maximum(knee, shift), knee)
        departure = _from_last_window(departure, np.ones(departure.shape), series)[0]
        values, is_seen = np.arcsinh(departure / knee), np.isfinite(noise.patterns).any(axis=0)
        mean = values.mean(axis=0)
        _, sizes, axes = np.linalg.svd((values - mean) * is_seen, full_matrices=False)
        sizes /= np.sqrt(len(values))
        errors = np.hypot(noise.floor, noise.share * secondary) / np.hypot(knee, departure)
        count = np.count_nonzero(sizes > _FAINTEST * np.percentile(errors[:, is_seen], 10))
        components = (axes.T * sizes)[:, : np.clip(count, 1, _MOST_COMPONENTS)]
        return cls(np.where(is_seen, knee, np.nan), mean, components, condition_range, series)

    def __call__(self, departure: Floats, noise: Floats, conditions: Floats) -> Floats:
        """Return (sounding, feature), each scaled to about 1. The first two are the size of the
        scores and the best datum's precision, by which an unfamiliar sounding is known."""
        departure, noise = _from_last_window(departure, noise, self.shifted_series)
        ratio = departure / self.knee
        with np.errstate(all="ignore"):
            precision = (1 + ratio**2) * (self.knee / noise) ** 2
        is_known = np.isfinite(precision)
        weights = np.where(is_known, np.minimum(precision, 1e9), 0)
        values = np.where(is_known, np.arcsinh(ratio) - self.mean, 0)
        scores = self._scores(values, weights)
        count = np.maximum(is_known.sum(axis=1), 1)
        misfit = np.sum(weights * (values - scores @ self.components.T) ** 2, axis=1) / count
        quality = np.log1p(weights) / 2
        low, high = self.condition_range
        varied = 3 * (conditions - (low + high) / 2)[:, high > low] / (high - low)[high > low]
        summary = np.log1p(np.mean(scores**2, axis=1)), quality.max(axis=1), np.log(0.3 + misfit)
        return np.column_stack([*summary, scores, quality / 2 - 1, varied]).astype(np.float32)

    def _scores(self, values: Floats, weights: Floats) -> Floats:
        """Fit the scores by least squares, with their own unit variance as the prior."""
        count, size = len(values), self.components.shape[1]
        first, free = np.zeros(count, dtype=np.int64), np.full((count, size), np.inf)
        return _core.regularised_steps(
            data=(self.components[None], first, values, np.sqrt(weights)),
            norm=(np.eye(size)[None], first, np.zeros(free.shape)),
            bounds=(-free, free),
            search=np.tile([0.0, 1, 1, 1, 0, 0], (count, 1)),  # at a fixed λ of 1
            watched=0,
            svd=False,
            instruction_set=instruction_set(),
        )[0]


def respond(
    xp: Any, layers: Sequence[tuple[Any, Any]], features: Any, cells: int
) -> tuple[Any, Any]:
    """Return percentiles, (sounding, quantity, percentile), and each cell's log odds of interface.

    `xp` is NumPy, or JAX's imitation of it. Each layer is a matrix and a bias; those between the
    first and the last make residual blocks of two.
    """
    hidden = features @ layers[0][0] + layers[0][1]
    for (inward, bias), (outward, shift) in zip(layers[1:-1:2], layers[2:-1:2], strict=True):
        inner = hidden @ inward + bias
        hidden = hidden + (inner * (0.5 + 0.5 * xp.tanh(inner))) @ outward + shift
    out, count = hidden @ layers[-1][0] + layers[-1][1], len(PERCENTILES)
    parts = out[:, cells:].reshape(len(out), (out.shape[1] - cells) // count, count)
    # Each percentile is the median plus or minus some positive gaps, so that none can cross.
    gaps = _GAP * xp.exp(xp.minimum(parts[..., 1:], _MOST_LOG_GAP))
    is_below = np.arange(count - 1)[:, None] < np.arange(count)
    signs = is_below.astype(np.float32) - is_below[:, [_MEDIAN]]
    return parts[..., :1] + gaps @ signs, out[:, :cells]


@dataclass(frozen=True, eq=False)
class Network:
    signature: Mapping[str, str]  # all that a job must share with the one that trained it
    encoder: Encoder
    layers: Sequence[tuple[Floats, Floats]]
    feature_limits: Floats  # the most that the training had of the first two features

    def knows_conditions(self, conditions: Floats) -> Flags:
        """Return whether each lies in the range of the training, as (sounding, condition)."""
        low, high = self.encoder.condition_range
        slack = 1e-6 * (1 + np.abs(low))
        return np.asarray((conditions >= low - slack) & (conditions <= high + slack))

    def arrays(self) -> dict[str, Any]:
        about = json.dumps({"format_version": _FORMAT_VERSION, **self.signature})
        arrays = vars(self.encoder) | {"feature_limits": self.feature_limits}
        for index, (matrix, bias) in enumerate(self.layers):
            arrays |= {f"matrix_{index}": matrix, f"bias_{index}": bias}
        return arrays | {"signature": np.frombuffer(about.encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Network":
        signature = json.loads(arrays["signature"].tobytes())
        if signature.pop("format_version") > _FORMAT_VERSION:
            raise InputError("a later version of aem wrote it; upgrade aem")
        count = sum(name.startswith("matrix_") for name in arrays)
        encoder = Encoder(*(arrays[field.name] for field in fields(Encoder)))
        layers = [(arrays[f"matrix_{i}"], arrays[f"bias_{i}"]) for i in range(count)]
        return cls(signature, encoder, layers, arrays["feature_limits"])

    def write(self, path: Path) -> None:
        """Save it, under a name that it takes only when it is whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.partial")
        with partial.open("wb") as file:
            np.savez(file, **self.arrays())
        partial.replace(path)

    @classmethod
    def read(cls, path: Path) -> "Network":
        """Load it, and try it on one sounding, so that a damaged file is refused at once."""
        try:
            with np.load(path, allow_pickle=False) as arrays:
                network = cls.from_arrays(arrays)
            data = np.ones((1, len(network.encoder.knee)))
            features = network.encoder(data, data, network.encoder.condition_range[:1])
            cells = len(json.loads(network.signature["cells"])) + 1
            if not np.isfinite(respond(np, network.layers, features, cells)[0]).all():
                raise ValueError("its weights are not finite")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{path}: this is not a network that aem wrote, or it is damaged; name another file"
            ) from None
        return network


def train(
    simulations: Mapping[str, Any],
    features: Callable[[np.random.Generator, Any], Floats],
    steps: int,
    seed: int,
    threads: int,
    progress: Progress,
) -> list[tuple[Floats, Floats]]:
    """Return trained layers. `features` adds fresh noise to some simulations and encodes them."""
    os.environ.setdefault("PJRT_NPROC", str(threads))  # JAX reads this once, as it starts
    import jax
    import optax

    random = np.random.default_rng([seed, 2])
    truth, interfaces = simulations["truth"], simulations["interfaces"]
    layers = _first_layers(random, features(random, [0]).shape[1], truth, interfaces.shape[1])
    warm_up = steps // _WARM_UP_PARTS
    rising = optax.linear_schedule(0, _LEARNING_RATE, max(warm_up, 1))
    falling = optax.linear_schedule(_LEARNING_RATE, 0, steps - warm_up)
    rate = optax.schedules.join_schedules([rising, falling], [warm_up])
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.contrib.muon(rate))

    def loss(layers: Any, inputs: Any, truth: Any, interfaces: Any) -> Any:
        percentiles, odds = respond(jax.numpy, layers, inputs, interfaces.shape[1])
        error, shares = truth[..., None] - percentiles, (PERCENTILES / 100).astype(np.float32)
        pinball = (error * (shares - (error < 0))).mean(axis=-1)
        # Or the wide posteriors, about which there is little to learn, would drown the narrow ones.
        width = jax.lax.stop_gradient(percentiles[..., _P90] - percentiles[..., _P10]) + _NARROWEST
        entropy = optax.sigmoid_binary_cross_entropy(odds, interfaces.astype(np.float32))
        return (pinball / width).mean() + _INTERFACE_WEIGHT * entropy.mean()

    @jax.jit  # type: ignore[untyped-decorator,unused-ignore]
    def update(layers: Any, state: Any, *batch: Any) -> tuple[Any, Any]:
        change, state = optimiser.update(jax.grad(loss)(layers, *batch), state, layers)
        return optax.apply_updates(layers, change), state

    with jax.default_device(jax.devices("cpu")[0]):
        state = optimiser.init(layers)
        for step in range(steps):
            if step % (_STEPS_AT_ONCE * _USES) == 0:
                drawn = random.integers(len(truth), size=(_STEPS_AT_ONCE, _BATCH))
                batches = [(features(random, rows), rows) for rows in drawn]
            inputs, rows = batches[step % _STEPS_AT_ONCE]
            layers, state = update(layers, state, inputs, truth[rows], interfaces[rows])
            if step % _STEPS_AT_ONCE == 0:
                jax.block_until_ready(layers)  # type: ignore[no-untyped-call]
                progress.advance(step, steps)
    progress.advance(steps, steps)
    return [(np.asarray(matrix), np.asarray(bias)) for matrix, bias in layers]


def _first_layers(random: np.random.Generator, inputs: int, truth: Floats, cells: int) -> list[Any]:
    def layer(rows: int, columns: int, gain: float) -> tuple[Any, Any]:
        matrix = random.normal(0, gain / np.sqrt(rows), (rows, columns))
        return matrix.astype(np.float32), np.zeros(columns, np.float32)

    last, bias = layer(_WIDTH, cells + truth.shape[1] * len(PERCENTILES), _LAST_GAIN)
    bias[:cells], bias[cells :: len(PERCENTILES)] = _FIRST_LOG_ODDS, truth.mean(axis=0)
    hidden = [layer(_WIDTH, _WIDTH, gain) for _ in range(_BLOCKS) for gain in _BLOCK_GAINS]
    return [layer(inputs, _WIDTH, 1), *hidden, (last, bias)]
