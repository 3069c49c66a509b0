"""Conditional effects at new rows."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.effects.effect import describe

DRAWS = 1000


def conditional_effects(
    arms: list[tuple[Tensor, Tensor]], binary: bool, level: float
) -> dict[str, np.ndarray]:
    """Summarise μ1 − μ0, given each arm's mean and variance of η as (row, snapshot), control first.

    The normal mixture is integrated on fixed, symmetric points, the same for every row, so a
    row's answer does not depend on the other rows or on chance.
    """
    snapshots = arms[0][0].shape[1]
    half = -(-DRAWS // (2 * snapshots))
    grid = norm.ppf((np.arange(half * snapshots) + 0.5) / (half * snapshots))
    outcomes = []
    for arm, (mean, variance) in enumerate(arms):
        points = mean.new_tensor(Stream(arm).generator().permutation(grid)).view(snapshots, half)
        eta = mean.unsqueeze(-1) + variance.sqrt().unsqueeze(-1) * torch.cat([points, -points], 1)
        outcomes.append(eta.sigmoid() if binary else eta)
    return describe((outcomes[1] - outcomes[0]).flatten(1).cpu().numpy(), level)
