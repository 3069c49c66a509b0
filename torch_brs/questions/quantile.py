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
import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.constants import FEW_BEYOND
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, Regression
from torch_brs.questions.ranks import (
    normal_scores,
    place_in,
    shares_below,
    sum_over_equals,
    weighted_quantile,
)
from torch_brs.questions.two_arms import BOTH_ARMS, TwoArms, inverse_weights, propensity_regression

#: The slope at which a logistic distribution is nearest to the standard normal.
LOGIT_PER_SD = 1.7
#: F is evaluated at so many of its standard errors from the level.
GRID = np.linspace(-6, 6, 21)
SOLVING_STEPS = 3
#: The first m's logit is held within this, as a feature.
MOST_LOGIT = 8.0


class _Arm:
    """One arm's distribution function, for m(x, q) = expit(offset(x) + slope·normal score of q)."""

    def __init__(self, data: Data, arm: int) -> None:
        self.data = data
        self.slope = data.shared["slope"][:, arm, None]
        self.weight = inverse_weights(data)[:, arm]
        self.people = sum_over_equals(data["outcome"], data.people * (data["treated"] == arm))
        self.order = data["outcome"].argsort(dim=1, stable=True)
        total = (data.weight * self.weight).gather(1, self.order).cumsum(1)
        self.total = total / total[:, -1:]  #: the IPW F

    def row_at(self, levels: Tensor) -> Tensor:
        """Rows whose outcomes are the IPW quantiles."""
        return self.order.gather(1, place_in(self.total, levels.clamp(1e-300, 1)))

    def modelled(self, offset: Tensor, share: Tensor) -> Tensor:
        """(replicate, knot, row): m at the outcomes that each ``share`` of all rows reach."""
        return (offset.unsqueeze(1) + (self.slope * normal_scores(share)).unsqueeze(2)).sigmoid()

    def residuals(self, offset: Tensor, row: Tensor, counted: Any) -> tuple[Tensor, Tensor]:
        """m and [y ≤ q] − m, at some rows' outcomes q, of whose own mass so much is ``counted``."""
        y = self.data["outcome"]
        below, upto = (each.gather(1, row) for each in self.data["shares"].unbind(1))
        counted = torch.zeros_like(below) + counted
        modelled = self.modelled(offset, below + counted * (upto - below))
        gap = y.unsqueeze(1) - y.gather(1, row).unsqueeze(2)
        return modelled, (gap < 0) + counted.unsqueeze(2) * (gap == 0) - modelled

    def scores(self, offset: Tensor, row: Tensor, counted: Any) -> Tensor:
        modelled, residual = self.residuals(offset, row, counted)
        return modelled + self.weight.unsqueeze(1) * residual

    def ipw_level(self, offset: Tensor, level: float) -> Tensor:
        """The level at which the IPW quantile solves the doubly robust equation."""
        found = torch.full_like(self.slope, level)
        for _ in range(SOLVING_STEPS):
            share = self.data["shares"][:, 1].gather(1, self.row_at(found))
            found = level - self.data.mean((1 - self.weight) * self.modelled(offset, share)[:, 0])
        return found

    def posterior(self, offset: Tensor, level: float) -> Tensor:
        """(replicate, 1 + draw): the quantile's posterior mean, and its draws."""
        data = self.data
        middle = self.ipw_level(offset, level)
        scores = self.scores(offset, self.row_at(middle), 0.5)[:, 0]
        deviations = data.weight * (scores - data.mean(scores)) / data.weight.sum(1, True)
        error = data.variance_of_sum(deviations).sqrt()
        grid = error.new_tensor(GRID)
        spacing = torch.where((error == 0) & (grid.abs() == GRID[-1]), 1, error)
        row = self.row_at(middle + spacing * grid)
        # F jumps at a tied value, which gets two knots. Between the others it is interpolated.
        is_tied = self.people.gather(1, row) > 1
        sides = error.new_tensor([-0.5, 0.5] if is_tied.any() else [0])
        counted = 0.5 + is_tied.unsqueeze(2) * sides
        row = row.unsqueeze(2).expand(counted.shape).flatten(1)
        knots = zip(row.split(7, 1), counted.flatten(1).split(7, 1))
        cdf = data.posterior_means(self.scores(offset, *each) for each in knots)[:, 1:]
        draws = _inverted(cdf, data["outcome"].gather(1, row), level)
        return torch.cat([draws.mean(1, True), draws], 1)


