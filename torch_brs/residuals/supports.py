"""What a field varies over, and the nested cells into which that is cut.

A support has up to four axes. Each is a covariate, a mixture of covariates or a ratio of two.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import sorted_along, to_numpy

MOST_AXES = 4
#: A support is named by at most so many covariates, with at least this share of the top loading.
MOST_NAMED, LEAST_LOADING = 6, 0.4


class Support(NamedTuple):
    """An axis is a ratio of two linear functions of the features, each with its constant last.

    Both are (replicate, axis, feature + 1). An axis that is not used has a numerator of 0.
    """

    numerator: Tensor
    denominator: Tensor

    @classmethod
    def linear(cls, loadings: Tensor) -> Support:
        """From (replicate, axis, feature)."""
        return cls(pad(loadings, (0, 1)), pad(torch.zeros_like(loadings), (0, 1), value=1.0))

    def with_axes(self, count: int) -> Support:
        replicates, axes, width = self.numerator.shape
        unused = Support.linear(self.numerator.new_zeros(replicates, count - axes, width - 1))
        return Support._make(torch.cat(parts, 1) for parts in zip(self, unused))

    def trimmed(self) -> Support:
        """Without the axes that no replicate uses."""
        count = max(1, int(self.numerator.any(2).any(0).sum()))
        return Support._make(each[:, :count] for each in self)

    def coordinates(self, values: Tensor) -> Tensor:
        """From features (replicate, row, feature) to (replicate, axis, row)."""
        top, bottom = (each[..., :-1] @ values.mT + each[..., -1:] for each in self)
        return top / bottom.clamp_min(1e-12)

    def leading(self, spans: Sequence[range]) -> list[np.ndarray]:
        """For each replicate, the numbers of its main covariates, whose features are the spans."""
        sizes = torch.cat(list(self), 1)[..., :-1].abs()
        shares = to_numpy((sizes / sizes.amax(-1, True).clamp_min(1e-300)).amax(1))
        by_covariate = np.maximum.reduceat(shares, [span.start for span in spans], 1)
        orders = np.argsort(-by_covariate, 1, kind="stable")[:, :MOST_NAMED]
        return [order[own[order] >= LEAST_LOADING] for own, order in zip(by_covariate, orders)]


def covariate_loadings(values: Tensor, spans: Sequence[range], chosen: Tensor) -> Tensor:
    """(…, feature) for the numbers (…) of covariates, whose features are the ``spans``.

    A category's levels get the loadings 1, 2, 3 and so on.
    """
    start, stop = chosen.new_tensor([[span.start, span.stop] for span in spans])[chosen].unbind(-1)
    feature = torch.arange(values.shape[-1], device=values.device)
    level = feature - start.unsqueeze(-1) + 1
    return (level * (level > 0) * (feature < stop.unsqueeze(-1))).to(values)


def distinct_values(values: Tensor) -> Tensor:
    """Along the last dimension, in rising order, and padded with infinity."""
    ordered = sorted_along(values, -1)
    is_repeated = pad(ordered.diff() == 0, (1, 0))
    return sorted_along(ordered.masked_fill(is_repeated, torch.inf), -1)


class Grid(NamedTuple):
    """Cuts a support in two again and again, along each axis in turn, at ranks of distinct values.

    An axis is passed over once all its values are apart. So a code's last cells are its levels.
    """

    support: Support
    knots: Tensor  #: (replicate, axis, row): the distinct values
    bits: Tensor  #: (replicate, axis): how often each axis can be cut

    @classmethod
    def fit(cls, support: Support, values: Tensor) -> Grid:
        support = support.trimmed()
        knots = distinct_values(support.coordinates(values))
        count = knots.isfinite().sum(-1)
        # One more place is kept for what lies beyond the fitted values, such as a new level.
        return cls(support, knots, (count + 1).double().log2().ceil().long() * (count > 1))

    def places(self, values: Tensor) -> Tensor:
        """(replicate, axis, row): whole numbers, spread evenly below 2 to the ``bits``."""
        rank = torch.searchsorted(self.knots, self.support.coordinates(values).contiguous())
        return (rank << self.bits.unsqueeze(-1)) // (self.knots.isfinite().sum(-1, True) + 1)

    def cells(self, places: Tensor, depth: int, shift: float = 0.0) -> Tensor:
        """(replicate, row): each row's cell after so many cuts, whose sides are its binary digits.

        Axis k is first turned like a wheel, by k times the share ``shift`` of its length.
        """
        axes = places.shape[1]
        size = 1 << self.bits
        turn = (shift * torch.arange(1, axes + 1, device=places.device).double() * size).long()
        places = (places + turn.unsqueeze(-1)) % size.unsqueeze(-1)
        cut = torch.arange(depth * axes, device=places.device)
        digit = self.bits[:, cut % axes] - 1 - cut // axes
        order = (digit < 0).long().argsort(dim=1, stable=True)[:, :depth]
        digit = digit.gather(1, order)
        digit = digit.masked_fill(digit < 0, 62)  # which is 0 in every place
        axis = order % axes
        replicate = torch.arange(len(places), device=places.device)
        cell = torch.zeros_like(places[:, 0])
        for k in range(depth):
            cell = 2 * cell + ((places[replicate, axis[:, k]] >> digit[:, k, None]) & 1)
        return cell
