"""Search a regression's residuals for a support along which neighbouring rows are alike.

Each candidate puts the rows in an order: by a value, or along a Z-shaped curve through a table. Its
score is the sum of the residuals' products within blocks of that order, at the best size of block.
One half of the rows chooses the best candidate of each kind, and the other half judges it.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_brs._support.tensors import moments, order_of, renumbered, take
from torch_brs.data.evidence import cluster_sums, variance_of_sum
from torch_brs.residuals.directions import strongest_directions
from torch_brs.residuals.orders import (
    as_keys,
    block_scores,
    interleaved,
    lowest_ranks,
    spread_ranks,
)
from torch_brs.residuals.supports import MOST_AXES, Support, covariate_loadings

#: Tables, ratios and directions compete on at most so many rows, and single covariates on half.
MOST_ROWS = 2**13
#: By their number of axes, tables are of so many covariates: those that the fit varies with most.
TABLED = {2: 24, 3: 10, 4: 8}
KINDS = "covariate", "pair", "triple", "quadruple"
MOST_IN_ALL = 18
MOST_IN_RATIOS = 10
MOST_IN_DIRECTIONS = 32
FEWEST_BLOCKS = 4
#: A covariate's importance is the fit's variance between so many blocks.
COARSE_BLOCKS = 16
#: So many rows of candidates are sorted at a time.
CPU_BLOCK, GPU_BLOCK = 2**18, 2**23


class Covariates(NamedTuple):
    values: Tensor  #: (replicate, row, feature), standardised
    spans: Sequence[range]  #: each covariate's features; a category has one for each level
    #: (replicate, feature): the value that stands for 0 if it is a positive amount, and else NaN.
    zero: Tensor

    def at(self, rows: Tensor, spans: Sequence[range]) -> Tensor:
        """(replicate, covariate, row), with a category's levels as numbers."""
        first = spans[0].start
        values = self.values[..., first : spans[-1].stop].take_along_dim(rows.unsqueeze(2), 1).mT
        if len(spans) == values.shape[1]:
            return values
        blocks = (values[:, span.start - first : span.stop - first] for span in spans)
        return torch.stack([k[:, 0] if k.shape[1] == 1 else k.argmax(1).to(k) for k in blocks], 1)


