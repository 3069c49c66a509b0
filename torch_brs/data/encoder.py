"""Covariates as a standardised matrix, by rules fixed once on all the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from torch_brs.checks import listing
from torch_brs.data.columns import as_labels, as_numbers, holds_numbers
from torch_brs.data.limits import MAX_LEVELS, check_size

GAP = "(missing)"


#: A covariate: floats, or a category of text.
Column: TypeAlias = np.ndarray | pd.Categorical


def typed(name: str, values: pd.Series, numeric: bool | None = None) -> Column:
    """The covariate with its gaps still open."""
    if holds_numbers(values) if numeric is None else numeric:
        return as_numbers(f"The column {name!r}", values)
    return as_labels(values).array


def report_gaps(columns: dict[str, Column], strict: bool, notes: list[str]) -> None:
    counts = {name: int(pd.isna(values).sum()) for name, values in columns.items()}
    gaps = [f"{name} ({count:,})" for name, count in counts.items() if count]
    if not gaps:
        return
    found = f"{sum(counts.values()):,} covariate values are missing: {', '.join(gaps[:12])}"
    found += ", …" if len(gaps) > 12 else ""
    if strict:
        raise ValueError(f"{found}. Fill them in, or use missing='impute'.")
    notes.append(
        f"{found}. They were imputed: numbers by the median, with an indicator where the fitted "
        "rows had gaps, and categories by a level of their own. missing='error' refuses gaps."
    )


@dataclass(frozen=True)
class Rule:
    """How one covariate is encoded."""

    name: str
    levels: tuple[str, ...] | None  #: ``None`` for a number
    fill: float = 0.0
    indicator: bool = False

    @classmethod
    def fit(cls, name: str, values: Column) -> Rule:
        gaps = bool(pd.isna(values).any())
        if isinstance(values, np.ndarray):
            return cls(name, None, float(np.nanmedian(values)), gaps)
        levels = tuple(values.remove_unused_categories().categories)
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"The column {name!r} has {len(levels):,} levels and the limit is {MAX_LEVELS:,}. "
                "Merge rare levels, leave it out, or use it as the clusters."
            )
        return cls(name, (*levels, GAP) if gaps and GAP not in levels else levels)

    @property
    def features(self) -> list[str]:
        """A category takes a column a level, or just one if it has two levels."""
        if self.levels is None:
            return [self.name, f"{self.name} {GAP}"][: 1 + self.indicator]
        return [f"{self.name}={level}" for level in self.levels[len(self.levels) == 2 :]]

    def apply(self, values: Column, notes: list[str]) -> tuple[dict[str, object], np.ndarray]:
        """The filled columns for a frame, and the features; NaN there stands for "the average"."""
        if isinstance(values, np.ndarray):
            gaps = np.isnan(values)
            parts = [np.where(gaps, self.fill, values), gaps * 1.0]
            return dict(zip(self.features, parts)), np.column_stack(parts[: 1 + self.indicator])
        known = pd.Index(self.levels, dtype=object)
        codes = known.get_indexer([*values.categories, GAP])[values.codes]
        if (unseen := (codes < 0) & values.notna()).any():
            notes.append(
                f"The column {self.name!r} has levels that were not seen in fitting, in "
                f"{unseen.sum():,} rows: {listing(values[unseen].unique())}. They are treated as "
                "an average level; check their spelling."
            )
        one_hot = np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(known)))
        filled = pd.Categorical.from_codes(codes, known)
        return {self.name: filled}, one_hot[:, int(len(known) == 2) :]


@dataclass(frozen=True)
class Encoder:
    rules: tuple[Rule, ...]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, columns: dict[str, Column]) -> Encoder:
        """``columns`` come from ``typed``.

        The columns of a category with three or more levels are not scaled: two levels are then
        as far apart as two typical values of a standardised number, however rare they are.
        """
        rules = tuple(Rule.fit(name, values) for name, values in columns.items())
        check_size(0, sum(len(rule.features) for rule in rules))
        matrix = np.vstack([rule.apply(columns[rule.name], [])[1].T for rule in rules])
        varies = np.ptp(matrix, axis=1) > 0
        scaled = varies & [len(rule.levels or ()) <= 2 for rule in rules for _ in rule.features]
        centre = np.where(varies, matrix.mean(1), matrix[:, 0])
        return cls(rules, centre, np.where(scaled, matrix.std(1), 1.0))

    @property
    def names(self) -> list[str]:
        return [rule.name for rule in self.rules]

    @property
    def features(self) -> list[str]:
        return [feature for rule in self.rules for feature in rule.features]

    def transform(
        self, columns: dict[str, Column], index: pd.Index, notes: list[str]
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The frame that learners see, with its categories, and the standardised matrix."""
        filled, blocks = zip(*(rule.apply(columns[rule.name], notes) for rule in self.rules))
        merged = {name: values for part in filled for name, values in part.items()}
        frame = pd.DataFrame(merged, index=index)
        return frame, np.nan_to_num((np.hstack(blocks) - self.centre) / self.scale, copy=False)
