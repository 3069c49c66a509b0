"""The covariance's curved terms, which are all of its work that is no matrix product.

A term is factor·(smooth·Matérn(p, p′) + square·(p·p′)²), with gpytorch's ``MaternKernel(nu=2.5)``
and ``PolynomialKernel(2)``. The factor has one value within an arm and another between arms.
The tensor code runs on any device, and a CPU has fused versions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu import matern
from torch_brs._support.threads import in_parallel, shares

#: Threads pay for a matrix of more entries than this.
LARGE = 2**19


class Points(NamedTuple):
    place: Tensor  #: (replicate, row, feature)
    arm: Tensor  #: (replicate, row)

    @property
    def norms(self) -> Tensor:
        return self.place.square().sum(-1)


def curves(left: Points, right: Points, scales: Tensor) -> Tensor:
    """(replicate, row, row). ``scales`` (replicate, 4) are smooth, square, and the two factors."""
    smooth, square, within, between = scales[..., None, None].unbind(1)
    inner = left.place @ right.place.mT
    squares = left.norms.unsqueeze(2) + right.norms.unsqueeze(1) - 2 * inner
    reach = (5 * squares.clamp_min(1e-30)).sqrt()
    correlation = (1 + reach + reach.square() / 3) * (-reach).exp()
    factor = torch.where(left.arm.unsqueeze(2) == right.arm.unsqueeze(1), within, between)
    return factor * (smooth * correlation + square * inner.square())


def _packed(points: Points) -> np.ndarray:
    """As the fused kernels take them."""
    parts = points.place.mT, points.norms.unsqueeze(1), points.arm.unsqueeze(1)
    return torch.cat(parts, 1).contiguous().numpy()


def add_curves(matrix: Tensor, left: Points, right: Points, scales: Tensor, upper: bool) -> None:
    """With ``upper``, only that triangle of the matrix will be read."""
    if matrix.device.type != "cpu":
        matrix += curves(left, right, scales)
        return
    own = _packed(left)
    others = own if right is left else _packed(right)
    numbers = scales.numpy()
    out = matrix.numpy()

    def add(r: int, rows: slice) -> None:
        span = rows.indices(out.shape[1])[:2]
        matern.add_curves(
            own[r], others[r], numbers[r], span, upper, np.empty(out.shape[2]), out[r]
        )

    in_parallel(add, shares(*matrix.shape[:2]), matrix.numel() > LARGE)


def slopes_by_autograd(points: Points, scales: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    place, scales = (part.detach().requires_grad_() for part in (points.place, scales))
    with torch.enable_grad():
        free = Points(place, points.arm)
        on_place, on_scales = torch.autograd.grad(
            curves(free, free, scales), (place, scales), weight
        )
    return on_place, on_scales[:, :2]


def curve_slopes(points: Points, scales: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of Σ weight∘curves in the places, and in the first two scales."""
    if weight.device.type != "cpu":
        return slopes_by_autograd(points, scales, weight)
    count, rows, features = points.place.shape
    on_places = np.zeros((count, features, rows))
    on_scales = np.zeros((count, 2))
    inputs = _packed(points), scales.numpy(), weight.contiguous().numpy()
    by_replicate = zip(*inputs, *np.empty((2, count, rows)), on_places, on_scales)
    in_parallel(matern.curve_slopes, by_replicate, count > 1 and weight.numel() > LARGE)
    return torch.from_numpy(2 * on_places).mT, torch.from_numpy(2 * on_scales)
