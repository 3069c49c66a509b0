"""An arm's doubly robust distribution function, as ``quantile`` defines it, and its inverse."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs.questions import Data
from torch_brs.questions.arms import inverse_weights
from torch_brs.questions.ranks import (
    normal_scores,
    place_in,
    sum_over_equals,
)

#: F is evaluated at so many of its standard errors from the level.
GRID = np.linspace(-6, 6, 21)
SOLVING_STEPS = 3


class Distribution:
    """One arm's distribution function, for m(x, q) = expit(offset(x) + slope·normal score of q)."""

    def __init__(self, data: Data, arm: int) -> None:
        self.data = data
        self.slope = data.shared["slope"][:, arm, None]
        self.weight = inverse_weights(data)[:, arm]
        self.people = sum_over_equals(data["outcome"], data.people * (data["treated"] == arm))
        self.order = data["outcome"].argsort(dim=1, stable=True)
        total = (data.weight * self.weight).gather(1, self.order).cumsum(1)
        self.total = total / total[:, -1:]  #: the IPW F

    def row_at(self, levels: Tensor) -> Tensor:
        """Rows whose outcomes are the IPW quantiles."""
        return self.order.gather(1, place_in(self.total, levels.clamp(1e-300, 1)))

    def modelled(self, offset: Tensor, share: Tensor) -> Tensor:
        """(replicate, knot, row): m at the outcomes that each ``share`` of all rows reach."""
        return (offset.unsqueeze(1) + (self.slope * normal_scores(share)).unsqueeze(2)).sigmoid()

    def residuals(self, offset: Tensor, row: Tensor, counted: Any) -> tuple[Tensor, Tensor]:
        """m and [y ≤ q] − m, at some rows' outcomes q, of whose own mass so much is ``counted``."""
        y = self.data["outcome"]
        below, upto = (each.gather(1, row) for each in self.data["shares"].unbind(1))
        counted = torch.zeros_like(below) + counted
        modelled = self.modelled(offset, below + counted * (upto - below))
        gap = y.unsqueeze(1) - y.gather(1, row).unsqueeze(2)
        return modelled, (gap < 0) + counted.unsqueeze(2) * (gap == 0) - modelled

    def scores(self, offset: Tensor, row: Tensor, counted: Any) -> Tensor:
        modelled, residual = self.residuals(offset, row, counted)
        return modelled + self.weight.unsqueeze(1) * residual

    def ipw_level(self, offset: Tensor, level: float) -> Tensor:
        """The level at which the IPW quantile solves the doubly robust equation."""
        found = torch.full_like(self.slope, level)
        for _ in range(SOLVING_STEPS):
            share = self.data["shares"][:, 1].gather(1, self.row_at(found))
            found = level - self.data.mean((1 - self.weight) * self.modelled(offset, share)[:, 0])
        return found

    def posterior(self, offset: Tensor, level: float) -> Tensor:
        """(replicate, 1 + draw): the quantile's posterior mean, and its draws."""
        data = self.data
        middle = self.ipw_level(offset, level)
        scores = self.scores(offset, self.row_at(middle), 0.5)[:, 0]
        deviations = data.weight * (scores - data.mean(scores)) / data.weight.sum(1, True)
        error = data.variance_of_sum(deviations).sqrt()
        grid = error.new_tensor(GRID)
        spacing = torch.where((error == 0) & (grid.abs() == GRID[-1]), 1, error)
        row = self.row_at(middle + spacing * grid)
        # F jumps at a tied value, which gets two knots. Between the others it is interpolated.
        is_tied = self.people.gather(1, row) > 1
        sides = error.new_tensor([-0.5, 0.5] if is_tied.any() else [0])
        counted = 0.5 + is_tied.unsqueeze(2) * sides
        row = row.unsqueeze(2).expand(counted.shape).flatten(1)
        knots = zip(row.split(7, 1), counted.flatten(1).split(7, 1))
        cdf = data.posterior_means(self.scores(offset, *each) for each in knots)[:, 1:]
        draws = _inverted(cdf, data["outcome"].gather(1, row), level)
        return torch.cat([draws.mean(1, True), draws], 1)


def _inverted(cdf: Tensor, values: Tensor, level: float) -> Tensor:
    """Where each draw of ``cdf`` (replicate, draw, knot) first reaches the ``level``."""
    cdf = cdf.cummax(2).values
    reached = (cdf < level).sum(2)
    lower, upper = (reached - 1).clamp_min(0), reached.clamp_max(values.shape[1] - 1)
    low, high = (cdf.gather(2, each.unsqueeze(2)).squeeze(2) for each in (lower, upper))
    share = (level - low) / torch.where(high > low, high - low, 1)
    return values.gather(1, lower) + share * (values.gather(1, upper) - values.gather(1, lower))
