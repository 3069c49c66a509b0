"""Backward elimination: drop the term that gains least for its cost, until all the others pay."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu import splines as kernels
from torch_brs._support.kernels import Arguments, Kernel, launch
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import settled, take


def prune_anywhere(
    most: int, covariance: Tensor, coefficient: Tensor, present: Tensor, cost: Tensor
) -> tuple[Tensor, Tensor]:
    """The coefficients and which terms are present, with at ``most`` so many. The first stays.

    Dropping a term is conditioning the coefficients on its being 0. ``covariance`` is theirs, over
    the noise variance, and is overwritten. The other tensors are (fit, term).
    """
    numbers = torch.arange(present.shape[1], device=present.device)
    for step in range(present.shape[1]):
        variance = covariance.diagonal(dim1=1, dim2=2)
        wald_ratio = torch.where(
            present & (numbers > 0), coefficient**2 / variance / cost, torch.inf
        )
        least, weakest = wald_ratio.min(1, True)
        drop = (least < 1) | (present.sum(1, True) > most)
        if settled(~drop, step):
            break
        row = take(covariance, weakest)
        slope = torch.where(drop, row[:, 0] / variance.gather(1, weakest), 0.0)
        coefficient = coefficient - slope * coefficient.gather(1, weakest)
        covariance.baddbmm_(slope.unsqueeze(-1), row, alpha=-1)
        present = present & ~(drop & (numbers == weakest))
    return coefficient * present, present


def _by_triton(
    most: int, covariance: Tensor, coefficient: Tensor, present: Tensor, cost: Tensor
) -> tuple[Tensor, Tensor]:
    from brs_kernels.gpu import splines

    fits, terms = present.shape
    assert terms <= splines.MOST_TERMS.value
    coefficient, present = (each.contiguous().clone() for each in (coefficient, present))
    launch(splines.prune, fits, covariance, coefficient, present, cost, terms, most)
    return coefficient * present, present


def _small_case(device: torch.device) -> Arguments:
    """Of two fits, one has too many terms that pay, and the other too few."""
    rng = Stream(0).generator()
    root, coefficient = rng.standard_normal((2, 12, 30)), rng.standard_normal((2, 12))
    arrays = root, coefficient, rng.random((2, 12)) < 0.9, [[1e-6] * 12, [0.05] * 12]
    factor, *others = (torch.as_tensor(np.array(each), device=device) for each in arrays)
    return 8, factor @ factor.mT, *others


KERNEL = Kernel("spline pruning", _by_triton, prune_anywhere, _small_case)


def prune(
    most: int, covariance: Tensor, coefficient: Tensor, present: Tensor, cost: Tensor
) -> tuple[Tensor, Tensor]:
    if cost.device.type != "cpu":
        return KERNEL.run(cost.device, most, covariance, coefficient, present, cost)
    coefficient = coefficient.clone()
    present = present.clone()
    parts = covariance.contiguous(), coefficient, present, cost.contiguous()
    for arrays in zip(*(part.numpy() for part in parts)):
        kernels.prune(most, *arrays)
    return coefficient * present, present
