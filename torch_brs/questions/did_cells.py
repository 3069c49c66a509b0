"""A panel's cells of a cohort and a period, and the variance of a small cohort."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs.effects.few_clusters import t_factors
from torch_brs.questions import Data


class Cells(NamedTuple):
    """Some of one cohort's. Tensors are (replicate, cell, unit)."""

    change: Tensor  #: since the base period, and 0 where that is not known
    treated: Tensor  #: in the cohort, and seen in both periods
    comparison: Tensor

    @property
    def inside(self) -> Tensor:
        return self.treated | self.comparison


def borrowed_spread(data: Data, cells: Cells, residual: Tensor) -> Tensor:
    """Terms whose mean varies as one comparison unit's residual does, or one cluster's mean."""
    inside = cells.comparison
    centred = inside * (residual - data.mean(residual, inside))
    return centred * (data.effective_size(inside) + 1).sqrt() / data.mean(inside).clamp_min(1e-300)


def allowing_for_few(mean: Tensor, borrowed: Tensor, size: Tensor) -> Tensor:
    """The draws (replicate, draw, cell) of a cohort's mean residuals, if it has few units.

    The bootstrap gives the mean of n units only (n − 1)/(n + 1) of its variance, and none to one
    unit. The rest is taken from the comparison units, as by Conley and Taber (2011), and the sum is
    a t with Satterthwaite's degrees of freedom.
    """
    filled = mean + borrowed * (2 / (size * (size + 1))).sqrt()
    draws = mean.shape[1]
    factors = [
        np.ones(draws) if n < 1.001 else t_factors(draws, (n + 1) ** 2 / (n - 1))
        for n in size.amax((1, 2)).tolist()
    ]
    centre = filled.mean(1, True)
    deviation = mean.new_tensor(np.stack(factors)).unsqueeze(2) * (filled - centre)
    return centre + deviation - deviation.mean(1, True)


def averages(effect: Tensor, size: Tensor, label: np.ndarray) -> tuple[Tensor, Tensor]:
    """Over the cells of each ``label``: the effect on their treated units, and their total size."""
    chosen = effect.new_tensor(label[:, None] == np.unique(label))
    total = size @ chosen
    return torch.where(total > 0, (effect * size) @ chosen / total, 0.0), total


def earlier_trends(before: np.ndarray) -> tuple[float, float]:
    """The largest |t| among draws (…, period) of effects that should be 0, and its p-value."""
    draws = before.reshape(np.prod(before.shape[:2]), -1)
    draws = draws[:, draws.std(0) > 0]
    if not draws.size:
        return np.nan, np.nan
    mean, sd = draws.mean(0), draws.std(0)
    largest = np.abs(mean / sd).max()
    return largest, float(np.mean(np.abs((draws - mean) / sd).max(1) >= largest))
