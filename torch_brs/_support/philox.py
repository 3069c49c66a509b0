"""Counter-based noise in tensor code, for any device.

A value depends on its key and its four counters alone, so a replicate's noise is the same in any
batch, without a generator for each replicate. The generator is Philox 4×32-10 (Salmon, Moraes,
Dror and Shaw, 2011). Words are held in int64.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream

_MASK = 0xFFFFFFFF


def keys(streams: Sequence[Stream], chains: int, device: torch.device) -> Tensor:
    """A key for each replicate and chain, (replicate, chain, 2)."""
    words = np.stack([stream.words(2 * chains) for stream in streams]).astype(np.int64)
    return torch.as_tensor(words, device=device).view(len(streams), chains, 2)


def philox(key: Tensor, *counter: Tensor | int) -> Tensor:
    """Four words (…, 4) from a key (…, 2) and four counters, all broadcast together."""
    low, high = key.unbind(-1)
    a, b, c, d = counter
    for _ in range(10):
        left = a * 0xD2511F53
        right = c * 0xCD9E8D57
        a = ((right >> 32) & _MASK) ^ b ^ low
        b = right & _MASK
        c = ((left >> 32) & _MASK) ^ d ^ high
        d = left & _MASK
        low = (low + 0x9E3779B9) & _MASK
        high = (high + 0xBB67AE85) & _MASK
    return torch.stack(torch.broadcast_tensors(a, b, c, d), -1)


def uniforms(key: Tensor, rows: Tensor, width: int, step: Tensor | int, purpose: int) -> Tensor:
    """float32 uniforms strictly inside (0, 1), (replicate, row, chain, ``width`` rounded up to 4).

    ``rows`` and a tensor ``step`` are (row,).
    """
    groups = torch.arange(-(-width // 4), device=key.device)
    step = step.view(-1, 1, 1) if isinstance(step, Tensor) else torch.full_like(groups, step)
    purposes = torch.full_like(groups, purpose)
    words = philox(key[:, None, :, None], rows.view(-1, 1, 1), groups, step, purposes)
    return (((words >> 9).float() + 0.5) * 2.0**-23).flatten(-2)


def to_normal(uniform: Tensor) -> Tensor:
    """Box-Muller on consecutive pairs along the last dimension."""
    radius = torch.sqrt(-2 * uniform[..., 0::2].log())
    angle = 2 * math.pi * uniform[..., 1::2]
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(-2)
