"""Which sites may be updated at the same time."""

from __future__ import annotations

from itertools import count

import torch
from torch import Tensor

from torch_brs._support.kernels import Arguments, Kernel, launch
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import settled, take
from torch_brs.nngp.factors import Correlation
from torch_brs.nngp.graph import Graph, build_graph

#: The Triton kernel colours one site after another, so it takes only graphs of up to so many.
MOST_IN_TURN = 2**14


def sorted_by(label: Tensor, count: int, within: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Positions (replicate, item) in order of label, and where each label starts; −1 goes last."""
    key = label.masked_fill(label < 0, count)
    order = (
        torch.arange(key.shape[1], device=key.device).expand_as(key) if within is None else within
    )
    key, rank = key.gather(1, order).sort(dim=1, stable=True)
    edges = torch.arange(count + 1, device=key.device).expand(len(key), -1).contiguous()
    return order.gather(1, rank).int(), torch.searchsorted(key, edges).int()


def entries_by_column(graph: Graph) -> tuple[Tensor, Tensor]:
    """The entries of L, numbered by rows, in the order of their columns, and where each starts."""
    entries = graph.columns.masked_fill(~graph.exists, -1).flatten(1)
    return sorted_by(entries, graph.columns.shape[1])


def _family_minimum(graph: Graph, value: Tensor, ceiling: int) -> Tensor:
    """For each site, the least ``value`` in any family (a site and its parents) that it is in."""
    least = take(value, graph.columns).masked_fill(~graph.exists, ceiling).amin(-1, keepdim=True)
    spread = torch.where(graph.exists, least, ceiling).flatten(1)
    return torch.full_like(value, ceiling).scatter_reduce(
        1, graph.columns.flatten(1), spread, "amin"
    )


def _colour_anywhere(graph: Graph) -> Tensor:
    """A candidate joins a colour in the round when it is the earliest one in all its families."""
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


def _colour_by_triton(graph: Graph) -> Tensor:
    from brs_kernels.gpu import graph as kernels

    graphs, *shape = graph.columns.shape
    colours = torch.full_like(graph.site_real, -1, dtype=torch.int32).contiguous()
    given = *entries_by_column(graph), graph.site_real.sum(1).int()
    launch(kernels.colour, graphs, colours, torch.zeros_like(colours), *given, *shape)
    return colours.long()


def _small_case(device: torch.device) -> Arguments:
    """The first of two graphs needs more colours than a word has bits."""
    rng = Stream(0).generator()
    points = torch.as_tensor(rng.standard_normal((2, 38, 2)), device=device)
    mask = torch.as_tensor(rng.random((2, 38)) < [[1], [0.2]], device=device)
    graph = build_graph(points, mask, [Stream(0)] * 2, 33, [1], Correlation("exponential", device))
    return (graph,)


KERNEL = Kernel("graph colouring", _colour_by_triton, _colour_anywhere, _small_case)


def colour(graph: Graph) -> Tensor:
    """The greedy colouring in site order, (replicate, site); padding gets −1.

    Two sites of one colour are neither parent and child nor parents of one child.
    """
    if graph.site_real.shape[1] > MOST_IN_TURN:
        return _colour_anywhere(graph)
    return KERNEL.run(graph.columns.device, graph)


def generations(graph: Graph) -> Tensor:
    """The longest chain of ancestors of each site, (replicate, site); padding gets −1.

    A triangular solve can take a whole generation at once.
    """
    sites = graph.site_real.shape[1]
    # A parent that does not exist is a further site, whose depth stays −1.
    parents = graph.columns[..., :-1].masked_fill(~graph.exists[..., :-1], sites)
    parents = torch.nn.functional.pad(parents, (0, 0, 0, 1), value=sites)
    real = torch.nn.functional.pad(graph.site_real.long(), (0, 1))
    depth = real - 1
    for step in count():
        deeper = depth.gather(1, parents.flatten(1)).view_as(parents).amax(-1).add_(real)
        if settled(deeper == depth, step):
            break
        depth = deeper
    return depth[:, :sites]
