"""Pólya-gamma draws by a truncated sum with a tail correction."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def _series(tilt: Tensor, terms: int) -> tuple[Tensor, Tensor, Tensor]:
    """The coefficients of PG(1, c)'s first terms, and the mean and gamma shape of the rest."""
    c = tilt.abs()
    order = torch.arange(terms, device=c.device, dtype=c.dtype) + 0.5
    coefficient = 1 / (2 * math.pi**2 * order.square() + c.square().unsqueeze(-1) / 2)
    safe = c.clamp_min(1e-4)
    tail_mean = torch.tanh(safe / 2) / (2 * safe) - coefficient.sum(-1)
    return coefficient, tail_mean, torch.sqrt(576 + c.square() / 4)


def polya_gamma(tilt: Tensor, exponential: Tensor, normal: Tensor) -> Tensor:
    """PG(1, c) = Σ_k E_k / (2π² (k − ½)² + c²/2), from noise (…, 8) and (…).

    Eight terms are drawn. The rest are replaced by a gamma variable with their exact mean. Its
    shape, √(24² + c²/4), gives their variance to within 1%, and is large enough for the
    Wilson-Hilferty cube of a normal to stand in for the gamma.
    """
    coefficient, tail_mean, tail_shape = _series(tilt, exponential.shape[-1])
    spread = 1 / (9 * tail_shape)
    tail = tail_mean * (1 - spread + spread.sqrt() * normal) ** 3
    return (coefficient * exponential).sum(-1) + tail


def tempered_polya_gamma(
    tempering: Tensor, tilt: Tensor, exponential: Tensor, normal: Tensor
) -> Tensor:
    """PG(b, c) for any b > 0, as the inverse Gaussian with its mean and variance.

    The shapes differ for small b and c, but the sampler adds such draws up over many units, and
    then the two moments decide. The draw is Michael, Schucany and Haas's, from the same noise as
    ``polya_gamma``.
    """
    coefficient, tail_mean, tail_shape = _series(tilt, exponential.shape[-1])
    mean = coefficient.sum(-1) + tail_mean
    variance = coefficient.square().sum(-1) + tail_mean.square() / tail_shape
    half = normal.square() * variance / (2 * tempering * mean.square())
    ratio = 1 + half + torch.sqrt(half * (2 + half))
    uniform = torch.exp(-exponential[..., 0])
    return tempering * mean * torch.where(uniform * (1 + ratio) < 1, ratio, 1 / ratio)
