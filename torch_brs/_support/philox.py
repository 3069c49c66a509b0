"""Counter-based noise in tensor code, for any device.

A value depends on its key and its four counters alone, so a replicate's noise is the same in any
batch, without a generator for each replicate. The generator is Philox 4×32-10 (Salmon, Moraes,
Dror and Shaw, 2011). Words are held in int64.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import order_of

_MASK = 0xFFFFFFFF


@lru_cache(2**13)
def _words(stream: Stream, count: int) -> list[int]:
    return stream.words(count).tolist()  # type: ignore[no-any-return]


def keys(streams: Sequence[Stream], chains: int, device: torch.device) -> Tensor:
    """A key for each replicate and chain, (replicate, chain, 2)."""
    words = np.array([_words(stream, 2 * chains) for stream in streams], np.int64)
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


def _uniforms_anywhere(key: Tensor, rows: Tensor, count: int, step: Tensor, purpose: int) -> Tensor:
    groups = torch.arange(count, device=key.device)
    counters = rows.view(-1, 1, 1), groups, step.view(-1, 1, 1), torch.full_like(groups, purpose)
    words = philox(key[:, None, :, None], *counters)
    return (((words >> 9).float() + 0.5) * 2.0**-23).flatten(-2)


def _uniforms_by_triton(
    key: Tensor, rows: Tensor, count: int, step: Tensor, purpose: int
) -> Tensor:
    from brs_kernels.gpu import noise

    replicates, chains, _ = key.shape
    out = output(key, replicates, len(rows), chains, 4 * count, dtype=torch.float32)
    programs = replicates * chains * math.ceil(len(rows) * count / noise.WORDS.value)
    launch(noise.uniforms, programs, out, key, rows, step, len(rows), count, chains, purpose)
    return out


def _small_case(device: torch.device) -> Arguments:
    rows = torch.arange(3, 40, device=device)
    return keys([Stream(0), Stream(1)], 2, device), rows, 9, rows % 5, 3


KERNEL = Kernel("Philox uniforms", _uniforms_by_triton, _uniforms_anywhere, _small_case)


def uniforms(key: Tensor, rows: Tensor, width: int, step: Tensor | int, purpose: int) -> Tensor:
    """float32 uniforms strictly inside (0, 1), (replicate, row, chain, ``width`` rounded up to 4).

    ``rows`` and a tensor ``step`` are (row,).
    """
    step = step if isinstance(step, Tensor) else torch.full_like(rows, step)
    return KERNEL.run(key.device, key, rows, math.ceil(width / 4), step, purpose)


def random(streams: Sequence[Stream], purpose: str, count: int, device: torch.device) -> Tensor:
    """So many uniforms for each stream, (replicate, count), which are the same on every device."""
    first_row = torch.zeros(1, dtype=torch.long, device=device)
    counter = zlib.crc32(purpose.encode()) >> 1
    return uniforms(keys(streams, 1, device), first_row, count, 0, counter)[:, 0, 0, :count]


def permutations(
    streams: Sequence[Stream], purpose: str, size: int, device: torch.device
) -> Tensor:
    """A random order for each stream, (replicate, size)."""
    return order_of((random(streams, purpose, size, device) * 2**23).long())


def to_normal(uniform: Tensor) -> Tensor:
    """Box-Muller on consecutive pairs along the last dimension."""
    radius = torch.sqrt(-2 * uniform[..., 0::2].log())
    angle = 2 * math.pi * uniform[..., 1::2]
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(-2)
