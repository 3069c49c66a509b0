"""With many rows, a synthesis is fitted to a random subset, and predicts all of them.

The doubly robust scores still use every row. They correct an error in either nuisance,
so the weights' larger uncertainty reaches the effect only in a product of two.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torch_brs._support.philox import permutations
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import rank_in_order

#: For a rare yes or no, the subset grows until it should hold this share of its size of them.
RARER_SHARE = 0.05
MOST_GROWTH = 5


def choose(inside: Tensor, y: Tensor, family: str, size: int, streams: Sequence[Stream]) -> Tensor:
    """Which of the rows ``inside`` to fit. Tensors are (replicate, synthesis, row)."""
    growth: Tensor | int = 1
    if family == "bernoulli":
        rate = (y * inside).sum(-1, True) / inside.sum(-1, True)
        growth = (RARER_SHARE / rate.minimum(1 - rate)).clamp(1, MOST_GROWTH)
    order = permutations(streams, "subset", y.shape[-1], y.device).unsqueeze(1).expand_as(inside)
    rank = rank_in_order(inside, order)
    return inside & (rank <= size * growth)


def design_effect(chosen: Tensor, eligible: Tensor, count: Tensor) -> Tensor:
    """By how much a subset of counted rows is noisier than so many people, (replicate, set, 1).

    A row's people all have one outcome, and are chosen or left out together.
    """
    people = chosen * count.unsqueeze(1)
    typical = people.square().sum(-1, True) / people.sum(-1, True)
    left_out = 1 - chosen.sum(-1, True) / eligible.sum(-1, True)
    return 1 + left_out * (typical - 1)
