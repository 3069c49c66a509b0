"""Differences in differences, with staggered adoption (Callaway and Sant'Anna, 2021).

A cell is a cohort g, first treated in period g, and a period t. With the change Δ = y_t − y_base,
its regression m(x) among the comparison units C, and the odds o(x) of being in the cohort,

    ATT(g, t) = mean over the cohort of (Δ − m) − Σ_C o·(Δ − m) / Σ_C o.

That is Sant'Anna and Zhao's (2020) doubly robust estimate. The base period is g − 1, or earlier by
the periods of anticipation. A unit has one bootstrap weight in all cells.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import LARGE_COHORT
from torch_brs._support.notes import Note
from torch_brs.data.limits import MAX_CELLS, MAX_UNITS_IN_CELLS, MIN_ARM
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.question import BiasTerms, Predicted
from torch_brs.questions import Data, Learning, Means, Question, Regression, did_checks
from torch_brs.questions.did_cells import Cells, allowing_for_few, averages, borrowed_spread

CONTROL_GROUPS = ("never_treated", "not_yet_treated")


class Cohort(NamedTuple):
    """With what was learned of its cells, (replicate, cell, unit)."""

    first: int  #: its first treated period
    cells: Cells
    residual: Tensor
    propensity: Tensor
    odds: Tensor  #: of the comparison units, and 0 elsewhere
    is_estimable: Tensor  #: (replicate, cell, 1)
    is_after: Tensor  #: (cell, 1): whether the cohort is treated by then


def _stacked(predictions: Sequence[Predicted]) -> Tensor:
    """(replicate, regression, unit). If all are constants, they take the room of one unit."""
    values = [each.values.flatten(1) for each in predictions]
    is_learned = torch.stack([each.is_learned for each in predictions]).any()
    return torch.stack(values if is_learned else [each[:, :1] for each in values], 1)


@dataclass(frozen=True)
class DifferenceInDifferences(Question):
    """Its rows are units, with the columns "outcome" (period, unit) and "cohort"."""

    control_group: str
    anticipation: int
    periods: list[str] = field(default_factory=list)  #: as messages name them
    #: The numbers of the cohort and the period of each cell that can be estimated.
    cells: list[list[int]] = field(default_factory=list)
    #: The number of each one's propensity. Cells with the same units share theirs.
    propensity_of: list[int] = field(default_factory=list)

    meanings: ClassVar = {  # type: ignore[misc]
        "att": "average effect over all treated units and periods",
        "att_by_cohort": "average of the cohorts' effects, by their sizes",
    }
    assumptions = (
        "without the treatment, treated and comparison units with the same covariates would have "
        "followed parallel trends, and if no unit reacts before its treatment or to another's"
    )

    @property
    def since_adoption(self) -> np.ndarray:
        return np.diff(self.cells)[:, 0]

    def strata(self, data: Data) -> Tensor:
        return data["cohort"]

    def _cells(self, data: Data, first: int, periods: list[int]) -> Cells:
        outcome, cohort = data["outcome"], data["cohort"].unsqueeze(1)
        base = first - 1 - self.anticipation
        change = outcome[:, periods] - outcome[:, base, None]
        seen = ~change.isnan()
        comparison = cohort == outcome.shape[1]
        if self.control_group == "not_yet_treated":
            latest = cohort.new_tensor(periods).clamp_min(base) + self.anticipation
            comparison = comparison | (cohort > latest.unsqueeze(1))
        is_member = cohort == first
        return Cells(change.nan_to_num(), seen & is_member, seen & comparison & ~is_member)

    @staticmethod
    def _is_estimable(data: Data, cells: Cells) -> Tensor:
        return cells.treated.any(2, True) & (data.size(cells.comparison) >= MIN_ARM)

    def _by_cohort(self, data: Data) -> Iterator[tuple[int, slice, Cells]]:
        """Each cohort's first period, the numbers of its cells, and those."""
        start = 0
        for first, pairs in groupby(self.cells, lambda pair: pair[0]):
            periods = [period for _, period in pairs]
            yield first, slice(start, start + len(periods)), self._cells(data, first, periods)
            start += len(periods)

    def planned(self, data: Data) -> DifferenceInDifferences:
        count = data["outcome"].shape[1]
        cohorts = data["cohort"].unique().tolist()
        firsts = [each for each in cohorts if self.anticipation < each < count]
        if len(firsts) * (count - 1) > (most := min(MAX_CELLS, MAX_UNITS_IN_CELLS // data.rows)):
            raise ValueError(
                f"There are {len(firsts) * (count - 1):,} pairs of a cohort and a period, and with "
                f"{data.rows:,} units the limit is {most:,}. Use longer periods, such as quarters, "
                "or fewer."
            )
        pairs, propensity_of = [], []
        numbers: dict[bytes, int] = {}
        for first in firsts:
            periods = [each for each in range(count) if each != first - 1 - self.anticipation]
            cells = self._cells(data, first, periods)
            for place in self._is_estimable(data, cells).flatten().nonzero().flatten().tolist():
                sides = cells.treated[0, place].numpy(), cells.comparison[0, place].numpy()
                units = np.packbits(sides)
                pairs.append([first, periods[place]])
                propensity_of.append(numbers.setdefault(units.tobytes(), len(numbers)))
        if not any(period >= first for first, period in pairs):
            raise ValueError(did_checks.nothing_to_compare(self.control_group, data))
        return replace(self, cells=pairs, propensity_of=propensity_of)

    def learn(self, data: Data) -> Learning:
        changes: dict[str, Regression] = {}
        propensities: dict[int, tuple[str, Regression]] = {}
        for _, numbers, cells in self._by_cohort(data):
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
            "expected change": _stacked([learned[name] for name in changes]),
            "propensity": _stacked([learned[name] for name, _ in propensities.values()]),
        }
        return data.with_(columns)

    def cohorts(self, data: Data) -> Iterator[Cohort]:
        for first, numbers, cells in self._by_cohort(data):
            propensity = data["propensity"][:, self.propensity_of[numbers]].expand_as(cells.change)
            odds = propensity.clamp_min(1e-12) / (1 - propensity).maximum(data.clip.unsqueeze(1))
            yield Cohort(
                first,
                cells,
                cells.change - data["expected change"][:, numbers],
                propensity,
                cells.comparison * odds,
                self._is_estimable(data, cells),
                cells.treated.new_tensor(self.since_adoption[numbers, None] >= 0),
            )

    def _members(self, data: Data, first: int) -> Tensor:
        """A unit that is absent just before may have begun earlier, and would swell this cohort."""
        base = data["outcome"][:, first - 1 - self.anticipation]
        return (data["cohort"] == first) & ~base.isnan()

    def _effects(self, data: Data, cohort: Cohort) -> tuple[Tensor, Tensor]:
        """Of one cohort's cells, and its size in each, which absences do not change."""
        treated, residual, odds = cohort.cells.treated, cohort.residual, cohort.odds
        terms = treated, treated * residual, odds, odds * residual
        borrowed = borrowed_spread(data, cohort.cells, residual)
        is_member = self._members(data, cohort.first).unsqueeze(1)
        means = data.posterior_means([*terms, borrowed, is_member])
        share, total, odds, compared, borrowed, members = means.split(treated.shape[1], 2)
        is_empty = share == 0  # as a single unit's weight can round to
        share, total = (each[:, :1].where(is_empty, each) for each in (share, total))
        is_estimable = cohort.is_estimable.mT
        mean = (total / share).where(is_estimable, 0.0)
        size = data.effective_size(treated).mT
        is_small = ((size < LARGE_COHORT) & is_estimable).any(2, True)
        if is_small.any():
            # Those of other draws are independent of this draw, and of the other cohorts'.
            others = borrowed[:, 1:].roll(cohort.first, 1)
            allowed = allowing_for_few(mean[:, 1:], others, size.where(is_estimable, 1.0))
            mean = torch.cat([mean[:, :1], allowed.where(is_small, mean[:, 1:])], 1)
        effect = (mean - compared / odds).where(is_estimable, 0.0)
        return effect, share.where(is_empty, members) * is_estimable

    def statistics(self, data: Data) -> dict[str, Tensor]:
        by_cohort = [self._effects(data, each) for each in self.cohorts(data)]
        effect, size = (torch.cat(parts, 2) for parts in zip(*by_cohort))
        return {"effect": effect, "size": size}

    def combined(self, statistics: dict[str, Tensor]) -> dict[str, Tensor]:
        effect, size = statistics["effect"], statistics["size"]
        since = self.since_adoption
        after = np.flatnonzero(since >= 0).tolist()
        firsts = np.array(self.cells)[after, 0]
        treated = effect[..., after], size[..., after]
        cohorts, total = averages(*treated, firsts)
        cells = averages(treated[0], (treated[1] > 0).double(), firsts)[1]
        cohort_size = total / cells.clamp_min(1)
        by_size = (cohorts * cohort_size).sum(2, True) / cohort_size.sum(2, True)
        return {
            "overall": torch.cat([averages(*treated, 0 * firsts)[0], by_size], 2),
            "event study": averages(effect, size, since)[0],
            "cohorts": cohorts,
            "cells": treated[0],
        }

    def estimands(self, means: Means) -> dict[str, np.ndarray]:
        return dict(zip(self.meanings, np.moveaxis(means["overall"], -1, 0)))

    def before_the_base(self, means: Means) -> np.ndarray:
        """The draws of the event study's points that should be 0."""
        return means["event study"][..., np.unique(self.since_adoption) < -self.anticipation]

    def require(self, data: Data) -> None:
        if not any((each.is_estimable & each.is_after).any() for each in self.cohorts(data)):
            raise Undefined(
                f"It has no treated units with {MIN_ARM} or more {did_checks.units(data)} to "
                "compare with."
            )

    def _sides(self, data: Data, cohort: Cohort) -> Tensor:
        """(2, cell, unit): the comparison and the treated, each with the weight of the cohort."""
        sides = torch.cat([cohort.odds, cohort.cells.treated.double()])
        counts = cohort.is_estimable & cohort.is_after
        size = data.mean(self._members(data, cohort.first)) * counts
        return sides * size / data.mean(sides.unsqueeze(0))[0].clamp_min(1e-300)

    def balancing_weights(self, data: Data) -> Tensor:
        return torch.stack([self._sides(data, each).sum(1) for each in self.cohorts(data)]).sum(0)

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        """For each cohort, with each unit's mean residual over its treated periods."""
        total = data.mean(self.balancing_weights(data)[1:])
        terms = []
        for cohort in self.cohorts(data):
            sides = self._sides(data, cohort)
            treated = cohort.cells.treated
            residual = cohort.residual - treated * data.mean(cohort.residual, treated)
            counts = sides.sum(0) > 0
            mean = (residual[0] * counts).sum(0) / counts.sum(0).clamp_min(1)
            share = data.mean(counts.any(0, True)).clamp_min(1e-300)
            terms.append(BiasTerms(sides.sum(1).diff(dim=0) / total, mean / share))
        return terms

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        columns = {}
        for number, (first, period) in enumerate(self.cells):
            cell = f"{self.periods[first]}, {self.periods[period]}"
            columns[f"change[{cell}]"] = data["expected change"][0, number]
            columns[f"propensity[{cell}]"] = data["propensity"][0, self.propensity_of[number]]
        return columns

    def overlap(self, data: Data) -> dict[str, np.ndarray]:
        """For each cell."""
        parts = [
            {
                "treated": (data.people * each.cells.treated).sum(2).long(),
                "comparison": (data.people * each.cells.comparison).sum(2).long(),
                "effective_n": data.effective_size(each.odds),
                "max_propensity": (each.propensity * each.cells.inside).amax(2),
            }
            for each in self.cohorts(data)
        ]
        return {
            name: torch.cat([each[name].flatten() for each in parts]).numpy() for name in parts[0]
        }

    def checks(self, data: Data, means: Means) -> list[Note]:
        table = self.overlap(data)
        is_used = (table["treated"] > 0) & (table["effective_n"] > 0)
        firsts = np.unique(np.array(self.cells)[is_used, 0]).tolist()
        treated_in_cells = sum(
            (data.people * each.cells.treated * (each.is_estimable & each.is_after)).sum().item()
            for each in self.cohorts(data)
        )
        return [
            *did_checks.left_out(data, treated_in_cells),
            *did_checks.small_cohorts(data, {first: self.periods[first] for first in firsts}),
            *did_checks.poor_overlap(
                data, ((k.cells.treated, k.propensity) for k in self.cohorts(data))
            ),
            *did_checks.few_comparisons(
                data, table["effective_n"][is_used], table["treated"][is_used]
            ),
            *did_checks.trends(self.before_the_base(means)),
        ]
