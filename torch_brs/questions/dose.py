"""A continuous treatment: the dose-response curve θ(a) = E[y(a)], and the average slope.

The curve smooths the pseudo-outcome of Kennedy, Ma, McHugh and Small (2017) against the dose,

    ξ = (y − μ(x, a))·f(a) / f(a | x) + mean over the rows of μ(·, a).

The slope is E[Cov(a, y | x)] / E[Var(a | x)], the coefficient of the partially linear model
(Robinson, 1988). Whatever the curve's shape, it is a weighted mean of ∂μ/∂a.

A dose that a large share have, such as 0, is a point mass. It gets an AIPW estimate of its own,
so the curve may jump there, and the slope is that among the other doses. Skewed doses are learned
and smoothed on a log scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.arms import Assigned
from torch_brs.data.limits import FEW_UNITS
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import (
    Data,
    Fitted,
    Learning,
    Means,
    Question,
    Regression,
    Representer,
    Score,
    dose_density,
)
from torch_brs.questions.centring import centred
from torch_brs.questions.dose_checks import doubts
from torch_brs.questions.dose_curve import at_the_mass, learned_at, smoothed
from torch_brs.questions.dose_density import SCORES
from torch_brs.questions.dose_scale import (
    FEWEST_DOSES,
    point_masses,
    regression_at,
    rescaled,
    scale_for,
    smooth_part,
)
from torch_brs.questions.ranks import place_in, span, weighted_quantile
from torch_brs.questions.smoothing import half_even

#: μ is predicted at so many doses, and is a cubic spline between them.
NODES = 11
#: E[y | x] averages μ over so many quantiles of the dose's residual.
QUADRATURE = 8


@dataclass(frozen=True)
class DoseResponse(Question):
    """Its data have the columns "outcome" and "dose"."""

    is_binary: bool  #: the outcome
    masses: list[float] = field(default_factory=list)

    meanings: ClassVar = {"slope": "average effect of one more unit of the dose"}  # type: ignore[misc]
    assigned = Assigned("dose", ("lower-dose", "higher-dose"))
    assumptions = "the covariates include every common cause of the dose and the outcome"

    def strata(self, data: Data) -> Tensor:
        deciles = weighted_quantile(data["dose"], data.weight, np.arange(1, 10) / 10)
        return place_in(deciles, data["dose"])

    def planned(self, data: Data) -> DoseResponse:
        question = replace(self, masses=point_masses(data))
        varies, inside = smooth_part(data, question.masses)
        people, distinct = data.people[varies].sum(), len(data["dose"][inside].unique())
        if distinct < FEWEST_DOSES or people < FEW_UNITS:
            raise ValueError(
                f"A curve needs {FEW_UNITS} rows and {FEWEST_DOSES} different doses beside any "
                f"point mass, and there are {people:,.0f} and {distinct}. Compare the doses as "
                "arms, with BRSDR."
            )
        return question

    def _first_round(self, data: Data) -> dict[str, Regression]:
        dose, varies = data["dose"], data["varies"]
        features = {"dose": rescaled(data, dose)}
        at: list[dict[str, Any]] = [{"dose": each} for each in data.shared["nodes"].split(1, 1)]
        wanted = {"dose": Regression(dose, "propensity", varies)}
        for number, mass in enumerate(self.masses):
            name = f"point mass {number + 1}" if number else "point mass"
            own = dict.fromkeys(features, 0) | {
                "dose": rescaled(data, torch.full_like(data.clip, mass))
            }
            at = [each | {name: 0} for each in at] + [own | {name: 1}]
            features[name] = dose == mass
            wanted[name] = Regression(dose == mass, "observation", may_be_constant=True)
        y = data["outcome"] > 0 if self.is_binary else data["outcome"]
        return {"outcome": Regression(y, features=features, at=at)} | wanted

    def learn(self, data: Data) -> Learning:
        dose = data["dose"]
        varies, inside = smooth_part(data, self.masses)
        weight = data.weight * inside
        shared = {"scale": scale_for(dose, weight), "range": torch.cat(span(dose, inside), 1)}
        data = data.with_({"varies": varies}, shared)
        data = data.with_({}, {"nodes": half_even(rescaled(data, dose), weight, NODES)})
        learned = yield self._first_round(data)
        expected = learned["dose"].values
        columns = {
            "expected outcomes": learned["outcome"].values[:, :NODES],
            "expected dose": expected,
        }
        at_mass = torch.zeros_like(dose)
        if self.masses:
            by_mass = [each.values for name, each in learned.items() if "point mass" in name]
            shares = torch.stack(by_mass, 1)
            at_mass = shares.sum(1).clamp_max(1)
            columns["at the mass"] = torch.cat([learned["outcome"].values[:, NODES:], shares], 1)
        score = dose_density.jittered_scores(data, dose, varies)
        location = dose_density.expected_scores(data, score, expected, varies)

        spread = Regression((score - location).abs(), "propensity", varies, refines=True)
        scale = (yield {"dose's spread": spread})["dose's spread"].values
        found = dose_density.stabilised_weights(data, score, location, scale, 1 - at_mass, varies)
        columns["weight"] = found.weight
        columns["precision"] = varies / dose_density.interpolated(score, SCORES, found.mean_square)
        weight = data.weight * varies
        doses = weighted_quantile(dose, weight, ndtr(SCORES))
        levels = (np.arange(QUADRATURE) + 0.5) / QUADRATURE
        shared = {
            "residuals": weighted_quantile(dose - expected, weight, levels),
            "overlap": torch.stack([doses, found.rare_share, found.mean_square], 1),
        }
        return data.with_(columns, shared)

    def _residuals(self, data: Data) -> tuple[Tensor, Tensor]:
        """Of the dose and of the outcome, given the covariates. Both are 0 at a point mass."""
        expected = data["expected dose"]
        at = data.shared["residuals"].split(1, 1)
        outcome = sum(regression_at(data, expected + each) for each in at) / len(at)
        dose, outcome = data["dose"] - expected, data["outcome"] - outcome
        return centred(data, dose, data["varies"]), centred(data, outcome, data["varies"])

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        dose, outcome = self._residuals(data)
        return {"slope": Score.of(dose * outcome, over=dose.square())}

    def estimands(self, means: Means) -> dict[str, np.ndarray]:
        return {"slope": means["slope"][..., 0]}

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        doses = data.weight.new_tensor(at).expand(len(data.weight), -1)
        curve = smoothed(data, rescaled(data, doses))
        for mass in set(self.masses) & set(at):
            curve = at_the_mass(data, self.masses.index(mass), mass).where(
                doses.unsqueeze(1) == mass, curve
            )
        return curve

    def require(self, data: Data) -> None:
        varies = data["varies"]
        least, greatest = span(data["dose"], varies)
        if data.people[varies].sum() < FEW_UNITS / 3 or least == greatest:
            raise Undefined(f"It has fewer than {FEW_UNITS // 3} rows whose doses vary.")

    def balancing_weights(self, data: Data) -> Tensor:
        """Of the lower and the higher half of the doses."""
        dose, varies = data["dose"], data["varies"]
        middle = weighted_quantile(dose, data.weight * varies, [0.5])
        is_high = dose > middle if middle < span(dose, varies)[1] else dose == middle
        return torch.cat([~is_high, is_high]) * data["weight"]

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        mu = regression_at(data, data["dose"])
        for number, mass in enumerate(self.masses):
            mu = learned_at(data, number)[0].where(data["dose"] == mass, mu)
        return {"mu": mu[0], "dose": data["expected dose"][0], "weight": data["weight"][0]}

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        dose, outcome = self._residuals(data)
        alpha = dose / data.mean(dose.square())
        residual = (outcome - data.mean(alpha * outcome) * dose).where(data["varies"], torch.nan)
        return [Representer(alpha, residual, data["outcome"] - residual, data["dose"])]

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        ((alpha, residual, *_),) = self.representers(data, "slope")
        return [BiasTerms(alpha, residual.nan_to_num() / data.mean(data["varies"]))]

    def checks(self, data: Data, means: Means) -> list[Note]:
        return doubts(data, self.masses)
