"""A Gaussian field on a binary tree of cells, at a cost that is linear in their number.

A cell's value is its parent's plus an independent normal step, whose variance depends on the depth.
So two rows covary by the variances down to the last cell that they share. The posterior mean is
exact, by one pass up the tree and one down (Chou, Willsky and Benveniste, 1994).

Tensors end in the leaves. ``variances`` end in the depths from the root's on, and broadcast.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.constants import FINER_FIELD_Z


def _parents(values: Tensor) -> Tensor:
    return values[..., 0::2] + values[..., 1::2]


def _children(values: Tensor) -> Tensor:
    return values.repeat_interleave(2, -1)


def posterior_mean(total: Tensor, precision: Tensor, variances: Tensor) -> Tensor:
    """``precision`` is that of a leaf's rows, and ``total`` their values times their precisions."""
    steps: list[tuple[Tensor, Tensor]] = []
    for variance in reversed(variances.split(1, -1)):
        if steps:
            total, precision = _parents(total), _parents(precision)
        shrinkage = 1 / (1 + variance * precision)
        total, precision = shrinkage * total, shrinkage * precision
        steps.append((variance * total, shrinkage))
    mean, _ = steps.pop()
    for pull, shrinkage in reversed(steps):
        mean = torch.addcmul(pull, shrinkage, _children(mean))
    return mean


def covariance_times(values: Tensor, variances: Tensor) -> Tensor:
    """The product of the leaves' covariance matrix and the ``values``."""
    own = variances[..., -1:] * values
    if values.shape[-1] == 1:
        return own
    return own + _children(covariance_times(_parents(values), variances[..., :-1]))


class Covariogram(NamedTuple):
    """Sums over the cells of each depth, of the pairs of rows whose last common cell it is.

    A cell's pairs are divided by its weight, so that a large cell counts as its rows do.
    """

    product: Tensor  #: of the two values, with their weights
    weight: Tensor  #: of the two weights
    product_squared: Tensor  #: this and the others give the standard errors
    product_by_weight: Tensor
    weight_squared: Tensor

    @classmethod
    def of(cls, total: Tensor, weight: Tensor) -> Covariogram:
        """From sums (…, fold, leaf). Only pairs from two folds count, so none is of one cluster."""
        sums = torch.stack(torch.broadcast_tensors(total, weight))
        by_depth = []
        in_children = torch.zeros_like(sums[..., 0, :])
        while True:
            overall = sums.sum(-2)
            pairs = overall.square() - sums.square().sum(-2)
            product, size = (pairs - in_children) / overall[1].clamp_min(1e-300)
            terms = product, size, product.square(), product * size, size.square()
            by_depth.append(torch.stack(terms).sum(-1))
            if sums.shape[-1] == 1:
                return cls(*torch.stack(by_depth[::-1], -1))
            sums, in_children = _parents(sums), _parents(pairs)

    def variances(self, is_expected: Tensor | None = None) -> Tensor:
        """The covariance rises with the depth only where it clearly exceeds that of the last.

        At a depth where a rise ``is_expected``, any will do.
        """
        least_z = torch.full_like(self.product, FINER_FIELD_Z)
        least_z = least_z if is_expected is None else least_z * ~is_expected
        covariance = torch.zeros_like(self.product[..., 0])
        by_depth = []
        for sums, z in zip(torch.stack(self).unbind(-1), least_z.unbind(-1)):
            product, weight, square, cross, weight_square = sums
            excess = product - covariance * weight
            variance = square - 2 * covariance * cross + covariance.square() * weight_square
            is_clear = (excess > z * variance.clamp_min(0).sqrt()) & (weight > 1e-6)
            covariance = torch.where(is_clear, product / weight, covariance)
            by_depth.append(covariance)
        return pad(torch.stack(by_depth, -1), (1, 0)).diff()
