"""Draws of the means of a question's scores, keeping nothing of size draws × rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torch_brs._support.threads import in_parallel
from torch_brs.data.batch import Column
from torch_brs.effects import correction
from torch_brs.effects.data import Data
from torch_brs.effects.estimands import Population
from torch_brs.effects.question import Fitted, Question
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Units

#: With more rows, chains and directions are scored one at a time, which saves memory.
MANY_ROWS = 20_000
#: Below so many, threads take a chain each.
MOST_ON_THREADS = 2_000_000


class EffectDraws:
    """Accumulates the means over draws of the nuisances.

    ``columns`` include the outcome. All stay standardised until the draws are read, so that float32
    is enough.
    """

    def __init__(
        self,
        question: Question,
        data: Data,
        units: Units,
        columns: Mapping[str, Column],
        reducer: Reducer,
    ) -> None:
        self.question = question
        self.columns = columns
        self.reducer = reducer
        rows = units.y.shape[-1]
        chains = reducer.bootstrap.chains
        self.in_parts = rows > MANY_ROWS
        self.by_part = [reducer.of_chain(k) for k in range(chains)] if self.in_parts else [reducer]
        self.on_threads = self.in_parts and rows < MOST_ON_THREADS and units.y.device.type == "cpu"
        further = {name: columns[name].y.to(units.y)[:, None, None] for name in question.columns}
        self.data = replace(data, units=units, standardised=further, average=reducer.average)
        #: By score, consecutive blocks (replicate, group, chain, draw, component).
        self.blocks: dict[str, list[Tensor]] = defaultdict(list)
        #: By score, how far a correction has moved its means, (replicate, group, 1, component).
        self.moves: dict[str, Tensor] = {}
        self.column_of: dict[str, str | None] = {}
        #: Of those scores that are each arm's mean outcome.
        self.population_of: dict[str, Population] = {}

    def _draws(self, reducer: Reducer, fitted: Fitted, draws: int) -> dict[str, Tensor]:
        scores = self.question.scores(self.data, fitted)
        for name, score in scores.items():
            self.column_of[name] = score.column
            if score.column == "outcome" and score.population is not None:
                self.population_of[name] = score.population
        return dict(zip(scores, reducer.draws(list(scores.values()), draws)))

    def add(self, fitted: Fitted, draws: int) -> None:
        """Make so many further ``draws`` in each chain, as ``Reducer.draws`` does."""
        parts: dict[int, dict[str, Tensor]] = {}

        def make(k: int) -> None:
            own = {name: each.chunk(len(self.by_part), 2)[k] for name, each in fitted.items()}
            parts[k] = self._draws(self.by_part[k], own, draws)

        in_parallel(make, [(k,) for k in range(len(self.by_part))], self.on_threads)
        for name in parts[0]:
            self.blocks[name].append(torch.cat([parts[k][name] for k in sorted(parts)], 2))

    def _estimates(self, fitted: Fitted) -> dict[str, Tensor]:
        scores = self.question.scores(self.data, fitted)
        return {name: self.reducer.estimate(scores.pop(name)) for name in list(scores)}

    def correct(self, directions: Fitted, means: Fitted) -> None:
        """Correct all the draws for the ``directions`` of error in some nuisances, once made.

        ``means`` are the nuisances' posterior means. A direction's imbalance is how far it moves
        the scores' means, so that no question needs a formula of its own.
        """
        start = self._estimates(means)
        count = directions["outcome"].shape[2]
        imbalances = defaultdict(list)
        for some in [slice(k, k + 1) for k in range(count)] if self.in_parts else [slice(None)]:
            moved = {name: means[name] + each[:, :, some] for name, each in directions.items()}
            for name, estimate in self._estimates({**means, **moved}).items():
                imbalances[name].append(estimate - start[name])
        for name, parts in imbalances.items():
            draws = self.standardised(name)
            corrected = correction.added(draws.flatten(2, 3), torch.cat(parts, 2))
            self.moves[name] = parts[0][:, :, :1]
            self.blocks[name] = [corrected.view_as(draws)]

    def standardised(self, name: str) -> Tensor:
        """(replicate, group, chain, draw, component)."""
        return torch.cat(self.blocks[name], 3)

    def corrections(self) -> dict[str, Tensor]:
        """The ``moves`` in the user's units."""
        scales = {name: each.scale.view(-1, 1, 1, 1) for name, each in self.columns.items()}
        return {
            k: move * scales.get(self.column_of[k] or "", 1.0) for k, move in self.moves.items()
        }

    def draws(self, name: str) -> Tensor:
        """Likewise, in the user's units."""
        if (column := self.column_of[name]) is None:
            return self.standardised(name)
        centre = self.columns[column].centre.view(-1, 1, 1, 1, 1)
        scale = self.columns[column].scale.view(-1, 1, 1, 1, 1)
        return centre + scale * self.standardised(name)


class NuisanceDraws:
    """The nuisances' posterior means, and a few of their draws for effects by group."""

    def __init__(self, chains: int) -> None:
        self.chains = chains
        self.count = 0
        self.totals: dict[str, Tensor] = {}
        self.kept: dict[str, list[Tensor]] = defaultdict(list)

    def add(self, fitted: Fitted, snapshot: bool) -> None:
        """With ``snapshot``, each chain's last draw is kept."""
        draws = fitted["outcome"].shape[2]
        length = draws // self.chains
        self.count += draws
        for name, part in fitted.items():
            self.totals[name] = self.totals.get(name, 0) + part.sum(2, keepdim=True).double()
            if snapshot:
                self.kept[name].append(part[:, :, length - 1 :: length].clone())

    def means(self) -> dict[str, Tensor]:
        """As a single draw."""
        return {name: total / self.count for name, total in self.totals.items()}

    def snapshots(self) -> dict[str, Tensor]:
        return {name: torch.cat(parts, 2) for name, parts in self.kept.items()}
