"""Give regressions the fine fields that their learners have missed, before they are synthesised.

Codes of many levels and the supports that the user names always get one. The residuals are then
searched, and each support that is found gets one too, until no more are found.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.constants import FOUND_Z, LEAST_ODDS_SHARE, MOST_FOUND, SUSPECTED_Z
from torch_brs._support.tensors import of_replicates, permutations, quantise
from torch_brs.data.batch import Batch, membership
from torch_brs.fitting.second_order import Doubted
from torch_brs.learners.crossfit import CrossFit
from torch_brs.residuals.field import Field, Residuals, fit_field
from torch_brs.residuals.search import Covariates, Halves, Search, best_of, by_importance
from torch_brs.residuals.supports import Grid, Support, covariate_loadings
from torch_brs.synthesis.anchor import Anchor

#: With fewer independent rows or clusters nothing is sought.
FEWEST_UNITS = 100
#: Beside a field, the slopes of so many covariates are fitted again.
MOST_REFITTED = 12
#: A found field is the mean over so many shifted grids, each with at most 2 to this many cells.
GRIDS, MOST_DEPTH = 5, 17
#: Keeps the working residual of a yes/no response finite.
LEAST_VARIANCE = 1e-3


class Placed(NamedTuple):
    """A support of some of the ``replicates``, cut into cells."""

    replicates: Tensor
    grid: Grid
    grids: int
    depth: int

    @classmethod
    def of(cls, replicates: Tensor, support: Support, values: Tensor, is_code: bool) -> Placed:
        """A code's cells are its levels, however many, and shifting them would change nothing."""
        grid = Grid.fit(support, of_replicates(values, replicates))
        depth = int(grid.bits.sum(1).max())
        if is_code:
            return cls(replicates, grid, 1, depth)
        return cls(replicates, grid, GRIDS, min(depth, values.shape[1].bit_length(), MOST_DEPTH))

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
        return torch.cat(
            [torch.ones_like(blend), blend, mean - blend, covariates, treatments], 2
        ).mT

    def _on_the_link(self, total: Tensor, mean: Tensor) -> Tensor:
        """A sum of working residuals moves a probability p by p(1 − p) times as much."""
        if not self.is_bernoulli:
            return total
        p = self.stack.blend(mean).squeeze(2).sigmoid()
        yes, no = (
            each.clamp_min(LEAST_ODDS_SHARE) for each in (1 + (1 - p) * total, 1 - p * total)
        )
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
        has_a_case_a_row: bool = True,
    ) -> None:
        """How many cases a row has may depend on its outcome, and so must not weigh in m."""
        self.mundlak_terms = treatments.shape[2] * has_a_case_a_row
        self.values, self.mean, self.weight, self.treatments = values, mean, weight, treatments
        is_bernoulli = family == "bernoulli"
        residual, precision = _working(mean.mean(2), y, is_bernoulli)
        stack = Anchor.fit(mean.mean(2) + residual, mean, weight * precision)
        self.eta = stack.blend(mean).squeeze(2)
        self.residual, precision = _working(self.eta, y, is_bernoulli)
        self.precision = weight * precision
        self.found = FineFields(stack, is_bernoulli, y.new_zeros(len(y), 0).long())

    def add(self, placed: Placed, cells: Tensor, held: Tensor, cluster: Tensor | None) -> None:
        rows = Residuals(
            self.residual,
            self.weight,
            self.precision,
            self.found.regressors(self.values, self.mean, self.treatments),
            held.long().argmax(1),
            cluster,
            held.shape[1],
            self.mundlak_terms,
        )
        rows = of_replicates(rows, placed.replicates)
        field = fit_field(rows, cells, placed.depth)
        self.residual[placed.replicates] -= field.at(cells, rows.regressors, rows.fold)
        self.found = replace(self.found, fields=(*self.found.fields, (placed, field)))


def _support_of(batch: Batch, axes: Sequence[str]) -> Support:
    names = list(batch.x.spans)
    if unknown := [name for name in axes if name not in names]:
        raise ValueError(
            f"fields names {listing(unknown)}, which is not among the covariates that the learners "
            f"get: {listing(names)}. Correct it or remove it."
        )
    chosen = batch.z.new_tensor([names.index(name) for name in axes]).expand(len(batch.z), -1)
    return Support.linear(covariate_loadings(batch.x.values, list(batch.x.spans.values()), chosen))


def search_of(batch: Batch, fitted: Tensor, held: Tensor | None = None) -> Search:
    """It favours the covariates along which ``fitted`` varies most."""
    x = batch.x.source or batch.x
    assert x.zero is not None
    covariates = Covariates(x.values, list(x.spans.values()), x.zero)
    order = permutations(batch.streams, "search", x.values.shape[1], x.values.device)
    halves = Halves.of(order, batch.cluster, batch.subsample, batch.count)._replace(held=held)
    return Search(covariates, halves, by_importance(covariates, halves, fitted))


def is_searchable(batch: Batch) -> bool:
    return (batch.evidence or batch.y.shape[1]) >= FEWEST_UNITS


