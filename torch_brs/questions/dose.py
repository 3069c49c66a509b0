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

from torch_brs._support.constants import (
    DOSE_GAP,
    DOSE_TAIL,
    EXTREME_PROPENSITY,
    LEAST_UNEXPLAINED,
    MASS_RATIO,
    MASS_SHARE,
    POOR_SHARE,
    SKEWED_DOSES,
    SMALL_MASS_SHARE,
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
from torch_brs.questions.ranks import place_in, span, sum_over_equals, weighted_quantile
from torch_brs.questions.smoothing import Basis, half_even, spline_shares

#: μ is predicted at so many doses, and is a cubic spline between them.
NODES = 11
FEWEST_DOSES = 4
#: E[y | x] averages μ over so many quantiles of the dose's residual.
QUADRATURE = 8


def _point_masses(data: Data) -> list[float]:
    """The commonest doses, if they stand out from all the rest."""
    weight = data.sampling.weight
    values, which = np.unique(data["dose"][0].numpy(), return_inverse=True)
    order = np.argsort(-np.bincount(which, weight), kind="stable")
    shares = np.bincount(which, weight)[order] / weight.sum()
    people = np.bincount(which, data.people[0].numpy())[order]
    stands_out = (shares[:-1] >= SMALL_MASS_SHARE) & (shares[:-1] >= MASS_RATIO * shares[1:])
    stands_out[max(0, len(values) - FEWEST_DOSES) :] = False
    stands_out[0] |= shares[0] >= max(MASS_SHARE, 2 * shares[1])
    count = np.flatnonzero(stands_out & (people[:-1] >= FEW_UNITS)).max(initial=-1) + 1
    return sorted(values[order[:count]].tolist())


def _scale_for(dose: Tensor, weight: Tensor) -> Tensor:
    """(replicate, 2): the origin of the logarithm that makes skewed doses symmetric, and its sign.

    The sign is 0 for doses that are left as they are.
    """
    low, middle, high = weighted_quantile(dose, weight, [0, 0.5, 1]).split(1, 1)
    near, far = (middle - low).minimum(high - middle), (middle - low).maximum(high - middle)
    sign = (high + low - 2 * middle).sign() * ((far > SKEWED_DOSES * near) & (near > 0))
    origin = low.where(sign > 0, high) - sign * near.square() / (far - near).clamp_min(1e-300)
    return torch.cat([origin, sign], 1)


def rescaled(data: Data, dose: Tensor) -> Tensor:
    """On the scale of the learners, the nodes and the smoother."""
    if "scale" not in data.shared:
        return dose
    origin, sign = data.shared["scale"].split(1, 1)
    nearest = (data.shared["range"] - origin).abs().amin(1, True)
    return (sign * (sign * (dose - origin)).maximum(nearest / 2).log()).where(sign != 0, dose)


def in_own_units(data: Data, position: Tensor) -> Tensor:
    """Undo ``rescaled``."""
    if "scale" not in data.shared:
        return position
    origin, sign = data.shared["scale"].split(1, 1)
    return (origin + sign * (sign * position).exp()).where(sign != 0, position)


def _regression_at(data: Data, dose: Tensor) -> Tensor:
    """μ at a dose for each row, away from any point mass."""
    shares = spline_shares(data.shared["nodes"], rescaled(data, dose))
    return (shares * data["expected outcomes"].mT).sum(2)


def _centred(data: Data, values: Tensor) -> Tensor:
    """Among the rows at no point mass, and within the levels of any fixed effects."""
    varies = data["varies"]
    if "level" not in data:
        return varies * (values - data.mean(values, varies))
    weight = data.weight * varies
    total, size = (sum_over_equals(data["level"], each) for each in (weight * values, weight))
    return varies * (values - total / size.clamp_min(1e-300))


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
        deciles = weighted_quantile(data["dose"], data.weight, np.arange(1, 10) / 10)
        return place_in(deciles, data["dose"])

    def _smooth_part(self, data: Data) -> tuple[Tensor, Tensor]:
        """The rows at no point mass, and those of them that are in neither tail."""
        dose = data["dose"]
        varies = (dose.unsqueeze(2) != dose.new_tensor(self.masses)).all(2)
        ends = weighted_quantile(dose, data.weight * varies, [DOSE_TAIL, 1 - DOSE_TAIL])
        low, high = ends.split(1, 1)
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
        varies, inside = self._smooth_part(data)
        weight = data.weight * inside
        shared = {"scale": _scale_for(dose, weight), "range": torch.cat(span(dose, inside), 1)}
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
        outcome = sum(_regression_at(data, expected + each) for each in at) / len(at)
        # In a group the residuals need not have a mean of 0.
        return _centred(data, data["dose"] - expected), _centred(data, data["outcome"] - outcome)

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        dose, outcome = self._residuals(data)
        return {"slope": Score.of(dose * outcome, over=dose.square())}

    def estimands(self, means: Means) -> dict[str, np.ndarray]:
        return {"slope": means["slope"][..., 0]}

    def _smooth(self, data: Data, at: Tensor) -> Tensor:
        """(replicate, 1 + draw, dose). The draws also move the mean of μ over the rows."""
        nodes, expected = data.shared["nodes"], data["expected outcomes"]
        dose = rescaled(data, data["dose"])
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

    def _learned_at(self, data: Data, mass: float) -> tuple[Tensor, Tensor]:
        """μ at a point mass, and the probability of being there."""
        by_mass = data["at the mass"].unflatten(1, (2, -1))[:, :, self.masses.index(mass)]
        return by_mass[:, 0], by_mass[:, 1]

    def _at_the_mass(self, data: Data, mass: float) -> Tensor:
        expected, probability = self._learned_at(data, mass)
        weight = (data["dose"] == mass) / probability.maximum(data.clip)
        if "scale" in data.shared:  # a result of 0.3.0 keeps the interval that it had
            expected = expected + data.mean(data["outcome"] - expected, weight)
        score = expected + weight / data.mean(weight) * (data["outcome"] - expected)
        return data.posterior_means([score.unsqueeze(1)])

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        doses = data.weight.new_tensor(at).expand(len(data.weight), -1)
        curve = self._smooth(data, rescaled(data, doses))
        for mass in set(self.masses) & set(at):
            curve = self._at_the_mass(data, mass).where(doses.unsqueeze(1) == mass, curve)
        return curve

    def gaps(self, data: Data) -> np.ndarray:
        """(gap, 2): neighbouring doses within the curve's range that lie far apart."""
        nodes = data.shared["nodes"][0]
        doses = data["dose"][data["varies"]].unique()
        steps = rescaled(data, doses[None])[0].clamp(nodes[0], nodes[-1]).diff()
        is_wide = steps > DOSE_GAP * (nodes[-1] - nodes[0])
        return torch.stack([doses[:-1], doses[1:]], 1)[is_wide].numpy()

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
        low, high = (
            doses[[first, last]]
            .clip(*in_own_units(data, data.shared["nodes"])[0, [0, -1]].tolist())
            .tolist()
        )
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
        for mass in self.masses:
            mu = self._learned_at(data, mass)[0].where(data["dose"] == mass, mu)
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
            rarely = data.mean(self._learned_at(data, mass)[1] < EXTREME_PROPENSITY).item()
            if rarely > POOR_SHARE:
                text = (
                    f"Poor overlap: {rarely:.0%} of the rows could hardly have had the dose "
                    f"{mass:g}, so the curve there leans on extrapolation. Restrict the sample."
                )
                notes.append(Note("poor_overlap", GRAVE, text))
        squares = _centred(data, dose - data["expected dose"]).square()
        notes += _leverage_warnings(data, squares)
        variance = data.mean(_centred(data, dose).square(), varies).clamp_min(1e-300)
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
