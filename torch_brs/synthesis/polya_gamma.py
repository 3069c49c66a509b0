"""Pólya-gamma draws by a truncated sum with a tail correction."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def polya_gamma(tilt: Tensor, exponential: Tensor, normal: Tensor) -> Tensor:
    """PG(1, c) = Σ_k E_k / (2π² (k − ½)² + c²/2), from noise (…, 8) and (…).

    Eight terms are drawn. The rest are replaced by a gamma variable with their exact mean. Its
    shape, √(24² + c²/4), gives their variance to within 1%, and is large enough for the
    Wilson-Hilferty cube of a normal to stand in for the gamma.
    """
    c = tilt.abs()
    order = torch.arange(exponential.shape[-1], device=c.device, dtype=c.dtype) + 0.5
    weight = 1 / (2 * math.pi**2 * order.square() + c.square().unsqueeze(-1) / 2)
    safe = c.clamp_min(1e-4)
    tail_mean = torch.tanh(safe / 2) / (2 * safe) - weight.sum(-1)
    spread = 1 / (9 * torch.sqrt(576 + c.square() / 4))
    return (weight * exponential).sum(-1) + tail_mean * (1 - spread + spread.sqrt() * normal) ** 3
