"""What error is likely to be left in the synthesised μ, as ``effects.correction`` takes it.

A doubly robust estimate is biased by the product of the errors in μ and in π. Learners that miss
the same confounder in both leave a bias that no blend of them can see. Three things speak of it:

- The folds' disagreement shows how large μ's error is. What the weaker learners miss, and the
  synthesis has found, shows how much an error of that size confounds.
- The residuals of a row's neighbours show the error along a time, a place or a code.
- Where an arm has next to no rows, nothing checks μ.

The product is also random, since each nuisance is learned from the other folds' noise.

Tensors are (replicate, arm, row) unless stated. docs/method.md has the equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.constants import (
    BIAS_PRIOR_SD,
    EXTRAPOLATION_SDS,
    MSE_INFLATION,
    QUICK_MSE_INFLATION,
    SCATTER_INFLATION,
)
from torch_brs._support.tensors import by_replicate, of_replicates, take
from torch_brs.data.batch import Batch
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.scores import Clip, Nuisances, Units, residual_weights
from torch_brs.fitting.finding_fields import is_searchable, search_of
from torch_brs.fitting.second_order import Doubted, Rows, second_order
from torch_brs.learners.crossfit import CrossFit
from torch_brs.residuals.supports import Grid


def _mean_over_rows(values: Tensor, crossfit: CrossFit) -> Tensor:
    """Each in its own arm, as (replicate, 1, 1)."""
    weight = crossfit.responses.weight
    return (weight * values).sum((1, 2), True) / weight.sum((1, 2), True)


def _jackknife_variance(crossfit: CrossFit, weights: Tensor, mean: Tensor) -> Tensor:
    """The mean variance of μ, (replicate, 1, 1), by the jackknife that leaves out a fold.

    ``weights`` (replicate, arm, learner) blend the learners.
    """
    if crossfit.probes is None:
        return mean.new_zeros(len(mean), 1, 1)
    rows, by_fold = crossfit.probes
    restrained = crossfit.restrained(by_fold.flatten(2, 3)).view_as(by_fold)
    variance = (restrained * weights[:, :, None, None]).sum(-1).var(2)
    if crossfit.family == "bernoulli":  # from the logit to the risk, by the delta method
        risk = take(mean.mT, rows).mT
        variance = variance * (risk * (1 - risk)).square()
    weight = take(crossfit.responses.weight.mT, rows).mT
    average = (weight * variance).sum((1, 2), True) / weight.sum((1, 2), True).clamp_min(1e-300)
    return (crossfit.folds - 1) * average


def _differences(mean: Tensor, crossfit: CrossFit) -> Tensor:
    """Of the synthesis from each learner, which is the first dimension."""
    learners = crossfit.for_the_synthesis()
    learners = learners if crossfit.family == "gaussian" else learners.sigmoid()
    return mean - learners.movedim(-1, 0)


def _steps(differences: Tensor, error: Tensor, crossfit: CrossFit) -> Tensor:
    """How far to go on beyond the synthesis from each learner, for μ's mean squared ``error``."""
    distance = torch.stack([_mean_over_rows(each.square(), crossfit) for each in differences])
    share = error / (distance + error).clamp_min(1e-300)
    return share / (1 - share).sum(0).clamp_min(1)


def _arm_by_arm(error: Tensor) -> Tensor:
    """A direction for each arm, (replicate, arm, direction, row)."""
    eye = torch.eye(error.shape[1], device=error.device, dtype=error.dtype)
    return error.unsqueeze(2) * eye.unsqueeze(-1)


def _inverse_weights(units: Units, means: Nuisances, clip: Clip) -> Tensor:
    """What multiplies each row's residual in each arm's score."""
    member = units.member if units.observed is None else units.member * units.observed
    return member[:, :, 0] * residual_weights(EVERYONE, means, units, clip).unsqueeze(1)


def _scatter(batch: Batch, inverse: Tensor, mean_square: Tensor, added: Tensor | float) -> Tensor:
    """(replicate, direction, row): for each arm, what independent errors at its rows do to its sum.

    ``added`` is a further variance of each sum, (replicate, arm, 1).
    """
    people = 1 if batch.count is None else batch.count.unsqueeze(1)
    terms = batch.weight.unsqueeze(1) * inverse
    shape = terms / people
    sd = (SCATTER_INFLATION * (mean_square * shape * terms).sum(2, True) + added).sqrt()
    return shape * sd / (shape * terms).sum(2, True).clamp_min(1e-300)


def _beyond_the_data(batch: Batch, variance: Tensor, propensity: Tensor, clip: Clip) -> Tensor:
    """At the rows whose propensity is clipped, or so small that no one like them is expected."""
    people = variance.shape[-1] if batch.count is None else batch.count.sum(1).view(-1, 1, 1)
    is_clipped = propensity < by_replicate(clip, propensity)
    return EXTRAPOLATION_SDS * variance.sqrt() * (is_clipped | (propensity < 1 / people))


