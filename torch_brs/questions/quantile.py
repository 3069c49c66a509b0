"""Quantile treatment effects (Firpo, 2007): differences between the quantiles of the two arms.

With the inverse weights w of arm a and m(x, q) = P(y ≤ q | x, a), its distribution function is

    F_a(q) = mean(m(x, q) + w·([y ≤ q] − m(x, q))),

which is inverted draw by draw. A first m shifts a logistic distribution by the regression of the
outcome's normal score. It gives a first quantile, at which [y ≤ q] is then learned afresh, with
that m as a feature. This is the localisation of Kallus, Mao and Uehara (2024).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.effects.curves import CurveQuestion, Learning, Regression, Rows
from torch_brs.questions import two_arms
from torch_brs.questions.ranks import normal_scores, shares_below, weighted_quantile

#: The slope at which a logistic distribution is nearest to the standard normal.
LOGIT_PER_SD = 1.7
#: F is evaluated at so many of its standard errors from the level.
GRID = np.linspace(-6, 6, 21)
SOLVING_STEPS = 3
#: The first m's logit is held within this, as a feature.
MOST_LOGIT = 8.0
#: An interval needs about so many effective rows on each side of the quantile.
FEW_BEYOND = 10


class _Arm:
    """One arm's distribution function, for m(x, q) = expit(offset(x) + slope·normal score of q)."""

    def __init__(self, rows: Rows, arm: int, offset: np.ndarray) -> None:
        self.rows = rows
        self.offset = offset
        self.slope = rows.shared["slope"][arm]
        self.weight = two_arms.inverse_weights(rows, arm)
        inside = np.flatnonzero(rows["treated"] == arm)
        _, first, which = np.unique(rows["outcome"][inside], True, True)
        #: For each of the arm's distinct outcomes: a row, how many have it, and the IPW F.
        self.row = inside[first]
        self.people = np.bincount(which, rows.people[inside])
        self.total = np.bincount(which, (rows.weight * self.weight)[inside]).cumsum()
        self.total /= self.total[-1]

    def row_at(self, levels: Any) -> Any:
        """A row whose outcome is the IPW quantile."""
        return self.row[np.minimum(np.searchsorted(self.total, levels), len(self.row) - 1)]

    def modelled(self, share: float) -> np.ndarray:
        """m at the outcome that this ``share`` of all rows reach."""
        return expit(self.offset + self.slope * normal_scores(share))

    def scores(self, row: int, counted: float) -> np.ndarray:
        """Of F at a row's outcome, of whose own mass so much is ``counted``."""
        rows = self.rows
        y = rows["outcome"]
        below, upto = rows["shares"][:, row]
        modelled = self.modelled(below + counted * (upto - below))
        return modelled + self.weight * ((y < y[row]) + counted * (y == y[row]) - modelled)

    def ipw_level(self, level: float) -> float:
        """The level at which the IPW quantile solves the doubly robust equation."""
        found = level
        for _ in range(SOLVING_STEPS):
            share = self.rows["shares"][1, self.row_at(found)]
            found = level - self.rows.mean((1 - self.weight) * self.modelled(share))
        return found

    def posterior(self, level: float) -> np.ndarray:
        """The quantile's posterior mean, and its draws."""
        rows = self.rows
        middle = self.ipw_level(level)
        scores = self.scores(self.row_at(middle), 0.5)
        deviations = (rows.weight * (scores - rows.mean(scores)) / rows.weight.sum())[:, None]
        error = np.sqrt(rows.sampling.covariance_of_sum(deviations).item())
        places = np.searchsorted(self.total, middle + error * GRID).clip(0, len(self.row) - 1)
        places = np.unique(np.append(places, [0, len(self.row) - 1]) if error == 0 else places)
        # F jumps at a tied value. Between the others it is interpolated.
        knots = [
            (int(self.row[place]), counted)
            for place in places
            for counted in ((0.0, 1.0) if self.people[place] > 1 else (0.5,))
        ]
        cdf = rows.posterior_means(np.stack([self.scores(*knot) for knot in knots]))[1:]
        draws = _inverted(cdf, rows["outcome"][[row for row, _ in knots]], level)
        return np.append(draws.mean(), draws)