class Halves(NamedTuple):
    """A random split of the rows, which keeps clusters whole."""

    rows: Tensor  #: (replicate, half the rows): in random order, those that choose come first
    quarter: Tensor  #: 0 and 1 choose, and 2 and 3 judge
    cluster: Tensor | None
    people: Tensor | None  #: whom each row stands for
    #: (replicate, fold, row). A fold's rows share their learners' noise, which is no structure.
    held: Tensor | None = None

    @classmethod
    def of(
        cls, order: Tensor, cluster: Tensor | None, subsample: Tensor | None, count: Tensor | None
    ) -> Halves:
        """``order`` is random. The people of a table of counts are split by their ``subsample``."""
        together = cluster if subsample is None else subsample
        quarter = (order if together is None else renumbered(order.gather(1, together))) % 4
        rows = (order + order.shape[1] * (quarter > 1)).argsort(1)
        return cls(rows[:, : order.shape[1] // 2], quarter, cluster, count)

    def sides(self, terms: Tensor) -> Tensor:
        """(replicate, side, choosing row): the first side is multiplied with the last.

        A cluster's rows are all on one side, so that their likeness is not taken for a field.
        """
        terms, quarter = (each.gather(1, self.rows) for each in (terms, self.quarter))
        if self.cluster is None and self.people is None:
            return (terms * (quarter < 2)).unsqueeze(1)
        return torch.stack([terms * (quarter == 0), terms * (quarter == 1)], 1)


class Finding(NamedTuple):
    support: Support
    rank: Tensor  #: each row's along its order; tied rows share the lowest
    blocks: Tensor  #: (replicate,): into how many the order is best cut
    z: Tensor  #: (replicate,): standard normal if the residuals have no structure


class _Choice(NamedTuple):
    """Each is (replicate,)."""

    score: Tensor
    candidate: Tensor
    blocks: Tensor  #: how many the rows are cut into


def _block_sums(terms: Tensor, block: Tensor) -> Tensor:
    """At each row, the sum over its block."""
    return cluster_sums(terms, block).gather(1, block)


def _parts(count: int, size: int, device: torch.device) -> list[slice]:
    step = max(1, (CPU_BLOCK if device.type == "cpu" else GPU_BLOCK) // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def by_importance(covariates: Covariates, halves: Halves, fitted: Tensor) -> Tensor:
    """(replicate, covariate): their numbers, from that along which ``fitted`` varies most."""
    rows = halves.rows[:, :MOST_ROWS]
    count = min(COARSE_BLOCKS, rows.shape[1])
    rows = rows[:, : rows.shape[1] // count * count]
    fitted = fitted.gather(1, rows).unsqueeze(1)
    variances = []
    for part in _parts(len(covariates.spans), rows.numel(), rows.device):
        order = order_of(as_keys(covariates.at(rows, covariates.spans[part])))
        blocks = fitted.take_along_dim(order, 2).unflatten(2, (count, -1))
        variances.append(blocks.mean(-1).var(-1, correction=0))
    return torch.cat(variances, 1).argsort(dim=1, descending=True, stable=True)


class Search(NamedTuple):
    covariates: Covariates
    halves: Halves
    ranking: Tensor  #: from ``by_importance``
    only_adjacent: bool = False  #: whether the only blocks are those of two rows
    #: (replicate, 1, feature): a direction that the same rows have chosen for weaker learners.
    hint: Tensor | None = None

    def _choose(
        self,
        sides: Tensor,
        keys: Callable[[slice], Tensor],
        count: int,
        allowed: Tensor | None = None,
    ) -> _Choice:
        """Among so many candidates, of which ``keys`` gives some as (replicate, candidate, row)."""
        rows = sides.shape[-1]
        largest = 2 if self.only_adjacent else rows // FEWEST_BLOCKS
        parts = _parts(count, sides.numel(), sides.device)
        scores = torch.cat([block_scores(sides, order_of(keys(k)), largest) for k in parts], 1)
        if allowed is not None:
            scores = scores.masked_fill(~allowed.unsqueeze(-1), -torch.inf)
        score, best = scores.flatten(1).max(1)
        sizes = scores.shape[-1]
        return _Choice(score / rows, best // sizes, rows // (2 << (best % sizes)))

    def _of(self, chosen: Tensor) -> Support:
        """From the covariates' numbers (replicate, axis)."""
        values, spans, _ = self.covariates
        return Support.linear(covariate_loadings(values, spans, chosen))

    def _single(self, sides: Tensor) -> tuple[Support, _Choice]:
        spans = self.covariates.spans

        def keys(part: slice) -> Tensor:
            return as_keys(self.covariates.at(self.halves.rows, spans[part]))

        choice = self._choose(sides, keys, len(spans))
        return self._of(choice.candidate.unsqueeze(1)), choice

    def _table(self, sides: Tensor, spread: Tensor, axes: int) -> tuple[Support, _Choice]:
        count = min(TABLED[axes], spread.shape[1])
        tables = spread.new_tensor(list(combinations(range(count), axes)))

        def keys(part: slice) -> Tensor:
            return interleaved([spread[:, each] for each in tables[part].T])

        choice = self._choose(sides, keys, len(tables))
        return self._of(self.ranking.gather(1, tables[choice.candidate])), choice

    def numbers(self, most: int, is_usable: Tensor | None = None) -> Tensor:
        """(replicate, number): the features of the leading covariates that are no categories."""
        spans = self.covariates.spans
        by_covariate = self.ranking.new_tensor([[span.start, len(span)] for span in spans])
        feature, width = by_covariate[self.ranking].unbind(-1)
        is_last = 2 * (width > 1).long()
        if is_usable is not None:
            is_last = is_last + ~is_usable.gather(1, feature)
        count = min(most, sum(len(span) == 1 for span in spans))
        return feature.gather(1, is_last.argsort(dim=1, stable=True)[:, :count])

    def _ratio(self, sides: Tensor) -> tuple[Support, _Choice]:
        values, _, zero = self.covariates
        features = self.numbers(MOST_IN_RATIOS, ~zero.isnan())
        zero = zero.gather(1, features)
        amounts = take(values, self.halves.rows[:, :MOST_ROWS]).take_along_dim(features[:, None], 2)
        logs = (amounts - zero.unsqueeze(1)).nan_to_num(1.0).clamp_min(1e-12).log().mT
        pairs = features.new_tensor(list(combinations(range(features.shape[1]), 2)))

        def keys(part: slice) -> Tensor:
            return as_keys(logs[:, pairs[part, 0]] - logs[:, pairs[part, 1]])

        choice = self._choose(sides, keys, len(pairs), ~zero[:, pairs].isnan().any(-1))
        pair = pairs[choice.candidate]
        loadings = one_hot(features.gather(1, pair), values.shape[-1]).to(values)
        constants = -zero.gather(1, pair).nan_to_num().unsqueeze(-1)
        return Support(*torch.cat([loadings, constants], -1).split(1, 1)), choice

    def _direction(self, sides: Tensor) -> tuple[Support, _Choice]:
        features = self.numbers(MOST_IN_DIRECTIONS)
        values = self.covariates.values
        x = take(values.take_along_dim(features.unsqueeze(1), 2), self.halves.rows)
        hint = None if self.hint is None else self.hint.gather(2, features.unsqueeze(1))
        own = strongest_directions(x, sides.sum(1), MOST_ROWS, hint)
        choice = self._choose(sides, lambda part: as_keys(own[:, part] @ x.mT), own.shape[1])
        best = take(own, choice.candidate.unsqueeze(1))
        loadings = torch.zeros_like(values[:, :1]).scatter_(2, features.unsqueeze(1), best)
        return Support.linear(loadings), choice

    def _tables(self, terms: Tensor, most_axes: int) -> dict[str, tuple[Support, _Choice]]:
        """The best single covariate, and the best table of each size."""
        spans = self.covariates.spans
        sides = self.halves.sides(terms)
        choices = {KINDS[0]: self._single(sides)}
        table = self.covariates.at(self.halves.rows[:, :MOST_ROWS], spans)
        spread = spread_ranks(take(table, self.ranking[:, : TABLED[2]]))
        for axes in range(2, 1 + min(most_axes, len(spans))):
            choices[KINDS[axes - 1]] = self._table(sides[..., :MOST_ROWS], spread, axes)
        return choices

    def _judged(self, terms: Tensor, support: Support, choice: _Choice) -> Finding:
        """Given the choosing half, the other's products with its block sums are independent."""
        values = self.covariates.values
        rows = values.shape[1]
        coordinates = support.coordinates(values)
        keys = as_keys(coordinates[:, 0].asinh())  # which tames a ratio's tail
        if coordinates.shape[1] > 1:
            spread = spread_ranks(coordinates, max(MOST_AXES, coordinates.shape[1]))
            keys = interleaved(spread.unbind(1))
        rank = lowest_ranks(keys)
        block = rank * choice.blocks.unsqueeze(1) // rows
        chooses = self.halves.quarter < 2
        others = _block_sums(terms * chooses, block)
        for inside in [] if self.halves.held is None else self.halves.held.unbind(1):
            others -= inside * _block_sums(terms * chooses * inside, block)
        products = terms * ~chooses * others
        variance = variance_of_sum(products, self.halves.people, self.halves.cluster).squeeze(1)
        z = products.sum(1) / variance.sqrt().clamp_min(1e-300)
        return Finding(support, rank, choice.blocks, z.where(choice.score.isfinite(), 0.0))

    def __call__(self, residual: Tensor, weight: Tensor) -> dict[str, Finding]:
        """The best support of each kind."""
        terms = weight * (residual - moments(residual, weight)[0])
        choices = self._tables(terms, MOST_AXES)
        if sum(len(span) == 1 for span in self.covariates.spans) > 1:
            sides = self.halves.sides(terms)
            choices["ratio"] = self._ratio(sides[..., :MOST_ROWS])
            choices["direction"] = self._direction(sides)
        return {kind: self._judged(terms, *chosen) for kind, chosen in choices.items()}

    def across_all(self, residual: Tensor, weight: Tensor) -> Finding:
        """Pairs of rows that are adjacent in one table of all the leading covariates.

        That is too coarse for a field, but shows an interaction of any order.
        """
        terms = weight * (residual - moments(residual, weight)[0])
        pairs = torch.full_like(self.ranking[:, 0], terms.shape[1] // 2)
        choice = _Choice(torch.zeros_like(terms[:, 0]), pairs, pairs)
        return self._judged(terms, self._of(self.ranking[:, :MOST_IN_ALL]), choice)

    def smoothest(self, values: Tensor) -> Support:
        """The one or two covariates along which adjacent rows have the most similar ``values``."""
        adjacent = self._replace(only_adjacent=True)
        supports, choices = zip(*adjacent._tables(values - values.mean(1, True), 2).values())
        return best_of(supports, [each.score for each in choices])[0]


def best_of(supports: Sequence[Support], scores: Sequence[Tensor]) -> tuple[Support, Tensor]:
    """In each replicate, the one with the highest score, and that."""
    score, best = torch.stack(list(scores)).max(0)
    replicate = torch.arange(len(score), device=score.device)
    axes = max(each.numerator.shape[1] for each in supports)
    by_part = zip(*(each.with_axes(axes) for each in supports))
    return Support._make(torch.stack(parts)[best, replicate] for parts in by_part), score
