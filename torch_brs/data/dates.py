"""Dates, times and durations of any type, as days."""

from __future__ import annotations

import re
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_brs._support.checks import listing
from torch_brs.data.date_text import AmbiguousDates, DateStyle, as_dates, is_date, is_day_first

#: Dates that fall into so few groups that each has this many rows also work as categories.
ROWS_PER_LEVEL = 10
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "us")
_HAS_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_DATE_SHAPED = re.compile(r"\d{1,4}\W+(\d\d?|[^\W\d]{3,})\W+\d{1,4}(\D{0,3}| .*)")


def _object_as_days(value: Any) -> float | None:
    """``None`` for what is no date, time of day or duration."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(value, time):
        return (value.hour + (value.minute + value.second / 60) / 60) / 24
    if isinstance(value, date | np.datetime64):
        return float((pd.Timestamp(value).to_datetime64() - _EPOCH) / _DAY)
    return None


def _refuse_near_dates(name: str, texts: list[str]) -> None:
    """Many distinct texts would be left out as an identifier, which dates must never be."""
    sample = texts[:: 1 + len(texts) // 200]
    shaped = [
        t for t in sample if is_date(t) or (_DATE_SHAPED.fullmatch(t) and _HAS_YEAR.search(t))
    ]
    if len(shaped) > 0.8 * len(sample):
        unread = [text for text in texts if not is_date(text)] or texts
        raise ValueError(
            f"{name} seems to hold dates, but they cannot all be read, as among "
            f"{listing(unread, 5)}. Write them as 2024-01-31 and leave missing ones empty, or "
            "leave the column out."
        )


def _levels_as_days(
    name: str, levels: list[Any], could_be_category: bool, style: DateStyle | None
) -> np.ndarray | None:
    """Each distinct value as days. Blank text is a missing value."""
    days = np.full(len(levels), np.nan)
    texts: dict[int, str] = {}
    for k, level in enumerate(levels):
        if isinstance(level, str):
            texts |= {k: level.strip()} if level.strip() else {}
        elif (number := _object_as_days(level)) is None:
            return None
        else:
            days[k] = number
    if not texts:
        return None if np.isnan(days).all() else days
    try:
        dates = as_dates(name, list(texts.values()), style)
    except AmbiguousDates:
        if could_be_category:
            return None
        raise
    if dates is None:
        if not could_be_category and not all(text.isdigit() for text in texts.values()):
            _refuse_near_dates(name, [str(level) for level in levels if str(level).strip()])
        return None
    days[list(texts)] = (dates - _EPOCH) / _DAY
    return days


def _compact_dates(values: pd.Series) -> bool:
    """Whether the numbers could be dates written as 20240131."""
    numbers = values.to_numpy(float, na_value=np.nan)
    if (numbers[:100] <= 19_000_000).any():  # the quick way to know
        return False
    present = numbers[~np.isnan(numbers)]
    return bool(len(present) and present.min() > 19_000_000 and present.max() < 21_000_000)


def as_days(
    name: str, values: pd.Series, known: bool = False, style: DateStyle | None = None
) -> np.ndarray | None:
    """The column in days with NaN where missing, or ``None`` if it holds no dates or durations.

    A category of a few dates stays a category, unless it is ``known`` to be wanted as days.
    """
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        return (
            values.to_numpy() - _EPOCH if values.dtype.kind == "M" else values.to_numpy()
        ) / _DAY
    if values.dtype.kind in "iuf" and _compact_dates(values):
        values = values.astype(object).map("{:.15g}".format, na_action="ignore")
    elif types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        return None
    try:
        codes, levels = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists and the like
        return None
    few = not known and ROWS_PER_LEVEL * len(levels) <= len(values)
    if few and isinstance(values.dtype, pd.CategoricalDtype):
        return None
    days = _levels_as_days(name, list(levels), few, style)
    return None if days is None else np.append(days, np.nan)[codes]


def holds_durations(values: pd.Series) -> bool:
    """Whether a column that ``as_days`` reads has durations or times of day, and not dates."""
    return isinstance(values.dropna().iloc[0], timedelta | np.timedelta64 | time)


def style_of(values: pd.Series, days: np.ndarray) -> DateStyle:
    """Of a column that ``as_days`` has read as these ``days``."""
    distinct = [] if values.dtype.kind in "biufmM" else values.dropna().unique()
    texts = [each.strip() for each in distinct if isinstance(each, str)]
    known = np.nan_to_num(days[~np.isnan(days)] if values.notna().any() else days)
    return DateStyle(is_day_first(texts), round(1970 + (known.min() + known.max()) / 2 / 365.25))
