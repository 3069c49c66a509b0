"""The one reduction of scores to their means over rows, by the Bayesian bootstrap (Rubin, 1981).

For Dirichlet weights d, a draw of a score's mean is Σ d·numerator / Σ d·denominator.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.scores import Score

#: float32 sums are moved into float64 after this many rows.
PIECE = 2**15
#: So many weights are made at a time: few enough for a CPU's cache, and enough to occupy a GPU.
CPU_BLOCK = 2**17
GPU_BLOCK = 2**24


class Reducer:
    """Averages over all rows or, given each row's ``group`` as a number, within each group.

    ``weight`` has the sampling weights, (replicate, row).
    """

    def __init__(self, weight: Tensor, bootstrap: Bootstrap, group: Tensor | None = None) -> None:
        self.weight = weight[:, None, None]
        self.bootstrap = bootstrap
        self.group = group
        self.groups = 1 if group is None else int(group.max()) + 1
        self.share = self.weight / self._at_rows(self._sums(self.weight))

    def of_chain(self, chain: int) -> Reducer:
        own = copy.copy(self)
        own.bootstrap = self.bootstrap.of_chain(chain)
        return own

    def _sums(self, values: Tensor) -> Tensor:
        """From (…, row) to (…, group)."""
        if self.group is None:
            return values.sum(-1, keepdim=True)
        return values.new_zeros(*values.shape[:-1], self.groups).index_add_(-1, self.group, values)

    def _at_rows(self, by_group: Tensor) -> Tensor:
        return by_group if self.group is None else by_group[..., self.group]

    def average(self, values: Tensor) -> Tensor:
        """Put the mean of its group in the place of each row's value."""
        return self._at_rows(self._sums(values * self.share.to(values.dtype)))

    def _means(self, score: Score, weights: Tensor) -> Tensor:
        numerator = self._sums(weights * score.numerator).double()
        return (numerator / self._sums(weights * score.denominator)).permute(0, 3, 2, 1)

    def estimate(self, score: Score) -> Tensor:
        """The means under the sampling weights, (replicate, group, nuisance draw, component)."""
        return self._means(score, self.weight)

    def _bootstrap_sums(self, table: Tensor, draws: int) -> Tensor:
        """From (replicate, chain, column, row) to (replicate, group, chain, draw, column)."""
        weights = self.bootstrap.next(draws).to(table.dtype)
        if self.group is not None:
            sums = [self._sums(each * table) for each in weights.split(1, 2)]
            return torch.stack(sums, 2).movedim(-1, 1)
        pieces = zip(weights.split(PIECE, -1), table.split(PIECE, -1))
        sums = [left @ right.mT for left, right in pieces]
        return torch.stack(sums, 1).sum(1, keepdim=True, dtype=torch.float64)

    def draws(self, scores: Sequence[Score], draws: int) -> list[Tensor]:
        """So many ``draws`` of each score's means, (replicate, group, chain, draw, component).

        The scores have one nuisance draw for each chain, or one for each draw of each chain in
        turn. All get the same bootstrap weights, which keeps their dependence.
        """
        if scores[0].numerator.shape[2] > self.bootstrap.chains:
            weights = self.bootstrap.next(draws).flatten(1, 2).unsqueeze(1)
            return [self._means(each, weights).unflatten(2, (-1, draws)) for each in scores]
        columns = []
        for score in scores:
            columns += [*score.numerator.unbind(1)]
            columns.append(score.denominator[:, 0].expand_as(columns[-1]))
        table = torch.stack(columns, 2)
        room = CPU_BLOCK if table.device.type == "cpu" else GPU_BLOCK
        # Each block reads the whole table, so a block that is smaller than it would waste time.
        step = max(room // table[:, :, 0].numel(), 2 * len(columns))
        blocks = [self._bootstrap_sums(table, min(step, draws - k)) for k in range(0, draws, step)]
        sums = torch.cat(blocks, 3).split([score.numerator.shape[1] + 1 for score in scores], -1)
        return [each[..., :-1] / each[..., -1:] for each in sums]
