"""R-hat and effective size of draws shaped (chain, draw).

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and are tested against ArviZ.
ArviZ itself is not used, because importing it fails where the home folder cannot be written.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import ndtri


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


@lru_cache(8)
def _scores_of_half_ranks(size: int) -> np.ndarray:
    return np.asarray(ndtri((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4)))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of the mid-ranks. SciPy's ``rankdata`` is the slower way to them."""
    order = draws.argsort(None)
    ordered = draws.take(order)
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    twice_the_rank = (starts[:-1] + starts[1:] - 1).repeat(starts[1:] - starts[:-1])
    scores = np.empty(draws.size)
    scores[order] = _scores_of_half_ranks(draws.size)[twice_the_rank]
    return scores.reshape(draws.shape)


def _scale_reduction(chains: np.ndarray) -> float:
    length = chains.shape[1]
    within = chains.var(1, ddof=1).mean()
    with np.errstate(all="ignore"):
        return float(np.sqrt((length - 1) / length + chains.mean(1).var(ddof=1) / within))


def rhat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat. One chain is compared with itself, in quarters."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return float("nan")
    chains = _halves(draws)
    folded = np.abs(chains - np.median(chains))
    return max(_scale_reduction(_normal_scores(each)) for each in (chains, folded))


def _autocorrelation(chains: np.ndarray) -> np.ndarray:
    """At each lag, over all chains. Disagreement between the chains counts as correlation."""
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + chains.mean(1).var(ddof=1))
    correlation[0] = 1
    return correlation


def effective_size(draws: np.ndarray) -> float:
    """The bulk effective sample size, by Geyer's initial monotone sequence."""
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return float("nan")
    chains = _normal_scores(_halves(draws))
    correlation = _autocorrelation(chains)
    count = max(1, (len(correlation) - 1) // 2)
    pairs = correlation[: 2 * count].reshape(count, 2).sum(1)
    end = min([count - 1, *np.flatnonzero(pairs <= 0)[:1]])
    time = -1 + 2 * np.minimum.accumulate(pairs[:end]).sum() + max(correlation[2 * end], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
