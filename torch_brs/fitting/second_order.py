"""The error in μ that a row's nearest neighbours show, along the supports that are in doubt.

A learner or a field shrinks, and what is shrunk away still confounds. The neighbours' mean residual
is noisy but not shrunk. Its imbalance is the second-order estimate of the bias (Liu, Mukherjee and
Robins, 2020), which assumes nothing about its sign. It is weighed against a prior guess of that
bias by the empirical Bayes rule.

Tensors are (replicate, row) unless stated. docs/method.md has the equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_brs._support.constants import LEAST_GUESS_KEPT, LEAST_SLOPE, SUSPECTED_Z, UNSUSPECTED_Z
from torch_brs._support.philox import permutations
from torch_brs._support.tensors import moments, of_replicates
from torch_brs.data.batch import Batch
from torch_brs.data.evidence import variance_of_sum
from torch_brs.residuals.neighbours import NEIGHBOURS, Neighbours, Smoother
from torch_brs.residuals.supports import Grid

#: How many neighbours are averaged, in turn. Fewer leave less bias, and add more noise.
COUNTS = NEIGHBOURS, 2


class Doubted(NamedTuple):
    """A support of some of the ``replicates``."""

    replicates: Tensor
    grid: Grid
    #: It has a field, or the search suspects it, or it is where the guess of μ's error may lie.
    reason: Literal["field", "suspected", "guess"]


class Rows(NamedTuple):
    weight: Tensor  #: 0 for a row without an outcome
    inverse: Tensor  #: (replicate, arm, row): what multiplies a residual in each arm's sum
    cluster: Tensor | None

    @property
    def contrasts(self) -> Tensor:
        """(replicate, arm but arm 0, row): how far an error at each row moves it from arm 0."""
        return self.inverse[:, 1:] - self.inverse[:, :1]

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sums along the rows, from (replicate, any, row) to (replicate, any)."""
        return torch.cat([variance_of_sum(k, None, self.cluster) for k in terms.unbind(1)], 1)


class Columns(NamedTuple):
    """What loses its neighbours' mean."""

    errors: Tensor  #: (replicate, 2, row): the residuals, and the SD of a guess of μ's error
    arms: Tensor  #: (replicate, arm but arm 0, row): at first their indicators

    def slopes(self, rows: Rows) -> Tensor:
        """(replicate, contrast, arm): how far each arm's effect moves each contrast."""
        slopes = rows.contrasts @ self.arms.mT
        at_first = rows.inverse[:, 1:].sum(2)
        lacking = (LEAST_SLOPE * at_first - slopes.diagonal(0, 1, 2)).clamp_min(0)
        return slopes + lacking.diag_embed()

    def effects(self, rows: Rows) -> Tensor:
        """(replicate, 2, arm): what a whole arm shares is an effect, and no confounder."""
        return torch.linalg.solve_ex(self.slopes(rows), rows.contrasts @ self.errors.mT).result.mT

    def less(self, effects: Tensor) -> Tensor:
        return self.errors - effects @ self.arms


def _holds_the_guess(columns: Columns, rows: Rows, neighbours: Smoother) -> Tensor:
    """(replicate,): whether the neighbours' mean explains most of its variance."""
    guess = columns.errors[:, 1:]
    whole = moments(guess[:, 0], rows.weight)[1]
    left = moments((guess - neighbours.mean(guess))[:, 0], rows.weight)[1]
    return (left.square() < (1 - LEAST_GUESS_KEPT) * whole.square()).squeeze(1)


def _filtered(
    columns: Columns, rows: Rows, neighbours: Smoother, checks_the_guess: Tensor, least_z: float
) -> Columns:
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
    prior = (guessed * checks_the_guess).maximum(found - least_z**2 * variance)
    share = (prior / (prior + variance).clamp_min(1e-300)).view(-1, 1, 1)
    return Columns._make(each - share * mean for each, mean in zip(columns, means))


class SecondOrder(NamedTuple):
    error: Tensor  #: that which the neighbours show, in all arms alike
    settled: Tensor  #: the part of the guess that is no longer in doubt
    variance: Tensor  #: (replicate, arm, 1): what their noise adds to that of each arm's sum


def second_order(
    batch: Batch, rows: Rows, supports: Sequence[Doubted], residual: Tensor, guess: Tensor
) -> SecondOrder:
    """``guess`` is the SD of an error in μ that all arms share."""
    values = (batch.x.source or batch.x).values
    order = permutations(batch.streams, "neighbours", values.shape[1], values.device)
    first = Columns(torch.stack([residual, guess], 1), batch.member[:, 1:].double())
    last = Columns._make(each.clone() for each in first)
    for replicates, grid, reason in supports:
        columns, own_rows = of_replicates((last, rows), replicates)
        given = of_replicates((values, rows.weight, rows.cluster, order), replicates)
        neighbours = Neighbours.along(grid, *given)
        checks = torch.ones_like(replicates, dtype=torch.bool)
        if reason == "guess":
            checks = _holds_the_guess(columns, own_rows, neighbours.nearest(COUNTS[-1]))
        least_z = {"field": 1.0, "suspected": SUSPECTED_Z, "guess": UNSUSPECTED_Z}[reason]
        for count in COUNTS:
            columns = _filtered(columns, own_rows, neighbours.nearest(count), checks, least_z)
        for whole, part in zip(last, columns):
            whole[replicates] = part
    effects = last.effects(rows)
    error, settled = (first.less(effects) - last.less(effects)).unbind(1)

    def variance(columns: Columns) -> Tensor:
        residual = columns.less(effects)[:, :1]
        residual = residual - moments(residual, rows.weight.unsqueeze(1), 2)[0]
        slope = columns.slopes(rows).diagonal(0, 1, 2) / first.slopes(rows).diagonal(0, 1, 2)
        return rows.variance(rows.inverse * residual) / slope.amin(1, True).square()

    return SecondOrder(error, settled, (variance(last) - variance(first)).clamp_min(0).unsqueeze(2))
