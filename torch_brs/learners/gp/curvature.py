"""The covariance's curved terms, which are all of its work that is no matrix product.

A term is factor·(smooth·Matérn(p, p′) + square·(p·p′)²), with gpytorch's ``MaternKernel(nu=2.5)``
and ``PolynomialKernel(2)``. The factor has one value within an arm and another between arms.
The tensor code runs on any device, and a CPU and a GPU have fused versions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu import matern
from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs._support.threads import in_parallel, shares

#: Threads pay for a matrix of more entries than this.
LARGE = 2**19
TOLERANCE = {"rtol": 1e-10, "atol": 1e-10}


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


def _add_anywhere(matrix: Tensor, left: Points, right: Points, scales: Tensor) -> Tensor:
    return matrix.add_(curves(left, right, scales))


def _add_by_triton(matrix: Tensor, left: Points, right: Points, scales: Tensor) -> Tensor:
    from brs_kernels.gpu import matern as kernels

    replicates, *shape = matrix.shape
    tiles = replicates * math.prod(math.ceil(size / kernels.TILE.value) for size in shape)
    features = left.place.shape[-1]
    launch(kernels.add_curves, tiles, matrix, *left, *right, scales, *shape, features)
    return matrix


def _small_covariance(device: torch.device) -> Arguments:
    """Two replicates, and more rows than a tile has."""
    rng = Stream(0).generator()

    def normal(*shape: int) -> Tensor:
        return torch.as_tensor(rng.standard_normal(shape), device=device)

    left, right = (Points(normal(2, rows, 3), normal(2, rows).round()) for rows in (40, 7))
    return normal(2, 40, 7), left, right, normal(2, 4)


CURVES = Kernel("Matérn covariance", _add_by_triton, _add_anywhere, _small_covariance, TOLERANCE)


def add_curves(matrix: Tensor, left: Points, right: Points, scales: Tensor, upper: bool) -> None:
    """With ``upper``, only that triangle of the matrix will be read."""
    if matrix.device.type != "cpu":
        CURVES.run(matrix.device, matrix, left, right, scales)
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


def _slopes_by_triton(points: Points, scales: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    from brs_kernels.gpu import matern as kernels

    replicates, rows, features = points.place.shape
    on_others, by_row = output(weight, *weight.shape), output(weight, replicates, rows, 3)
    programs = replicates * math.ceil(rows / kernels.TILE.value)
    given = weight, *points, scales
    launch(kernels.curve_slopes, programs, *given, on_others, by_row, rows, features)
    on_place = on_others @ points.place - by_row[..., :1] * points.place
    return 2 * on_place, by_row[..., 1:].sum(1)


def _small_gradient(device: torch.device) -> Arguments:
    matrix, points, _, scales = _small_covariance(device)
    return points, scales, matrix @ matrix.mT


SLOPES = Kernel(
    "Matérn gradient", _slopes_by_triton, slopes_by_autograd, _small_gradient, TOLERANCE
)


def curve_slopes(points: Points, scales: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of Σ weight∘curves in the places, and in the first two scales."""
    if weight.device.type != "cpu":
        return SLOPES.run(weight.device, points, scales, weight)
    count, rows, features = points.place.shape
    on_places = np.zeros((count, features, rows))
    on_scales = np.zeros((count, 2))
    inputs = _packed(points), scales.numpy(), weight.contiguous().numpy()
    by_replicate = zip(*inputs, *np.empty((2, count, rows)), on_places, on_scales)
    in_parallel(matern.curve_slopes, by_replicate, count > 1 and weight.numel() > LARGE)
    return torch.from_numpy(2 * on_places).mT, torch.from_numpy(2 * on_scales)
