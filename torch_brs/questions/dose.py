"""A continuous treatment: the dose-response curve θ(a) = E[y(a)], and the average slope.

The curve smooths the pseudo-outcome of Kennedy, Ma, McHugh and Small (2017) against the dose,

    ξ = (y − μ(x, a))·f(a) / f(a | x) + mean over the rows of μ(·, a).

The slope is E[Cov(a, y | x)] / E[Var(a | x)], the coefficient of the partially linear model
(Robinson, 1988). Whatever the curve's shape, it is a weighted mean of ∂μ/∂a.

A dose that a large share have, such as 0, is a point mass. It gets an AIPW estimate of its own,
so the curve may jump there, and the slope is that among the other doses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torch_brs._support.constants import (
    DOSE_TAIL,
    EXTREME_PROPENSITY,
    LEAST_UNEXPLAINED,
    MASS_SHARE,
    POOR_SHARE,
)
from torch_brs._support.notes import GRAVE, MINOR, Note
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
    Score,
    dose_density,
)
from torch_brs.questions.dose_density import SCORES
from torch_brs.questions.ranks import place_in, span, weighted_quantile
from torch_brs.questions.smoothing import Basis, half_even, spline_shares

#: μ is predicted at so many doses, and is a cubic spline between them.
NODES = 11
FEWEST_DOSES = 4
#: E[y | x] averages μ over so many quantiles of the dose's residual.
QUADRATURE = 8


def _point_masses(data: Data) -> list[float]:
    sampling = data.sampling
    values, which = np.unique(data["dose"][0].numpy(), return_inverse=True)
    shares = np.bincount(which, sampling.weight) / sampling.weight.sum()
    second, first = np.sort(shares)[-2:]
    enough = data.people[0, which == shares.argmax()].sum() >= FEW_UNITS
    return (
        [float(values[shares.argmax()])] if enough and first >= max(MASS_SHARE, 2 * second) else []
    )


def _regression_at(data: Data, dose: Tensor) -> Tensor:
    """μ at a dose for each row, away from any point mass."""
    return (spline_shares(data.shared["nodes"], dose) * data["expected outcomes"].mT).sum(2)


def _leverage_warnings(data: Data, squares: Tensor) -> list[Note]:
    """A row counts in the slope by the square of its dose's residual."""
    size = replace(data, cluster=None).effective_size(squares).item()
    message = Note(
        "wild_dose",
        GRAVE,
        f"The dose has values far beyond all its others, such as "
        f"{data['dose'][0, squares.argmax()]:g}, so the slope rests on about {size:.0f} of the "
        "rows. Correct any that is an error, or take the dose's logarithm.",
    )
    people = (data.people * data["varies"]).sum().item()
    return [message] if size < min(FEW_UNITS / 2, people / 10) else []


