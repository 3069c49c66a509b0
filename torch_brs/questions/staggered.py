"""What differences in differences share, in panels and cross-sections: cells, and their averages.

A cell is a cohort and a period. Its effect is the cohort's change since the base period, less the
weighted change of those that it is compared with.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.limits import MAX_CELLS, MAX_UNITS_IN_CELLS, MIN_ARM
from torch_brs.effects.estimands import Undefined
from torch_brs.questions import Data, Means, Question, did_checks
from torch_brs.questions.did_cells import Change, Cohort, averages, effects_in

CONTROL_GROUPS = ("never_treated", "not_yet_treated")


@dataclass(frozen=True)
class Staggered(Question):
    """Its data have the column "cohort": the first treated period, or the number of periods."""

    control_group: str
    anticipation: int
    periods: list[str] = field(default_factory=list)  #: as messages name them
    #: The numbers of the cohort and the period of each cell that can be estimated.
    cells: list[list[int]] = field(default_factory=list)
    #: The periods since adoption in all of which a cohort must be seen, to be in the event study.
    balanced: Sequence[int] = ()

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

    def comparison(self, cohort: Tensor, first: int, periods: list[int]) -> Tensor:
        """From (replicate, 1, row) to (replicate, cell, row), for the cohort ``first``."""
        latest = cohort.new_tensor(periods).clamp_min(first - 1 - self.anticipation).unsqueeze(1)
        is_later = (cohort > latest + self.anticipation) & (self.control_group == "not_yet_treated")
        return ((cohort == len(self.periods)) | is_later) & (cohort != first)

    def possible_cells(self, data: Data) -> list[tuple[int, list[int]]]:
        """Each cohort's first period, and all periods but its base."""
        count = len(self.periods)
        firsts = [k for k in data["cohort"].unique().tolist() if self.anticipation < k < count]
        if len(firsts) * (count - 1) > (most := min(MAX_CELLS, MAX_UNITS_IN_CELLS // data.rows)):
            raise ValueError(
                f"There are {len(firsts) * (count - 1):,} pairs of a cohort and a period, and with "
                f"{data.rows:,} units the limit is {most:,}. Use longer periods, such as quarters, "
                "or fewer."
            )
        return [
            (k, [each for each in range(count) if each != k - 1 - self.anticipation])
            for k in firsts
        ]

    def with_cells(self, data: Data, cells: list[list[int]]) -> Self:
        if not any(period >= first for first, period in cells):
            raise ValueError(did_checks.nothing_to_compare(self.control_group, data))
        return replace(self, cells=cells)

    def by_cohort(self) -> Iterator[tuple[int, slice, list[int]]]:
        """Each cohort's first period, the numbers of its cells, and their periods."""
        start = 0
        for first, pairs in groupby(self.cells, lambda pair: pair[0]):
            periods = [period for _, period in pairs]
            yield first, slice(start, start + len(periods)), periods
            start += len(periods)

    def cohorts(self, data: Data) -> Iterator[Cohort]:
        raise NotImplementedError

    def _change(self, data: Data, cohort: Cohort) -> Change:
        raise NotImplementedError

    def statistics(self, data: Data) -> dict[str, Tensor]:
        by_cohort = [
            effects_in(data, each, self._change(data, each)) for each in self.cohorts(data)
        ]
        effect, size = (torch.cat(parts, 2) for parts in zip(*by_cohort))
        return {"effect": effect, "size": size}

    def in_balance(self) -> np.ndarray:
        """(cell,): those in the ``balanced`` periods, of the cohorts that have them all."""
        is_within = np.isin(self.since_adoption, self.balanced)
        firsts = np.array(self.cells)[:, 0]
        return np.asarray(
            is_within & (np.bincount(firsts, is_within)[firsts] == len(self.balanced))
        )

    def _balanced(self, size: Tensor) -> Tensor:
        """Each of those cohorts then has one weight in all the periods."""
        if not self.balanced:
            return size
        firsts, kept = np.array(self.cells)[:, 0], self.in_balance()
        return size @ size.new_tensor((firsts[:, None] == firsts) & kept[:, None] & kept)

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
            "event study": averages(effect, self._balanced(size), since)[0],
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

    def sides(self, data: Data, cohort: Cohort) -> Tensor:
        """(2, cell, row): the comparison and the treated, each with the weight of the cell."""
        sides = torch.cat([cohort.odds, cohort.treated.double()])
        size = data.mean(cohort.members) * (cohort.is_estimable & cohort.is_after)
        return sides * size / data.mean(sides.unsqueeze(0))[0].clamp_min(1e-300)

    def balancing_weights(self, data: Data) -> Tensor:
        return torch.stack([self.sides(data, each).sum(1) for each in self.cohorts(data)]).sum(0)

    def doubts(self, data: Data, means: Means, is_treated: Tensor) -> list[Note]:
        """``is_treated`` marks each treated outcome."""
        cohorts = list(self.cohorts(data))
        table = did_checks.overlap(data, cohorts)
        is_used = (table["treated"] > 0) & (table["effective_n"] > 0)
        firsts = np.unique(np.array(self.cells)[is_used, 0]).tolist()
        sizes = table["effective_n"][is_used], table["treated"][is_used]
        return [
            *did_checks.left_out(data, is_treated, cohorts),
            *did_checks.small_cohorts(data, {first: self.periods[first] for first in firsts}),
            *did_checks.poor_overlap(data, ((k.treated, k.propensity) for k in cohorts)),
            *did_checks.few_comparisons(data, *sizes),
            *did_checks.trends(self.before_the_base(means)),
        ]
