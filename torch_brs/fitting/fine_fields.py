"""The fine fields of one regression, which are added to each of its learners' predictions.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.constants import LEAST_ODDS_SHARE
from torch_brs._support.tensors import of_replicates, quantise
from torch_brs.residuals.field import Field, Residuals, fit_field, residuals_on
from torch_brs.residuals.supports import Grid, Support
from torch_brs.synthesis.anchor import Anchor

#: A found field is the mean over so many shifted grids, each with at most 2 to this many cells.
GRIDS, MOST_DEPTH = 5, 17
#: Keeps the working residual of a yes/no response finite.
LEAST_VARIANCE = 1e-3


class Placed(NamedTuple):
    """A support of some of the ``replicates``, cut into cells."""

    replicates: Tensor
    grid: Grid
    grids: int  #: how many shifted ones are averaged
    depth: int  #: how often each is cut
    has_levels: Tensor  #: (replicate,): whether the last cells are distinct values that repeat

    @classmethod
    def of(cls, replicates: Tensor, support: Support, values: Tensor, is_code: bool) -> Placed:
        """A code's cells are its levels, however many, and shifting them would change nothing."""
        grid = Grid.fit(support, of_replicates(values, replicates))
        cuts = grid.bits.sum(1)
        if is_code:
            return cls(replicates, grid, 1, int(cuts.max()), cuts >= 0)
        rows = values.shape[1]
        most_cuts = min(rows.bit_length(), MOST_DEPTH)
        has_levels = (cuts <= most_cuts) & (2 * grid.knots.isfinite().sum(2).amax(1) <= rows)
        return cls(replicates, grid, GRIDS, min(int(cuts.max()), most_cuts), has_levels)

    def cells(self, values: Tensor) -> Tensor:
        """(grid, replicate, row), from the features of all the replicates."""
        places = self.grid.places(of_replicates(values, self.replicates))
        shifts = (k / self.grids for k in range(self.grids))
        return torch.stack([self.grid.cells(places, self.depth, shift) for shift in shifts])


@dataclass(frozen=True)
class FineFields:
    """Those of one regression. ``mean`` is its learners', (replicate, row, learner)."""

    stack: Anchor
    is_bernoulli: bool
    refitted: Tensor  #: (replicate, number): features
    #: (replicate,): of the effect, since the fields absorb some of the evidence for it.
    least_variance: Tensor
    was_found: Tensor  #: (replicate,): whether the search has found any
    fields: tuple[tuple[Placed, Field], ...] = ()

    def described(self, spans: Mapping[str, range]) -> list[list[str]]:
        """For each replicate, the covariates of each field that is not flat."""
        found: list[list[str]] = [[] for _ in self.refitted]
        names = list(spans)
        for placed, field in self.fields:
            leading = placed.grid.support.leading(list(spans.values()))
            by_replicate = zip(placed.replicates.tolist(), leading, field.is_flat.tolist())
            for replicate, numbers, is_flat in by_replicate:
                found[replicate] += [] if is_flat else [listing([names[k] for k in numbers])]
        return found

    def regressors(self, values: Tensor, mean: Tensor, treatments: Tensor) -> Tensor:
        """(replicate, regressor, row). ``treatments`` are (replicate, row, treatment)."""
        blend = self.stack.blend(mean)
        covariates = values.take_along_dim(self.refitted.unsqueeze(1), 2)
        columns = [torch.ones_like(blend), blend, mean - blend, covariates, treatments]
        return torch.cat(columns, 2).mT

    def _on_the_link(self, total: Tensor, mean: Tensor) -> Tensor:
        """A sum of working residuals moves a probability p by p(1 − p) times as much."""
        if not self.is_bernoulli:
            return total
        p = self.stack.blend(mean).squeeze(2).sigmoid()
        yes = (1 + (1 - p) * total).clamp_min(LEAST_ODDS_SHARE)
        no = (1 - p * total).clamp_min(LEAST_ODDS_SHARE)
        return (yes / no).log()

    def offset(
        self, values: Tensor, mean: Tensor, treatments: Tensor, fold: Tensor | None
    ) -> Tensor:
        """What the fields add to each learner: those of each row's ``fold``, or all folds' mean."""
        regressors = self.regressors(values, mean, treatments)
        total = torch.zeros_like(mean[..., 0])
        for placed, field in self.fields:
            own = placed.replicates
            field = field.averaged() if fold is None else field
            own_fold = torch.zeros_like(total[own]).long() if fold is None else fold[own]
            total[own] += field.at(placed.cells(values), regressors[own], own_fold)
        return quantise(self._on_the_link(total, mean), 2.0**-24)


def _working(eta: Tensor, y: Tensor, is_bernoulli: bool) -> tuple[Tensor, Tensor]:
    """The residuals on the scale of ``eta``, and the reciprocal of their relative variance."""
    if not is_bernoulli:
        return y - eta, torch.ones_like(eta)
    p = eta.sigmoid()
    variance = (p * (1 - p)).clamp_min(LEAST_VARIANCE)
    return (y - p) / variance, variance


class Fitting:
    """One regression, whose residuals shrink as it gains fields."""

    def __init__(
        self,
        values: Tensor,
        mean: Tensor,
        y: Tensor,
        weight: Tensor,
        family: str,
        treatments: Tensor,
        is_one_a_row: bool = True,
    ) -> None:
        """If rows have several cases, their number tells the outcome, so m must not be used."""
        self.in_mundlaks_term = treatments if is_one_a_row else treatments[..., :0]
        self.values = values
        self.mean = mean
        self.y = y
        self.weight = weight
        self.treatments = treatments
        is_bernoulli = family == "bernoulli"
        residual, precision = _working(mean.mean(2), y, is_bernoulli)
        stack = Anchor.fit(mean.mean(2) + residual, mean, weight * precision)
        self.eta = stack.blend(mean).squeeze(2)
        self.residual, precision = _working(self.eta, y, is_bernoulli)
        self.precision = weight * precision
        zero = y.new_zeros(len(y))
        self.found = FineFields(stack, is_bernoulli, y.new_zeros(len(y), 0).long(), zero, zero > 0)

    def add(self, placed: Placed, cells: Tensor, held: Tensor, cluster: Tensor | None) -> None:
        covariates = self.values.take_along_dim(self.found.refitted.unsqueeze(1), 2)
        rows = Residuals(
            self.residual,
            self.weight,
            self.precision,
            self.found.regressors(self.values, self.mean, self.treatments),
            held.long().argmax(1),
            cluster,
            held.shape[1],
            residuals_on(covariates.mT, self.in_mundlaks_term.mT, self.weight),
        )
        rows = of_replicates(rows, placed.replicates)
        field = fit_field(rows, cells, placed.depth, placed.has_levels)
        self.residual[placed.replicates] -= field.at(cells, rows.regressors, rows.fold)
        slope = rows.precision.sum(1) / rows.weight.sum(1)  # of the response in its link
        variance = torch.zeros_like(self.found.least_variance)
        variance[placed.replicates] = slope.square() * field.least_variance
        self.found = replace(
            self.found,
            least_variance=self.found.least_variance.maximum(variance),
            fields=(*self.found.fields, (placed, field)),
        )