class Guess(NamedTuple):
    """What the learners alone say of the error in a regression, in each of its syntheses."""

    error: Tensor  #: extrapolated
    mean_square: Tensor  #: the same at every row
    variance: Tensor  #: of its posterior

    @classmethod
    def of(
        cls, crossfit: CrossFit, mean: Tensor, variance: Tensor, weights: Tensor, preset: str
    ) -> Guess:
        """From the posterior's moments, and its ``weights`` (replicate, synthesis, learner)."""
        typical = _mean_over_rows(variance, crossfit)
        inflation = QUICK_MSE_INFLATION if preset == "quick" else MSE_INFLATION
        mean_square = inflation * typical.maximum(_jackknife_variance(crossfit, weights, mean))
        if crossfit.folds > 1:
            # These residuals hold all of the error, and the noise too. A wide prior can claim more.
            loss = _mean_over_rows((crossfit.responses.y - mean).square(), crossfit)
            variance = variance * (loss / typical.clamp_min(1e-300)).clamp_max(1)
            mean_square = mean_square.minimum(loss)
        differences = _differences(mean, crossfit)
        steps = _steps(differences, mean_square, crossfit)
        return cls((steps * differences).sum(0), mean_square.expand_as(mean), variance)


class Extrapolation(NamedTuple):
    """The same guess for a single synthesis, as a change in its weights."""

    steps: Tensor  #: (replicate, learner)
    relative_error: Tensor  #: (replicate,): its mean square, over that of the residuals

    @classmethod
    def of(cls, crossfit: CrossFit, mean: Tensor, weights: Tensor, preset: str) -> Extrapolation:
        """The arguments are as for ``Guess.of``."""
        guess = Guess.of(crossfit, mean, torch.zeros_like(mean), weights, preset)
        mean_square = guess.mean_square[..., :1]
        loss = _mean_over_rows((crossfit.responses.y - mean).square(), crossfit)
        steps = _steps(_differences(mean, crossfit), mean_square, crossfit)
        return cls(steps.flatten(1).T, (mean_square / loss.clamp_min(1e-300)).flatten())

    def applied(self, weights: Tensor) -> Tensor:
        """To the intercept and the learners' weights, (replicate, row, field)."""
        steps = pad(self.steps, (1, 0)).unsqueeze(1)
        return weights * (1 + steps.sum(2, True)) - steps


def _where_it_lies(batch: Batch, rows: Rows, residual: Tensor, error: Tensor) -> list[Doubted]:
    """Along this support the neighbours can best check an extrapolated ``error``.

    They are asked only where it adds more to the effect's variance than the ``residual`` does.
    """
    added = (rows.contrasts * error.unsqueeze(1)).sum(2).square()
    is_large = (added > rows.variance(rows.contrasts * residual.unsqueeze(1))).any(1)
    replicates = is_large.nonzero().squeeze(1)
    if not (len(replicates) and is_searchable(batch)):
        return []
    search, error = of_replicates((search_of(batch, error), error), replicates)
    grid = Grid.fit(search.smoothest(error), search.covariates.values)
    return [Doubted(replicates, grid, "guess")]


def _lacking(rows: Rows, residual: Tensor, added: Tensor, least_variance: Tensor) -> Tensor:
    """(replicate, 1, 1): each arm's half of what a contrast's sum lacks of that variance."""
    by_arm = rows.variance(rows.inverse * residual.unsqueeze(1)) + added.squeeze(2)
    wanted = least_variance * rows.inverse[:, 0].sum(1).square()
    return (wanted - by_arm[:, 0] - by_arm[:, 1:].amin(1)).clamp_min(0).view(-1, 1, 1) / 2


def error_directions(
    batch: Batch,
    units: Units,
    means: Nuisances,
    guess: Guess,
    clip: Clip,
    doubted: Sequence[Doubted] | None,
    least_variance: Tensor | None = None,
) -> Tensor:
    """Of ``means.outcome``, which is the regression of the ``units``' y.

    ``doubted`` is ``None`` for a fit without fine fields. The effect's variance is raised to any
    ``least_variance`` (replicate,) that those leave it.
    """
    mean, error = means.outcome[:, :, 0], guess.error
    prior_sd = BIAS_PRIOR_SD * error
    inverse = _inverse_weights(units, means, clip)
    added: Tensor | float = 0.0
    if doubted is not None and batch.count is None:  # a counted row is no sample of one person
        weight = batch.weight * (1 if units.observed is None else units.observed[:, 0, 0])
        rows = Rows(weight, inverse * weight.unsqueeze(1), batch.cluster)
        residual = (units.y - units.own((mean + error).unsqueeze(2)))[:, 0, 0]
        supports = [*doubted, *_where_it_lies(batch, rows, residual, prior_sd.mean(1))]
        found, settled, added = second_order(batch, rows, supports, residual, prior_sd.mean(1))
        if least_variance is not None:
            added = added + _lacking(rows, residual, added, least_variance)
        error, prior_sd = error + found.unsqueeze(1), prior_sd - settled.unsqueeze(1)
    unchecked = _beyond_the_data(batch, guess.variance, means.propensity[:, :, 0], clip)
    # The learners are fitted to all arms together, so their errors are much the same in each.
    scatter = _scatter(batch, inverse, guess.mean_square, added).unsqueeze(1)
    correction = torch.stack([error, prior_sd], 2)
    return torch.cat(
        [correction, _arm_by_arm(unchecked), scatter.expand(-1, error.shape[1], -1, -1)], 2
    )
