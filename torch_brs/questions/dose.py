"""A continuous treatment: the dose-response curve θ(a) = E[y(a)], and the average slope.

The curve smooths the pseudo-outcome of Kennedy, Ma, McHugh and Small (2017) against the dose,

    ξ = (y − μ(x, a))·f(a) / f(a | x) + mean over the rows of μ(·, a).

The slope is E[Cov(a, y | x)] / E[Var(a | x)], the coefficient of the partially linear model
(Robinson, 1988). Whatever the curve's shape, it is a weighted mean of ∂μ/∂a.

A dose that a large share have, such as 0, is a point mass. It gets an AIPW estimate of its own,
so the curve may jump there, and the slope is that among the other doses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from torch_brs._support.notes import GRAVE, MINOR, Note
from torch_brs.data.limits import FEW_UNITS
from torch_brs.diagnostics.overlap import POOR_SHARE
from torch_brs.effects.curves import CurveQuestion, Learning, Regression, Rows
from torch_brs.effects.estimands import Undefined
from torch_brs.questions import dose_density
from torch_brs.questions.ranks import weighted_quantile
from torch_brs.questions.smoothing import Basis, half_even

#: μ is predicted at so many doses, and is a cubic spline between them.
NODES = 11
#: This share of the doses at each end is too sparse for the curve.
TAIL = 0.005
#: The curve reaches beyond the rest by this share of their range.
REACH = 0.05
#: A point mass has at least this share of the rows, and twice that of any other dose.
MASS_SHARE = 0.1
FEWEST_DOSES = 4
#: E[y | x] averages μ over so many quantiles of the dose's residual.
QUADRATURE = 8
#: If the covariates leave less of the dose's variance than this, there is little to learn from.
LEAST_UNEXPLAINED = 0.05


def _point_mass(rows: Rows) -> float | None:
    values, which = np.unique(rows["dose"], return_inverse=True)
    shares = np.bincount(which, rows.weight) / rows.weight.sum()
    second, first = np.sort(shares)[-2:]
    enough = rows.people[which == shares.argmax()].sum() >= FEW_UNITS
    return values[shares.argmax()] if enough and first >= max(MASS_SHARE, 2 * second) else None


def _interpolation(nodes: np.ndarray, dose: np.ndarray) -> np.ndarray:
    """(dose, node). It is flat beyond the nodes."""
    spline = CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")
    return spline(dose.clip(nodes[0], nodes[-1]))


def _expected_outcome(rows: Rows, residuals: np.ndarray) -> np.ndarray:
    """E[y | x], away from any point mass."""
    total = np.zeros(len(rows))
    for residual in residuals:
        shares = _interpolation(rows.shared["nodes"], rows["expected dose"] + residual)
        total += (shares.T * rows["expected outcomes"]).sum(0)
    return total / len(residuals)


def _leverage_warnings(rows: Rows, squares: np.ndarray) -> list[Note]:
    """A row counts in the slope by the square of its dose's residual."""
    weighted = replace(rows.sampling, weight=rows.weight * squares, cluster=None)
    size = weighted.effective_size(np.ones(len(rows), bool))
    message = Note(
        "wild_dose",
        GRAVE,
        f"The dose has values far beyond all its others, such as {rows['dose'][squares.argmax()]:g}"
        f", so the slope rests on about {size:.0f} of the rows. Correct any that is an error, or "
        "take the dose's logarithm.",
    )
    return [message] if size < min(FEW_UNITS / 2, rows.people.sum() / 10) else []


