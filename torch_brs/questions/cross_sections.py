"""Differences in differences from repeated cross-sections (Sant'Anna and Xu, 2023).

Each period has other people, whose composition may change. A cell compares four sets of rows: the
cohort and its comparison, in the period t and in the base period b. With m the regression of the
untreated outcome, and w the odds that carry each set to the covariates of the first,

    ATT = mean over the cohort at t of (y − m(cohort, b) − m(others, t) + m(others, b))
          − mean_w(cohort, b) − mean_w(others, t) + mean_w(others, b),

where the last three are of y − m. Each group's own level is first taken off the residuals, so that
it does not matter if the groups' shares of the sample change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.limits import MIN_ARM
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, Regression, Representer
from torch_brs.questions.did_cells import Change, Cohort, stacked
from torch_brs.questions.ranks import sum_over_equals
from torch_brs.questions.sampled_rows import composition, group_levels, odds_of_the_sets
from torch_brs.questions.staggered import Staggered


@dataclass(frozen=True)
class CrossSections(Staggered):
    """Its rows are people, with the columns "outcome", "group", "period" and "cohort"."""

    is_binary: bool = False  #: the outcome

    def strata(self, data: Data) -> Tensor:
        return data["cohort"] * len(self.periods) + data["period"]

    def _is_untreated(self, data: Data) -> Tensor:
        cohort = data["cohort"]
        return (cohort == len(self.periods)) | (data["period"] < cohort - self.anticipation)

    def _sets(self, data: Data, first: int, periods: list[int]) -> list[Tensor]:
        """The cohort at t and at b, and its comparison at t and at b: (replicate, cell, row)."""
        cohort, period = data["cohort"].unsqueeze(1), data["period"].unsqueeze(1)
        is_seen_before = sum_over_equals(data["group"], self._is_untreated(data).double()) > 0
        sides = (
            (cohort == first) & is_seen_before.unsqueeze(1),
            self.comparison(cohort, first, periods),
        )
        times = (
            period == period.new_tensor(periods).unsqueeze(1),
            period == first - 1 - self.anticipation,
        )
        return list(torch.broadcast_tensors(*(side & time for side in sides for time in times)))

    @staticmethod
    def _is_estimable(data: Data, sets: list[Tensor]) -> Tensor:
        is_compared = data.size(sets[2]).minimum(data.size(sets[3])) >= MIN_ARM
        return sets[0].any(2, True) & sets[1].any(2, True) & is_compared

    def planned(self, data: Data) -> CrossSections:
        cells = []
        for first, periods in self.possible_cells(data):
            is_estimable = self._is_estimable(data, self._sets(data, first, periods)).flatten()
            cells += [[first, period] for period, is_so in zip(periods, is_estimable) if is_so]
        return self.with_cells(data, cells)

    def _regression(self, data: Data, first: int) -> Regression:
        """Of the untreated outcome in one cohort, and in all that it is ever compared with."""
        base, period = first - 1 - self.anticipation, data["period"]
        is_member = data["cohort"] == first
        is_compared = self.comparison(data["cohort"].unsqueeze(1), first, [base])[:, 0]
        return Regression(
            data["outcome"] > 0 if self.is_binary else data["outcome"],
            mask=self._is_untreated(data) & (is_member | is_compared),
            features={"in the cohort": is_member, "period": period},
            at=[{"in the cohort": k, "period": t} for k, t in ((0, period), (1, base), (0, base))],
            title="outcome",
        )

    def learn(self, data: Data) -> Learning:
        firsts = [first for first, _, _ in self.by_cohort()]
        outcomes = {f"outcome {first}": self._regression(data, first) for first in firsts}
        of_cohorts, of_periods = composition(data, firsts, len(self.periods))
        learned = yield outcomes | of_cohorts | of_periods
        expected = []
        for first, (name, regression) in zip(firsts, outcomes.items()):
            own, at_base, others_at_base = learned[name].values.unbind(1)
            mean = own + (data["cohort"] == first) * (at_base - others_at_base)
            expected.append(mean + group_levels(data, data["outcome"] - mean, regression))
        columns = {
            "expected": torch.stack(expected, 1),
            "cohort shares": stacked([learned[name] for name in of_cohorts]),
            "period shares": stacked([learned[name] for name in of_periods]),
        }
        return data.with_(columns)

    def _weights(self, data: Data, first: int, periods: list[int]) -> tuple[list[Tensor], Tensor]:
        """Of the four sets, each with a mean of 1, and the propensity of the cohort at t."""
        sets = self._sets(data, first, periods)
        firsts = data["cohort"].new_tensor(
            [*(k for k, _, _ in self.by_cohort()), len(self.periods)]
        )
        is_compared = self.comparison(firsts.view(1, 1, -1), first, periods)[0]
        number = [k for k, _, _ in self.by_cohort()].index(first)
        odds = odds_of_the_sets(data, number, is_compared, periods, first - 1 - self.anticipation)
        weights = [inside * each for inside, each in zip(sets, odds)]
        scaled = [each / data.mean(each).clamp_min(1e-300) for each in weights]
        return scaled, (odds[2] / (1 + odds[2])).expand_as(sets[0])

    def cohorts(self, data: Data) -> Iterator[Cohort]:
        for number, (first, numbers, periods) in enumerate(self.by_cohort()):
            sets = self._sets(data, first, periods)
            weights, propensity = self._weights(data, first, periods)
            residual = (data["outcome"] - data["expected"][:, number]).unsqueeze(1)
            is_after = sets[0].new_tensor(self.since_adoption[numbers, None] >= 0)
            is_estimable = self._is_estimable(data, sets)
            yield Cohort(
                first,
                sets[0],
                sets[0],
                sets[2],
                residual,
                propensity,
                weights[2],
                is_estimable,
                is_after,
            )

    def _weights_of(self, data: Data, cohort: Cohort) -> list[Tensor]:
        periods = [period for first, period in self.cells if first == cohort.first]
        return self._weights(data, cohort.first, periods)[0]

    def _change(self, data: Data, cohort: Cohort) -> Change:
        residual = cohort.residual
        pairs = [(each, residual) for each in self._weights_of(data, cohort)]
        now, before = (k * (residual - data.mean(k * residual)) for k, _ in pairs[2:])
        borrowed = (now - before) * (data.effective_size(pairs[2][0]) + 1).sqrt()
        return Change(pairs[:2], pairs[2:], borrowed)

    def _terms(self, data: Data) -> Iterator[tuple[Tensor, Tensor]]:
        """For each cohort: the four sets' weights in the ATT (set, row), and centred residuals."""
        total = data.mean(self.balancing_weights(data)[1:])
        for cohort in self.cohorts(data):
            weights = torch.cat(self._weights_of(data, cohort))
            share = data.mean(cohort.members) * (cohort.is_estimable & cohort.is_after) / total
            means = data.mean((weights * cohort.residual).flatten(0, 1)[None]).view(4, -1, 1)
            counts = (weights * share).sum((0, 1)).clamp_min(1e-300)
            yield (
                (weights * share).sum(1),
                cohort.residual[0] - (weights * share * means).sum((0, 1)) / counts,
            )

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        """Each of the three regressions errs on its own."""
        return [
            BiasTerms(sign * (own - weights[0])[None], own / data.mean(own[None]) * residual)
            for weights, residual in self._terms(data)
            for sign, own in zip((-1, -1, 1), weights[1:])
            if own.any()
        ]

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        found = []
        for weights, residual in self._terms(data) if estimand == "att" else ():
            alpha = (weights.new_tensor([1, -1, -1, 1]) @ weights)[None]
            residual = residual.where(weights.any(0), torch.nan)
            given = (weights > 0).double()
            found += [Representer(alpha, residual, data["outcome"] - residual, given)] * bool(
                alpha.any()
            )
        return found

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        names = (f"untreated[{self.periods[first]}]" for first, _, _ in self.by_cohort())
        return dict(zip(names, data["expected"][0]))

    def checks(self, data: Data, means: Means) -> list[Note]:
        return self.doubts(data, means, data["period"] >= data["cohort"])
