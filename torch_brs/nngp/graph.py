"""From points to the NNGP's graph and its sparse factor.

Units with identical covariates share one *site*, and so one set of weights: the correlation
matrix stays regular and repeated rows move together. Data sets of unequal size are padded.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.philox import permutations
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import first_true, median, quantise, row_keys, take
from torch_brs.nngp.factors import Correlation, conditional_factors
from torch_brs.nngp.neighbors import nearest

#: The median distance is taken among this many sites, the first in the random order.
MEDIAN_SAMPLE = 200


@dataclass(frozen=True)
class Graph:
    """A batch of NNGPs. Sites are in random order, parents before children."""

    unit: Tensor  #: (replicate, unit) each fitted unit's place among the caller's rows
    unit_real: Tensor  #: (replicate, unit) false in the padding
    unit_site: Tensor  #: (replicate, unit)
    points: Tensor  #: (replicate, site, q)
    site_real: Tensor  #: (replicate, site)
    ranges: Tensor  #: (replicate, range)
    columns: Tensor  #: (replicate, site, m + 1) a site's parents, then the site itself
    exists: Tensor  #: (replicate, site, m + 1)
    factor: Tensor  #: (replicate, site, m + 1, range) the rows of L = F^(-1/2) (I − B)
    log_det: Tensor  #: (replicate, range) log |L|, float64


def _merge_repeats(points: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct rows by first appearance; also mark each one's first unit."""
    count = points.shape[1]
    key = row_keys(points).masked_fill(~real, torch.inf)
    order = key.argsort(dim=1, stable=True)
    rows = take(points, order)
    starts = torch.nn.functional.pad((rows[:, 1:] != rows[:, :-1]).any(-1), (1, 0), value=True)
    position = torch.arange(count, device=points.device).expand_as(order)
    leader = order.gather(1, (position * starts).cummax(1).values)
    leader = torch.empty_like(order).scatter_(1, order, leader)
    first = (leader == position) & real
    return (first.cumsum(1) - 1).gather(1, leader) * real, first


def _median_distance(points: Tensor, real: Tensor) -> Tensor:
    points = points[:, :MEDIAN_SAMPLE]
    real = real[:, :MEDIAN_SAMPLE]
    norms = points.square().sum(-1)
    squares = norms.unsqueeze(1) + norms.unsqueeze(2) - 2 * points @ points.mT
    pairs = (real.unsqueeze(1) & real.unsqueeze(2)).triu(1)
    return median(squares.masked_fill(~pairs, torch.nan).flatten(1))[:, 0].sqrt().nan_to_num(1.0)


def build_graph(
    points: Tensor,
    mask: Tensor,
    streams: Sequence[Stream],
    neighbors: int,
    ranges: Sequence[float],
    correlation: Correlation,
    relative: bool = True,
) -> Graph:
    """Build the NNGP on the rows of ``points`` (replicate, row, q) where ``mask`` holds.

    ``ranges`` are multiples of the median distance, unless ``relative`` is false.
    """
    unit, unit_real = first_true(mask, permutations(streams, "order", mask.shape[1], mask.device))
    rows = quantise(take(points, unit))
    unit_site, first = _merge_repeats(rows, unit_real)
    leader, site_real = first_true(first)
    sites = take(rows, leader)
    grid = sites.new_tensor(ranges).expand(len(sites), -1)
    if relative:
        grid = grid * _median_distance(sites, site_real).unsqueeze(1)

    own = torch.arange(sites.shape[1], device=mask.device) * site_real
    parents, exists = nearest(sites, sites, own, min(neighbors, mask.shape[1]))
    factor = conditional_factors(sites, sites, parents, exists, grid, correlation)
    diagonal = site_real.unsqueeze(-1) / factor[:, :, -1]
    factor *= -diagonal.unsqueeze(2)
    factor[:, :, -1] = diagonal
    log_det = torch.where(site_real.unsqueeze(-1), diagonal.double().log(), 0.0).sum(1)
    columns = torch.cat([parents, own.unsqueeze(-1)], -1)
    exists = torch.cat([exists, site_real.unsqueeze(-1)], -1)
    return Graph(
        unit, unit_real, unit_site, sites, site_real, grid, columns, exists, factor, log_det
    )


def condition(
    sites: Tensor,
    site_real: Tensor,
    ranges: Tensor,
    queries: Tensor,
    neighbors: int,
    correlation: Correlation,
    skip: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """New points' nearest sites (replicate, query, m), and B and √F given those sites.

    Where ``skip`` (replicate, query) holds, the very nearest site is passed over.
    """
    queries = quantise(queries)
    limit = site_real.sum(1, keepdim=True).expand(queries.shape[:2])
    found, exists = nearest(sites, queries, limit, neighbors + (skip is not None))
    if skip is not None:
        found = torch.where(skip.unsqueeze(-1), found[..., 1:], found[..., :-1])
        exists = torch.where(skip.unsqueeze(-1), exists[..., 1:], exists[..., :-1])
    return found, conditional_factors(sites, queries, found, exists, ranges, correlation)


def level_tables(graph: Graph) -> tuple[Tensor, Tensor]:
    """L·1 as (replicate, site, range), and its sum of squares (replicate, range) in float64."""
    row_sum = torch.zeros_like(graph.factor[:, :, 0], dtype=torch.float64)
    for column in graph.factor.unbind(2):
        row_sum += column
    return row_sum.float(), row_sum.square().sum(1)