def _inverted(cdf: Tensor, values: Tensor, level: float) -> Tensor:
    """Where each draw of ``cdf`` (replicate, draw, knot) first reaches the ``level``."""
    cdf = cdf.cummax(2).values
    reached = (cdf < level).sum(2)
    lower, upper = (reached - 1).clamp_min(0), reached.clamp_max(values.shape[1] - 1)
    low, high = (cdf.gather(2, each.unsqueeze(2)).squeeze(2) for each in (lower, upper))
    share = (level - low) / torch.where(high > low, high - low, 1)
    return values.gather(1, lower) + share * (values.gather(1, upper) - values.gather(1, lower))


@dataclass(frozen=True)
class Quantiles(TwoArms):
    """Its statistic "quantiles" is by level and arm."""

    levels: list[float]

    @property
    def meanings(self) -> dict[Any, str]:  # type: ignore[override]
        return {level: f"effect on the {level:g} quantile" for level in self.levels}

    def _localised(self, data: Data, level: float, offset: Tensor) -> tuple[Regression, Tensor]:
        """The regression at each arm's first quantile, and what those add to the logits."""
        arms = [_Arm(data, arm) for arm in (0, 1)]
        at_quantile = torch.cat(
            [each.row_at(each.ipw_level(offset[:, k], level)) for k, each in enumerate(arms)], 1
        )
        shift = data.shared["slope"] * normal_scores(data["shares"][:, 1].gather(1, at_quantile))
        first = (offset + shift.unsqueeze(2)).clamp(-MOST_LOGIT, MOST_LOGIT)
        treated, y = data["treated"], data["outcome"]
        regression = Regression(
            y <= y.gather(1, at_quantile.gather(1, treated.long())),
            "propensity",
            features={"treated": treated, "first logit": first[:, 1].where(treated, first[:, 0])},
            at=[{"treated": arm, "first logit": first[:, arm]} for arm in (0, 1)],
            refines=True,
            offset="first logit",
        )
        return regression, shift.unsqueeze(2)

    def learn(self, data: Data) -> Learning:
        shares = torch.stack(shares_below(data["outcome"], data.weight), 1)
        score = normal_scores(shares.mean(1))
        treated = data["treated"]
        location = Regression(score, features={"treated": treated}, at=BOTH_ARMS)
        learned = yield {"normal score": location} | propensity_regression(data)
        means = learned["normal score"].values
        member = torch.stack([~treated, treated], 1)
        squares = data.mean((score.unsqueeze(1) - means).square(), member)
        slope = LOGIT_PER_SD / squares.clamp_min(1e-4).sqrt()
        columns = {"shares": shares, "propensity": learned["propensity"].values}
        data = data.with_(columns, {"slope": slope.squeeze(2)})
        first = -slope * means

        localised = {f"below {each:g}": self._localised(data, each, first) for each in self.levels}
        learned = yield {name: regression for name, (regression, _) in localised.items()}
        offsets = [
            (learned[name].values.logit(1e-6) - shift).where(
                learned[name].is_learned.view(-1, 1, 1), first
            )
            for name, (_, shift) in localised.items()
        ]
        return data.with_({"offset": torch.stack(offsets, 1)})

    def statistics(self, data: Data) -> dict[str, Tensor]:
        arms = [_Arm(data, arm) for arm in (0, 1)]
        by_level = [
            torch.stack([each.posterior(offset[:, k], level) for k, each in enumerate(arms)], 2)
            for level, offset in zip(self.levels, data["offset"].unbind(1))
        ]
        return {"quantiles": torch.stack(by_level, 2)}

    def estimands(self, means: Means) -> dict[Any, np.ndarray]:
        effects = means["quantiles"][..., 1] - means["quantiles"][..., 0]
        return dict(zip(self.levels, np.moveaxis(effects, -1, 0)))

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        """An error in F moves the quantile by that error over the density, with the other sign."""
        terms = []
        for k, sign in enumerate((1, -1)):
            arm, offset = _Arm(data, k), data["offset"][:, 0, k]
            middle = arm.ipw_level(offset, self.levels[0])
            step = min(0.05, self.levels[0] / 2, (1 - self.levels[0]) / 2)
            ends = data["outcome"].gather(1, arm.row_at(middle + middle.new_tensor([-step, step])))
            residual = arm.residuals(offset, arm.row_at(middle), 0.5)[1][:, 0]
            imbalance = sign * (arm.weight - 1) * ends.diff() / (2 * step)
            terms.append(BiasTerms(imbalance, arm.weight * residual))
        return terms

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        columns = {}
        for k in (0, 1):
            arm = _Arm(data, k)
            for level, offset in zip(self.levels, data["offset"][:, :, k].unbind(1)):
                row = arm.row_at(arm.ipw_level(offset, level))
                columns[f"below{k}[{level:g}]"] = arm.residuals(offset, row, 1.0)[0].flatten()
        return columns | {"propensity": data["propensity"][0]}

    def _far_tails(self, data: Data, draws: np.ndarray) -> list[Note]:
        """A wild outcome counts as the nearest ordinary one, lest an interval reach it."""
        lower, upper = np.quantile(draws, [0.025, 0.975], (0, 1))
        is_far = draws.std((0, 1)) > (upper - lower) + 1e-9 * np.abs(upper)
        is_far &= upper > lower
        for edge in data["outcome"][data["is wild"]].unique().tolist() if "is wild" in data else ():
            is_far |= np.abs(np.stack([lower, upper]) - edge).min(0) <= 0.01 * (upper - lower)
        text = (
            f"The quantiles {listing(np.array(self.levels)[is_far.any(1)].tolist())} lie next to "
            "values far beyond the outcome's others, so their estimates say little, and their "
            "intervals may reach farther. Correct any error, or ask for less extreme quantiles."
        )
        return [Note("wild_outcome", GRAVE, text)] if is_far.any() else []

    def checks(self, data: Data, means: Means) -> list[Note]:
        notes = super().checks(data, means) + self._far_tails(data, means["quantiles"])
        levels = np.array(self.levels)
        y = data["outcome"]
        for word, inverse in zip(TWO_ARMS, inverse_weights(data).unbind(1)):
            size = data.effective_size(inverse).item()
            if (extreme := size * np.minimum(levels, 1 - levels) < FEW_BEYOND).any():
                text = (
                    f"The {word} arm's effective sample size of {size:.0f} leaves fewer than "
                    f"{FEW_BEYOND} beyond the quantiles {listing(levels[extreme].tolist())}, so "
                    "their intervals may be too narrow. Ask for less extreme ones."
                )
                notes.append(Note("extreme_quantile", CAUTION, text))
            values = weighted_quantile(y, data.weight * inverse, levels)[0].numpy()
            mass = np.array([data.mean(inverse * (y == each)).item() for each in values])
            people_at = np.array([data.people[y == each].sum().item() for each in values])
            is_tied = people_at > FEW_BEYOND
            if (heaped := is_tied & (mass > 2 * np.sqrt(levels * (1 - levels) / size))).any():
                text = (
                    f"In the {word} arm, {mass[heaped][0]:.0%} of the outcomes are "
                    f"{values[heaped][0]:g}, where the quantile {levels[heaped][0]:g} lies. It "
                    "moves only in jumps there, so its SD may be 0. To see smaller changes, "
                    "estimate the effect on being above that value with BRSDR."
                )
                notes.append(Note("quantile_at_point_mass", CAUTION, text))
        return notes