@dataclass(frozen=True)
class DoseResponse(Question):
    """Its data have the columns "outcome" and "dose"."""

    is_binary: bool  #: the outcome
    masses: list[float] = field(default_factory=list)

    meanings: ClassVar = {"slope": "average effect of one more unit of the dose"}  # type: ignore[misc]
    assigned = Assigned("dose", ("lower-dose", "higher-dose"))
    assumptions = "the covariates include every common cause of the dose and the outcome"

    def strata(self, data: Data) -> Tensor:
        return place_in(
            weighted_quantile(data["dose"], data.weight, np.arange(1, 10) / 10), data["dose"]
        )

    def _smooth_part(self, data: Data) -> tuple[Tensor, Tensor]:
        """The rows at no point mass, and those of them that are in neither tail."""
        dose = data["dose"]
        varies = (dose.unsqueeze(2) != dose.new_tensor(self.masses)).all(2)
        low, high = weighted_quantile(dose, data.weight * varies, [DOSE_TAIL, 1 - DOSE_TAIL]).split(
            1, 1
        )
        return varies, varies & (dose >= low) & (dose <= high)

    def planned(self, data: Data) -> DoseResponse:
        question = replace(self, masses=_point_masses(data))
        varies, inside = question._smooth_part(data)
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
        features = {"dose": dose}
        at: list[dict[str, Any]] = [{"dose": each} for each in data.shared["nodes"].split(1, 1)]
        wanted = {"dose": Regression(dose, "propensity", varies)}
        for mass in self.masses:
            features["point mass"] = ~varies
            at = [each | {"point mass": 0} for each in at] + [{"dose": mass, "point mass": 1}]
            wanted["point mass"] = Regression(~varies, "observation", may_be_constant=True)
        y = data["outcome"] > 0 if self.is_binary else data["outcome"]
        return {"outcome": Regression(y, features=features, at=at)} | wanted

    def learn(self, data: Data) -> Learning:
        dose = data["dose"]
        varies, inside = self._smooth_part(data)
        data = data.with_(
            {"varies": varies}, {"nodes": half_even(dose, data.weight * inside, NODES)}
        )
        learned = yield self._first_round(data)
        expected = learned["dose"].values
        columns = {
            "expected outcomes": learned["outcome"].values[:, :NODES],
            "expected dose": expected,
        }
        at_mass = torch.zeros_like(dose)
        if self.masses:
            at_mass = learned["point mass"].values
            columns["at the mass"] = torch.stack([learned["outcome"].values[:, NODES], at_mass], 1)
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
        varies, expected = data["varies"], data["expected dose"]
        at = data.shared["residuals"].split(1, 1)
        outcome = sum(_regression_at(data, expected + each) for each in at) / len(at)
        dose, y = data["dose"] - expected, data["outcome"] - outcome
        # In a group the residuals need not have a mean of 0.
        return varies * (dose - data.mean(dose, varies)), varies * (y - data.mean(y, varies))

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        dose, outcome = self._residuals(data)
        return {"slope": Score.of(dose * outcome, over=dose.square())}

    def estimands(self, means: Means) -> dict[str, np.ndarray]:
        return {"slope": means["slope"][..., 0]}

    def _smooth(self, data: Data, at: Tensor) -> Tensor:
        """(replicate, 1 + draw, dose). The draws also move the mean of μ over the rows."""
        nodes, dose, expected = data.shared["nodes"], data["dose"], data["expected outcomes"]
        inside = data["varies"] & (dose >= nodes[:, :1]) & (dose <= nodes[:, -1:])
        dose = dose.clamp(nodes[:, :1], nodes[:, -1:])
        shares = spline_shares(nodes, dose)
        residual = data["outcome"] - (shares * expected.mT).sum(2)
        plug_in = data.mean(expected)
        pseudo_outcome = (data["weight"] * residual).unsqueeze(2) + shares @ plug_in

        precision = data["precision"] * inside
        basis = Basis.of(dose, data.weight * precision, data.effective_size(inside))
        functions = basis(dose)
        loadings = functions.mT * (precision / data.mean(precision)).unsqueeze(1)
        projection = loadings * (data.weight / data.weight.sum(1, True)).unsqueeze(1)
        coefficients = projection @ pseudo_outcome
        influence = (projection @ shares) @ (expected - plug_in)
        influence += loadings * (pseudo_outcome - functions @ coefficients).mT
        unpenalised = coefficients.mT + data.posterior_means([influence])
        return basis.shrunk(unpenalised, data) @ basis(at).mT

    def _at_the_mass(self, data: Data) -> Tensor:
        expected, probability = data["at the mass"].unbind(1)
        weight = ~data["varies"] / probability.maximum(data.clip)
        score = expected + weight / data.mean(weight) * (data["outcome"] - expected)
        return data.posterior_means([score.unsqueeze(1)])

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        doses = data.weight.new_tensor(at).expand(len(data.weight), -1)
        curve = self._smooth(data, doses)
        for mass in set(self.masses) & set(at):
            curve = self._at_the_mass(data).where(doses.unsqueeze(1) == mass, curve)
        return curve

    def support(self, data: Data) -> tuple[float, float] | None:
        """The doses around the best supported one that few of the rows could hardly have had."""
        doses, rare_share, _ = data.shared["overlap"][0].numpy()
        # Far out, all rows may be equally unlikely to have a dose, which is no support for it.
        distance = np.abs(SCORES)
        best = np.lexsort((distance, rare_share, distance > 1))[0]
        if rare_share[best] > POOR_SHARE:
            return None
        poor = np.flatnonzero(rare_share > POOR_SHARE)
        first = poor[poor < best].max(initial=-1) + 1
        last = poor[poor > best].min(initial=len(doses)) - 1
        low, high = doses[[first, last]].clip(*data.shared["nodes"][0, [0, -1]].tolist()).tolist()
        return low, high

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

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        dose, outcome = self._residuals(data)
        imbalance = dose / data.mean(dose.square())
        residual = outcome - data.mean(imbalance * outcome) * dose
        return [BiasTerms(imbalance, residual / data.mean(data["varies"]))]

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        mu = _regression_at(data, data["dose"])
        if self.masses:
            mu = mu.where(data["varies"], data["at the mass"][:, 0])
        return {"mu": mu[0], "dose": data["expected dose"][0], "weight": data["weight"][0]}

    def checks(self, data: Data, means: Means) -> list[Note]:
        notes = []
        dose, varies = data["dose"], data["varies"]
        for mass in self.masses:
            text = (
                f"{data.mean(dose == mass).item():.0%} of the rows have the dose {mass:g}. The "
                "curve estimates that point on its own, and the slope is that among the others."
            )
            notes.append(Note("point_mass", MINOR, text))
            if (
                rarely := data.mean(data["at the mass"][:, 1] < EXTREME_PROPENSITY).item()
            ) > POOR_SHARE:
                text = (
                    f"Poor overlap: {rarely:.0%} of the rows could hardly have had the dose "
                    f"{mass:g}, so the curve there leans on extrapolation. Restrict the sample."
                )
                notes.append(Note("poor_overlap", GRAVE, text))
        squares = varies * (dose - data["expected dose"]).square()
        notes += _leverage_warnings(data, squares)
        variance = data.mean((dose - data.mean(dose, varies)).square(), varies)
        if (left := (data.mean(squares, varies) / variance).item()) < LEAST_UNEXPLAINED:
            text = (
                f"Poor overlap: the covariates predict {1 - left:.0%} of the dose's variance, so "
                "even the slope rests on little, and a small error in the learners can bias it. "
                "Leave out any covariate that only recodes the dose."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        elif self.support(data) is None:
            text = (
                f"Poor overlap: at every dose, more than {POOR_SHARE:.0%} of the rows could hardly "
                "have had it, so the whole curve leans on extrapolation. Report the slope, or "
                "restrict the sample to rows with similar doses."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        return notes
