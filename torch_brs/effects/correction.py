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
from torch_brs.effects.scores import Nuisance, Units


def as_scored(directions: Tensor, means: Nuisance, units: Units) -> tuple[Nuisance, Units]:
    """What to score for the directions' imbalance. ``means`` is a single draw."""
    return means._replace(outcome=directions), units._replace(y=torch.zeros_like(units.y))


def multipliers(directions: int, draws: int, like: Tensor) -> Tensor:
    """(draw, direction). They are evenly spaced quantiles, which add no Monte Carlo error."""
    rng = Stream(0).child("multipliers").generator()
    normals = [norm.ppf((rng.permutation(draws) + 0.5) / draws) for _ in range(directions - 1)]
    return like.new_tensor(np.column_stack([np.ones(draws), *normals]))
