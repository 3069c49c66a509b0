"""Which sites may be updated at the same time. Tensor code for any device."""

from __future__ import annotations

from itertools import count

import torch
from torch import Tensor

from torch_brs._support.tensors import settled, take
from torch_brs.nngp.graph import Graph


def _family_minimum(graph: Graph, value: Tensor, ceiling: int) -> Tensor:
    """For each site, the least ``value`` in any family (a site and its parents) that it is in."""
    least = take(value, graph.columns).masked_fill(~graph.exists, ceiling).amin(-1, keepdim=True)
    spread = torch.where(graph.exists, least, ceiling).flatten(1)
    return torch.full_like(value, ceiling).scatter_reduce(
        1, graph.columns.flatten(1), spread, "amin"
    )


def colour(graph: Graph) -> Tensor:
    """The greedy colouring in site order, (replicate, site); padding gets −1.

    Two sites of one colour are neither parent and child nor parents of one child. Each colour is
    grown in rounds: a candidate joins when it is the earliest candidate in all its families.
    """
    size = graph.site_real.shape[1]
    rank = torch.arange(size, device=graph.columns.device).expand_as(graph.site_real)
    colours = torch.full_like(rank, -1)
    current = torch.zeros_like(rank[:, :1])
    left = graph.site_real.clone()
    candidate = left.clone()
    for step in count():
        earliest = _family_minimum(graph, rank.masked_fill(~candidate, size), size)
        joins = candidate & (earliest == rank)
        colours = torch.where(joins, current, colours)
        left &= ~joins
        candidate &= _family_minimum(graph, (~joins).long(), 1).bool()
        complete = ~candidate.any(1, keepdim=True)
        current += complete
        candidate |= complete & left
        if settled(~left, step):
            break
    return colours


def generations(graph: Graph) -> Tensor:
    """The longest chain of ancestors of each site, (replicate, site); padding gets −1.

    A triangular solve can take a whole generation at once.
    """
    depth = graph.site_real.long() - 1
    for step in count():
        parents = take(depth, graph.columns[..., :-1]).masked_fill(~graph.exists[..., :-1], -1)
        deeper = torch.where(graph.site_real, parents.amax(-1) + 1, -1)
        if settled(deeper == depth, step):
            break
        depth = deeper
    return depth
