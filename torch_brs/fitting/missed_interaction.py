"""An interaction of two covariates that μ has missed, from the residuals' means in their table.

The bias that it leaves is estimated by the second-order influence function of Liu, Mukherjee and
Robins (2020), with the table's cells as the basis. That assumes nothing about its sign.

Tensors are (replicate, row) unless stated. docs/method.md has the equations.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import permutations, quantise, take
from torch_brs.data.batch import Batch
from torch_brs.data.evidence import cluster_sums
from torch_brs.learners.boosting.bins import Bins

#: A number is cut into at most so many bins, and into fewer unless a cell then has so many rows.
MOST_BINS = 12
ROWS_PER_CELL = 4
#: A category with more levels is left out.
MOST_LEVELS = 32
#: The pair is sought among so many random rows, and the covariates that μ varies with most.
MOST_ROWS = 2**13
MOST_COVARIATES = 24
#: Rounded to this, float64 sums are exact in any order, so that equal tables tie on every device.
RESOLUTION = 2.0**-24


def _codes(batch: Batch) -> tuple[Tensor, int]:
    """Each covariate's bin, (replicate, row, covariate), and a bound on those numbers."""
    people = batch.evidence or batch.y.shape[1]
    bins = Bins.fit(batch.x, max(2, min(MOST_BINS, math.isqrt(int(people) // ROWS_PER_CELL))))
    sizes = [bins.edges.shape[-1] + 1] * len(bins.numeric) + [len(c) for c in bins.categories]
    usable = torch.tensor([size <= MOST_LEVELS for size in sizes], device=batch.y.device)
    return bins(batch.x) * usable, max((size for size in sizes if size <= MOST_LEVELS), default=1)


def _explained(cell: Tensor, cells: int, values: Tensor, weight: Tensor) -> Tensor:
    """The sum of squares between the cells, less what noise would give, (replicate, table).

    ``cell`` is (replicate, table, row).
    """
    terms = quantise(torch.stack([weight * values, (weight * values) ** 2, weight]), RESOLUTION)
    by_row = terms.unsqueeze(2).expand(-1, *cell.shape)
    sums = terms.new_zeros(*by_row.shape[:3], cells).scatter_add_(
        -1, cell.expand_as(by_row), by_row
    )
    total, noise, size = sums
    return quantise((total.square() - noise) / size.clamp_min(RESOLUTION), RESOLUTION).sum(-1)


def worst_table(batch: Batch, fitted: Tensor, residual: Tensor) -> tuple[Tensor, int]:
    """Each row's cell in the table in which the residuals vary most, and the number of cells."""
    codes, bins = _codes(batch)
    rows = permutations(batch.streams, "pair", codes.shape[1], codes.device)[:, :MOST_ROWS]
    weight = batch.weight / batch.weight.mean(1, True)
    centred = fitted - (weight * fitted).mean(1, True)
    weight, centred, residual = (take(each, rows) for each in (weight, centred, residual))
    some = take(codes, rows).mT.long().contiguous()
    order = _explained(some, bins, centred, weight).argsort(dim=1, descending=True, stable=True)
    chosen = order[:, :MOST_COVARIATES]
    some = take(some, chosen)
    count = chosen.shape[1]
    by_first = [
        _explained(some[:, k, None] * bins + some[:, k:], bins**2, residual, weight)
        for k in range(count)
    ]
    pairs = torch.triu_indices(count, count, device=codes.device).T
    pair = chosen.gather(1, pairs[torch.cat(by_first, 1).argmax(1)])
    first, second = codes.take_along_dim(pair.unsqueeze(1), 2).long().unbind(2)
    return first * bins + second, bins**2


def _numbered(key: Tensor) -> Tensor:
    """Equal keys get the same number, from 0 on."""
    ordered, order = key.sort(dim=1, stable=True)
    return torch.empty_like(key).scatter_(1, order, pad(ordered.diff() > 0, (1, 0)).cumsum(1))


def _others_in_cell(values: Tensor, cell: Tensor, cells: int, batch: Batch) -> Tensor:
    """The cell's weighted mean, with 0 for a person's own value or for their cluster's."""

    def total(by_row: Tensor, group: Tensor) -> Tensor:
        sums = by_row.new_zeros(len(by_row), max(cells, by_row.shape[1]))
        return sums.scatter_add_(1, group, by_row).gather(1, group)

    weighted = batch.weight * values
    own = weighted if batch.count is None else weighted / batch.count
    if batch.cluster is not None:
        own = total(weighted, _numbered(batch.cluster * cells + cell))
    return (total(weighted, cell) - own) / total(batch.weight, cell).clamp_min(1e-300)


def _variance_of_sum(terms: Tensor, batch: Batch) -> Tensor:
    """(replicate, 1), if they are independent between people or clusters and have a mean of 0."""
    if batch.cluster is not None:
        return cluster_sums(terms, batch.cluster).square().sum(1, True)
    return (terms.square() / (1 if batch.count is None else batch.count)).sum(1, True)


def missed_interaction(batch: Batch, fitted: Tensor, residual: Tensor, imbalance: Tensor) -> Tensor:
    """The error in μ, which is the same in all arms, shrunk by the empirical Bayes rule.

    ``imbalance`` (replicate, arm, row) is the weight with which an error enters each arm's mean.
    """
    cell, cells = worst_table(batch, fitted, residual)
    error = _others_in_cell(residual, cell, cells, batch)
    square = variance = torch.zeros_like(error[:, :1])
    for contrast in (imbalance - imbalance.mean(1, True)).unbind(1):
        # If π is right, the first are independent given the residuals. If μ is right, the second
        # are given the arms. Either leaves no bias, so the larger variance is taken.
        first = batch.weight * contrast * error
        second = batch.weight * residual * _others_in_cell(contrast, cell, cells, batch)
        square = square + first.sum(1, True).square()
        variance = variance + _variance_of_sum(first, batch).maximum(
            _variance_of_sum(second, batch)
        )
    return error * (1 - variance / square.clamp_min(1e-300)).clamp_min(0)
