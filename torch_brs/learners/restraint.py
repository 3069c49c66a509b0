"""Keep a learner that is far from its data from carrying the blend with it.

At a far-out row a smooth learner can be off by hundreds. The synthesis cannot mend that, because
its weights vary smoothly and no other row lies near. So before the synthesis sees them, the
predictions are held within the span of the outcomes, and within reach of the other learners.

Predictions are (replicate, synthesis, row, learner).

In the default preset, a learner's predictions are held within the outcomes' span plus a quarter on
either side, and within a reach of the learners' median. The reach is twice the greatest distance
at which an outcome has checked that learner, or less if that lowers its out-of-fold loss by 2%.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.tensors import sorted_along
from torch_brs.learners.regression import loss

#: How far beyond the observed outcomes a prediction may lie, as a share of their span.
MARGIN = 0.25
#: The reaches that are tried: these quantiles of a learner's distance from the consensus.
QUANTILES = (0.995, 0.99, 0.98, 0.95, 0.9)
#: Otherwise its reach is so many times the greatest distance at which an outcome has checked it.
UNCHECKED = 2.0
#: A shorter reach must lower the learner's loss by this share.
LEAST_GAIN = 0.02


def _consensus(mean: Tensor, best: Tensor) -> Tensor:
    """The learners' median. Of two in the middle, the one nearer the ``best`` learner decides."""
    ordered = sorted_along(mean, -1)
    count = mean.shape[-1]
    leader = mean.gather(-1, best.expand(*mean.shape[:-1], 1))
    return leader.clamp(ordered[..., (count - 1) // 2, None], ordered[..., count // 2, None])


def span(y: Tensor, family: str) -> tuple[Tensor, Tensor]:
    """The least and the greatest plausible prediction, each (replicate, 1, 1)."""
    low = y.amin(1).view(-1, 1, 1)
    high = y.amax(1).view(-1, 1, 1)
    margin = MARGIN * (high - low) if family == "gaussian" else torch.inf
    return low - margin, high + margin


@dataclass(frozen=True)
class Restraint:
    best: Tensor  #: (replicate, 1, 1, 1): the learner with the least loss
    reach: Tensor  #: (replicate, 1, 1, learner): how far each may lie from the consensus

    @classmethod
    def fit(cls, mean: Tensor, y: Tensor, weight: Tensor, family: str) -> Restraint:
        """Choose each learner's reach by its loss. ``y`` and ``weight`` lack the last dimension."""
        y = y.unsqueeze(-1)
        weight = weight.unsqueeze(-1)

        def total_loss(prediction: Tensor) -> Tensor:
            return (weight * loss(prediction, y, family)).sum((1, 2), True)

        least = total_loss(mean) * (1 - LEAST_GAIN)
        best = least.argmin(-1, True)
        consensus = _consensus(mean, best)
        checked = sorted_along(((mean - consensus).abs() * (weight > 0)).sum(1, True), 2)
        reach = UNCHECKED * checked[:, :, -1:]
        for quantile in QUANTILES:
            shorter = checked[:, :, int(quantile * (checked.shape[2] - 1)), None]
            found = total_loss(mean.clamp(consensus - shorter, consensus + shorter))
            reach = torch.where(found < least, shorter, reach)
            least = least.minimum(found)
        return cls(best, reach)

    def __call__(self, mean: Tensor) -> Tensor:
        consensus = _consensus(mean, self.best)
        return mean.clamp(consensus - self.reach, consensus + self.reach)
