"""What one column holds: numbers, categories, or a yes and a no."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_brs.checks import listing

YES = frozenset({"1", "true", "yes", "y", "t"})
NO = frozenset({"0", "false", "no", "n", "f"})
#: A text column with more distinct numbers than this is a number column, whatever else it holds.
FEW_NUMBERS = 6


def label(value: Any) -> str:
    """A value as a category's level, so that 1, 1.0 and " 1" are the same one."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)) if isinstance(value, float | np.floating) else value)
    return str(value).strip()


def as_labels(values: pd.Series) -> pd.Series:
    """The column as a category of text. Blank text is a gap."""
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise ValueError(
            f"The column {values.name!r} holds lists or other objects. Spread them into columns."
        ) from None
    names = [label(value) for value in found]
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    order = [label(level) for level in values.cat.categories] if ordered else sorted(names)
    seen = set(names) - {""}
    levels = pd.Index(list(dict.fromkeys(name for name in order if name in seen)), dtype=object)
    recoded = np.append(levels.get_indexer(names), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(recoded, levels), values.index, name=values.name)


def _parse(labels: pd.Series) -> np.ndarray:
    levels = pd.Series(labels.cat.categories, dtype=object).replace({"True": "1", "False": "0"})
    numbers = pd.to_numeric(levels, errors="coerce").to_numpy(float)
    return np.append(numbers, np.nan)[labels.cat.codes]


def _stray_text(name: str, labels: pd.Series, stray: np.ndarray) -> ValueError:
    row = labels.index[np.flatnonzero(stray)[0]]
    return ValueError(
        f"{name} should hold numbers, but has {stray.sum():,} text values: "
        f"{listing(labels[stray].unique(), 5)} (the first in {labels.index.name or 'row'} {row}). "
        "Correct them, or leave them empty to count as gaps."
    )


def as_numbers(name: str, values: pd.Series) -> np.ndarray:
    """The column as float64, with NaN for gaps. Dates and durations count days."""
    if types.is_complex_dtype(values):
        raise ValueError(f"{name} holds complex numbers. Split it into two columns.")
    if types.is_datetime64_any_dtype(values):
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    if types.is_timedelta64_dtype(values):
        values = values / pd.Timedelta(days=1)
    if types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        plain = isinstance(values.dtype, np.dtype)
        numbers = np.asarray(values, float) if plain else values.to_numpy(float, na_value=np.nan)
    else:
        labels = as_labels(values)
        numbers = _parse(labels)
        if (stray := np.isnan(numbers) & labels.notna().to_numpy()).any():
            raise _stray_text(name, labels, stray)
    if count := int(np.isinf(numbers).sum()):
        raise ValueError(
            f"{name} has {count:,} infinite values. Correct them or remove those rows."
        )
    if np.nanmax(np.abs(numbers), initial=0) > 1e100:
        raise ValueError(f"{name} has values beyond 1e100. Rescale it, or correct those rows.")
    return numbers


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column is one of numbers, perhaps with stray text, and not one of categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if values.dtype.kind in "biufcmM" or types.is_numeric_dtype(values):
        return True
    labels = as_labels(values).dropna()
    numbers = _parse(labels)
    parsed = numbers[~np.isnan(numbers)]
    mostly = 2 * len(parsed) > len(numbers) and len(np.unique(parsed)) > FEW_NUMBERS
    return mostly or len(parsed) == len(numbers)


def is_yes_no(labels: pd.Series) -> bool:
    return {level.casefold() for level in labels.cat.categories} <= YES | NO


def as_binary(
    name: str, values: pd.Series, chosen: Any, option: str
) -> tuple[np.ndarray, list[str]]:
    """The column as 0, 1 and NaN, and its labels for 0 and 1. ``option`` is how to name the 1."""
    labels = as_labels(values)
    levels = list(labels.cat.categories)
    meaning = {level: level for level in levels}
    if is_yes_no(labels):
        meaning = {level: "1" if level.casefold() in YES else "0" for level in levels}
    if len(set(meaning.values())) != 2:
        raise ValueError(
            f"{name} must take exactly two values, but takes {len(levels):,}: {listing(levels)}. "
            + ("Recode it into two groups." if len(levels) > 2 else "One of the groups is empty.")
        )
    if chosen is None and not is_yes_no(labels):
        raise ValueError(
            f"{name} has the labels {listing(levels)}. Name the one that counts as 1 with "
            f"{option}=... (--{option} on the command line)."
        )
    one = "1"
    if chosen is not None:
        text = label(chosen)
        matches = [level for level in levels if level.casefold() == text.casefold()]
        if text not in levels and not matches:
            raise ValueError(
                f"{option} is {chosen!r}, but {name} has the labels {listing(levels)}."
            )
        one = meaning[text if text in levels else matches[0]]
    is_one = [meaning[level] == one for level in levels]
    coded = np.append(np.array(is_one, float), np.nan)[labels.cat.codes]
    return coded, [levels[is_one.index(False)], levels[is_one.index(True)]]
