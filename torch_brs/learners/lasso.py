"""The lasso and the group lasso by accelerated proximal gradient, batched over penalties and folds.

The objective is the mean loss plus alpha·√size·Σ |group|, as in glmnet. The design's first column
is an unpenalised intercept, and the rest are consecutive groups of one size.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_brs.learners.folds import inner_folds
from torch_brs.learners.protocol import NotConverged, Task
from torch_brs.learners.regression import gram, loss

FOLDS = 5
#: With so much evidence, holding out one of the folds tells the best penalty well enough.
AMPLE_EVIDENCE = 4000
PATH_LENGTH = 12
CHECK_EVERY = 10
MAX_STEPS = 10_000
#: Up to so many terms, least squares needs only their products, and reads the rows once.
GRAM_TERMS = 128


def _step_size(design: Tensor, share: Tensor, family: str) -> Tensor:
    """One over the largest curvature, which is found by power iteration."""
    vector = torch.ones_like(share[..., :1]).expand(-1, -1, design.shape[-1])
    for _ in range(12):
        vector = vector / vector.norm(dim=-1, keepdim=True)
        vector = (vector @ design.mT * share) @ design
    return (1.0 if family == "gaussian" else 4.0) / (1.15 * vector.norm(dim=-1, keepdim=True))


def _gradient(design: Tensor, y: Tensor, share: Tensor, family: str) -> Callable[[Tensor], Tensor]:
    """That of the mean loss, as a function of coefficients (replicate, fit, penalty, term)."""
    rows, terms = design.shape[1:]
    if family == "gaussian" and terms <= min(rows, GRAM_TERMS):
        products = gram(design, share)
        moment = ((share * y.unsqueeze(1)) @ design).unsqueeze(2)
        return lambda coefficient: coefficient @ products - moment

    def through_the_rows(coefficient: Tensor) -> Tensor:
        eta = (coefficient.flatten(1, 2) @ design.mT).unflatten(1, coefficient.shape[1:3])
        mean = eta if family == "gaussian" else eta.sigmoid_()
        residual = mean.sub_(y[:, None, None]).mul_(share.unsqueeze(2))
        return (residual.flatten(1, 2) @ design).view_as(coefficient)

    return through_the_rows


def descend(
    design: Tensor,
    y: Tensor,
    weight: Tensor,
    family: str,
    alpha: Tensor,
    size: int,
    tolerance: float,
) -> Tensor:
    """Coefficients (replicate, fit, penalty, term) for ``alpha`` (replicate, fit, penalty)."""
    share = weight / weight.sum(-1, keepdim=True).clamp_min(1e-30)
    rate = _step_size(design, share, family).unsqueeze(2)
    threshold = (rate * alpha.unsqueeze(-1) * math.sqrt(size)).unsqueeze(-1)
    gradient = _gradient(design, y, share, family)
    current = ahead = design.new_zeros(*alpha.shape, design.shape[-1])
    answer = current
    done = torch.zeros_like(alpha, dtype=torch.bool).unsqueeze(-1)
    age = torch.zeros_like(alpha).unsqueeze(-1)
    for step in range(1, MAX_STEPS + 1):
        new = ahead - rate * gradient(ahead)
        groups = new[..., 1:].unflatten(-1, (-1, size))
        norm = groups.square().sum(-1, keepdim=True).sqrt_().clamp_min_(1e-30)
        groups *= (1 - threshold / norm).clamp_min_(0)
        change = new - current
        last = new - ahead
        age = (age + 1) * ((last * change).sum(-1, keepdim=True) > 0)  # restart on an overshoot
        current = new
        ahead = new + change * age / (age + 3)
        if step % CHECK_EVERY == 0:  # each fit's answer is frozen when it, not the batch, converges
            answer = torch.where(done, answer, current)
            done = done | ((last / rate).abs().amax(-1, keepdim=True) < tolerance)
            if done.all():
                return answer
    raise NotConverged(f"the lasso did not converge in {MAX_STEPS} steps")


def cross_validate(design: Tensor, task: Task, size: int) -> Tensor:
    """The penalty with the least held-out loss, (replicate, fit)."""
    y = task.y
    weight = task.train_weight
    count = weight.sum(-1, keepdim=True)
    centred = (y.unsqueeze(1) - (y.unsqueeze(1) * weight).sum(-1, keepdim=True) / count) * weight
    slopes = (centred @ design / count)[..., 1:].unflatten(-1, (-1, size))
    largest = slopes.norm(dim=-1).amax(-1, keepdim=True) / math.sqrt(size)
    # Far below the noise's own slopes, about 1/√n, a penalty only overfits, and slowly.
    floor = 0.02 if task.family == "gaussian" else 0.15
    smallest = torch.minimum(floor / count.sqrt(), largest / 10)
    if task.family == "gaussian":
        smallest = torch.maximum(
            smallest, largest * torch.where(count > design.shape[-1], 0.01, 0.03)
        )
    position = torch.linspace(0, 1, PATH_LENGTH, device=y.device, dtype=y.dtype)
    path = largest * (smallest / largest.clamp_min(1e-300)) ** position

    fold = inner_folds(task, FOLDS, "lasso")
    folds = FOLDS if (task.evidence or y.shape[1]) < AMPLE_EVIDENCE else 1
    held = fold.unsqueeze(2) == torch.arange(folds, device=y.device).unsqueeze(-1)
    inner, outer = ((weight.float().unsqueeze(2) * rows).flatten(1, 2) for rows in (~held, held))
    light = design.float()
    alpha = path.repeat_interleave(folds, 1).float()
    coefficient = descend(light, y.float(), inner, task.family, alpha, size, 2e-3)
    eta = (coefficient.flatten(1, 2) @ light.mT).view(*alpha.shape, -1)
    errors = (
        (loss(eta, y.float()[:, None, None], task.family) * outer.unsqueeze(2)).double().sum(-1)
    )
    best = errors.unflatten(1, (-1, folds)).sum(2).argmin(-1, keepdim=True)
    return path.gather(-1, best).squeeze(-1)
