"""Turn the samplers' blocks into effect draws, keeping nothing of size draws × n."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap, draws_per_block
from torch_brs.effects.scores import Nuisance, score


class EffectDraws:
    """Accumulates over blocks of nuisance draws, each (replicate, chain, draw, unit).

    Outcomes stay standardised until the draws are read, so that float32 is enough.
    """

    def __init__(self, batch: Batch, chains: int, estimands: Sequence[str], clip: float) -> None:
        self.batch, self.clip, self.count = batch, clip, 0
        self.y, self.z = (t.float()[:, None, None] for t in (batch.y, batch.z))
        self.bootstrap = Bootstrap(batch.streams, chains, batch.weight, batch.cluster)
        self.blocks: dict[str, list[Tensor]] = {name: [] for name in estimands}
        self.totals = [torch.zeros_like(batch.y) for _ in Nuisance._fields]
        self.snapshots: list[Tensor] = []

    def add(self, nuisance: Nuisance, snapshot: bool) -> None:
        """With ``snapshot``, the block's last draw is kept for effects by group."""
        chains, count = nuisance.control.shape[1:3]
        for total, values in zip(self.totals, nuisance):
            total += values.sum((1, 2))
        self.count += chains * count
        step = draws_per_block(nuisance.control[:, :, 0])
        for part in map(Nuisance._make, zip(*(values.split(step, 2) for values in nuisance))):
            weight = self.bootstrap.next(part.control.shape[2])
            for name, blocks in self.blocks.items():
                top, bottom = score(name, part, self.y, self.z, self.clip)
                blocks.append((weight * top).sum(-1).double() / (weight * bottom).sum(-1))
        if snapshot:
            self.snapshots.append(torch.stack([values[:, :, -1] for values in nuisance], 1))

    def draws(self, estimand: str) -> Tensor:
        """(replicate, chain, draw), in the outcome's units."""
        scaled = torch.cat(self.blocks[estimand], 2) * self.batch.scale.unsqueeze(-1)
        return scaled + self.batch.centre.unsqueeze(-1) if estimand.startswith("mean") else scaled

    def means(self) -> Nuisance:
        """Posterior means (replicate, unit): with μ standardised."""
        return Nuisance._make(total / self.count for total in self.totals)
