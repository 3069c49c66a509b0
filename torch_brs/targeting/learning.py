"""Learn each arm's effect against the control, as a function of the covariates.

With e a row's arm less its probability of that arm, the score μ_arm − μ_control + (y − μ_own)/e has
the effect as its e²-weighted mean at every x, if either μ or the propensity is right. Regressing
it on x with those weights, over the noise's variance, is the R-learner (Nie and Wager, 2021).

Outcomes are standardised as in the record.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torch_brs.data.batch import Batch, Features
from torch_brs.learners.boosting.learner import Boosting
from torch_brs.learners.crossfit import CrossFit
from torch_brs.learners.linear import GLM
from torch_brs.learners.reliability import noise_profile
from torch_brs.learners.stages import Wanted, learn_out_of_fold
from torch_brs.targeting.blend import Blend
from torch_brs.targeting.cases import Cases

#: However little the fit clips, no residual is divided by less.
LEAST_PROBABILITY = 0.01
#: A row's noise is taken to be within this factor of a typical row's.
MOST_UNEVEN = 30.0


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class Nuisances(NamedTuple):
    """Out of fold, at the cases."""

    outcome: np.ndarray  #: (arm, case): the μ in the scores
    propensity: np.ndarray  #: (arm, case)
    models: np.ndarray  #: (arm, case, model): outcome models whose differences join the blend
    error: np.ndarray | None = None  #: (arm, case): what the correction for shared bias adds to μ


def _noise(fitted_mean: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The outcome's variance, up to a factor. It depends on x alone, by the ``fitted_mean``."""
    profile = noise_profile(*(torch.tensor(each[None]) for each in (fitted_mean, residual, weight)))
    return profile[0].numpy().clip(1 / MOST_UNEVEN, MOST_UNEVEN)


def _residualised(
    cases: Cases, y: np.ndarray, nuisances: Nuisances, arm: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each case's score and its weight. Both are 0 in other arms, and without an outcome."""
    study = cases.study
    control = study.arms.control
    outcome = nuisances.outcome
    propensity = nuisances.propensity
    least = max(cases.clip, LEAST_PROBABILITY)
    probability = (propensity[arm] + 1e-12) / (propensity[arm] + propensity[control] + 2e-12)
    treatment_residual = (study.z == arm) - probability.clip(least, 1 - least)
    outcome_residual = y - outcome[study.z, np.arange(len(y))]
    score = outcome[arm] - outcome[control] + outcome_residual / treatment_residual
    used = np.isin(study.z, [arm, control]) & ~np.isnan(study.y)
    weight = used * study.sampling.weight / cases.observation_probability
    noise = _noise(outcome[[arm, control]].mean(0), outcome_residual, weight)
    return used * score, weight * treatment_residual**2 / noise


def _spread(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The mean, and an SD that is safe to divide by."""
    mean = np.average(values, weights=weight)
    return float(mean), max(float(np.average((values - mean) ** 2, weights=weight)) ** 0.5, 1e-9)


def _with_baseline(
    x: Features, baseline: np.ndarray, spread: tuple[float, float] | None
) -> Features:
    """Effects often grow with the outcome that is expected without treatment."""
    if spread is None:
        return x
    centre, scale = spread
    column = torch.tensor((baseline - centre) / scale)[None, :, None]
    return replace(x, values=torch.cat([x.values, column], -1))


def _fit_learners(
    cases: Cases, batch: Batch, score: np.ndarray, precision: np.ndarray
) -> CrossFit | None:
    """``None`` if the rows are too few for any. The outcome models are then blended alone."""
    y = torch.tensor(score[None])
    on_scores = replace(
        batch,
        y=y,
        target=y,
        unscaled=y,
        family="gaussian",
        weight=torch.tensor(precision[None]),
        weighted=True,
        observed=None,  # a row without an outcome has a precision of 0
    )
    learners = {
        "lasso": GLM("lasso", compress_tails=True),
        "trees": Boosting(resamples=0, splines=True),
    }
    try:
        wanted = {"effect": Wanted(learners, on_scores, "response")}
        crossfit = learn_out_of_fold(wanted, cases.held, []).by_name["effect"]
    except ValueError as error:
        cases.note_failures([str(error)])
        return None
    cases.note_failures(crossfit.failures)
    return crossfit


@dataclass(frozen=True)
class EffectModel:
    """Of one arm against the control."""

    arm: int
    control: int
    baseline_spread: tuple[float, float] | None  #: ``None`` if the baseline is no covariate
    learners: CrossFit | None
    score_scale: float  #: the learners' unit
    blend: Blend
    at_cases: np.ndarray  #: from estimates that are out of fold

    @classmethod
    def fit(cls, cases: Cases, batch: Batch, nuisances: Nuisances, arm: int) -> EffectModel:
        control = cases.study.arms.control
        sampling = cases.study.sampling
        y = batch.unscaled[0].numpy()
        score, precision = _residualised(cases, y, nuisances, arm)
        baseline = nuisances.outcome[control]
        # Among rows of the same covariates, the baseline differs only by the fold of the fit. The
        # learners would take that for a covariate, which new rows do not have.
        baseline_spread = None if cases.coarse else _spread(baseline, sampling.weight)
        batch = replace(batch, x=_with_baseline(batch.x, baseline, baseline_spread))
        _, score_scale = _spread(score, precision)
        learners = _fit_learners(cases, batch, score / score_scale, precision)

        differences = nuisances.models[arm] - nuisances.models[control]
        learned = differences[:, :0] if learners is None else learners.mean[0, 0].numpy()
        learned = score_scale * learned
        # A fit's mean falls as the scores that it left out rise, which would count against it.
        recentred = cases.centred_in_folds(learned.T).T + np.average(learned, 0, sampling.weight)
        if nuisances.error is not None:
            # The error saw each row's own outcome, so it moves the intercept and trains nothing.
            corrected = nuisances._replace(outcome=nuisances.outcome + nuisances.error)
            change = _residualised(cases, y, corrected, arm)[0] - score
            score = score + np.average(change, weights=precision)
        blend = Blend.fit(np.hstack([differences, recentred]), score, precision, sampling)
        at_cases = blend.mean(np.hstack([differences, learned]))
        return cls(arm, control, baseline_spread, learners, score_scale, blend, at_cases)

    def predict(self, x: Features, models: Moments) -> Moments:
        """``models`` are (arm, row, model) as in fitting, and the first gives the baseline."""
        means = [models.mean[self.arm] - models.mean[self.control]]
        variances = [models.variance[self.arm] + models.variance[self.control]]
        if self.learners is not None:
            x = _with_baseline(x, models.mean[self.control, :, 0], self.baseline_spread)
            learned = Moments._make(part[0, 0].numpy() for part in self.learners.predict(x))
            means.append(self.score_scale * learned.mean)
            variances.append(self.score_scale**2 * learned.variance)
        estimates = np.hstack(means)
        variance = self.blend.variance(estimates, np.hstack(variances))
        return Moments(self.blend.mean(estimates), variance)


def fit_effects(cases: Cases, batch: Batch, nuisances: Nuisances) -> list[EffectModel]:
    return [EffectModel.fit(cases, batch, nuisances, arm) for arm in cases.study.arms.others]


def effects_at_cases(models: list[EffectModel]) -> np.ndarray:
    """(arm, case). The control's are 0."""
    effects = np.zeros((len(models) + 1, len(models[0].at_cases)))
    for model in models:
        effects[model.arm] = model.at_cases
    return effects
