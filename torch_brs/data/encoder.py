"""Covariates as a standardised matrix, by rules fixed once on all the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, MINOR, Note
from torch_brs.data.columns import as_labels, as_numbers, holds_numbers, is_float32, label
from torch_brs.data.date_text import DateStyle
from torch_brs.data.dates import as_days, holds_durations, style_of
from torch_brs.data.fixed_effects import FixedEffects, Nested
from torch_brs.data.limits import MAX_LEVELS, check_size
from torch_brs.data.outliers import UNBOUNDED, Bounds, beyond
from torch_brs.data.spelling import folded

MISSING_LEVEL = "(missing)"
#: How far a new row may lie beyond the fitted ones, as a share of their span.
EXTRAPOLATION = 0.5
#: The learners can tell fewer days apart by themselves.
FEWEST_DAYS = 30


#: A covariate: floats, or a category of text.
Column: TypeAlias = np.ndarray | pd.Categorical


def typed(frame: pd.DataFrame, notes: list[Note]) -> tuple[dict[str, Column], dict[str, DateStyle]]:
    """The covariates with their missing values still open, and which of them are dates."""
    columns: dict[str, Column] = {}
    dates = {}
    for name, values in frame.items():
        if (days := as_days(f"The column {name!r}", values)) is not None:
            columns[name] = days
            dates[name] = style_of(values, days)
        elif holds_numbers(values):
            columns[name] = as_numbers(f"The column {name!r}", values)
        else:
            columns[name] = as_labels(values, notes).array
    return columns, dates


def report_missing(columns: dict[str, Column], strict: bool, notes: list[Note]) -> None:
    counts = {name: int(pd.isna(values).sum()) for name, values in columns.items()}
    missing = [f"{name} ({count:,})" for name, count in counts.items() if count]
    if not missing:
        return
    found = f"{sum(counts.values()):,} covariate values are missing: {', '.join(missing[:12])}"
    found += ", …" if len(missing) > 12 else ""
    if strict:
        raise ValueError(f"{found}. Fill them in, or use missing='impute'.")
    text = (
        f"{found}. They were imputed: numbers by the median, with an indicator where the fitted "
        "rows lacked one, and categories by a level of their own. missing='error' refuses them."
    )
    notes.append(Note("covariates_imputed", MINOR, text))


def _type_of(numbers: pd.Series) -> str:
    """How a column of numbers was given, for a database that has it so."""
    kind = pd.api.types.infer_dtype(numbers)
    if kind == "string":
        return "words" if folded(numbers.dropna().iloc[0]) in ("true", "false") else "text"
    return "boolean" if kind == "boolean" else "float32" if is_float32(numbers) else "number"


def with_room(low: float, high: float) -> Bounds:
    """How far new rows may go, if the fitted ones span this."""
    room = EXTRAPOLATION * (high - low)
    return low - room, high + room


@dataclass(frozen=True)
class Rule:
    """How one covariate is encoded."""

    name: str
    levels: tuple[str, ...] | None  #: ``None`` for a number
    fill: float = 0.0
    indicator: bool = False
    bounds: Bounds = UNBOUNDED  #: of its feature; the frame keeps the values as they are
    date: DateStyle | None = None  #: if it is one, or a duration
    #: Of a code, which has too many levels for a column each: their ranks by size, from 1.
    ranks: np.ndarray | None = field(default=None, compare=False)
    #: Whether it is a date whose calendar day is a further feature, and a code.
    has_days: bool = False

    @classmethod
    def fit(
        cls, name: str, values: Column, bounds: Bounds, date: DateStyle | None, most_levels: int
    ) -> Rule:
        missing = bool(pd.isna(values).any())
        if isinstance(values, np.ndarray):
            ordinary = values.clip(*bounds)
            low = float(np.nanmin(ordinary))
            high = float(np.nanmax(ordinary))
            lowest, highest = with_room(low, high)
            bounds = max(bounds[0], lowest), min(bounds[1], highest)
            days = len(np.unique(np.floor(values))) if date is not None else 0
            has_days = most_levels < MAX_LEVELS and days >= FEWEST_DAYS
            fill = float(np.nanmedian(values))
            return cls(name, None, fill, missing, bounds, date, has_days=has_days)
        levels = tuple(values.remove_unused_categories().categories)
        is_code = len(levels) > most_levels
        rule = cls(
            name, (*levels, MISSING_LEVEL) if missing and MISSING_LEVEL not in levels else levels
        )
        if not is_code:
            return rule
        by_size = np.argsort(-np.bincount(rule.codes(values, [])), kind="stable")
        return replace(rule, ranks=np.argsort(by_size) + 1)

    @property
    def _in_the_frame(self) -> list[str]:
        """A number's columns."""
        return [self.name, f"{self.name} {MISSING_LEVEL}"][: 1 + self.indicator]

    @property
    def is_one_hot(self) -> bool:
        """Whether it has a feature for every level."""
        return self.ranks is None and len(self.levels or ()) > 2

    def as_plain(self, given: pd.Series) -> dict[str, Any]:
        """For a file, with what is needed to show the covariate as it was ``given``."""
        time = None
        values = None
        if self.date is not None:
            time = "duration" if holds_durations(given) else "date"
        if self.levels is not None:
            distinct = given.drop_duplicates().tolist()
            numbers = {label(each): each for each in distinct if isinstance(each, int | float)}
            values = [numbers.get(level, level) for level in self.levels]
        return {
            "name": self.name,
            "levels": None if self.levels is None else list(self.levels),
            "values": values,
            "fill": self.fill,
            "indicator": self.indicator,
            "time": time,
            "date style": None if self.date is None else list(self.date),
            "given as": _type_of(given) if self.levels is None and self.date is None else None,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Rule:
        levels = None if plain["levels"] is None else tuple(plain["levels"])
        date = None if plain["time"] is None else DateStyle(*plain.get("date style", ()))
        return cls(plain["name"], levels, plain["fill"], plain["indicator"], date=date)

    @property
    def features(self) -> list[str]:
        """A category takes a column a level, or just one if it has two levels or is a code."""
        if self.ranks is not None:
            return [f"{self.name} by size"]
        if self.levels is None:
            return self._in_the_frame + [f"{self.name} (day)"] * self.has_days
        return [f"{self.name}={level}" for level in self.levels[len(self.levels) == 2 :]]

    def read(self, values: pd.Series, notes: list[Note]) -> Column:
        """New rows of this covariate, with their labels spelled as in fitting."""
        column = f"The column {self.name!r}"
        if self.date is not None and (days := as_days(column, values, True, self.date)) is not None:
            return days
        if self.levels is None:
            return as_numbers(column, values)
        keys = Counter(map(folded, self.levels))
        known = {folded(level): level for level in self.levels if keys[folded(level)] == 1}
        try:
            places, distinct = pd.factorize(values)
        except TypeError:
            raise ValueError(
                f"{column} holds lists or other objects. Give one label a row."
            ) from None
        texts = list(map(label, distinct))
        respelled = {
            text: known[folded(text)]
            for text in texts
            if text not in self.levels and folded(text) in known
        }
        if respelled:
            text = (
                f"{column} has labels that were matched to the fitted ones apart from case, "
                f"spacing or width: {listing(respelled)}. Spell them alike to silence this."
            )
            notes.append(Note("labels_matched", MINOR, text))
        labels = pd.Categorical([*(respelled.get(text, text) or None for text in texts), None])
        return labels[places]

    def filled(self, values: Any, notes: list[Note]) -> np.ndarray:
        """A number's values, with the median for those that are missing."""
        numbers = np.where(np.isnan(values), self.fill, values)
        if (wild := beyond(numbers, self.bounds)).any():
            text = (
                f"The column {self.name!r} has values far beyond the rest of the fitted rows: "
                f"{listing(np.unique(numbers[wild]).tolist(), 5)}. The built-in learners see "
                "them pulled in to the edge of the data. Correct any that is an error."
            )
            notes.append(Note("wild_covariate", CAUTION, text))
        return numbers

    def codes(self, values: Any, notes: list[Note]) -> np.ndarray:
        """A category's levels by number, with −1 for one that was not seen in fitting."""
        known = pd.Index(self.levels, dtype=object)
        codes = known.get_indexer([*values.categories, MISSING_LEVEL])[values.codes]
        if (unseen := (codes < 0) & values.notna()).any():
            text = (
                f"The column {self.name!r} has levels that were not seen in fitting, in "
                f"{unseen.sum():,} rows: {listing(values[unseen].unique())}. They are treated as "
                "an average level; check their spelling."
            )
            notes.append(Note("unseen_levels", CAUTION, text))
        return codes

    def apply(self, values: Column, notes: list[Note]) -> dict[str, Any]:
        """The filled columns for a frame."""
        if isinstance(values, np.ndarray):
            columns = self.filled(values, notes), 1.0 * np.isnan(values)
            return dict(zip(self._in_the_frame, columns))
        known = pd.Index(self.levels, dtype=object)
        return {self.name: pd.Categorical.from_codes(self.codes(values, notes), known)}

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Its features, from a filled frame. NaN stands for "the average"."""
        if self.levels is None:
            features = [frame[name].to_numpy() for name in self._in_the_frame]
            features[0] = features[0].clip(*self.bounds)
            return np.column_stack(features + [np.floor(features[0])] * self.has_days)
        codes = frame[self.name].cat.codes.to_numpy()[:, None]
        if self.ranks is not None:  # a new level comes after the smallest
            return np.log(np.append(self.ranks, len(self.ranks) + 1)[codes])
        one_hot = np.where(codes < 0, np.nan, codes == np.arange(len(self.levels)))
        return one_hot[:, int(len(self.levels) == 2) :]


def _filled(
    rules: Iterable[Rule], columns: dict[str, Column], index: pd.Index | None, notes: list[Note]
) -> pd.DataFrame:
    parts = (rule.apply(columns[rule.name], notes) for rule in rules)
    return pd.DataFrame({name: values for part in parts for name, values in part.items()}, index)


@dataclass(frozen=True)
class Encoder:
    rules: tuple[Rule, ...]
    centre: np.ndarray
    scale: np.ndarray
    #: The features of these follow the others, in the place of their own columns'.
    fixed_effects: tuple[FixedEffects, ...] = ()
    #: The numbers that are mostly positive, and never below 0.
    amounts: frozenset[str] = frozenset()

    @classmethod
    def fit(
        cls,
        columns: dict[str, Column],
        bounds: dict[str, Bounds],
        dates: Mapping[str, DateStyle],
        nested: Nested | None = None,
        most_levels: int = MAX_LEVELS,
    ) -> Encoder:
        """``columns`` and ``dates`` come from ``typed``, ``bounds`` from ``covariate_bounds``.

        The columns of a category with three or more levels are not scaled: two levels are then
        as far apart as two typical values of a standardised number, however rare they are.
        A category of over ``most_levels`` is a code. If that is below the limit, so is a day.
        """
        rules = tuple(
            Rule.fit(name, values, bounds.get(name, UNBOUNDED), dates.get(name), most_levels)
            for name, values in columns.items()
        )
        replaced = set() if nested is None else set().union(*nested.columns)
        plain = [rule for rule in rules if rule.name not in replaced]
        features = [feature for rule in plain for feature in rule.features]
        check_size(0, len(features))
        frame = _filled(rules, columns, None, [])
        matrix = np.vstack([np.zeros((0, len(frame))), *(rule.matrix(frame).T for rule in plain)])
        fixed_effects = (
            ()
            if nested is None
            else tuple(
                FixedEffects.fit(
                    frame, each, nested.exposures | dict(zip(features, matrix)), nested.weight
                )
                for each in nested.columns
            )
        )
        if not plain:
            return cls(rules, np.zeros(0), np.ones(0), fixed_effects)
        varies = np.ptp(matrix, axis=1) > 0
        scaled = varies & [not rule.is_one_hot for rule in plain for _ in rule.features]
        centre = np.where(varies, matrix.mean(1), matrix[:, 0])
        numbers = (rule for rule in plain if rule.levels is None and rule.date is None)
        amounts = frozenset(k.name for k in numbers if k.fill > 0 and frame[k.name].min() >= 0)
        return cls(rules, centre, np.where(scaled, matrix.std(1), 1.0), fixed_effects, amounts)

    @property
    def _plain(self) -> list[Rule]:
        replaced = {name for each in self.fixed_effects for name in each.columns}
        return [rule for rule in self.rules if rule.name not in replaced]

    @property
    def level_means(self) -> list[str]:
        """The features of the fixed effects, which learners also find in the frame."""
        return [feature for each in self.fixed_effects for feature in each.features]

    @property
    def names(self) -> list[str]:
        return [rule.name for rule in self.rules]

    @property
    def features(self) -> list[str]:
        return [feature for rule in self._plain for feature in rule.features] + self.level_means

    @property
    def categories(self) -> tuple[range, ...]:
        """The features of each category that has one for every level."""
        ends = accumulate(len(rule.features) for rule in self._plain)
        return tuple(
            range(end - len(rule.features), end)
            for rule, end in zip(self._plain, ends)
            if rule.is_one_hot
        )

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        """The categories that have too many levels for a feature each, and the dates' days.

        Each comes with the covariates along which its rows' neighbours are sought.
        """
        levels = {rule.name: (rule.name,) for rule in self._plain if rule.ranks is not None}
        days = {k.features[-1]: (k.features[-1], k.name) for k in self._plain if k.has_days}
        return {**levels, **days}

    @property
    def spans(self) -> dict[str, range]:
        """By name, the features of each covariate, of each indicator, and of each level's mean."""
        widths = {}
        for rule in self._plain:
            widths[rule.name] = len(rule.features) if rule.is_one_hot else 1
            widths |= dict.fromkeys(rule.features[1:] if rule.levels is None else [], 1)
        widths |= dict.fromkeys(self.level_means, 1)
        ends = accumulate(widths.values())
        return {name: range(end - width, end) for (name, width), end in zip(widths.items(), ends)}

    @property
    def zero(self) -> np.ndarray:
        """For each feature, the value that stands for 0 if it is an amount, and otherwise NaN."""
        is_amount = np.array([name in self.amounts for name in self.features], bool)
        return np.where(is_amount, np.resize(-self.centre / self.scale, len(is_amount)), np.nan)

    def refuse_codes(self) -> None:
        """For a fit that has no fine fields."""
        for rule in self._plain:
            if rule.ranks is not None:
                raise ValueError(
                    f"The column {rule.name!r} has {len(rule.ranks):,} levels, and without fine "
                    f"fields the limit is {MAX_LEVELS:,}. Use the default preset with its folds "
                    "and fields, merge rare levels, or leave the column out."
                )

    def filled(
        self, columns: dict[str, Column], index: pd.Index, notes: list[Note]
    ) -> pd.DataFrame:
        return _filled(self.rules, columns, index, notes)

    def transform(
        self, columns: dict[str, Column], index: pd.Index, notes: list[Note]
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The frame that learners see, with its categories, and the standardised matrix."""
        frame = self.filled(columns, index, notes)
        blocks = [np.zeros((len(index), 0)), *(rule.matrix(frame) for rule in self._plain)]
        matrix = np.nan_to_num((np.hstack(blocks) - self.centre) / self.scale, copy=False)
        if not self.fixed_effects:
            return frame, matrix
        means = np.hstack([each.means[each.levels(frame)] for each in self.fixed_effects])
        return frame.assign(**dict(zip(self.level_means, means.T))), np.hstack([matrix, means])
