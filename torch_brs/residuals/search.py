"""Search a regression's residuals for a support along which neighbouring rows are alike.

Each candidate puts the rows in an order: by a value, or along a Z-shaped curve through a table. Its
score is the sum of the residuals' products within blocks of that order, at the best size of block.
One half of the rows chooses the best candidate of each kind, and the other half judges it.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_brs._support.tensors import renumbered, sorted_along, take
from torch_brs.data.evidence import cluster_sums
from torch_brs.residuals.directions import strongest_direction
from torch_brs.residuals.supports import MOST_AXES, Support, covariate_loadings

#: Tables, ratios and directions compete on at most so many rows, and single covariates on half.
MOST_ROWS = 2**13
#: By their number of axes, tables are of so many covariates: those that the fit varies with most.
TABLED = {2: 24, 3: 10, 4: 8}
MOST_IN_RATIOS = 10
MOST_IN_DIRECTIONS = 32
FEWEST_BLOCKS = 4
#: A covariate's importance is the fit's variance between so many blocks.
COARSE_BLOCKS = 16
#: The binary digits of a row's place along one axis of a table, and along a whole order.
AXIS_BITS, ORDER_BITS = 9, 36
#: So many rows of candidates are sorted at a time.
CPU_BLOCK, GPU_BLOCK = 2**18, 2**25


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
    count: Tensor | None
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
        if self.cluster is None and self.count is None:
            return (terms * (quarter < 2)).unsqueeze(1)
        return torch.stack([terms * (quarter == 0), terms * (quarter == 1)], 1)


class Finding(NamedTuple):
    support: Support
    block: Tensor  #: each row's, numbered from 0
    z: Tensor  #: (replicate,): standard normal if the residuals have no structure


class _Choice(NamedTuple):
    """Each is (replicate,)."""

    score: Tensor
    candidate: Tensor
    blocks: Tensor  #: how many the rows are cut into


def _order(keys: Tensor) -> Tensor:
    """``argsort`` of whole numbers along the last dimension, by a plain sort, which is faster."""
    rows = keys.shape[-1]
    bits = rows.bit_length()
    return sorted_along((keys << bits) + torch.arange(rows, device=keys.device), -1) & (2**bits - 1)


def _as_keys(values: Tensor) -> Tensor:
    """Whole numbers in the order of some values along the last dimension."""
    low, high = values.aminmax(dim=-1, keepdim=True)
    return ((values - low) * (2**ORDER_BITS / (high - low).clamp_min(1e-200))).long()


def _block_scores(sides: Tensor, order: Tensor) -> Tensor:
    """(replicate, candidate, size), for blocks of 2, 4, 8 and so on along each ``order``."""
    rows = order.shape[-1]
    sides = sides[..., :rows]
    own = (sides[:, 0] * sides[:, -1]).sum(1, True)
    sums = sides.unsqueeze(2).take_along_dim(order.unsqueeze(1), 3)
    scores = []
    for power in range(1, max(2, (rows // FEWEST_BLOCKS).bit_length())):
        sums = pad(sums, (0, 1)) if sums.shape[-1] % 2 else sums
        sums = sums[..., 0::2] + sums[..., 1::2]
        scores.append(((sums[:, 0] * sums[:, -1]).sum(-1) - own) / math.sqrt(2**power - 1))
    return torch.stack(scores, -1)


def _block_sums(terms: Tensor, block: Tensor) -> Tensor:
    """At each row, the sum over its block."""
    return cluster_sums(terms, block).gather(1, block)


def _parts(count: int, size: int, device: torch.device) -> list[slice]:
    step = max(1, (CPU_BLOCK if device.type == "cpu" else GPU_BLOCK) // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _choose(
    sides: Tensor, keys: Callable[[slice], Tensor], count: int, allowed: Tensor | None = None
) -> _Choice:
    """Among so many candidates, of which ``keys`` gives some as (replicate, candidate, row)."""
    parts = _parts(count, sides.numel(), sides.device)
    scores = torch.cat([_block_scores(sides, _order(keys(part))) for part in parts], 1)
    if allowed is not None:
        scores = scores.masked_fill(~allowed.unsqueeze(-1), -torch.inf)
    score, best = scores.flatten(1).max(1)
    size = 2 << (best % scores.shape[-1])
    return _Choice(score, best // scores.shape[-1], sides.shape[-1] // size)


def _spread(values: Tensor) -> Tensor:
    """Ranks whose binary digits lie four apart, so that a sum of shifted ones interleaves them."""
    rank = renumbered(values)
    place = (rank << AXIS_BITS) // (rank.amax(-1, True) + 1)
    digit = torch.arange(AXIS_BITS, device=values.device)
    every = torch.arange(2**AXIS_BITS, device=values.device).unsqueeze(1)
    return (((every >> digit) & 1) << (MOST_AXES * digit)).sum(1)[place]


def _interleaved(axes: Sequence[Tensor]) -> Tensor:
    """The places along a Z-shaped curve, from each axis's ``_spread``."""
    return reduce(lambda key, axis: axis.add(key, alpha=2), axes)


