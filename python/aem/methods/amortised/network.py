"""A trained network. Using it needs only NumPy, and its file holds only numbers and text."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from aem import _core
from aem._arrays import Flags, Floats
from aem.errors import InputError
from aem.methods.amortised.simulation import NoiseModel
from aem.physics.engine import instruction_set

_MOST_COMPONENTS = 24
_FAINTEST = 0.3  # of a component's size beside the noise, below which it is left out
_LEAST_SHARE = 0.02  # of the signal, which the noise is taken to be in setting the scale


def _from_last_window(departure: Floats, noise: Floats, series: Floats) -> tuple[Floats, Floats]:
    """An error in the primary field shifts all of a series' windows alike, and would hide the
    decay.

    So the last window that is not null takes the series' last place, and the others count from it.
    """
    departure, noise, rows = departure.copy(), noise.copy(), np.arange(len(departure))
    for one in np.unique(series[series >= 0]):
        columns = np.flatnonzero(series == one)
        is_known = np.isfinite(departure[:, columns] + noise[:, columns])
        last = columns[-1] - np.argmax(is_known[:, ::-1], axis=1)
        level, deviation = departure[rows, last], noise[rows, last]
        departure[:, columns] -= level[:, None]
        noise[rows, last] = np.nan
        departure[:, columns[-1]], noise[:, columns[-1]] = level, deviation
    return departure, noise


@dataclass(frozen=True, eq=False)
class Encoder:
    """Data become the scores of their principal components, on a scale like the logarithm's.

    The scores are fitted with each datum's own noise, so a null gate is only one of no weight.
    `departure` is always the data less what the primary field would give at the stated geometry.
    """

    knee: Floats  # (datum,): the scale is linear below this. It is NaN for a datum never seen
    mean: Floats  # (datum,)
    components: Floats  # (datum, component), for scores of unit variance
    condition_range: Floats  # (2, condition)
    shifted_series: (
        Floats  # (datum,): its series, if unknown geometry shifts that as a whole; or -1
    )

    @classmethod
    def of(
        cls, departure: Floats, secondary: Floats, noise: NoiseModel, condition_range: Floats
    ) -> "Encoder":
        """From simulations without noise."""
        knee = noise.floor / np.maximum(noise.share, _LEAST_SHARE)
        shift = np.std(departure - secondary, axis=0)
        series = np.where(
            np.isin(noise.series, noise.series[shift > noise.floor]), noise.series, -1
        )
        knee = np.where(np.diff(series, append=-1) != 0, np.maximum(knee, shift), knee)
        departure = _from_last_window(departure, 1 + 0 * departure, series)[0]
        values, is_seen = np.arcsinh(departure / knee), np.isfinite(noise.patterns).any(axis=0)
        mean = values.mean(axis=0)
        _, sizes, axes = np.linalg.svd((values - mean) * is_seen, full_matrices=False)
        sizes /= np.sqrt(len(values))
        errors = np.hypot(noise.floor, noise.share * secondary) / np.hypot(knee, departure)
        count = np.count_nonzero(sizes > _FAINTEST * np.percentile(errors[:, is_seen], 10))
        components = (axes.T * sizes)[:, : np.clip(count, 1, _MOST_COMPONENTS)]
        return cls(np.where(is_seen, knee, np.nan), mean, components, condition_range, series)

    def __call__(self, departure: Floats, noise: Floats, conditions: Floats) -> Floats:
        """(sounding, feature). The first two are the size of the scores, and of the noise."""
        departure, noise = _from_last_window(departure, noise, self.shifted_series)
        ratio = departure / self.knee
        with np.errstate(all="ignore"):
            precision = (1 + ratio**2) * (self.knee / noise) ** 2
        is_known = np.isfinite(precision)
        weights = np.where(is_known, np.minimum(precision, 1e9), 0)
        values = np.where(is_known, np.arcsinh(ratio) - self.mean, 0)
        scores = self._scores(values, weights)
        count = np.maximum(is_known.sum(axis=1), 1)
        left = np.sum(weights * (values - scores @ self.components.T) ** 2, axis=1) / count
        quality = np.log1p(weights) / 2
        low, high = self.condition_range
        varies = high > low
        return np.column_stack(
            [
                np.log1p(np.mean(scores**2, axis=1)),
                quality.max(axis=1),
                np.log(0.3 + left),
                scores,
                quality / 2 - 1,
                3 * (conditions - (low + high) / 2)[:, varies] / (high - low)[varies],
            ]
        ).astype(np.float32)

    def _scores(self, values: Floats, weights: Floats) -> Floats:
        """By least squares, with their own unit variance as the prior."""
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


PERCENTILES = np.array([2.0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98])
FORMAT_VERSION = 1
_MIDDLE = len(PERCENTILES) // 2


def respond(
    xp: Any, layers: Sequence[tuple[Any, Any]], features: Any, cells: int
) -> tuple[Any, Any]:
    """Percentiles (sounding, quantity, percentile), and the log odds of each cell's interface.

    `xp` is NumPy, or JAX's imitation of it. Each layer is a matrix and a bias; those between the
    first and the last make residual blocks of two.
    """
    hidden = features @ layers[0][0] + layers[0][1]
    for (inward, bias), (outward, shift) in zip(layers[1:-1:2], layers[2:-1:2], strict=True):
        inner = hidden @ inward + bias
        hidden = hidden + (inner * (0.5 + 0.5 * xp.tanh(inner))) @ outward + shift
    out = hidden @ layers[-1][0] + layers[-1][1]
    parts = out[:, cells:].reshape(
        len(out), (out.shape[1] - cells) // len(PERCENTILES), len(PERCENTILES)
    )
    # Each percentile is the median plus or minus some positive gaps, so that none can cross.
    gaps = 0.05 * xp.exp(xp.minimum(parts[..., 1:], 6))
    steps = np.arange(len(PERCENTILES) - 1)[:, None] < np.arange(len(PERCENTILES))
    signs = steps.astype(np.float32) - steps[:, [_MIDDLE]]
    return parts[..., :1] + gaps @ signs, out[:, :cells]


@dataclass(frozen=True, eq=False)
class Network:
    signature: Mapping[str, str]  # all that a job must share with the one that trained it
    encoder: Encoder
    layers: Sequence[tuple[Floats, Floats]]
    feature_limits: Floats  # the most that the training had of the first two features

    def knows_conditions(self, conditions: Floats) -> Flags:
        """(sounding, condition)"""
        low, high = self.encoder.condition_range
        slack = 1e-6 * (1 + np.abs(low))
        return np.asarray((conditions >= low - slack) & (conditions <= high + slack))

    def arrays(self) -> dict[str, Any]:
        about = json.dumps({"format_version": FORMAT_VERSION, **self.signature})
        found = vars(self.encoder) | {"feature_limits": self.feature_limits}
        for index, (matrix, bias) in enumerate(self.layers):
            found |= {f"matrix_{index}": matrix, f"bias_{index}": bias}
        return found | {"signature": np.frombuffer(about.encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Network":
        signature = json.loads(arrays["signature"].tobytes())
        if signature.pop("format_version") > FORMAT_VERSION:
            raise InputError("a later version of aem wrote it; upgrade aem")
        count = sum(name.startswith("matrix_") for name in arrays)
        return cls(
            signature,
            Encoder(*(arrays[one.name] for one in fields(Encoder))),
            [(arrays[f"matrix_{i}"], arrays[f"bias_{i}"]) for i in range(count)],
            arrays["feature_limits"],
        )

    def write(self, path: Path) -> None:
        """It takes its name only when it is whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        with (partial := path.with_name(f"{path.name}.partial")).open("wb") as file:
            np.savez(file, **self.arrays())
        partial.replace(path)

    @classmethod
    def read(cls, path: Path) -> "Network":
        try:
            with np.load(path, allow_pickle=False) as arrays:
                network = cls.from_arrays(arrays)
            data, conditions = (
                np.ones((1, len(network.encoder.knee))),
                network.encoder.condition_range,
            )
            features = network.encoder(data, data, conditions[:1])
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
