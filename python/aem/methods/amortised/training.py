"""Trains the network with JAX, on the pinball loss of Koenker and Bassett (1978)."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from aem._arrays import Floats
from aem._progress import Progress
from aem.methods.amortised.network import PERCENTILES, respond

BATCH = 1024
_WIDTH, _BLOCKS = 128, 3
_LEARNING_RATE = 8e-3
_STEPS_AT_ONCE, _USES = 16, 2  # batches that get their noise together; and how often each serves
_NARROWEST = 0.4  # added to each width, by which its loss is divided


def train(
    simulations: Mapping[str, Any],
    features: Callable[[np.random.Generator, Any], Floats],
    steps: int,
    seed: int,
    threads: int,
    progress: Progress,
) -> list[tuple[Floats, Floats]]:
    """`features` gives some rows of the simulations fresh noise, and encodes them."""
    os.environ.setdefault("PJRT_NPROC", str(threads))  # JAX reads this once, as it starts
    import jax
    import optax

    random = np.random.default_rng([seed, 2])
    truth, interfaces = simulations["truth"], simulations["interfaces"]
    layers = _first_layers(random, features(random, [0]).shape[1], truth, interfaces.shape[1])
    warm_up = steps // 30
    rate = optax.schedules.join_schedules(
        [
            optax.linear_schedule(0, _LEARNING_RATE, max(warm_up, 1)),
            optax.linear_schedule(_LEARNING_RATE, 0, steps - warm_up),
        ],
        [warm_up],
    )
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.contrib.muon(rate))

    @jax.jit  # type: ignore[untyped-decorator,unused-ignore]
    def update(layers: Any, state: Any, *batch: Any) -> tuple[Any, Any]:
        change, state = optimiser.update(jax.grad(_loss)(layers, *batch), state, layers)
        return optax.apply_updates(layers, change), state

    with jax.default_device(jax.devices("cpu")[0]):
        state = optimiser.init(layers)
        for step, (inputs, rows) in enumerate(_batches(random, features, len(truth), steps)):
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

    last = layer(_WIDTH, cells + truth.shape[1] * len(PERCENTILES), 0.05)
    last[1][:cells], last[1][cells :: len(PERCENTILES)] = -2, truth.mean(axis=0)
    hidden = [layer(_WIDTH, _WIDTH, gain) for _ in range(_BLOCKS) for gain in (1, 0.5)]
    return [layer(inputs, _WIDTH, 1), *hidden, last]


def _batches(
    random: np.random.Generator,
    features: Callable[[np.random.Generator, Any], Floats],
    count: int,
    steps: int,
) -> Iterator[tuple[Floats, Any]]:
    for step in range(steps):
        if step % (_STEPS_AT_ONCE * _USES) == 0:
            rows = random.integers(count, size=(_STEPS_AT_ONCE, BATCH))
            encoded = [features(random, one) for one in rows]
        yield encoded[step % _STEPS_AT_ONCE], rows[step % _STEPS_AT_ONCE]


def _loss(layers: Any, features: Any, truth: Any, interfaces: Any) -> Any:
    import jax
    import optax
    from jax import numpy as jnp

    percentiles, odds = respond(jnp, layers, features, interfaces.shape[1])
    error, shares = truth[..., None] - percentiles, (PERCENTILES / 100).astype(np.float32)
    pinball = (error * (shares - (error < 0))).mean(axis=-1)
    # Or the wide posteriors, about which there is little to learn, would drown the narrow ones.
    width = jax.lax.stop_gradient(percentiles[..., -3] - percentiles[..., 2]) + _NARROWEST
    chance = optax.sigmoid_binary_cross_entropy(odds, interfaces.astype(np.float32))
    return (pinball / width).mean() + 0.1 * chance.mean()
