"""The comparators: AIPW with a single learner, or with a fixed average of the learners."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_brs._support.tensors import to_numpy
from torch_brs._support.threads import all_threads
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Nuisances, Score
from torch_brs.learners.crossfit import CrossFit, Fitted
from torch_brs.learners.linear import LinearFit
from torch_brs.learners.sticks import arm_probabilities


class CrossFits(NamedTuple):
    """The fitted learners of each role."""

    outcome: CrossFit
    propensity: CrossFit
    observation: CrossFit | None


def as_nuisances(
    outcome: Tensor, breaks: Tensor, observation: Tensor | None, least_observation: float
) -> Nuisances:
    """From the syntheses' mean responses, each (replicate, synthesis, draw, unit)."""
    if observation is not None:
        observation = observation.clamp_min(least_observation)
    return Nuisances(outcome, arm_probabilities(breaks), observation)


class _Likelihood(NamedTuple):
    maximum: Tensor
    df: Tensor


def _likelihood(fit: Fitted) -> _Likelihood | None:
    """A regression's log likelihood and degrees of freedom, (replicate, arm or 1)."""
    solutions = [each.solution for each in fit.predictors if isinstance(each, LinearFit)]
    if not solutions or (fit.pooled and fit.role == "outcome"):
        return None
    maximum = torch.cat([each.log_likelihood for each in solutions], 1)
    df = torch.cat([each.df for each in solutions], 1)
    if fit.role == "outcome":
        return _Likelihood(maximum, df)
    return _Likelihood(maximum.sum(1, keepdim=True), df.sum(1, keepdim=True))


def averaging_weights(crossfit: CrossFit) -> dict[str, Tensor]:
    """Weights (replicate, synthesis or 1, learner) of SA and, for in-sample likelihoods, SIC, BMA.

    SIC's are Akaike weights. BMA's are posterior model probabilities by the BIC approximation.
    """
    weights = {"SA": torch.full_like(crossfit.mean[:, :, 0], 1 / len(crossfit.fitted))}
    likelihoods = [each for each in map(_likelihood, crossfit.fitted.values()) if each is not None]
    if crossfit.folds == 1 and len(likelihoods) == len(crossfit.fitted):
        maximum, df = (torch.stack(parts, -1) for parts in zip(*likelihoods))
        rows = crossfit.responses.weight[:, : df.shape[1]].sum(-1, keepdim=True)
        weights["SIC"] = (maximum - df).softmax(-1)
        weights["BMA"] = (maximum - df * rows.log() / 2).softmax(-1)
    return weights


def _candidates(crossfit: CrossFit) -> dict[str, Tensor]:
    """Each learner's predictions and each average's, (replicate, synthesis, 1, unit)."""
    mean = crossfit.expected()
    averages = averaging_weights(crossfit)
    blends = {name: (mean * weight.unsqueeze(2)).sum(-1) for name, weight in averages.items()}
    singles = dict(zip(crossfit.fitted, mean.unbind(-1)))
    return {name: each.unsqueeze(2) for name, each in (singles | blends).items()}


def comparators(crossfits: CrossFits, least_observation: float) -> dict[str, Nuisances]:
    """An outcome learner goes with the other roles' learner of its name, or else their average."""
    breaks = _candidates(crossfits.propensity)
    observations = {} if crossfits.observation is None else _candidates(crossfits.observation)
    return {
        name: as_nuisances(
            outcome,
            breaks.get(name, breaks["SA"]),
            observations.get(name, observations.get("SA")),
            least_observation,
        )
        for name, outcome in _candidates(crossfits.outcome).items()
    }


def convex_shares(predictions: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of the convex blend of ``predictions`` (unit, learner) with the least squared error."""
    errors = np.sqrt(weight / weight.sum())[:, None] * (predictions - y[:, None])
    # Up to their scale, these shares minimise the error among those that add up to 1.
    system = np.vstack([np.linalg.qr(errors, "r"), np.ones(errors.shape[1])])
    shares = nnls(system, np.append(np.zeros(len(system) - 1), 1.0))[0]
    return shares / shares.sum()


def _best_blend(predictions: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return predictions @ convex_shares(predictions, y, weight)


def convex_stack(crossfit: CrossFit) -> Tensor:
    """The best convex blend of the learners with any fields, (replicate, synthesis, 1, unit)."""
    if crossfit.offset is not None:
        crossfit = replace(crossfit, mean=crossfit.for_the_synthesis())
    parts = (crossfit.expected(), crossfit.responses.y, crossfit.responses.weight)
    blends = map(_best_blend, *(to_numpy(part.flatten(0, 1)) for part in parts))
    with all_threads(1):  # NumPy's threads would go on spinning, and slow torch's down
        found = np.stack(list(blends))
    return torch.tensor(found).view(*parts[1].shape[:2], 1, -1)


def held_out_stack(crossfits: CrossFits, least_observation: float) -> Nuisances:
    """Nuisances on the CPU, each the best convex blend of its learners.

    With one weight a learner, it cannot fit a row's own noise as a synthesis can.
    """
    observation = None if crossfits.observation is None else convex_stack(crossfits.observation)
    outcome = convex_stack(crossfits.outcome)
    return as_nuisances(outcome, convex_stack(crossfits.propensity), observation, least_observation)


class PlugIn(NamedTuple):
    """The arms' mean outcomes with the nuisances held fixed."""

    estimate: Tensor  #: (replicate, comparator, arm)
    draws: Tensor  #: (replicate, comparator, draw, arm), by the Bayesian bootstrap


def plug_in(scores: Sequence[Score], reducer: Reducer, draws: int) -> PlugIn:
    estimate = torch.cat([reducer.estimate(score) for score in scores], 1)
    # Centred scores lose nothing in float32, which is faster.
    centred = []
    for score, mean in zip(scores, estimate.split(1, 1)):
        numerator = score.numerator - mean.movedim(-1, 1) * score.denominator
        centred.append(Score(numerator.float(), score.denominator.float()))
    noise = torch.cat(reducer.draws(centred, draws), 1).squeeze(2)
    return PlugIn(estimate.squeeze(2), estimate + noise)
