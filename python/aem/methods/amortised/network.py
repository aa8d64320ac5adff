"""A trained network. Using it needs only NumPy, and its file holds only numbers and text."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError
from aem.methods.amortised.features import Encoder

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
