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
from torch_brs.questions import Data, Learning, Means, Regression, Representer
from torch_brs.questions.arms import BOTH_ARMS, OfArms, inverse_weights, propensity_regression
from torch_brs.questions.distribution import Distribution
from torch_brs.questions.ranks import (
    normal_scores,
    shares_below,
    weighted_quantile,
)

#: The slope at which a logistic distribution is nearest to the standard normal.
LOGIT_PER_SD = 1.7
#: The first m's logit is held within this, as a feature.
MOST_LOGIT = 8.0


@dataclass(frozen=True)
class Quantiles(OfArms):
    """Its statistic "quantiles" is by level and arm."""

    levels: list[float]

    @property
    def meanings(self) -> dict[Any, str]:  # type: ignore[override]
        return {level: f"effect on the {level:g} quantile" for level in self.levels}

    def _localised(self, data: Data, level: float, offset: Tensor) -> tuple[Regression, Tensor]:
        """The regression at each arm's first quantile, and what those add to the logits."""
        arms = [Distribution(data, arm) for arm in (0, 1)]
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
        arms = [Distribution(data, arm) for arm in (0, 1)]
        by_level = [
            torch.stack([each.posterior(offset[:, k], level) for k, each in enumerate(arms)], 2)
            for level, offset in zip(self.levels, data["offset"].unbind(1))
        ]
        return {"quantiles": torch.stack(by_level, 2)}

    def estimands(self, means: Means) -> dict[Any, np.ndarray]:
        effects = means["quantiles"][..., 1] - means["quantiles"][..., 0]
        return dict(zip(self.levels, np.moveaxis(effects, -1, 0)))

    def _linearised(self, data: Data, level: float) -> list[tuple[Tensor, Tensor]]:
        """By arm, m and its residual in the outcome's units: over the density, and reversed."""
        found = []
        for k, offset in enumerate(data["offset"][:, self.levels.index(level)].unbind(1)):
            arm = Distribution(data, k)
            middle = arm.ipw_level(offset, level)
            step = min(0.05, level / 2, (1 - level) / 2)
            ends = data["outcome"].gather(1, arm.row_at(middle + middle.new_tensor([-step, step])))
            modelled, residual = arm.residuals(offset, arm.row_at(middle), 0.5)
            slope = -ends.diff() / (2 * step)
            found.append((slope * modelled[:, 0], slope * residual[:, 0]))
        return found

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        by_arm = zip(
            (-1, 1), inverse_weights(data).unbind(1), self._linearised(data, self.levels[0])
        )
        return [BiasTerms(sign * (weight - 1), weight * own[1]) for sign, weight, own in by_arm]

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        control, treated = self._linearised(data, estimand)
        fitted, residual = (torch.where(data["treated"], *each) for each in zip(treated, control))
        return [Representer(inverse_weights(data).diff(dim=1)[:, 0], residual, fitted)]

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        columns = {}
        for k in (0, 1):
            arm = Distribution(data, k)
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