def _inverted(cdf: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Where each draw of ``cdf`` (draw, value) first reaches the ``level``."""
    cdf = np.maximum.accumulate(cdf, 1)
    reached = (cdf < level).sum(1)
    lower, upper = (reached - 1).clip(0), reached.clip(max=len(values) - 1)
    low, high = (cdf[np.arange(len(cdf)), each] for each in (lower, upper))
    share = (level - low) / np.where(high > low, high - low, 1)
    return values[lower] + share * (values[upper] - values[lower])


@dataclass(frozen=True)
class Quantiles(CurveQuestion):
    """Its rows have the columns "outcome" and "treated"."""

    levels: list[float]

    assumptions = "the covariates include every common cause of treatment and outcome"

    @property
    def meanings(self) -> dict[Any, str]:
        return {level: f"effect on the {level:g} quantile" for level in self.levels}

    def _localised(self, rows: Rows, level: float, offset: np.ndarray) -> tuple[Regression, Any]:
        """The regression at each arm's first quantile, and those quantiles' normal scores."""
        arms = [_Arm(rows, arm, offset[arm]) for arm in (0, 1)]
        at_quantile = np.array([each.row_at(each.ipw_level(level)) for each in arms])
        score = normal_scores(rows["shares"][1, at_quantile])
        first = (offset + (rows.shared["slope"] * score)[:, None]).clip(-MOST_LOGIT, MOST_LOGIT)
        treated = rows["treated"]
        regression = Regression(
            rows["outcome"] <= rows["outcome"][at_quantile][treated.astype(int)],
            "propensity",
            features={"treated": treated, "first logit": np.where(treated, first[1], first[0])},
            at=[{"treated": arm, "first logit": first[arm]} for arm in (0, 1)],
            refines=True,
        )
        return regression, score

    def learn(self, rows: Rows, notes: list[Note]) -> Learning:
        shares = np.stack(shares_below(rows["outcome"], rows.weight))
        score = normal_scores(shares.mean(0))
        treated = rows["treated"]
        location = Regression(score, "outcome", None, {"treated": treated}, two_arms.BOTH_ARMS)
        learned = yield {"normal score": location} | two_arms.propensity_regression(rows)
        rows = two_arms.with_propensity(rows, learned, notes)
        means = learned["normal score"].values
        squares = [
            np.average((score - means[arm]) ** 2, weights=rows.weight * (treated == arm))
            for arm in (0, 1)
        ]
        slope = LOGIT_PER_SD / np.sqrt(np.maximum(squares, 1e-4))
        rows = rows.with_({"shares": shares}, {"slope": slope})
        first = -slope[:, None] * means

        localised = {f"below {each:g}": self._localised(rows, each, first) for each in self.levels}
        learned = yield {name: regression for name, (regression, _) in localised.items()}
        offsets = [
            logit(learned[name].values.clip(1e-6, 1 - 1e-6)) - (slope * score)[:, None]
            if learned[name].is_learned
            else first
            for name, (_, score) in localised.items()
        ]
        return rows.with_({"offset": np.stack(offsets)})

    def curves(self, rows: Rows) -> np.ndarray:
        """(arm, level, 1 + draw)."""
        return rows.allowing_for_bias(self._quantiles)

    def _quantiles(self, rows: Rows) -> np.ndarray:
        by_level = list(zip(self.levels, rows["offset"]))
        return np.array(
            [[_Arm(rows, k, own[k]).posterior(level) for level, own in by_level] for k in (0, 1)]
        )

    def estimands(self, rows: Rows) -> dict[Any, np.ndarray]:
        control, treated = self.curves(rows)
        return dict(zip(self.levels, treated - control))

    def overlap(self, rows: Rows) -> pd.DataFrame:
        return two_arms.overlap_of_arms(rows)

    def warnings(self, rows: Rows) -> list[Note]:
        notes = two_arms.overlap_warnings(rows)
        levels = np.array(self.levels)
        y = rows["outcome"]
        for arm, word in enumerate(TWO_ARMS):
            size = two_arms.effective_size(rows, arm)
            if (extreme := size * np.minimum(levels, 1 - levels) < FEW_BEYOND).any():
                text = (
                    f"The {word} arm's effective sample size of {size:.0f} leaves fewer than "
                    f"{FEW_BEYOND} beyond the quantiles {listing(levels[extreme].tolist())}, so "
                    "their intervals may be too narrow. Ask for less extreme ones."
                )
                notes.append(Note("extreme_quantile", CAUTION, text))
            weight = rows.weight * two_arms.inverse_weights(rows, arm)
            values = weighted_quantile(y, weight, levels)
            mass = np.array([weight[y == each].sum() for each in values]) / weight.sum()
            is_tied = np.array([rows.people[y == each].sum() > FEW_BEYOND for each in values])
            if (heaped := is_tied & (mass > 2 * np.sqrt(levels * (1 - levels) / size))).any():
                text = (
                    f"In the {word} arm, {mass[heaped][0]:.0%} of the outcomes are "
                    f"{values[heaped][0]:g}, where the quantile {levels[heaped][0]:g} lies. It "
                    "moves only in jumps there, so its SD may be 0. To see smaller changes, "
                    "estimate the effect on being above that value with BRSDR."
                )
                notes.append(Note("quantile_at_point_mass", CAUTION, text))
        return notes
