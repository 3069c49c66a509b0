"""Turn the samplers' blocks into effect draws, keeping nothing of size draws × n."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu.scores import weighted_scores
from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.scores import SCORED, Nuisance, score


def estimands_anywhere(
    nuisance: Nuisance, y: Tensor, z: Tensor, weight: Tensor, clip: float
) -> Tensor:
    """(replicate, chain, draw, estimand), from tensors (replicate, chain, draw, unit)."""
    sides = (score(name, nuisance, y[:, None, None], z[:, None, None], clip) for name in SCORED)
    ratios = [(weight * top).sum(-1).double() / (weight * bottom).sum(-1) for top, bottom in sides]
    return torch.stack(ratios, -1)


def estimands_on_cpu(
    nuisance: Nuisance, y: Tensor, z: Tensor, weight: Tensor, clip: float
) -> Tensor:
    out = torch.empty(*weight.shape[:3], len(SCORED), dtype=torch.float64)
    arrays = [values.contiguous().flatten(1, 2).numpy() for values in (*nuisance, weight, out)]
    room = np.empty(128, np.float32), np.empty(8)
    for r, (*means, weights, results) in enumerate(zip(*arrays)):
        weighted_scores(*means, y[r].numpy(), z[r].numpy(), weights, clip, room, results)
    return out


class EffectDraws:
    """Accumulates over blocks of nuisance draws, each (replicate, chain, draw, unit).

    Outcomes stay standardised until the draws are read, so that float32 is enough.
    """

    def __init__(self, batch: Batch, chains: int, draws: int, clip: float) -> None:
        self.batch = batch
        self.clip = clip
        self.done = 0
        self.y = batch.y.float()
        self.z = batch.z.float()
        self.bootstrap = Bootstrap(batch.streams, chains, batch.weight, batch.cluster, batch.count)
        self.reduce = estimands_on_cpu if batch.y.device.type == "cpu" else estimands_anywhere
        self.values = batch.y.new_empty(len(batch.y), chains, draws, len(SCORED))
        self.totals = [torch.zeros_like(batch.y) for _ in Nuisance._fields]
        self.snapshots: list[Tensor] = []

    def add(self, nuisance: Nuisance, snapshot: bool) -> None:
        """With ``snapshot``, the block's last draw is kept for effects by group."""
        begin = self.done
        self.done = self.done + nuisance.control.shape[2]
        for total, values in zip(self.totals, nuisance):
            total += values.sum((1, 2))
        weight = self.bootstrap.next(self.done - begin)
        self.values[:, :, begin : self.done] = self.reduce(
            nuisance, self.y, self.z, weight, self.clip
        )
        if snapshot:
            self.snapshots.append(torch.stack([values[:, :, -1] for values in nuisance], 1))

    def draws(self, estimand: str) -> Tensor:
        """(replicate, chain, draw), in the outcome's units."""
        scaled = self.values[..., SCORED.index(estimand)] * self.batch.scale.unsqueeze(-1)
        return scaled + self.batch.centre.unsqueeze(-1) if estimand.startswith("mean") else scaled

    def means(self) -> Nuisance:
        """Posterior means (replicate, unit), with μ standardised."""
        return Nuisance._make(total / (self.done * self.values.shape[1]) for total in self.totals)
