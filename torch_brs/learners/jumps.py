"""Sharpen a fitted regression where the truth jumps at a threshold of a covariate.

Trees and networks blur a jump over a bin or two, and blur it alike in the outcome and in the
propensity. The product of those errors is a bias that does not shrink as the rows grow.

Where a fit rises steeply across a narrow zone of a covariate, its predictions at the zone's two
ends are tried in its place, on either side of a least-squares change point. A change point
converges at the rate 1/n (Chan, 1993), so choosing one out of fold leaks next to nothing.

That is done from 20,000 rows on, for a continuous outcome. A fit is traced along 96 quantiles of up
to 12 covariates, and a zone has five intervals. A change is kept if it lowers the out-of-fold
squared error by two standard errors. An oblique boundary stays blurred, and so does one of two
thresholds within a zone.

Tensors begin with the replicate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torch_brs._support.tensors import first_true, some_rows, sorted_along, take
from torch_brs.learners.tails import SAMPLE

#: With fewer rows, a jump's place is hardly known better than a learner blurs it.
LEAST_ROWS = 20_000
#: A fit is traced through so many random rows, along so many features, over so many quantiles.
PROBES = 24
MOST_FEATURES = 12
INTERVALS = 96
MOST_JUMPS = 16
#: In a wide table, so many features are screened at a time.
AT_ONCE = 64
#: A zone is its steepest interval, and so many on either side.
REACH = 2
#: The mean square of its rise is at least so many times that of the intervals beyond it.
STEEPER = 4.0
#: A jump is kept if it lowers the squared error by so many standard errors.
LEAST_Z = 2.0

#: From covariates (replicate, row, feature) and the fitted rows that they stand for, to means.
Regression = Callable[[Tensor, Tensor], Tensor]


class Zone(NamedTuple):
    """Each is (replicate, 1). It is empty in a replicate where ``low`` is ``high``."""

    feature: Tensor
    low: Tensor
    high: Tensor

    def column(self, values: Tensor) -> Tensor:
        return values.take_along_dim(self.feature.unsqueeze(1), -1).squeeze(-1)

    def holds(self, column: Tensor) -> Tensor:
        return (column > self.low) & (column < self.high)

    def with_column(self, values: Tensor, column: Tensor) -> Tensor:
        index = self.feature.expand(values.shape[:2]).unsqueeze(-1)
        return values.scatter(-1, index, column.expand(values.shape[:2]).unsqueeze(-1))


@dataclass(frozen=True)
class Jumps:
    zones: list[Zone]
    change_points: list[Tensor]

    def __call__(self, values: Tensor) -> Tensor:
        """Move each value in a zone to the zone's end on its own side of the change point."""
        moved = values.clone()
        for zone, change_point in zip(self.zones, self.change_points):
            column = zone.column(moved)
            end = torch.where(column > change_point, zone.high, zone.low)
            index = zone.feature.expand_as(column).unsqueeze(-1)
            moved.scatter_(-1, index, torch.where(zone.holds(column), end, column).unsqueeze(-1))
        return moved


def _traced(regression: Regression, probes: Tensor, features: Tensor, grid: Tensor) -> Tensor:
    """(replicate, feature, interval): the mean square of the rise along the ``grid``."""
    replicates, count, points = grid.shape
    values = probes[:, None, None].repeat(1, count, points, 1, 1)
    shape = *values.shape[:-1], 1
    varied = features[..., None, None, None].expand(shape)
    values = values.scatter_(-1, varied, grid[..., None, None].expand(shape)).flatten(1, 3)
    any_row = features.new_zeros(values.shape[:2])
    means = regression(values, any_row).view(replicates, count, points, -1)
    return means.diff(dim=2).square().mean(-1)


