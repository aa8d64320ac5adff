"""Whether chains agree: the split R-hat and effective sample size of Vehtari et al. (2021)."""

import numpy as np
from scipy import special, stats

from aem._arrays import Floats


def diagnostics(samples: Floats) -> tuple[Floats, Floats]:
    """R-hat and the effective sample size of each quantity in (chain, sample, quantity).

    They are those of the ranks, so that no long tail decides them. Each chain is cut in two, so
    that one that drifts disagrees with itself.
    """
    chains, length = 2 * len(samples), samples.shape[1] // 2
    pooled = samples[:, : 2 * length].reshape(chains * length, -1)
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 0.375) / (len(pooled) + 0.25))
    scores = scores.reshape(chains, length, -1)
    means = scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        correlation = 1 - (within - autocovariance) / total
        # Geyer's (1992) sums of pairs, for as long as they are positive and fall.
        pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
        lag = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
        r_hat = np.nan_to_num(np.sqrt(total / within), nan=np.inf, posinf=np.inf)
    return r_hat, np.nan_to_num(len(pooled) / np.maximum(lag, 1))
