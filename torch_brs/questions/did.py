"""Differences in differences, with staggered adoption (Callaway and Sant'Anna, 2021).

A cell is a cohort g, first treated in period g, and a period t. With the change Δ = y_t − y_base,
its regression m(x) among the comparison units C, and the odds o(x) of being in the cohort,

    ATT(g, t) = mean over the cohort of (Δ − m) − Σ_C o·(Δ − m) / Σ_C o.

That is Sant'Anna and Zhao's (2020) doubly robust estimate. The base period is g − 1, or earlier by
the periods of anticipation. A unit has one bootstrap weight in all cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, GRAVE, MINOR, Note, severity_of_losing
from torch_brs.data.limits import FEW_UNITS, MAX_CELLS, MAX_UNITS_IN_CELLS, MIN_ARM
from torch_brs.diagnostics.overlap import EXTREME, POOR_SHARE
from torch_brs.effects.curves import CurveQuestion, Learning, Regression, Rows
from torch_brs.effects.estimands import Undefined
from torch_brs.questions.did_cells import (
    Cell,
    Cells,
    allowing_for_few,
    borrowed_spread,
    cell_index,
    earlier_trends,
    periods_of,
)

CONTROL_GROUPS = ("never_treated", "not_yet_treated")
#: From so many units or clusters on, a cohort's own spread gives its variance to within 2%.
LARGE_COHORT = 100
#: A cohort with fewer gets most of its variance from the comparison units.
SMALL_COHORT = 5


@dataclass(frozen=True)
class DifferenceInDifferences(CurveQuestion):
    """Its rows are units, with the columns "outcome" (period, unit) and "cohort"."""

    control_group: str
    anticipation: int

    assumptions = (
        "without the treatment, treated and comparison units with the same covariates would have "
        "followed parallel trends, and if no unit reacts before its treatment or to another's"
    )

    @property
    def meanings(self) -> dict[Any, str]:
        return {
            "att": "average effect over all treated units and periods",
            "att_by_cohort": "average of the cohorts' effects, by their sizes",
        }

    def strata(self, rows: Rows) -> np.ndarray:
        return rows["cohort"]

    def _cell(self, rows: Rows, cohort: int, period: int) -> Cell:
        outcome = rows["outcome"]
        base = cohort - 1 - self.anticipation
        change = outcome[period] - outcome[base]
        seen = ~np.isnan(change)
        comparison = rows["cohort"] == len(outcome)
        if self.control_group == "not_yet_treated":
            comparison |= rows["cohort"] > max(period, base) + self.anticipation
        treated = rows["cohort"] == cohort
        change = np.where(seen, change, 0.0)
        return Cell(cohort, period, change, seen & treated, seen & comparison & ~treated)

    def _possible(self, rows: Rows) -> list[tuple[int, int]]:
        periods = len(rows["outcome"])
        pairs = [
            (int(cohort), period)
            for cohort in np.unique(rows["cohort"])
            for period in range(periods)
            if self.anticipation < cohort < periods and period != cohort - 1 - self.anticipation
        ]
        if len(pairs) > (most := min(MAX_CELLS, MAX_UNITS_IN_CELLS // len(rows))):
            raise ValueError(
                f"There are {len(pairs):,} pairs of a cohort and a period, and with {len(rows):,} "
                f"units the limit is {most:,}. Use longer periods, such as quarters, or fewer."
            )
        return pairs

    @staticmethod
    def _is_estimable(rows: Rows, cell: Cell) -> bool:
        return bool(cell.treated.any()) and rows.sampling.size(cell.comparison) >= MIN_ARM

    def _cells(self, rows: Rows) -> Iterator[tuple[int, Cell]]:
        """Those that were learned and that these rows can estimate, each with its number."""
        for number, pair in enumerate(rows.shared["cells"].tolist()):
            if self._is_estimable(rows, cell := self._cell(rows, *pair)):
                yield number, cell

    def _nothing_to_compare(self, rows: Rows) -> str:
        remedy = "Add periods from before the treatment, or units that do not get it."
        if self.control_group == "never_treated":
            remedy = (
                "To compare with the units that are treated later, use "
                "control_group='not_yet_treated' (--control-group)."
            )
        return (
            f"No treated period has a base period and {MIN_ARM} or more "
            f"{self.control_group.replace('_', '-')} {_units(rows)} to compare with. {remedy}"
        )

    def learn(self, rows: Rows, notes: list[Note]) -> Learning:
        cells = (self._cell(rows, *pair) for pair in self._possible(rows))
        found = [cell for cell in cells if self._is_estimable(rows, cell)]
        if not any(cell.period >= cell.cohort for cell in found):
            raise ValueError(self._nothing_to_compare(rows))
        wanted = {}
        first_alike: dict[bytes, int] = {}  # cells with the same units share their propensity
        alike = []
        for k, cell in enumerate(found):
            row = np.flatnonzero(cell.inside)
            treated = cell.treated[row]
            features, at = {"treated": treated}, [{"treated": 0}]
            wanted[f"change {k}"] = Regression(
                cell.change[row], "outcome", row, features, at, "change"
            )
            alike.append(first_alike.setdefault(row.tobytes() + treated.tobytes(), k))
            if alike[k] == k:
                wanted[f"cohort {k}"] = Regression(treated, "propensity", row, name="propensity")
        learned = yield wanted
        changes = [learned[f"change {k}"] for k in range(len(found))]
        unadjusted = sum(not each.is_learned for each in changes)
        if rows.has_covariates and unadjusted:
            text = (
                f"In {unadjusted:,} of {len(found):,} cells too few units change for learners to "
                "be fitted, so those are not doubly robust, and may not be adjusted for at all. "
                "Use longer periods, or more comparison units."
            )
            notes.append(
                Note("not_doubly_robust", severity_of_losing(unadjusted / len(found)), text)
            )
        columns = {
            "expected change": np.stack([each.values[0] for each in changes]),
            "propensity": np.stack([learned[f"cohort {k}"].values[0] for k in alike]),
        }
        return rows.with_(columns, {"cells": np.array([cell[:2] for cell in found])})

    @staticmethod
    def _odds(rows: Rows, number: int, cell: Cell) -> np.ndarray:
        propensity = rows["propensity"][number]
        return (
            cell.comparison * np.maximum(propensity, 1e-12) / np.maximum(1 - propensity, rows.clip)
        )

    def _cohort(self, rows: Rows, cells: list[tuple[int, Cell]]) -> tuple[np.ndarray, np.ndarray]:
        """The effects of one cohort's cells, and its size in each, which absences do not change."""
        terms = []
        for number, cell in cells:
            residual = cell.change - rows["expected change"][number]
            odds = self._odds(rows, number, cell)
            terms.append([cell.treated, cell.treated * residual, odds, odds * residual])
            terms[-1].append(borrowed_spread(rows, cell, residual))
        cohort = cells[0][1].cohort
        # A unit that is absent just before may have begun earlier, and would swell this cohort.
        is_member = (rows["cohort"] == cohort) & ~np.isnan(
            rows["outcome"][cohort - 1 - self.anticipation]
        )
        means = rows.posterior_means(np.vstack([np.reshape(terms, (-1, len(rows))), is_member]))
        means, members = means[:, :-1], means[:, -1:]
        share, total, odds, compared, borrowed = means.reshape(len(means), -1, 5).transpose(2, 0, 1)
        is_empty = share == 0  # as a single unit's weight can round to
        share, total = (np.where(is_empty, each[0], each) for each in (share, total))
        treated = total / share
        size = np.array([rows.sampling.effective_size(cell.treated) for _, cell in cells])
        if size.min() < LARGE_COHORT:
            # Those of other draws are independent of this draw, and of the other cohorts'.
            others = np.roll(borrowed[1:], cohort, 0)
            treated[1:] = allowing_for_few(treated[1:], others, size)
        return treated - compared / odds, np.where(is_empty, share, members)

    def cells(self, rows: Rows) -> Cells:
        found = self._all_cohorts(rows)

        def effects(own: Rows) -> np.ndarray:
            return (found if own is rows else self._all_cohorts(own)).effect.T

        return found._replace(effect=rows.allowing_for_bias(effects).T)

    def _all_cohorts(self, rows: Rows) -> Cells:
        by_cohort: dict[int, list[tuple[int, Cell]]] = {}
        for number, cell in self._cells(rows):
            by_cohort.setdefault(cell.cohort, []).append((number, cell))
        pairs = np.array([cell[:2] for own in by_cohort.values() for _, cell in own])
        if not any(period >= cohort for cohort, period in pairs):
            raise Undefined(
                f"It has no treated units with {MIN_ARM} or more {_units(rows)} to compare with."
            )
        effect, size = zip(*(self._cohort(rows, own) for own in by_cohort.values()))
        return Cells(pairs[:, 0], pairs[:, 1], np.hstack(effect), np.hstack(size))

    def estimands(self, rows: Rows) -> dict[Any, np.ndarray]:
        cells = self.cells(rows)
        after = cells.since_adoption >= 0
        effects = cells.by_cohort()
        sizes = [cells.size[:, after & (cells.cohort == each)].mean(1) for each in effects]
        return {
            "att": cells.average(after),
            "att_by_cohort": np.average(list(effects.values()), 0, sizes),
        }

    def overlap(self, rows: Rows) -> pd.DataFrame:
        found = {}
        for number, cell in self._cells(rows):
            weighted = replace(rows.sampling, weight=rows.weight * self._odds(rows, number, cell))
            found[cell.cohort, cell.period] = {
                "treated": int(rows.people[cell.treated].sum()),
                "comparison": int(rows.people[cell.comparison].sum()),
                "effective_n": weighted.effective_size(cell.comparison),
                "max_propensity": rows["propensity"][number, cell.inside].max(),
            }
        return pd.DataFrame(found.values(), cell_index(rows, np.array(list(found))))

    def _poor_overlap(self, rows: Rows) -> list[Note]:
        edge = 1 - max(EXTREME, min(rows.clip, 0.05))
        shares = np.array(
            [
                rows.mean(np.stack([cell.treated * (rows["propensity"][k] > edge), cell.treated]))
                for k, cell in self._cells(rows)
            ]
        )
        share = shares[:, 0].sum() / shares[:, 1].sum()
        message = Note(
            "poor_overlap",
            GRAVE,
            f"Poor overlap: {share:.0%} of the treated units have a propensity above {edge:.2g}, "
            "so hardly any comparison unit resembles them, and the estimates lean on "
            "extrapolation. Restrict the sample, or leave out a covariate that tells the cohort.",
        )
        return [message] if share > POOR_SHARE and rows.has_covariates else []

    def _left_out(self, rows: Rows) -> list[Note]:
        """Of treated outcomes that are in no cell, and of those that are missing."""
        outcome = rows["outcome"]
        seen = ~np.isnan(outcome)
        treated = (seen & (np.arange(len(outcome))[:, None] >= rows["cohort"])) @ rows.people
        after = [cell for _, cell in self._cells(rows) if cell.period >= cell.cohort]
        lost = round(treated.sum() - sum(cell.treated @ rows.people for cell in after))
        notes = []
        if lost:
            text = (
                f"{lost:,} of {treated.sum():,.0f} treated outcomes are in no estimate, because "
                f"their unit lacks the base period, or fewer than {MIN_ARM} {_units(rows)} could "
                "be compared with it. The effects describe the others; overlap() lists the cells."
            )
            notes.append(Note("outcomes_left_out", severity_of_losing(lost / treated.sum()), text))
        if not seen.all():
            text = (
                f"The panel is unbalanced: {1 - rows.mean(seen).mean():.1%} of the outcomes are "
                "missing. Each cell uses the units that it sees in both of its periods, which is "
                "sound if being seen has nothing to do with a unit's change."
            )
            notes.append(Note("unbalanced_panel", MINOR, text))
        return notes

    def _small_cohorts(self, rows: Rows) -> list[Note]:
        cohorts = np.unique(rows.shared["cells"][:, 0])
        sizes = np.array([rows.sampling.size(rows["cohort"] == each) for each in cohorts])
        small = periods_of(rows)[cohorts[sizes < SMALL_COHORT]]
        message = Note(
            "small_cohorts",
            CAUTION,
            f"The cohorts of {listing([str(each) for each in small], 6)} have fewer than "
            f"{SMALL_COHORT} {_units(rows)} each. Their intervals assume that those are as noisy "
            "as the comparison ones. Rely on the overall effects rather than on their cells.",
        )
        treated = rows.sampling.size(np.isin(rows["cohort"], cohorts))
        few = Note(
            "small_arm",
            CAUTION,
            f"Only {treated} {_units(rows)} are treated, so the intervals may be too narrow "
            "if those are noisier than the others. Treat them as a rough guide.",
        )
        return [message] * bool(len(small)) + [few] * (treated < FEW_UNITS)

    def _few_comparisons(self, rows: Rows) -> list[Note]:
        table = self.overlap(rows)
        size = round(1 / np.average(1 / table.effective_n, weights=table.treated))
        message = Note(
            "small_comparison",
            CAUTION,
            f"After weighting, a typical cell's comparison has an effective size of only {size} "
            f"{_units(rows)}, so the intervals may be too narrow. See overlap(). Use fewer "
            "covariates, or more comparison units.",
        )
        return [message] if size < FEW_UNITS else []

    def warnings(self, rows: Rows) -> list[Note]:
        notes = self._left_out(rows) + self._small_cohorts(rows)
        notes += self._poor_overlap(rows) + self._few_comparisons(rows)
        cohort, period = rows.shared["cells"].T
        has_earlier = (period < cohort - self.anticipation).any()
        p_value = earlier_trends(rows, self.cells(rows), self.anticipation)[1] if has_earlier else 1
        if p_value < 0.05:
            text = (
                f"The trends were not parallel before the treatment (p = {p_value:.3f}), so they "
                "may not have been afterwards. Look at event_study(). Add covariates that explain "
                "the trends or, if units react early, raise anticipation."
            )
            notes.append(Note("trends_not_parallel", GRAVE, text))
        return notes


def _units(rows: Rows) -> str:
    return "units" if rows.sampling.cluster is None else "clusters"
