"""Differences in differences, with staggered adoption (Callaway and Sant'Anna, 2021).

A cell is a cohort g, first treated in period g, and a period t. With the change Δ = y_t − y_base,
its regression m(x) among the comparison units C, and the odds o(x) of being in the cohort,

    ATT(g, t) = mean over the cohort of (Δ − m) − Σ_C o·(Δ − m) / Σ_C o.

That is Sant'Anna and Zhao's (2020) doubly robust estimate. The base period is g − 1, or earlier by
the periods of anticipation. A unit has one bootstrap weight in all cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.limits import MIN_ARM
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, Regression, Representer, did_checks
from torch_brs.questions.did_cells import Cells, Change, Cohort, borrowed_spread, stacked
from torch_brs.questions.staggered import Staggered


@dataclass(frozen=True)
class DifferenceInDifferences(Staggered):
    """Its rows are units, with the columns "outcome" (period, unit) and "cohort"."""

    #: The number of each one's propensity. Cells with the same units share theirs.
    propensity_of: list[int] = field(default_factory=list)

    def _cells(self, data: Data, first: int, periods: list[int]) -> Cells:
        outcome, cohort = data["outcome"], data["cohort"].unsqueeze(1)
        base = first - 1 - self.anticipation
        change = outcome[:, periods] - outcome[:, base, None]
        seen = ~change.isnan()
        comparison = self.comparison(cohort, first, periods)
        return Cells(change.nan_to_num(), seen & (cohort == first), seen & comparison)

    @staticmethod
    def _is_estimable(data: Data, cells: Cells) -> Tensor:
        return cells.treated.any(2, True) & (data.size(cells.comparison) >= MIN_ARM)

    def planned(self, data: Data) -> DifferenceInDifferences:
        pairs, propensity_of = [], []
        numbers: dict[bytes, int] = {}
        for first, periods in self.possible_cells(data):
            cells = self._cells(data, first, periods)
            for place in self._is_estimable(data, cells).flatten().nonzero().flatten().tolist():
                sides = cells.treated[0, place].numpy(), cells.comparison[0, place].numpy()
                units = np.packbits(sides)
                pairs.append([first, periods[place]])
                propensity_of.append(numbers.setdefault(units.tobytes(), len(numbers)))
        return replace(self.with_cells(data, pairs), propensity_of=propensity_of)

    def learn(self, data: Data) -> Learning:
        changes: dict[str, Regression] = {}
        propensities: dict[int, tuple[str, Regression]] = {}
        for first, numbers, periods in self.by_cohort():
            cells = self._cells(data, first, periods)
            sides = cells.change, cells.treated, cells.comparison, cells.inside
            parts = zip(*(each.unbind(1) for each in sides))
            for number, (change, treated, comparison, inside) in enumerate(parts, numbers.start):
                # Of untreated units alone, so that the effect's size cannot move its error.
                changes[f"change {number}"] = Regression(change, mask=comparison, title="change")
                cohort = Regression(
                    treated, "propensity", inside, title="propensity", may_be_constant=True
                )
                propensities.setdefault(self.propensity_of[number], (f"cohort {number}", cohort))
        learned = yield changes | dict(propensities.values())
        columns = {
            "expected change": stacked([learned[name] for name in changes]),
            "propensity": stacked([learned[name] for name, _ in propensities.values()]),
        }
        return data.with_(columns)

    def cohorts(self, data: Data) -> Iterator[Cohort]:
        for first, numbers, periods in self.by_cohort():
            cells = self._cells(data, first, periods)
            # A unit that is absent just before may have begun earlier, and would swell this cohort.
            is_seen = ~data["outcome"][:, first - 1 - self.anticipation].isnan()
            propensity = data["propensity"][:, self.propensity_of[numbers]].expand_as(cells.change)
            odds = propensity.clamp_min(1e-12) / (1 - propensity).maximum(data.clip.unsqueeze(1))
            yield Cohort(
                first,
                ((data["cohort"] == first) & is_seen).unsqueeze(1),
                cells.treated,
                cells.comparison,
                cells.change - data["expected change"][:, numbers],
                propensity,
                cells.comparison * odds,
                self._is_estimable(data, cells),
                cells.treated.new_tensor(self.since_adoption[numbers, None] >= 0),
            )

    def _change(self, data: Data, cohort: Cohort) -> Change:
        borrowed = borrowed_spread(data, cohort.comparison, cohort.residual)
        sides = [(cohort.treated.double(), cohort.residual)], [(cohort.odds, cohort.residual)]
        return Change(*sides, borrowed)

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        """For each cohort, with each unit's mean residual over its treated periods."""
        total = data.mean(self.balancing_weights(data)[1:])
        terms = []
        for cohort in self.cohorts(data):
            sides = self.sides(data, cohort)
            residual = cohort.residual - cohort.treated * data.mean(cohort.residual, cohort.treated)
            counts = sides.sum(0) > 0
            mean = (residual[0] * counts).sum(0) / counts.sum(0).clamp_min(1)
            share = data.mean(counts.any(0, True)).clamp_min(1e-300)
            terms.append(BiasTerms(sides.sum(1).diff(dim=0) / total, mean / share))
        return terms

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        """One for each treated cell."""
        if estimand != "att":
            return []
        total = data.mean(self.balancing_weights(data)[1:])
        found = []
        for cohort, (_, numbers, _) in zip(self.cohorts(data), self.by_cohort()):
            compared, treated = self.sides(data, cohort) / total
            odds = cohort.propensity / (1 - cohort.propensity).maximum(data.clip.unsqueeze(1))
            scale = compared.amax(1, True) / cohort.odds[0].amax(1, True).clamp_min(1e-300)
            functional = treated * (treated + scale * odds[0])
            residual = cohort.residual - cohort.treated * data.mean(cohort.residual, cohort.treated)
            residual = residual.where(cohort.treated | cohort.comparison, torch.nan)[0]
            fitted = data["expected change"][0, numbers].expand_as(residual)
            parts = treated - compared, residual, fitted, cohort.treated[0].double(), functional
            cells = zip(*(each.split(1) for each in parts))
            found += [Representer(*each) for each in cells if each[0].any()]
        return found

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        columns = {}
        for number, (first, period) in enumerate(self.cells):
            cell = f"{self.periods[first]}, {self.periods[period]}"
            columns[f"change[{cell}]"] = data["expected change"][0, number]
            columns[f"propensity[{cell}]"] = data["propensity"][0, self.propensity_of[number]]
        return columns

    def checks(self, data: Data, means: Means) -> list[Note]:
        seen = ~data["outcome"].isnan()
        is_treated = seen & (torch.arange(seen.shape[1]).unsqueeze(1) >= data["cohort"])
        return [*self.doubts(data, means, is_treated), *did_checks.unbalanced(data, seen)]
