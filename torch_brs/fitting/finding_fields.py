"""Find the supports on which regressions get fine fields, before they are synthesised.

Codes of many levels and the supports that the user names always get one. The residuals are then
searched, and each support that is found gets one too, until no more are found.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_brs._support.constants import COPIED_SHARE, FOUND_Z, MOST_FOUND, SUSPECTED_Z
from torch_brs._support.philox import permutations
from torch_brs._support.tensors import moments, of_replicates, renumbered, row_keys
from torch_brs.data.batch import Batch
from torch_brs.data.evidence import cluster_sums
from torch_brs.fitting.fine_fields import Fitting, Placed
from torch_brs.fitting.second_order import Doubted
from torch_brs.learners.crossfit import CrossFit
from torch_brs.residuals.search import Covariates, Finding, Halves, Search, best_of, by_importance
from torch_brs.residuals.supports import Grid, Support, covariate_loadings

#: With fewer independent rows or clusters nothing is sought.
FEWEST_UNITS = 100
#: Beside a field, the slopes of so many covariates are fitted again.
MOST_REFITTED = 12


def _support_of(batch: Batch, axes: Sequence[str]) -> Support:
    names = list(batch.x.spans)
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


def _holds_copies(regression: Fitting, batch: Batch) -> Tensor:
    """(replicate,): whether many rows repeat others' covariates, and then their response or arm
    too.

    A field would predict those from each other, and leave nothing to estimate the effect from.
    """
    people = (regression.weight > 0) * (1.0 if batch.count is None else batch.count)
    site = renumbered(row_keys(regression.values))
    size = cluster_sums(people.double(), site)
    repeats = (size - 1).clamp_min(0).sum(1)
    is_alike = torch.zeros_like(repeats, dtype=torch.bool)
    for values in (regression.y, *regression.treatments.unbind(2)):
        means = cluster_sums(people * values, site) / size.clamp_min(1)
        within = (people * (values - means.gather(1, site)).square()).sum(1)
        is_alike |= within < COPIED_SHARE * repeats * moments(values, people)[1][:, 0].square()
    return is_alike & (repeats > COPIED_SHARE * size.sum(1))


def _clearest(
    search: Search, regressions: Sequence[Fitting], replicates: Tensor
) -> tuple[Support, Tensor]:
    """For each of these ``replicates``, the support with the highest z-score, and that."""
    search = of_replicates(search, replicates)
    findings: list[Finding] = []
    for each in regressions:
        findings += search(*of_replicates((each.residual, each.precision), replicates)).values()
    return best_of([each.support for each in findings], [each.z for each in findings])


def fit_fields(
    searched: Sequence[Fitting],
    others: Sequence[Fitting],
    batch: Batch,
    held: Tensor,
    named: Sequence[tuple[str, ...]],
    crossfits: Sequence[CrossFit],
) -> list[Doubted]:
    """A support that is found in one of the ``searched`` regressions is tried in all.

    The ``crossfits`` are theirs, and hold what any earlier search has found.
    This returns the supports, and after them any that the search only suspects.
    """
    values = searched[0].values
    search = search_of(batch, searched[0].eta, held)._replace(hint=crossfits[0].direction)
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
    is_open = torch.ones_like(replicates, dtype=torch.bool)
    known_z = [each.clearest_z for each in crossfits if each.clearest_z is not None]
    if not doubted and len(known_z) == len(crossfits):
        is_open = torch.cat(known_z, 1).amax(1) > SUSPECTED_Z
    if batch.cluster is None:
        is_open &= ~_holds_copies(searched[0], batch)
    replicates = replicates[is_open]
    for _ in range(MOST_FOUND * is_searchable(batch)):
        if not len(replicates):
            break
        support, z = _clearest(search, searched, replicates)
        suspected = ((z > SUSPECTED_Z) & (z <= FOUND_Z)).nonzero().squeeze(1)
        if len(suspected):
            grid = Grid.fit(of_replicates(support, suspected), values[replicates[suspected]])
            doubted.append(Doubted(replicates[suspected], grid, "suspected"))
        found = (z > FOUND_Z).nonzero().squeeze(1)
        if not len(found):
            break
        replicates = replicates[found]
        searched[0].found.was_found[replicates] = True
        add(Placed.of(replicates, of_replicates(support, found), values, False))
        # After a flat field, the same support would only be found again.
        is_flat = torch.stack([each.found.fields[-1][1].is_flat for each in searched]).all(0)
        replicates = replicates[~is_flat]
    return doubted
