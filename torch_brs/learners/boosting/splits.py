"""Each node's best split, from its histogram."""

from __future__ import annotations

import torch
from torch import Tensor

from brs_kernels.cpu.trees import CATEGORY_SHARE, LEVEL_SMOOTHING
from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import running_sum

Splits = tuple[Tensor, Tensor, Tensor]


def _anywhere(histogram: Tensor, numeric: int, ridge: Tensor, least: Tensor) -> Splits:
    bins = histogram.shape[-1]
    ridge, least = (each[..., None, None, None] for each in (ridge, least))
    key = histogram[0] / (histogram[1] + LEVEL_SMOOTHING * ridge.clamp_min(1))
    key[..., :numeric, :] = 0
    order = key.argsort(dim=-1, stable=True)
    left = running_sum(histogram.gather(-1, order.expand_as(histogram)))
    whole = left[..., -1:]
    right = whole - left

    def merit(sums: Tensor) -> Tensor:
        return sums[0].square() / (sums[1] + ridge)

    gain = merit(left) + merit(right) - merit(whole)
    gain[..., numeric:, :] *= CATEGORY_SHARE
    gain, best = gain.masked_fill((left[2] < least) | (right[2] < least), 0).flatten(-2).max(-1)
    feature = best // bins
    place = order.gather(-2, feature[..., None, None].expand(-1, -1, -1, 1, bins)).argsort(-1)
    return gain, feature, place.squeeze(-2) > (best % bins).unsqueeze(-1)


def _by_triton(histogram: Tensor, numeric: int, ridge: Tensor, least: Tensor) -> Splits:
    from brs_kernels.gpu import trees as kernels

    gain = output(histogram, *histogram.shape[1:4])
    feature = output(histogram, *gain.shape, dtype=torch.long)
    goes_right = output(histogram, *gain.shape, histogram.shape[-1], dtype=torch.bool)
    found = gain, feature, goes_right
    sizes = *histogram.shape[3:], numeric
    launch(kernels.best_splits, gain.numel(), histogram, ridge, least, *found, *sizes)
    return found


def _small_case(device: torch.device) -> Arguments:
    """Two numbers and a category, which wins in some nodes. Splits at empty bins tie."""
    rng = Stream(0).generator()
    shape = 2, 2, 2, 3, 9
    rows = rng.integers(20, size=shape) * (rng.random(shape) < 0.8)
    arrays = rng.integers(-20, 20, shape) * rows / 32, rows / 4, rows * 1.0
    histogram = torch.stack([torch.as_tensor(each, device=device) for each in arrays])
    ridge, least = torch.as_tensor(rng.uniform(0.5, 3, (2, 2, 2)), device=device)
    return histogram, 2, ridge, 6 * least


KERNEL = Kernel("tree splits", _by_triton, _anywhere, _small_case)


def best_splits(histogram: Tensor, numeric: int, ridge: Tensor, least: Tensor) -> Splits:
    """The gain of each node's best split, its feature, and the bins that go right.

    ``histogram`` is (3, replicate, fit, node, feature, bin): gradients, curvatures and rows.
    The ``ridge`` and the ``least`` rows in a leaf are (replicate, fit). A category's levels are put
    in order of their mean gradient, as in Fisher (1958).
    """
    return KERNEL.run(histogram.device, histogram, numeric, ridge, least)
