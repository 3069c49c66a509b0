"""Turn the samplers' blocks into effect draws, keeping nothing of size draws × n."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects import correction
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.scores import Nuisances, Score, Units, arm_means, unit_scores

#: float32 sums are moved into float64 after this many rows.
PIECE = 2**15


def _weighted_sums(weight: Tensor, scores: Tensor) -> Tensor:
    """(replicate, chain, score, draw), of ``scores`` (replicate, chain, score, unit)."""
    pieces = zip(scores.split(PIECE, -1), weight.split(PIECE, -1))
    return torch.stack([left @ right.mT for left, right in pieces]).sum(0, dtype=torch.float64)


class EffectDraws:
    """Accumulates the arms' mean outcomes in some populations, over blocks of nuisance draws.

    Outcomes stay standardised until the draws are read, so that float32 is enough.
    """

    def __init__(
        self, batch: Batch, populations: Sequence[Population], chains: int, draws: int, clip: float
    ) -> None:
        self.batch = batch
        self.populations = list(populations)
        self.chains = chains
        self.clip = clip
        arms = batch.x.arm_count
        self.units = Units.of(batch.y.float(), batch.z, arms, batch.observed)
        self.fixed = (batch.weight / batch.weight.sum(1, True)).float()[:, None, None]
        self.bootstrap = Bootstrap(batch.streams, chains, batch.weight, batch.cluster, batch.count)
        self.values = batch.y.new_empty(len(batch.y), len(populations), chains, draws, arms)
        self.done = 0
        self.summed = 0
        self.total: Nuisances | None = None
        self.directions: Tensor | None = None
        self.kept: list[Nuisances] = []

    def _average(self, values: Tensor) -> Tensor:
        return (values * self.fixed).sum(-1, keepdim=True)

    def _scores(self, population: Population, nuisance: Nuisances, units: Units) -> Score:
        return unit_scores(population, nuisance, units, self.clip, self._average)

    def _store(self, means: Tensor) -> None:
        """``means`` are (replicate, population, chain, draw, arm)."""
        begin = self.done
        self.done += means.shape[3]
        self.values[:, :, :, begin : self.done] = means

    def _remember(self, nuisance: Nuisances, snapshot: bool) -> None:
        length = nuisance.outcome.shape[2] // self.chains
        sums = nuisance.map(lambda part: part.sum(2, keepdim=True).double())
        self.total = sums if self.total is None else self.total.map(torch.add, sums)
        self.summed += nuisance.outcome.shape[2]
        if snapshot:
            self.kept.append(nuisance.map(lambda part: part[:, :, length - 1 :: length].clone()))

    def add(self, nuisance: Nuisances, snapshot: bool) -> None:
        """Along its draws, ``nuisance`` holds a block of one chain, then that of the next.

        With ``snapshot``, each chain's last draw is kept for effects by group.
        """
        length = nuisance.outcome.shape[2] // self.chains
        weight = self.bootstrap.next(length).flatten(1, 2).unsqueeze(1)
        means = arm_means(self.populations, nuisance, self.units, self.clip, weight, self.fixed)
        self._store(means.unflatten(2, (-1, length)))
        self._remember(nuisance, snapshot)

    def add_thinned(self, nuisance: Nuisances, draws: int, snapshot: bool) -> None:
        """Make so many ``draws`` from one nuisance draw a chain, each with its own bootstrap."""
        columns = []
        for population in self.populations:
            numerator, denominator = self._scores(population, nuisance, self.units)
            columns += [*numerator.unbind(1), denominator[:, 0].expand_as(numerator[:, 0])]
        sums = _weighted_sums(self.bootstrap.next(draws), torch.stack(columns, 2))
        sums = sums.unflatten(2, (len(self.populations), -1)).permute(0, 2, 1, 4, 3)
        self._store(sums[..., :-1] / sums[..., -1:])
        self._remember(nuisance, snapshot)

    def _imbalance(self, population: Population, directions: Tensor) -> Tensor:
        """(replicate, arm, direction)."""
        scored = correction.as_scored(directions, self.means(), self.units)
        numerator, denominator = map(self._average, self._scores(population, *scored))
        return (numerator / denominator).squeeze(-1)

    def correct(self, directions: Tensor) -> None:
        """Add the imbalance of an error in μ to all the draws, once they are made."""
        values = self.values.flatten(2, 3)
        shift = self._imbalance(EVERYONE, directions)[..., 0]
        directions = correction.damped(
            directions, shift, values[:, self.populations.index(EVERYONE)]
        )
        multipliers = correction.multipliers(directions.shape[2], values.shape[2], values)
        for number, population in enumerate(self.populations):
            values[:, number] += multipliers @ self._imbalance(population, directions).mT
        self.directions = directions

    def draws(self, population: Population) -> Tensor:
        """The arms' mean outcomes in the user's units, (replicate, chain, draw, arm)."""
        scale = self.batch.scale.view(-1, 1, 1, 1)
        centre = self.batch.centre.view(-1, 1, 1, 1)
        return centre + scale * self.values[:, self.populations.index(population)]

    def means(self) -> Nuisances:
        """The nuisances' posterior means, as a single draw."""
        assert self.total is not None
        return self.total.map(partial(torch.div, other=self.summed))

    def snapshots(self) -> Nuisances:
        first, *later = self.kept
        return first.map(lambda *parts: torch.cat(parts, 2), *later)
