"""Tempering: the power to which a synthesis raises each row's likelihood.

The synthesis assumes independent rows with normal noise of one size. Whatever breaks that looks
like signal to it, and its weight fields learn it: a cluster's random effect, the noise of
large spenders, one huge purchase. The learners' residuals show how much of each there is.

Tensors are (replicate, row).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs._support.tensors import moments, quantise
from torch_brs.data.batch import Batch
from torch_brs.data.evidence import design_effect
from torch_brs.learners.regression import loss
from torch_brs.learners.tails import Compression, kurtosis

#: Residuals up to this kurtosis pass for normal noise of one size. A normal has 3.
NEAR_NORMAL = 5.0
SCORING_STEPS = 20


def noise_profile(prediction: Tensor, residual: Tensor, weight: Tensor) -> Tensor:
    """The noise's variance, up to a factor: a gamma regression of its square on the prediction."""
    fitted_mean = Compression.fit(prediction.unsqueeze(-1))(prediction.unsqueeze(-1)).squeeze(-1)
    centre, scale = moments(fitted_mean, weight)
    fitted_mean = ((fitted_mean - centre) / scale).clamp(-4, 4)
    slope = torch.zeros_like(centre)
    squares = weight * residual.square()
    untilted = moments(fitted_mean, weight)[0]
    for _ in range(SCORING_STEPS):
        ratio = squares * torch.exp(-slope * fitted_mean)
        tilted = (ratio * fitted_mean).sum(1, True) / ratio.sum(1, True).clamp_min(1e-300)
        slope = slope + 0.5 * (tilted - untilted)
    return torch.exp(slope * fitted_mean)


def noise_discount(y: Tensor, prediction: Tensor, weight: Tensor) -> Tensor:
    """A factor on each row's power, for noise that is uneven or has heavy tails. 1 if it is not.

    Noisier rows count for less. What then remains of the heavy tails tempers all rows,
    as it raises the variance of an estimated variance, but only so far as y is noise at all: the
    residuals of a nearly exact fit are the learner's few failures, which are worth learning from.
    """
    residual = y - prediction
    precision = 1 / noise_profile(prediction, residual, weight)
    precision = precision / moments(precision, weight)[0]
    excess = (kurtosis(residual * precision.sqrt(), weight) - NEAR_NORMAL).clamp_min(0)
    unexplained = (moments(residual, weight)[1] / moments(y, weight)[1]).square().clamp_max(1)
    discount = quantise(precision.log() - torch.log1p(unexplained * excess / 2), 2.0**-10).exp()
    return torch.where(kurtosis(residual, weight) > NEAR_NORMAL, discount, 1.0)


def likelihood_tempering(
    batch: Batch, mean: Tensor, y: Tensor, inside: Tensor, family: str, robust: bool
) -> Tensor | None:
    """Each row's share of the effective size, for those ``inside``. ``None`` if all are 1.

    ``mean`` (replicate, row, learner) holds the learners' predictions, of which the best is used.
    """
    weight = batch.weight_within(inside)
    robust = robust and family == "gaussian"
    if not (robust or batch.weighted or batch.cluster is not None):
        return None
    losses = (weight.unsqueeze(-1) * loss(mean, y.unsqueeze(-1), family)).sum(1, True)
    best = mean.gather(-1, losses.argmin(-1, True).expand(-1, y.shape[1], 1)).squeeze(-1)
    residual = y - (best if family == "gaussian" else best.sigmoid())
    tempering = weight / design_effect(weight, batch.cluster, residual)
    return tempering * noise_discount(y, best, weight) if robust else tempering