def _steep_zones(
    regression: Regression, values: Tensor, numeric: Tensor, noise: Tensor
) -> list[Zone]:
    """``noise`` (replicate, 1) is the variance of the residuals."""
    ordered = sorted_along(some_rows(values, SAMPLE)[..., numeric].mT, -1)
    ranks = torch.arange(INTERVALS + 1, device=values.device) * (ordered.shape[-1] - 1) // INTERVALS
    grid = ordered[..., ranks]
    features = numeric.expand(len(values), -1)
    probes = some_rows(values, PROBES)
    if len(numeric) > MOST_FEATURES:
        rises = [
            _traced(regression, probes, some, points[..., :: INTERVALS // 2]).sum(-1)
            for some, points in zip(features.split(AT_ONCE, 1), grid.split(AT_ONCE, 1))
        ]
        chosen = torch.cat(rises, 1).topk(MOST_FEATURES).indices
        features, grid = take(features, chosen), take(grid, chosen)
    rise = _traced(regression, probes, features, grid)
    beyond = pad(rise, (REACH + 1, REACH + 1), value=torch.inf)
    flank = (beyond[..., :INTERVALS] + beyond[..., -INTERVALS:]) / 2
    is_peak = rise == max_pool1d(rise, 2 * REACH + 1, 1, REACH)
    # A straight ramp across an interval misses a jump by a mean square of a twelfth of its square.
    gain = rise / 12 * (values.shape[1] / INTERVALS) / noise.unsqueeze(-1)
    gain = gain * (is_peak & (rise > STEEPER * flank) & (gain > LEAST_Z**2))
    gain, place = gain.flatten(1).topk(MOST_JUMPS)
    which, interval = place // INTERVALS, place % INTERVALS
    first = which * (INTERVALS + 1)
    low = take(grid.flatten(1), first + (interval - REACH).clamp_min(0))
    high = take(grid.flatten(1), first + (interval + REACH + 1).clamp_max(INTERVALS))
    parts = take(features, which), low, torch.where(gain > 0, high, low)
    found = int((gain > 0).sum(1).max())
    return [Zone(*(part[:, k, None] for part in parts)) for k in range(found)]


def _change_point(
    regression: Regression, zone: Zone, values: Tensor, y: Tensor, weight: Tensor, loss: Tensor
) -> tuple[Tensor, Tensor]:
    """The best one, and whether it beats the fit's own ``loss``. Both are (replicate, 1)."""
    column = zone.column(values)
    rows, real = first_true(zone.holds(column))
    if rows.shape[1] < 2:
        return zone.low, torch.zeros_like(zone.low, dtype=torch.bool)
    at, order = take(column, rows).masked_fill(~real, torch.inf).sort(stable=True)
    rows = take(rows, order)
    inside = take(values, rows)

    def gain_at(end: Tensor) -> Tensor:
        residual = take(y, rows) - regression(zone.with_column(inside, end), rows)
        return real * take(weight, rows) * (take(loss, rows) - residual.square())

    left, right = gain_at(zone.low), gain_at(zone.high)
    is_gap = (at[:, 1:] > at[:, :-1]) & real[:, 1:]
    last = (left - right).cumsum(1)[:, :-1].masked_fill(~is_gap, -torch.inf).argmax(1, True)
    change_point = (take(at, last) + take(at, last + 1)) / 2
    gain = torch.where(at > change_point, right, left)
    is_better = gain.sum(1, True) > LEAST_Z * gain.square().sum(1, True).sqrt()
    return change_point, is_better & take(is_gap, last)


def find_jumps(
    regression: Regression, values: Tensor, numeric: Tensor, y: Tensor, weight: Tensor, mean: Tensor
) -> Jumps | None:
    """Among the ``numeric`` features. ``mean`` (replicate, row) is the regression out of fold."""
    loss = (y - mean).square()
    noise = (weight * loss).sum(1, True) / weight.sum(1, True)
    jumps = Jumps([], [])
    for zone in _steep_zones(regression, values, numeric, noise):
        change_point, kept = _change_point(regression, zone, values, y, weight, loss)
        if kept.any():
            jumps.zones.append(zone._replace(high=torch.where(kept, zone.high, zone.low)))
            jumps.change_points.append(change_point)
    return jumps if jumps.zones else None