@dataclass(frozen=True)
class DoseResponse(CurveQuestion):
    """Its rows have the columns "outcome" and "dose"."""

    is_binary: bool  #: the outcome

    assumptions = "the covariates include every common cause of the dose and the outcome"

    @property
    def meanings(self) -> dict[Any, str]:
        return {"slope": "average effect of one more unit of the dose"}

    def strata(self, rows: Rows) -> np.ndarray:
        tenths = weighted_quantile(rows["dose"], rows.weight, np.arange(1, 10) / 10)
        return np.searchsorted(tenths, rows["dose"])

    def _first_round(self, rows: Rows, mass: float | None) -> dict[str, Regression]:
        dose, varies = rows["dose"], rows["varies"]
        features = {"dose": dose}
        at: list[dict[str, Any]] = [{"dose": each} for each in rows.shared["nodes"]]
        wanted = {"dose": Regression(dose, "propensity")}
        if mass is not None:
            features["point mass"] = ~varies
            at = [each | {"point mass": 0} for each in at] + [{"dose": mass, "point mass": 1}]
            wanted["dose"] = Regression(dose[varies], "propensity", np.flatnonzero(varies))
            wanted["point mass"] = Regression(~varies, "observation")
        y = rows["outcome"] > 0 if self.is_binary else rows["outcome"]
        return {"outcome": Regression(y, "outcome", None, features, at)} | wanted

    def _with_nodes(self, rows: Rows, mass: float | None) -> Rows:
        varies = rows["dose"] != mass
        dose, weight = rows["dose"][varies], rows.weight[varies]
        low, high = weighted_quantile(dose, weight, [TAIL, 1 - TAIL])
        inside = (dose >= low) & (dose <= high)
        if (distinct := len(np.unique(dose[inside]))) < FEWEST_DOSES or rows.people[
            varies
        ].sum() < FEW_UNITS:
            raise ValueError(
                f"A curve needs {FEW_UNITS} rows and {FEWEST_DOSES} different doses beside any "
                f"point mass, and there are {rows.people[varies].sum():,.0f} and {distinct}. "
                "Compare the doses as arms, with BRSDR."
            )
        nodes = half_even(dose[inside], weight[inside], NODES)
        return rows.with_({"varies": varies}, {"nodes": nodes, "point mass": mass})

    def learn(self, rows: Rows, notes: list[Note]) -> Learning:
        mass = _point_mass(rows)
        rows = self._with_nodes(rows, mass)
        learned = yield self._first_round(rows, mass)
        if rows.has_covariates and not (
            learned["outcome"].is_learned and learned["dose"].is_learned
        ):
            text = (
                "Too few rows differ in their outcomes or doses for learners to be fitted, so the "
                "estimates are not doubly robust. Treat them as a rough guide, or collect more."
            )
            notes.append(Note("not_doubly_robust", GRAVE, text))
        varies = rows["varies"]
        at_mass = np.zeros(len(rows)) if mass is None else learned["point mass"].values[0]
        columns = {
            "expected outcomes": learned["outcome"].values[:NODES],
            "expected dose": learned["dose"].values[0],
        }
        if mass is not None:
            columns |= {"at the mass": np.stack([learned["outcome"].values[NODES], at_mass])}
        dose, weight = rows["dose"][varies], rows.weight[varies]
        score = dose_density.jittered_scores(dose, weight, rows.stream.child("ties").generator())
        location = dose_density.expected_scores(
            score, columns["expected dose"], rows.weight, varies
        )

        spread = np.abs(score - location[varies])
        own_rows = None if mass is None else np.flatnonzero(varies)
        learned = yield {"dose's spread": Regression(spread, "propensity", own_rows, refines=True)}
        scale = learned["dose's spread"].values[0]
        size = rows.sampling.effective_size(varies)
        found = dose_density.stabilised_weights(
            score, location, scale, 1 - at_mass, rows.weight, varies, size, rows.clip
        )
        by_row = np.zeros((2, len(rows)))
        by_row[0, varies] = found.weight
        by_row[1, varies] = 1 / np.interp(score, dose_density.SCORES, found.mean_square)
        levels = (np.arange(QUADRATURE) + 0.5) / QUADRATURE
        doses = weighted_quantile(dose, weight, ndtr(dose_density.SCORES))
        shared = {
            "residuals": weighted_quantile(dose - columns["expected dose"][varies], weight, levels),
            "overlap": np.stack([doses, found.rare_share, found.mean_square]),
        }
        return rows.with_(columns | {"weight": by_row[0], "precision": by_row[1]}, shared)

    def _smooth(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        """(1 + draw, dose). The draws also move the mean of μ over the rows."""
        nodes = rows.shared["nodes"]
        inside = rows["varies"] & (rows["dose"] >= nodes[0]) & (rows["dose"] <= nodes[-1])
        dose, expected = rows["dose"][inside], rows["expected outcomes"]
        shares = _interpolation(nodes, dose)
        residual = rows["outcome"][inside] - (shares.T * expected[:, inside]).sum(0)
        plug_in = rows.mean(expected)
        pseudo_outcome = rows["weight"][inside] * residual + shares @ plug_in

        weight = (rows.weight * rows["precision"])[inside]
        basis = Basis.of(dose, weight, rows.sampling.effective_size(inside))
        functions = basis(dose)
        projection = functions.T * (weight / weight.sum())
        coefficients = projection @ pseudo_outcome
        influence = (projection @ shares) @ (expected - plug_in[:, None])
        noise = projection * (pseudo_outcome - functions @ coefficients)
        influence[:, inside] += noise * (rows.weight.sum() / rows.weight[inside])
        unpenalised = coefficients + rows.posterior_means(influence)
        return basis.shrunk(unpenalised, rows.stream.child("smoothing").generator()) @ basis(at).T

    def _at_the_mass(self, rows: Rows) -> np.ndarray:
        expected, probability = rows["at the mass"]
        weight = ~rows["varies"] / np.maximum(probability, rows.clip)
        score = expected + weight / rows.mean(weight) * (rows["outcome"] - expected)
        return rows.posterior_means(score[None])

    def curve(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        """(dose, 1 + draw)."""
        low, high = self.reach(rows)
        is_mass = at == rows.shared["point mass"]
        if (beyond := ~is_mass & ((at < low) | (at > high))).any():
            raise ValueError(
                f"The dose {at[beyond][0]:g} lies beyond the data, which reach from {low:.4g} to "
                f"{high:.4g}. Ask for doses between those."
            )

        def curve(own: Rows) -> np.ndarray:
            smooth = self._smooth(own, at)
            return (
                np.where(is_mass, self._at_the_mass(own), smooth) if is_mass.any() else smooth
            ).T

        return rows.allowing_for_bias(curve)

    def reach(self, rows: Rows) -> tuple[float, float]:
        low, high = rows.shared["nodes"][[0, -1]].tolist()
        return low - REACH * (high - low), high + REACH * (high - low)

    def support(self, rows: Rows) -> tuple[float, float] | None:
        """The doses around the best supported one that few of the rows could hardly have had."""
        doses, rare_share, _ = rows.shared["overlap"]
        # Far out, all rows may be equally unlikely to have a dose, which is no support for it.
        distance = np.abs(dose_density.SCORES)
        best = np.lexsort((distance, rare_share, distance > 1))[0]
        if rare_share[best] > POOR_SHARE:
            return None
        poor = np.flatnonzero(rare_share > POOR_SHARE)
        first = poor[poor < best].max(initial=-1) + 1
        last = poor[poor > best].min(initial=len(doses)) - 1
        low, high = doses[[first, last]].clip(*rows.shared["nodes"][[0, -1]]).tolist()
        return low, high

    def estimands(self, rows: Rows) -> dict[Any, np.ndarray]:
        return {"slope": rows.allowing_for_bias(self._slope)}

    def _slope(self, rows: Rows) -> np.ndarray:
        varies = rows["varies"]
        if rows.people[varies].sum() < FEW_UNITS / 3 or not np.ptp(rows["dose"][varies]):
            raise Undefined(f"It has fewer than {FEW_UNITS // 3} rows whose doses vary.")
        dose = varies * (rows["dose"] - rows["expected dose"])
        outcome = rows["outcome"] - _expected_outcome(rows, rows.shared["residuals"])
        # In a group the residuals need not have a mean of 0.
        dose, outcome = (
            varies * (k - rows.mean(varies * k) / rows.mean(varies)) for k in (dose, outcome)
        )
        covariance, variance = rows.posterior_means(np.stack([dose * outcome, dose**2])).T
        return covariance / variance

    def overlap(self, rows: Rows) -> pd.DataFrame:
        doses, rare_share, mean_square = rows.shared["overlap"][:, 4:-4:2]
        table = pd.DataFrame({"rare_for": rare_share, "effective_share": 1 / mean_square}, doses)
        return table.groupby(level=0).mean().rename_axis("dose")

    def warnings(self, rows: Rows) -> list[Note]:
        notes = []
        if (mass := rows.shared["point mass"]) is not None:
            text = (
                f"{1 - rows.mean(rows['varies']):.0%} of the rows have the dose {mass:g}. The "
                "curve estimates that point on its own, and the slope is that among the others."
            )
            notes.append(Note("point_mass", MINOR, text))
            rarely = rows.mean(rows["at the mass"][1] < dose_density.EXTREME)
            if rarely > POOR_SHARE:
                text = (
                    f"Poor overlap: {rarely:.0%} of the rows could hardly have had the dose "
                    f"{mass:g}, so the curve there leans on extrapolation. Restrict the sample."
                )
                notes.append(Note("poor_overlap", GRAVE, text))
        own = rows.take(rows["varies"])
        squares = (own["dose"] - own["expected dose"]) ** 2
        notes += _leverage_warnings(own, squares)
        left = own.mean(squares) / own.mean((own["dose"] - own.mean(own["dose"])) ** 2)
        if left < LEAST_UNEXPLAINED:
            text = (
                f"Poor overlap: the covariates predict {1 - left:.0%} of the dose's variance, so "
                "even the slope rests on little, and a small error in the learners can bias it. "
                "Leave out any covariate that only recodes the dose."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        elif self.support(rows) is None:
            text = (
                f"Poor overlap: at every dose, more than {POOR_SHARE:.0%} of the rows could hardly "
                "have had it, so the whole curve leans on extrapolation. Report the slope, or "
                "restrict the sample to rows with similar doses."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        return notes
