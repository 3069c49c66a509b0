"""Orders of the rows along a value or through a table, as whole numbers to sort by."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import order_of, renumbered
from torch_brs.residuals.supports import MOST_AXES

#: The binary digits of a row's place along an order.
ORDER_BITS = 36


def as_keys(values: Tensor) -> Tensor:
    """Whole numbers in the order of some values along the last dimension."""
    low, high = values.aminmax(dim=-1, keepdim=True)
    return ((values - low) * (2**ORDER_BITS / (high - low).clamp_min(1e-200))).long()


def block_scores(sides: Tensor, order: Tensor, largest: int) -> Tensor:
    """(replicate, candidate, size), for blocks of 2, 4, 8 and so on along each ``order``.

    A score is the sum of the products of different rows within the blocks, over its scale. A
    product is of the first and the last of the ``sides`` (replicate, side, row).
    """
    own = (sides[:, 0] * sides[:, -1]).sum(1)[:, None, None]
    sums = sides.unsqueeze(2).take_along_dim(order.unsqueeze(1), 3)
    powers = max(2, largest).bit_length() - 1
    sums = pad(sums, (0, -sums.shape[-1] % 2**powers))
    products = []
    for _ in range(powers):
        sums = sums[..., 0::2] + sums[..., 1::2]
        products.append((sums[:, 0] * sums[:, -1]).sum(-1))
    others = torch.logspace(1, powers, powers, 2, dtype=own.dtype, device=own.device) - 1
    return (torch.stack(products, -1) - own) / others.sqrt()


def lowest_ranks(keys: Tensor) -> Tensor:
    """Ties share one, so that they lie in one block whatever the order of the table."""
    order = order_of(keys)
    position = torch.arange(keys.shape[1], device=keys.device)
    is_first = pad(keys.gather(1, order).diff() > 0, (1, 0))
    return torch.empty_like(order).scatter_(1, order, (position * is_first).cummax(1).values)


def spread_ranks(values: Tensor, axes: int = MOST_AXES) -> Tensor:
    """Ranks whose binary digits lie so many apart that the ``axes`` can be interleaved."""
    bits = ORDER_BITS // axes
    rank = renumbered(values)
    place = (rank << bits) // (rank.amax(-1, True) + 1)
    digit = torch.arange(bits, device=values.device)
    every = torch.arange(2**bits, device=values.device).unsqueeze(1)
    return (((every >> digit) & 1) << (axes * digit)).sum(1)[place]


def interleaved(axes: Sequence[Tensor]) -> Tensor:
    """The places along a Z-shaped curve, from each axis's ``spread_ranks``."""
    return reduce(lambda key, axis: axis.add(key, alpha=2), axes)
