"""Pool the fits of one data set to several splits into folds, which lie along the replicates."""

from __future__ import annotations

import numpy as np
from torch import Tensor


def averaged(values: Tensor) -> Tensor:
    return (values if len(values) == 1 else values.mean(0, keepdim=True)).cpu()


def joined(snapshots: Tensor) -> Tensor:
    """One repeat's draws after another's."""
    return snapshots.transpose(0, 1).flatten(1, 2).unsqueeze(0).cpu()


def pooled(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (repeat, chain, draw, arm) to all their chains, and each repeat's mean (repeat, arm).

    Each repeat's draws are moved to the common mean. Its own spread already holds the noise of its
    split, which averaging can only lower.
    """
    means = draws.mean((1, 2))
    moved = draws + (means.mean(0) - means)[:, None, None]
    return moved.reshape(-1, *draws.shape[2:]), means
