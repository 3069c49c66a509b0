"""Doubly robust scores. Every estimand is a ratio of two weighted sums over units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels.cpu.scores import ESTIMANDS

#: The estimands that have a score. Ratios are functions of ``mean1`` and ``mean0``.
SCORED = ESTIMANDS


class Nuisance(NamedTuple):
    """Draws or estimates, (…, unit)."""

    control: Tensor  #: μ0
    treated: Tensor  #: μ1
    propensity: Tensor  #: π


def score(
    estimand: str, nuisance: Nuisance, y: Tensor, z: Tensor, clip: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Each unit's numerator and denominator; they broadcast against the nuisances.

    Only a probability that is divided by is raised to ``clip``, so the effect on the treated is
    untouched by small propensities, and the overlap-weighted effect by any.
    """
    control, treated, propensity = nuisance
    if estimand == "att":
        odds = propensity / (1 - propensity).clamp_min(clip)
        return (z - (1 - z) * odds) * (y - control), z
    if estimand == "atc":
        odds = (1 - propensity) / propensity.clamp_min(clip)
        return (z * odds - (1 - z)) * (y - treated), 1 - z
    contrast = treated - control
    residual = torch.addcmul(y - control, z, contrast, value=-1)
    if estimand == "ato":  # (z − π)² is the overlap weight π(1 − π), corrected for error in π
        surprise = z - propensity
        return surprise * (surprise * contrast + residual), surprise.square()
    correction = residual.div_((propensity - (1 - z)).abs_().clamp_min_(clip))
    if estimand == "mean1":
        return treated + z * correction, torch.ones_like(z)
    if estimand == "mean0":
        return control + (1 - z) * correction, torch.ones_like(z)
    return contrast.addcmul_(2 * z - 1, correction), torch.ones_like(z)


def count_clipped(propensity: Tensor, clip: float) -> Tensor:
    return ((propensity < clip) | (propensity > 1 - clip)).sum(-1)
