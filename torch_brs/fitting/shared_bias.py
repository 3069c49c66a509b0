"""What error is likely to be left in the synthesised μ, as ``effects.correction`` takes it.

A doubly robust estimate is biased by the product of the errors in μ and in π. Learners that miss
the same confounder in both leave a bias that no blend of them can see. Three things speak of it:

- The residuals still hold a signal, which a Gaussian process that smooths little can find.
- What the weaker learners miss, and the synthesis has found, shows how much a missed signal
  confounds. What the synthesis misses in turn is taken to confound as much, for its size.
- Where an arm has next to no rows, nothing checks μ.

The product is also random, since each nuisance is learned from the other folds' noise.

Tensors are (replicate, arm, row) unless stated.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects.correction import as_scored
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.scores import Nuisances, Units, unit_scores
from torch_brs.learners.crossfit import CrossFit
from torch_brs.learners.gp.covariance import Covariance
from torch_brs.learners.gp.smoothing import smooth
from torch_brs.learners.metric import kernel_in
from torch_brs.learners.roles import make_task

#: μ's squared error is about so many times its posterior variance, which misses a shared error.
UNSEEN = 2.5
#: The share of the smooth that is added. The step beyond the synthesis has found the rest already.
SMOOTH_SHARE = 0.7
#: The correction's own SD, as a share of its size.
BIAS_PRIOR_SD = 0.5
#: That share if the process is none of the learners. Most of what it finds is then plain signal.
BIAS_PRIOR_SD_IF_NEW = 0.25
#: Errors of so many times μ's posterior variance, independent between rows, widen the interval.
SCATTER = 1.5
#: A row lies beyond an arm's data if its probability of that arm is clipped, or under this over n.
FEWEST_ALIKE = 10
#: There, errors in μ all lean one way, and are so many times what its posterior SD says.
UNCHECKED = 2.0
#: The smooth has a slope for each feature in each arm, and needs so many rows for each.
LEAST_ROWS_PER_SLOPE = 4


def within_the_residuals(
    variance: Tensor, mean: Tensor, batch: Batch, crossfit: CrossFit
) -> Tensor:
    """Scale down a ``variance`` of μ that exceeds its out-of-fold squared residuals.

    They hold all of μ's error, and the noise too. A wide prior can claim several times as much.
    """
    weight = crossfit.responses.weight
    seen = (weight * (batch.target.unsqueeze(1) - mean).square()).sum((1, 2), True)
    claimed = (weight * variance).sum((1, 2), True)
    return variance * (seen / claimed.clamp_min(1e-300)).clamp_max(1)


def _extrapolation(mean: Tensor, variance: Tensor, crossfit: CrossFit) -> Tensor:
    """A step from each learner to the synthesis and beyond, in proportion to μ's ``variance``."""
    weight = crossfit.responses.weight / crossfit.responses.weight.sum((1, 2), True)
    learners = crossfit.restrained(crossfit.mean)
    differences = mean.unsqueeze(-1) - (
        learners if crossfit.family == "gaussian" else learners.sigmoid()
    )
    error = (weight * variance).sum((1, 2), True).unsqueeze(-1)
    distance = (weight.unsqueeze(-1) * differences.square()).sum((1, 2), True)
    their_error = (distance + error).clamp_min(1e-300)
    witnesses = (distance / their_error).sum(-1).clamp_min(1)
    return (differences * error / their_error).sum(-1) / witnesses


def _arm_by_arm(error: Tensor) -> Tensor:
    """A direction for each arm, (replicate, arm, direction, row)."""
    eye = torch.eye(error.shape[1], device=error.device, dtype=error.dtype)
    return error.unsqueeze(2) * eye.unsqueeze(-1)


def _scatter(batch: Batch, means: Nuisances, variance: Tensor, clip: float) -> Tensor:
    """The part of independent errors of this ``variance`` that moves each arm's mean."""
    units = Units.of(batch.y, batch.z, batch.x.arm_count, batch.observed)
    scored = as_scored(torch.ones_like(variance).unsqueeze(2), means, units)
    imbalance = unit_scores(EVERYONE, *scored, clip).numerator[:, :, 0] * batch.weight.unsqueeze(1)
    people = 1 if batch.count is None else batch.count.unsqueeze(1)
    covariance = variance * imbalance / people
    return covariance / (covariance * imbalance).sum(-1, True).sqrt().clamp_min(1e-300)


def _beyond_the_data(batch: Batch, variance: Tensor, propensity: Tensor, clip: float) -> Tensor:
    _, arms, rows = variance.shape
    people = rows if batch.count is None else batch.count.sum(1).view(-1, 1, 1)
    beyond = (propensity < clip) | (propensity < FEWEST_ALIKE / people * 2 / arms)
    return UNCHECKED * variance.sqrt() * beyond


def _would_interpolate(batch: Batch) -> bool:
    """With few rows for each slope, the smooth gives a residual back, and cancels its weight."""
    _, rows, features = batch.x.values.shape
    outcomes = batch.evidence if batch.evidence and batch.cluster is None else rows
    return outcomes < LEAST_ROWS_PER_SLOPE * features * batch.x.arm_count


def error_directions(
    batch: Batch,
    crossfit: CrossFit,
    means: Nuisances,
    variance: Tensor,
    kernel: Covariance | None,
    points: Tensor,
    clip: float,
) -> Tensor:
    """``crossfit`` is the outcome's, and ``variance`` is that of μ's posterior."""
    mean = means.outcome[:, :, 0]
    error = _extrapolation(mean, UNSEEN * variance, crossfit)
    share = SMOOTH_SHARE
    prior_sd = BIAS_PRIOR_SD
    if kernel is not None and not _would_interpolate(batch):
        if kernel_in(crossfit) is None:
            # A process that is new to the data would find the same error again, and double it.
            mean = mean + error
            share = 1.0
            prior_sd = BIAS_PRIOR_SD_IF_NEW
        task = make_task(batch, "outcome", batch.everyone.unsqueeze(1), True, "residuals")
        residual = batch.target - mean.gather(1, batch.z.unsqueeze(1)).squeeze(1)
        error = error + share * smooth(kernel, task, points, residual)
    unchecked = _beyond_the_data(batch, variance, means.propensity[:, :, 0], clip)
    scatter = _scatter(batch, means, SCATTER * variance, clip)
    correction = torch.stack([error, prior_sd * error], 2)
    return torch.cat([correction, _arm_by_arm(unchecked), _arm_by_arm(scatter)], 2)
