"""Doubly robust scores. Every estimand is a ratio of two weighted sums over units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

#: The estimands that have a score. Ratios are functions of ``mean1`` and ``mean0``.
SCORED = ("ate", "att", "atc", "ato", "mean1", "mean0")


class Nuisance(NamedTuple):
    """Draws or estimates, (…, unit)."""

    control: Tensor  #: μ0
    treated: Tensor  #: μ1
    propensity: Tensor  #: π


def score(estimand: str, nuisance: Nuisance, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit's numerator and denominator; they broadcast against the nuisances."""
    control, treated, propensity = nuisance
    if estimand == "mean1":
        return treated + z * (y - treated) / propensity, torch.ones_like(z)
    if estimand == "mean0":
        return control + (1 - z) * (y - control) / (1 - propensity), torch.ones_like(z)
    surprise = z - propensity
    if estimand == "att":
        return surprise * (y - control) / (1 - propensity), z
    if estimand == "atc":
        return surprise * (y - treated) / propensity, 1 - z
    contrast = treated - control
    residual = y - control - z * contrast
    if estimand == "ato":  # (z − π)² is the overlap weight π(1 − π), corrected for error in π
        return surprise * (surprise * contrast + residual), surprise.square()
    return contrast + residual / (propensity - (1 - z)), torch.ones_like(z)


def weighted(estimand: str, nuisance: Nuisance, y: Tensor, z: Tensor, weight: Tensor) -> Tensor:
    """The estimand under the unit weights ``weight``, which need not sum to one."""
    numerator, denominator = score(estimand, nuisance, y, z)
    return (weight * numerator).sum(-1).double() / (weight * denominator).sum(-1).double()
