"""Where values (replicate, row, feature) lie among sorted edges (replicate, feature, edge)."""

from __future__ import annotations

import torch
from torch import Tensor

from brs_kernels.cpu.locate import locate, search_table


def _fused(x: Tensor, edges: Tensor, interpolate: bool) -> Tensor:
    out = torch.empty(x.shape, dtype=torch.float32, device=x.device)
    for values, own, found in zip(x.contiguous().numpy(), search_table(edges.numpy()), out.numpy()):
        locate(values, own, interpolate, found)
    return out


def bin_numbers(x: Tensor, edges: Tensor) -> Tensor:
    """How many edges lie below each value, as a byte."""
    if x.device.type == "cpu":
        return _fused(x, edges, False).byte()
    return torch.searchsorted(edges, x.mT.contiguous(), out_int32=True).mT.byte()


def interpolated_places(x: Tensor, edges: Tensor) -> Tensor:
    """In float32, from 0 at the first edge. Values beyond the edges are held at them."""
    x = x.clamp(edges[:, None, :, 0], edges[:, None, :, -1])
    if x.device.type == "cpu":
        return _fused(x, edges, True)
    x = x.mT.contiguous()
    above = torch.searchsorted(edges, x).clamp_min(1)
    low, high = edges.gather(-1, above - 1), edges.gather(-1, above)
    return (above - 1 + (x - low) / (high - low).clamp_min(1e-300)).mT.float()
