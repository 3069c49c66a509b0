"""A synthesis that is anchored at the learners' best constant blend c, and models departures.

    η = c + s·β₀ + Σ β_j·k_j·(f_j − c)

In the plain model, passing from one learner to another takes two fields that cancel exactly, and
their independent priors resist that. Here a field acts only where its learner disagrees with the
blend, and flat fields leave a stack. s is the scale of the blend's residuals, and k_j is below 1
for a learner that is so far off that its field would otherwise add noise.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import moments, quantise
from torch_brs.synthesis.priors import LONG_RANGES, Prior

#: s, as a share of the residuals' SD. Under one prior, β₀ then moves less than the weights do.
UNIT = 0.3
#: A learner's distance from the blend counts up to so many residual SDs.
FARTHEST = 2.0
#: The residuals' SD is taken to be at least this share of the outcome's.
LEAST_NOISE = 1e-3
#: The variance of the blend's weights around equal ones.
WEIGHT_VARIANCE = 0.25
#: A row that decides its own blend has no residual left to restore.
MOST_HAT = 0.5
#: A weight varies by about a third, and the light tail keeps the chains together.
ANCHORED_PRIOR = Prior(field_variance=(7.0, 0.6), ranges=LONG_RANGES)


class Anchor(NamedTuple):
    """Predictions are (replicate, row, learner), in the outcome's units."""

    intercept: Tensor  #: (replicate, 1, 1)
    weight: Tensor  #: (replicate, 1, learner)
    leverage: Tensor  #: (replicate, 1, learner): k
    unit: Tensor  #: (replicate, 1, 1): s
    outcome_sd: Tensor  #: (replicate, 1, 1)
    hat: Tensor  #: (replicate, row): the derivative of a row's blend in its own outcome

    @classmethod
    def fit(cls, y: Tensor, mean: Tensor, weight: Tensor) -> Anchor:
        """A ridge regression. ``y`` and its rows' ``weight`` are (replicate, row)."""
        weight = weight.unsqueeze(-1)
        y = y.unsqueeze(-1)
        rows = weight.sum(1, True)
        centre, outcome_sd = moments(y, weight)
        least_variance = (LEAST_NOISE * outcome_sd).square()

        def mean_square(values: Tensor) -> Tensor:
            return (weight * values.square()).sum(1, True) / rows

        average = (weight * mean).sum(1, True) / rows
        centred = mean - average
        ridge = (mean_square(y - mean).amin(-1, True) + least_variance) / WEIGHT_VARIANCE
        learners = mean.shape[-1]
        eye = torch.eye(learners, device=y.device, dtype=y.dtype)
        precision = centred.mT @ (weight * centred) + ridge * eye
        pull = centred.mT @ (weight * (y - centre)) + ridge / learners
        shares = torch.linalg.solve_ex(precision, pull).result.mT
        intercept = centre - average @ shares.mT
        blend = intercept + mean @ shares.mT
        noise = (mean_square(y - blend) + least_variance).sqrt()
        leverage = (FARTHEST * noise / mean_square(mean - blend).sqrt()).clamp_max(1)
        spread = (centred * torch.linalg.solve_ex(precision, centred.mT).result.mT).sum(-1, True)
        hat = (weight * (1 / rows + spread)).squeeze(-1)
        return cls(intercept, shares, quantise(leverage), UNIT * noise, outcome_sd, hat)

    def blend(self, mean: Tensor) -> Tensor:
        """c, as (replicate, row, 1)."""
        return self.intercept + mean @ self.weight.mT

    def own_pull(self, residual: Tensor, count: Tensor | None) -> Tensor:
        """How far a row's own outcome has moved its blend, by the leave-one-out formula.

        Of a row that stands for ``count`` people, one is left out. Tensors are (replicate, row).
        """
        hat = (self.hat if count is None else self.hat / count).clamp_max(MOST_HAT)
        return residual * hat / (1 - hat)

    def departures(self, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances that the fields multiply."""
        return self.leverage * (mean - self.blend(mean)), self.leverage.square() * var

    def plain_weights(self, beta: Tensor) -> Tensor:
        """β (replicate, any, field) as the weights of the learners themselves.

        The first is then what is added to the blend's own intercept, in SDs of the outcome.
        """
        own = beta[..., 1:] * self.leverage
        weights = own + (1 - own.sum(-1, True)) * self.weight
        return torch.cat([beta[..., :1] * self.unit / self.outcome_sd, weights], -1).to(beta)
