"""Turn the samplers' blocks into effect draws, keeping nothing of size draws × n."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.estimands import Population
from torch_brs.effects.scores import Nuisance, Units, arm_means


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
        self.bootstrap = Bootstrap(batch.streams, chains, batch.weight, batch.cluster, batch.count)
        self.values = batch.y.new_empty(len(batch.y), len(populations), chains, draws, arms)
        self.done = 0
        self.total: Nuisance | None = None
        self.kept: list[Nuisance] = []

    def add(self, nuisance: Nuisance, snapshot: bool) -> None:
        """Along its draws, ``nuisance`` holds a block of one chain, then that of the next.

        With ``snapshot``, each chain's last draw is kept for effects by group.
        """
        length = nuisance.outcome.shape[2] // self.chains
        weight = self.bootstrap.next(length).flatten(1, 2).unsqueeze(1)
        means = arm_means(self.populations, nuisance, self.units, self.clip, weight)
        self.values[:, :, :, self.done : self.done + length] = means.unflatten(2, (-1, length))
        self.done += length
        sums = nuisance.map(lambda part: part.sum(2, keepdim=True).double())
        self.total = sums if self.total is None else self.total.map(torch.add, sums)
        if snapshot:
            self.kept.append(nuisance.map(lambda part: part[:, :, length - 1 :: length].clone()))

    def draws(self, population: Population) -> Tensor:
        """The arms' mean outcomes in the user's units, (replicate, chain, draw, arm)."""
        scale = self.batch.scale.view(-1, 1, 1, 1)
        centre = self.batch.centre.view(-1, 1, 1, 1)
        return centre + scale * self.values[:, self.populations.index(population)]

    def means(self) -> Nuisance:
        """The nuisances' posterior means, as a single draw."""
        assert self.total is not None
        return self.total.map(partial(torch.div, other=self.done * self.chains))

    def snapshots(self) -> Nuisance:
        first, *later = self.kept
        return first.map(lambda *parts: torch.cat(parts, 2), *later)
