"""The effects in a cohort's cells, and the variance of a small cohort."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import LARGE_COHORT
from torch_brs.effects.few_clusters import t_factors
from torch_brs.effects.question import Predicted
from torch_brs.questions import Data


class Cells(NamedTuple):
    """Some of one cohort's. Tensors are (replicate, cell, unit)."""

    change: Tensor  #: since the base period, and 0 where that is not known
    treated: Tensor  #: in the cohort, and seen in both periods
    comparison: Tensor

    @property
    def inside(self) -> Tensor:
        return self.treated | self.comparison


class Cohort(NamedTuple):
    """With what was learned of its cells. Tensors are (replicate, cell, row)."""

    first: int  #: its first treated period
    members: Tensor  #: those who give each cell its size; it may be the same for all
    treated: Tensor
    comparison: Tensor
    residual: Tensor  #: likewise
    propensity: Tensor
    odds: Tensor  #: of the comparison rows, and 0 elsewhere
    is_estimable: Tensor  #: (replicate, cell, 1)
    is_after: Tensor  #: (cell, 1): whether the cohort is treated by then


class Change(NamedTuple):
    """Each side's is a weighted mean of values, less any second one. Each is (weight, values)."""

    treated: list[tuple[Tensor, Tensor]]
    compared: list[tuple[Tensor, Tensor]]
    borrowed: Tensor  #: terms whose mean varies as one comparison unit's change does


def stacked(predictions: Sequence[Predicted]) -> Tensor:
    """(replicate, regression, …, row). If all are constants, they take the room of one row."""
    is_learned = bool(torch.stack([each.is_learned for each in predictions]).any())
    return torch.stack([k.values if is_learned else k.values[..., :1] for k in predictions], 1)


def effects_in(data: Data, cohort: Cohort, change: Change) -> tuple[Tensor, Tensor]:
    """Of one cohort's cells, and its size in each, as (replicate, 1 + draw, cell)."""
    pairs = [*change.treated, *change.compared]
    terms = [each for weight, values in pairs for each in (weight, weight * values)]
    means = data.posterior_means([*terms, change.borrowed, cohort.members])
    *sums, borrowed, members = means.split(cohort.treated.shape[1], 2)
    is_estimable = cohort.is_estimable.mT
    ratios = []
    for share, total in zip(sums[::2], sums[1::2]):
        is_empty = share == 0  # as a single unit's weight can round to
        share, total = (each[:, :1].where(is_empty, each) for each in (share, total))
        ratios.append((total / share).where(is_estimable, 0.0))
    sides = ratios[: len(change.treated)], ratios[len(change.treated) :]
    mean, compared = (first - sum(second) for first, *second in sides)
    size = data.effective_size(cohort.treated).mT
    is_small = ((size < LARGE_COHORT) & is_estimable).any(2, True)
    if is_small.any():
        # Those of other draws are independent of this draw, and of the other cohorts'.
        others = borrowed[:, 1:].roll(cohort.first, 1)
        allowed = allowing_for_few(mean[:, 1:], others, size.where(is_estimable, 1.0))
        mean = torch.cat([mean[:, :1], allowed.where(is_small, mean[:, 1:])], 1)
    return (mean - compared) * is_estimable, sums[0][:, :1].where(
        sums[0] == 0, members
    ) * is_estimable


def borrowed_spread(data: Data, inside: Tensor, residual: Tensor) -> Tensor:
    """Terms whose mean varies as the residual of one unit ``inside`` does, or of one cluster."""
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
