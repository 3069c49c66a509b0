"""A fit's conditional effects: its outcome models and the effect learners, blended.

The R-learner's weights are also divided by the noise's variance, which is fitted as a function of
the mean outcome and kept within a factor of 30 of the usual. A lasso and boosted splines learn the
effect from the covariates and μ_control. The latter is left out if most people share their
covariates with nine others, among whom it differs only by fold. They are blended with the
difference of the outcome syntheses, and with those of the three best outcome learners:

    θ(x) = intercept + Σ_j α_j·(θ_j(x) − its mean)

θ_j is the j-th of these estimates. A priori all the α are 0 with probability ½. Otherwise they and
their remainder are Dirichlet, with 0.2 for each and 0.6 for the remainder. The likelihood is that
of the scores' slopes on the out-of-fold θ_j, with the sandwich covariance. The weights are
constant, because scores are too noisy to support local ones. The stack's difference is judged in
place of the synthesis's, whose weights saw every outcome.

The intercept is the scores' weighted mean, with μ corrected for shared bias.

A prediction's variance adds those of the intercept, of the α and of each θ_j, and their weighted
disagreement, which stands for their bias. The intercept leans on the quiet rows with good overlap,
so the squared gap between the mean of θ(x) and the fit's ATE is added too. The prior and that sum
were chosen on trial designs. The interval is normal, and for a risk it is cut at −1 and 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from torch_brs.data.arms import Arms
from torch_brs.data.batch import Features
from torch_brs.data.encoder import Encoder
from torch_brs.effects.effect import COLUMNS, tails
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record, per_unit
from torch_brs.learners.registry import AVERAGES, UNADJUSTED
from torch_brs.targeting.averages import added_events
from torch_brs.targeting.cases import Cases, columns_of
from torch_brs.targeting.learning import EffectModel, Moments, Nuisances, fit_effects

#: So many of the best outcome learners join the blend, beside their synthesis.
MOST_LEARNERS = 3
#: Gauss and Hermite's points, for the mean of a function of a normal variable.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def response_moments(mean: Tensor, variance: Tensor, family: str) -> Moments:
    """Of E[y], given an equal mixture along the last axis of normal distributions for η."""
    if family == "bernoulli":
        weight = mean.new_tensor(NODE_WEIGHTS / NODE_WEIGHTS.sum())
        risk = (
            mean.unsqueeze(-1) + variance.sqrt().unsqueeze(-1) * mean.new_tensor(NODES)
        ).sigmoid()
        mean = risk @ weight
        variance = (risk - mean.unsqueeze(-1)).square() @ weight
    total = variance.mean(-1) + mean.var(-1, correction=0)
    return Moments(mean.mean(-1).cpu().numpy(), total.cpu().numpy())


def plain_differences(outcomes: Moments, arms: Arms) -> list[Moments]:
    """Each other arm's mean outcome less the control's, from (arm, row)."""
    mean, variance = outcomes
    control = arms.control
    return [Moments(mean[k] - mean[control], variance[k] + variance[control]) for k in arms.others]


def as_table(effects: list[Moments], record: Record, level: float | None) -> pd.DataFrame:
    """In the outcome's units, with a group of columns for each arm but the control."""
    tables = {}
    for arm, (mean, variance) in zip(record.arms.others, effects):
        columns = [mean]
        if level is not None:
            sd = np.sqrt(variance)
            columns += [sd, *(mean + quantile * sd for quantile in norm.ppf(tails(level)))]
        table = record.scale * pd.DataFrame(dict(zip(COLUMNS, columns)))
        is_risk = record.family == "bernoulli"
        tables[record.arms.labels[arm]] = table.clip(-1, 1) if is_risk else table
    return pd.concat(tables, axis=1, names=["arm", None])


def _best_learners(record: Record) -> list[str]:
    """None, if their predictions are in sample and so cannot be judged."""
    if not record.out_of_fold:
        return []

    def squared_error(name: str) -> float:
        own = per_unit(record.comparators[name].outcome)[record.z, np.arange(len(record.z))]
        return float(np.nansum(record.weight * (record.y - own) ** 2))

    names = [name for name in record.comparators if name not in (*AVERAGES, UNADJUSTED)]
    return sorted(names, key=squared_error)[:MOST_LEARNERS]


def _intercept_error(record: Record, cases: Cases, model: EffectModel) -> float:
    """The square of the model's distance from the ATE, and the variance of unseen events."""
    means = record.draws[EVERYONE.name].mean((0, 1)) / record.scale
    distance = cases.share @ model.at_cases - (means[model.arm] - means[model.control])
    unseen = sum(added_events(cases, np.ones(1), arm).sum() for arm in (model.arm, model.control))
    return float(distance**2 + unseen / record.scale**2)


@dataclass(frozen=True)
class ConditionalEffects:
    encoder: Encoder
    arms: Arms
    learners: list[str]  #: the outcome learners in the blend, which follow their synthesis
    models: list[EffectModel]
    intercept_errors: list[float]  #: for each model, the mean square of what its level misses

    @classmethod
    def fit(cls, record: Record, cases: Cases) -> ConditionalEffects:
        """The plain stack is judged in place of the synthesis, whose weights saw every outcome."""
        learners = _best_learners(record)
        judged = [record.held_out, *(record.comparators[name] for name in learners)]
        outcomes = np.stack([per_unit(each.outcome) for each in judged], -1)
        nuisances = Nuisances(
            outcome=per_unit(cases.nuisance.outcome),
            propensity=per_unit(cases.nuisance.propensity),
            models=outcomes[:, cases.study.origin].astype(float),
            error=None if cases.directions is None else cases.directions[0, :, 0].numpy(),
        )
        models = fit_effects(cases, cases.batch(), nuisances)
        errors = [_intercept_error(record, cases, model) for model in models]
        return cls(cases.study.encoder, record.arms, learners, models, errors)

    def predict(
        self, frame: pd.DataFrame, synthesis: Moments, learners: dict[str, Moments]
    ) -> list[Moments]:
        """At rows without missing values, given their mean outcomes (arm, row) by each model."""
        values = self.encoder.transform(columns_of(frame), frame.index, [])[1]
        x = Features(torch.tensor(values[None]), [frame], arms=[self.arms])
        chosen = [synthesis, *(learners[name] for name in self.learners)]
        outcomes = Moments._make(np.stack(parts, -1) for parts in zip(*chosen))
        effects = [model.predict(x, outcomes) for model in self.models]
        pairs = zip(effects, self.intercept_errors)
        return [Moments(each.mean, each.variance + error) for each, error in pairs]
