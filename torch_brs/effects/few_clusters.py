"""The correction for few clusters.

The bootstrap treats the spread between clusters as known. With few of them it is not, and the
posterior should be a t, not a normal. So each draw's distance from the mean is multiplied by
√(ν/χ²), with ν degrees of freedom.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.stats import chi2

from torch_brs._support.constants import LEAST_FREEDOM
from torch_brs._support.streams import Stream
from torch_brs.data.weights import Sampling


def degrees_of_freedom(sampling: Sampling, z: np.ndarray, inside: np.ndarray) -> float:
    """Welch's, from the two smallest arms' effective numbers of clusters, but below that of all."""
    sizes = [sampling.effective_size(inside & (z == arm)) for arm in range(z.max() + 1)]
    arms = np.sort(sizes)[:2].clip(2)
    welch = (1 / arms).sum() ** 2 / (1 / (arms**2 * (arms - 1))).sum()
    return max(LEAST_FREEDOM, min(float(welch), sampling.effective_size(inside) - 1))


@lru_cache(8)
def t_factors(count: int, freedom: float) -> np.ndarray:
    """Evenly spaced quantiles in a fixed order, so every mean gets the same one in each draw."""
    quantiles = (Stream(0).generator().permutation(count) + 0.5) / count
    return np.sqrt(freedom / chi2.ppf(quantiles, freedom))


def as_students_t(draws: np.ndarray, freedom: float) -> np.ndarray:
    """``draws`` are (draw, quantity). Sums and differences still hold draw by draw."""
    centre = draws.mean(0)
    deviation = t_factors(len(draws), freedom)[:, None] * (draws - centre)
    return centre + deviation - deviation.mean(0)
