"""R-hat and effective size of draws shaped (chain, draw), by ArviZ."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np


@cache
def arviz() -> Any:
    """ArviZ, imported late because that is slow, and without its notice of a new version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def rhat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat. One chain is compared with itself, in quarters."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return float("nan")
    with np.errstate(all="ignore"):
        return float(arviz().rhat(draws))


def effective_size(draws: np.ndarray) -> float:
    """The bulk effective sample size."""
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return float("nan")
    return float(arviz().ess(draws))
