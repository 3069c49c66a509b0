"""Each row's nearest neighbours along a support, among the rows of other clusters.

Candidates are the rows that come just before and after it along a few shifted Z-shaped curves
(Chan, 2002). That is exact along one axis and nearly so along more, and needs only sorting.
Where enough rows lie at a row's very place, as in a level of a code, all of those are its
neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import order_of, renumbered, take
from torch_brs.data.evidence import cluster_sums
from torch_brs.residuals.supports import Grid

CURVES = 3
#: Along a curve, so many rows on either side are candidates.
REACH = 4
NEIGHBOURS = 2 * REACH
#: The binary digits of a place along a curve.
MOST_CUTS = 32
ROWS_AT_ONCE = 2**16


class Ties(NamedTuple):
    """Tensors are (replicate, row)."""

    place: Tensor  #: numbered from 0
    cluster: Tensor  #: likewise, and within the place
    weight: Tensor

    def others(self, values: Tensor) -> Tensor:
        """At each row, the sum over the other clusters at its place."""
        whole, own = (cluster_sums(values, k).gather(1, k) for k in (self.place, self.cluster))
        return whole - own


class Smoother(NamedTuple):
    """The matrix H that takes the mean over each row's neighbours."""

    row: Tensor  #: (replicate, row, neighbour), as is the next
    weight: Tensor
    ties: Ties
    tie_scale: Tensor  #: (replicate, row): 1 over the weight of its ties if they serve, and else 0

    def mean(self, values: Tensor) -> Tensor:
        """H·values, for ``values`` (replicate, any, row)."""
        means = [
            (take(each, self.row) * self.weight).sum(2)
            + self.ties.others(self.ties.weight * each) * self.tie_scale
            for each in values.unbind(1)
        ]
        return torch.stack(means, 1)

    def spread(self, values: Tensor) -> Tensor:
        """Hᵀ·values."""
        sums = [
            (self.ties.weight * self.ties.others(self.tie_scale * each)).scatter_add_(
                1, self.row.flatten(1), (each.unsqueeze(2) * self.weight).flatten(1)
            )
            for each in values.unbind(1)
        ]
        return torch.stack(sums, 1)


class Neighbours(NamedTuple):
    row: Tensor  #: (replicate, row, neighbour), with the nearest first
    weight: Tensor  #: likewise: the neighbour's own, or 0 if there is none
    ties: Ties

    @classmethod
    def along(
        cls, grid: Grid, values: Tensor, weight: Tensor, cluster: Tensor | None, order: Tensor
    ) -> Neighbours:
        """Rows that lie at one place follow each other in the random ``order``."""
        places = grid.places(values).take_along_dim(order.unsqueeze(1), 2)
        rows = order.shape[1]
        position = torch.arange(rows, device=order.device).expand_as(order)
        unit = position if cluster is None else cluster.gather(1, order)
        is_empty = weight.gather(1, order) == 0
        points = (places.double() / (1 << grid.bits).unsqueeze(-1)).mT
        lags = order.new_tensor([lag for lag in range(-REACH, REACH + 1) if lag])
        shifts = range(CURVES if places.shape[1] > 1 else 1)
        cuts = min(MOST_CUTS, places.shape[1] * (rows + 1).bit_length())
        cells = [grid.cells(places, cuts, k / CURVES) for k in shifts]
        curves = list(map(order_of, cells))
        ranks = [torch.empty_like(each).scatter_(1, each, position) for each in curves]

        def nearest(some: slice) -> tuple[Tensor, Tensor]:
            steps = (((rank[:, some, None] + lags) % rows) for rank in ranks)
            other = torch.cat([take(curve, step) for curve, step in zip(curves, steps)], 2)
            distance = (take(points, other) - points[:, some, None]).square().sum(-1).sqrt()
            # Ties go by the order, which gives each row a ring of neighbours of its own.
            distance += (2 * (other - position[:, some, None]) + 0.5).abs().double() / rows**2 / 64
            is_barred = (take(unit, other) == unit[:, some, None]) | take(is_empty, other)
            distance.masked_fill_(is_barred, torch.inf)
            distance, by_distance = distance.sort(dim=2, stable=True)
            other = other.gather(2, by_distance)
            is_usable = distance.isfinite() & (other != other.roll(1, 2))
            first = (~is_usable).byte().argsort(dim=2, stable=True)[..., :NEIGHBOURS]
            return other.gather(2, first), is_usable.gather(2, first)

        starts = range(0, rows, ROWS_AT_ONCE)
        parts = [nearest(slice(start, start + ROWS_AT_ONCE)) for start in starts]
        back = torch.empty_like(order).scatter_(1, order, position)
        other, is_usable = (take(torch.cat(each, 1), back) for each in zip(*parts))
        row = take(order, other)
        place = renumbered(cells[0]).gather(1, back)
        own = position if cluster is None else renumbered(place * rows + cluster)
        return cls(row, take(weight, row) * is_usable, Ties(place, own, weight))

    def nearest(self, count: int) -> Smoother:
        is_tied = self.ties.others((self.ties.weight > 0).double()) >= count
        tie_scale = (1 / self.ties.others(self.ties.weight)).where(is_tied, 0.0)
        weight = self.weight[..., :count] * ~is_tied.unsqueeze(2)
        weight = weight / weight.sum(2, True).clamp_min(1e-300)
        return Smoother(self.row[..., :count], weight, self.ties, tie_scale)
