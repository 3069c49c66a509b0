"""A correction of the effects for an error that is left in μ.

To first order, an error h in μ biases an arm's mean by the part of h that the weights leave
unbalanced, which is the doubly robust score of h with no outcomes. The error's posterior is kept as
a few directions, (replicate, arm, direction, unit). The first is its mean, and each of the others
gets a standard normal multiplier.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.effects.scores import Nuisances, Units

#: A correction of this many SDs of the effect is halved. A much smaller one is mostly noise.
SLIGHT = 0.4


def damped(directions: Tensor, shift: Tensor, draws: Tensor) -> Tensor:
    """Shrink the mean error as far as the ``shift`` that it gives the effects is slight.

    The shift (replicate, arm) and the draws (replicate, draw, arm) are of the arms' mean outcomes.
    """
    size = shift.var(-1, correction=0)
    noise = (draws - draws.mean(1, keepdim=True)).var(-1, correction=0).mean(1)
    share = size / (size + SLIGHT**2 * noise).clamp_min(1e-300)
    return torch.cat([share.view(-1, 1, 1, 1) * directions[:, :, :1], directions[:, :, 1:]], 2)


def as_scored(directions: Tensor, means: Nuisances, units: Units) -> tuple[Nuisances, Units]:
    """What to score for the directions' imbalance. ``means`` is a single draw."""
    return means._replace(outcome=directions), units._replace(y=torch.zeros_like(units.y))


def even_normals(draws: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced quantiles in a random order, which add no Monte Carlo error."""
    return norm.ppf((rng.permutation(draws) + 0.5) / draws)


def added(draws: Tensor, imbalance: Tensor) -> Tensor:
    """Correct ``draws`` (…, draw, quantity) by the directions' ``imbalance`` (…, direction, …).

    The multipliers come from a fixed stream, so that all estimands get the same ones in a draw.
    """
    count = draws.shape[-2]
    rng = Stream(0).child("multipliers").generator()
    normals = [even_normals(count, rng) for _ in range(imbalance.shape[-2] - 1)]
    multipliers = draws.new_tensor(np.column_stack([np.ones(count), *normals]))
    return draws + multipliers @ imbalance