def by_importance(covariates: Covariates, halves: Halves, fitted: Tensor) -> Tensor:
    """(replicate, covariate): their numbers, from that along which ``fitted`` varies most."""
    rows = halves.rows[:, :MOST_ROWS]
    count = min(COARSE_BLOCKS, rows.shape[1])
    rows = rows[:, : rows.shape[1] // count * count]
    fitted = fitted.gather(1, rows).unsqueeze(1)
    variances = []
    for part in _parts(len(covariates.spans), rows.numel(), rows.device):
        order = _order(_as_keys(covariates.at(rows, covariates.spans[part])))
        blocks = fitted.take_along_dim(order, 2).unflatten(2, (count, -1))
        variances.append(blocks.mean(-1).var(-1, correction=0))
    return torch.cat(variances, 1).argsort(dim=1, descending=True, stable=True)


class Search(NamedTuple):
    covariates: Covariates
    halves: Halves
    ranking: Tensor  #: from ``by_importance``

    def _of(self, chosen: Tensor) -> Support:
        """From the covariates' numbers (replicate, axis)."""
        values, spans, _ = self.covariates
        return Support.linear(covariate_loadings(values, spans, chosen))

    def _single(self, sides: Tensor) -> tuple[Support, _Choice]:
        spans = self.covariates.spans

        def keys(part: slice) -> Tensor:
            return _as_keys(self.covariates.at(self.halves.rows, spans[part]))

        choice = _choose(sides, keys, len(spans))
        return self._of(choice.candidate.unsqueeze(1)), choice

    def _table(self, sides: Tensor, spread: Tensor, axes: int) -> tuple[Support, _Choice]:
        count = min(TABLED[axes], spread.shape[1])
        tables = spread.new_tensor(list(combinations(range(count), axes)))

        def keys(part: slice) -> Tensor:
            return _interleaved([spread[:, each] for each in tables[part].T])

        choice = _choose(sides, keys, len(tables))
        return self._of(self.ranking.gather(1, tables[choice.candidate])), choice

    def numbers(self, most: int, is_usable: Tensor | None = None) -> Tensor:
        """(replicate, number): the features of the leading covariates that are no categories."""
        spans = self.covariates.spans
        feature, width = self.ranking.new_tensor([[k.start, len(k)] for k in spans])[self.ranking].unbind(-1)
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
            return _as_keys(logs[:, pairs[part, 0]] - logs[:, pairs[part, 1]])

        choice = _choose(sides, keys, len(pairs), ~zero[:, pairs].isnan().any(-1))
        pair = pairs[choice.candidate]
        loadings = one_hot(features.gather(1, pair), values.shape[-1]).to(values)
        constants = -zero.gather(1, pair).nan_to_num().unsqueeze(-1)
        return Support(*torch.cat([loadings, constants], -1).split(1, 1)), choice

    def _direction(self, sides: Tensor) -> tuple[Support, _Choice]:
        features = self.numbers(MOST_IN_DIRECTIONS)
        values = self.covariates.values
        x = take(values.take_along_dim(features.unsqueeze(1), 2), self.halves.rows)
        own = strongest_direction(x, sides.sum(1), MOST_ROWS)
        loadings = torch.zeros_like(values[:, 0]).scatter_(1, features, own)
        choice = _choose(sides, lambda _: _as_keys(own.unsqueeze(1) @ x.mT), 1)
        return Support.linear(loadings.unsqueeze(1)), choice

    def _choices(self, terms: Tensor) -> dict[str, tuple[Support, _Choice]]:
        spans = self.covariates.spans
        sides = self.halves.sides(terms)
        some = sides[..., :MOST_ROWS]
        choices = {"covariate": self._single(sides)}
        table = self.covariates.at(self.halves.rows[:, :MOST_ROWS], spans)
        spread = _spread(take(table, self.ranking[:, : TABLED[2]]))
        for kind, axes in (("pair", 2), ("triple", 3), ("quadruple", 4)):
            if axes <= len(spans):
                choices[kind] = self._table(some, spread, axes)
        if sum(len(span) == 1 for span in spans) > 1:
            choices["ratio"] = self._ratio(some)
            choices["direction"] = self._direction(sides)
        return choices

    def _judged(self, terms: Tensor, support: Support, choice: _Choice) -> Finding:
        """Given the choosing half, the other's products with its block sums are independent."""
        values = self.covariates.values
        rows = values.shape[1]
        coordinates = support.coordinates(values)
        keys = _as_keys(coordinates[:, 0].asinh())  # which tames a ratio's tail
        if coordinates.shape[1] > 1:
            keys = _interleaved(_spread(coordinates).unbind(1))
        rank = torch.arange(rows, device=values.device).expand_as(keys)
        block = torch.empty_like(keys).scatter_(1, _order(keys), rank) * choice.blocks[:, None] // rows
        chooses = self.halves.quarter < 2
        others = _block_sums(terms * chooses, block)
        for inside in [] if self.halves.held is None else self.halves.held.unbind(1):
            others -= inside * _block_sums(terms * chooses * inside, block)
        products = terms * ~chooses * others
        squares = products.square() / (1 if self.halves.count is None else self.halves.count)
        if self.halves.cluster is not None:
            squares = cluster_sums(products, self.halves.cluster).square()
        z = products.sum(1) / squares.sum(1).sqrt().clamp_min(1e-300)
        return Finding(support.with_all_axes(), block, z.where(choice.score.isfinite(), 0.0))

    def __call__(self, residual: Tensor, weight: Tensor) -> dict[str, Finding]:
        """The best support of each kind."""
        terms = weight * (residual - (weight * residual).sum(1, True) / weight.sum(1, True))
        choices = self._choices(terms)
        return {kind: self._judged(terms, *chosen) for kind, chosen in choices.items()}