def fit_fields(
    searched: Sequence[Fitting],
    others: Sequence[Fitting],
    batch: Batch,
    held: Tensor,
    named: Sequence[tuple[str, ...]],
) -> list[Doubted]:
    """A support that is found in one of the ``searched`` regressions is tried in all.

    This returns the supports, and after them any that the search only suspects.
    """
    values = searched[0].values
    search = search_of(batch, searched[0].eta, held)
    doubted = []
    regressions = [*searched, *others]
    for each in regressions:
        each.found = replace(each.found, refitted=search.numbers(MOST_REFITTED))

    def add(placed: Placed, near: Grid | None = None) -> None:
        doubted.append(Doubted(placed.replicates, near or placed.grid, "field"))
        cells = placed.cells(values)
        for each in regressions:
            each.add(placed, cells, held, batch.cluster)

    replicates = torch.arange(len(values), device=values.device)
    for code, axes in batch.x.codes.items():
        placed = Placed.of(replicates, _support_of(batch, [code]), values, True)
        add(placed, Grid.fit(_support_of(batch, axes), values) if len(axes) > 1 else None)
    for axes in dict.fromkeys(named):
        if len(axes) > 1 or axes[0] not in batch.x.codes:
            add(Placed.of(replicates, _support_of(batch, axes), values, False))
    for _ in range(MOST_FOUND * is_searchable(batch)):
        own = of_replicates(search, replicates)
        residuals = (
            of_replicates((each.residual, each.precision), replicates) for each in searched
        )
        findings = [finding for each in residuals for finding in own(*each).values()]
        support, z = best_of([each.support for each in findings], [each.z for each in findings])
        suspected = ((z > SUSPECTED_Z) & (z <= FOUND_Z)).nonzero().squeeze(1)
        if len(suspected):
            grid = Grid.fit(of_replicates(support, suspected), values[replicates[suspected]])
            doubted.append(Doubted(replicates[suspected], grid, "suspected"))
        found = (z > FOUND_Z).nonzero().squeeze(1)
        if not len(found):
            break
        replicates = replicates[found]
        add(Placed.of(replicates, of_replicates(support, found), values, False))
        # After a flat field, the same support would only be found again.
        replicates = replicates[
            ~torch.stack([k.found.fields[-1][1].is_flat for k in searched]).all(0)
        ]
        if not len(replicates):
            break
    return doubted


def _arm_indicators(z: Tensor, arms: int) -> Tensor:
    return membership(z, arms)[:, 1:].mT.double()


def arm_offsets(found: FineFields, values: Tensor, mean: Tensor, fold: Tensor | None) -> Tensor:
    """(replicate, arm, row), from the outcome learners' ``mean`` (replicate, arm, row, learner)."""
    arms = mean.shape[1]
    control = torch.zeros_like(values[..., 0]).long()
    by_arm = [
        found.offset(values, mean[:, arm], _arm_indicators(control + arm, arms), fold)
        for arm in range(arms)
    ]
    return torch.stack(by_arm, 1)


def _fittings(crossfit: CrossFit, batch: Batch) -> list[Fitting]:
    """One for each synthesis, except that the outcome's arms share their fields."""
    values, mean = batch.x.values, crossfit.restrained(crossfit.mean)
    y, _, weight, family = crossfit.responses
    if crossfit.role == "outcome":
        own_arm = mean.take_along_dim(batch.z[:, None, :, None], 1).squeeze(1)
        treatments = _arm_indicators(batch.z, batch.x.arm_count)
        return [Fitting(values, own_arm, y[:, 0], weight.sum(1), family, treatments)]
    parts = zip(mean.unbind(1), y.unbind(1), weight.unbind(1))
    return [Fitting(values, *each, family, values[..., :0]) for each in parts]


def with_fine_fields(
    crossfits: Mapping[str, CrossFit], batch: Batch, held: Tensor, named: Sequence[tuple[str, ...]]
) -> tuple[dict[str, CrossFit], FineFields, list[Doubted]]:
    """The ``crossfits`` with their offsets, the outcome's fields, and the supports in doubt.

    What only the treatment depends on is no confounder, so its residuals are not searched.
    """
    fittings = {name: _fittings(each, batch) for name, each in crossfits.items()}
    means = [name for name, each in crossfits.items() if each.role in ("outcome", "response")]
    searched = [each for name in means for each in fittings[name]]
    others = [each for name, own in fittings.items() if name not in means for each in own]
    doubted = fit_fields(searched, others, batch, held, named)
    outcome = fittings["outcome"][0].found
    if not outcome.fields:
        return dict(crossfits), outcome, doubted
    fold = held.long().argmax(1)

    def offset(crossfit: CrossFit, own: list[Fitting]) -> Tensor:
        if crossfit.role == "outcome":
            return arm_offsets(outcome, batch.x.values, crossfit.restrained(crossfit.mean), fold)
        return torch.stack([k.found.offset(k.values, k.mean, k.treatments, fold) for k in own], 1)

    shifted = {k: replace(each, offset=offset(each, fittings[k])) for k, each in crossfits.items()}
    return shifted, outcome, doubted
