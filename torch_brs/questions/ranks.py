"""Weighted ranks, quantiles and normal scores, of tensors (replicate, row)."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Keeps the normal score of an extreme finite.
LEAST_SHARE = 1e-9


def place_in(ordered: Tensor, values: Tensor, right: bool = False) -> Tensor:
    """How many of the ``ordered`` lie below each of the ``values`` or, if ``right``, up to it."""
    return torch.searchsorted(ordered.contiguous(), values.contiguous(), right=right)


def shares_below(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """For each value, the share of the weight that lies below it, and that up to and at it."""
    ordered, order = values.sort(1)
    total = pad(weight.gather(1, order).cumsum(1), (1, 0))
    total = total / total[:, -1:]
    below = total.gather(1, place_in(ordered, values))
    return below, total.gather(1, place_in(ordered, values, True))


def sum_over_equals(values: Tensor, terms: Tensor) -> Tensor:
    """For each row, the sum of the ``terms`` of the rows that have its value."""
    group = place_in(values.sort(1).values, values)
    return torch.zeros_like(terms).scatter_add_(1, group, terms).gather(1, group)


def normal_scores(shares: Tensor) -> Tensor:
    return torch.special.ndtri(shares.clamp(LEAST_SHARE, 1 - LEAST_SHARE))


def weighted_quantile(values: Tensor, weight: Tensor, levels: Any) -> Tensor:
    """(replicate, level): the least values by which those shares of the weight are reached."""
    ordered, order = values.sort(1)
    total = weight.gather(1, order).cumsum(1)
    wanted = torch.as_tensor(levels, dtype=total.dtype, device=total.device) * total[:, -1:]
    place = place_in(total, (wanted * (1 - 1e-12)).clamp_min(1e-300))
    return ordered.gather(1, place.clamp_max(values.shape[1] - 1))


def span(values: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of the values ``inside``, each (replicate, 1)."""
    least = values.masked_fill(~inside, torch.inf).amin(1, True)
    return least, values.masked_fill(~inside, -torch.inf).amax(1, True)
