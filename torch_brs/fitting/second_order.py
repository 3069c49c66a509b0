"""The error in μ that a row's nearest neighbours show, along the supports that are in doubt.

A learner or a field shrinks, and what is shrunk away still confounds. The neighbours' mean residual
is noisy but not shrunk. Its imbalance is the second-order estimate of the bias (Liu, Mukherjee and
Robins, 2020), which assumes nothing about its sign. It is weighed against a prior guess of that
bias by the empirical Bayes rule.

Tensors are (replicate, row) unless stated. docs/method.md has the equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.constants import LEAST_SLOPE, SUSPECTED_Z
from torch_brs._support.tensors import moments, of_replicates, permutations
from torch_brs.data.batch import Batch
from torch_brs.data.evidence import variance_of_sum
from torch_brs.residuals.neighbours import NEIGHBOURS, Neighbours
from torch_brs.residuals.supports import Grid

#: How many neighbours are averaged, in turn. Fewer leave less bias, and add more noise.
COUNTS = NEIGHBOURS, 2


class Doubted(NamedTuple):
    """A support of some of the ``replicates``."""

    replicates: Tensor
    grid: Grid
    has_a_field: bool  #: if not, the evidence must be stronger


class Rows(NamedTuple):
    weight: Tensor  #: 0 for a row without an outcome
    #: (replicate, arm but arm 0, row): how far an error at each row moves that arm from arm 0.
    contrasts: Tensor
    people: Tensor | None  #: whom each row stands for
    cluster: Tensor | None

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sums along the rows, from (replicate, contrast, row) to (replicate, contrast)."""
        return torch.cat(
            [variance_of_sum(k, self.people, self.cluster) for k in terms.unbind(1)], 1
        )


class Columns(NamedTuple):
    """What loses its neighbours' mean."""

    errors: Tensor  #: (replicate, 2, row): the residuals, and the SD of a guess of μ's error
    arms: Tensor  #: (replicate, arm but arm 0, row): at first their indicators

    def slopes(self, rows: Rows) -> Tensor:
        """(replicate, contrast, arm): how far each arm's effect moves each contrast."""
        slopes = rows.contrasts @ self.arms.mT
        at_first = rows.contrasts.clamp_min(0).sum(2)
        lacking = (LEAST_SLOPE * at_first - slopes.diagonal(0, 1, 2)).clamp_min(0)
        return slopes + lacking.diag_embed()

    def effects(self, rows: Rows) -> Tensor:
        """(replicate, 2, arm): what a whole arm shares is an effect, and no confounder."""
        return torch.linalg.solve_ex(self.slopes(rows), rows.contrasts @ self.errors.mT).result.mT

    def less(self, effects: Tensor) -> Tensor:
        return self.errors - effects @ self.arms


def _filtered(columns: Columns, rows: Rows, neighbours: Neighbours, least_z: float) -> Columns:
    """Less that share of their neighbours' mean which the evidence of a bias calls for."""
    means = Columns._make(neighbours.mean(each) for each in columns)
    effects = columns.effects(rows)
    residual = columns.less(effects)[:, :1]
    error, guess = means.less(effects).split(1, 1)
    found, guessed = ((rows.contrasts * k).sum(2).square().sum(1) for k in (error, guess))
    # If π is right, the first terms are independent given the residuals. If μ is right, the second
    # are given the arms. Either leaves no bias, so the larger variance is taken.
    terms = rows.contrasts * error, residual * neighbours.spread(rows.contrasts)
    variance = torch.maximum(*map(rows.variance, terms)).sum(1)
    prior = guessed.maximum(found - least_z**2 * variance)
    share = (prior / (prior + variance).clamp_min(1e-300)).view(-1, 1, 1)
    return Columns._make(each - share * mean for each, mean in zip(columns, means))


class SecondOrder(NamedTuple):
    """Errors that are the same in all arms."""

    error: Tensor  #: that which the neighbours show
    settled: Tensor  #: the part of the guess that is no longer in doubt
    #: (replicate, direction, row): each moves one contrast by the SD that the neighbours add.
    noise: Tensor


def second_order(
    batch: Batch, rows: Rows, supports: Sequence[Doubted], residual: Tensor, guess: Tensor
) -> SecondOrder:
    """``guess`` is the SD of an error in μ, and lies in each row's own arm as ``residual`` does."""
    values = (batch.x.source or batch.x).values
    order = permutations(batch.streams, "neighbours", values.shape[1], values.device)
    together = batch.cluster if batch.subsample is None else batch.subsample
    first = Columns(torch.stack([residual, guess], 1), batch.member[:, 1:].double())
    last = Columns._make(each.clone() for each in first)
    for replicates, grid, has_a_field in supports:
        columns, own_rows = of_replicates((last, rows), replicates)
        given = of_replicates((values, rows.weight, together, order), replicates)
        neighbours = Neighbours.along(grid, *given)
        least_z = 1.0 if has_a_field else SUSPECTED_Z
        for count in COUNTS:
            columns = _filtered(columns, own_rows, neighbours.nearest(count), least_z)
        for whole, part in zip(last, columns):
            whole[replicates] = part
    effects = last.effects(rows)
    error, settled = (first.less(effects) - last.less(effects)).unbind(1)

    def variance(columns: Columns) -> Tensor:
        residual = columns.less(effects)[:, :1]
        residual = residual - moments(residual, rows.weight.unsqueeze(1), 2)[0]
        slope = columns.slopes(rows).diagonal(0, 1, 2) / first.slopes(rows).diagonal(0, 1, 2)
        return rows.variance(rows.contrasts * residual) / slope.square()

    sd = (variance(last) - variance(first)).clamp_min(0).sqrt().unsqueeze(2)
    shape = rows.contrasts / batch.weight.unsqueeze(1)
    return SecondOrder(error, settled, shape * sd / (shape * rows.contrasts).sum(2, True))
