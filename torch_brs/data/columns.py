"""What one column holds: numbers, categories, or a yes and a no."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_brs._support.checks import is_tensor, listing
from torch_brs._support.notes import MINOR, Note
from torch_brs.data.dates import as_days
from torch_brs.data.spelling import folded, usual_spellings

YES = frozenset({"1", "true", "yes", "y", "t"})
NO = frozenset({"0", "false", "no", "n", "f"})
#: A text column with more distinct numbers than this is a number column, whatever else it holds.
FEW_NUMBERS = 6
#: The key in a frame's ``attrs`` of the numbers behind its labels: {column: {label: number}}.
SCORES = "label_codes"
#: Digits like these are a code, such as a postcode.
LEADING_ZERO = re.compile(r"0\d+")
_POWERS = np.array([float(10**power) for power in range(24)])


def label(value: Any) -> str:
    """A value as a category's level, so that 1, 1.0 and " 1" are the same one."""
    if is_tensor(value) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)) if isinstance(value, float | np.floating) else value)
    return str(value).strip()


def as_printed(values: np.ndarray) -> np.ndarray:
    """float32 as the float64 with the fewest digits that rounds to it, so that 9.99 is 9.99."""
    exact = values.astype(float)
    found = exact.copy()
    is_moderate = (np.abs(exact) > 1e-14) & (np.abs(exact) < 1e14)
    left = np.flatnonzero(is_moderate & (exact != exact.round()))
    exponent = np.floor(np.log10(np.abs(exact[left]))).astype(int)
    for digits in (6, 7, 8, 9):
        scale = _POWERS[(digits - 1 - exponent).clip(0)]
        rounded = (exact[left] * scale).round() / scale
        fits = rounded.astype(np.float32) == values[left]
        found[left[fits]] = rounded[fits]
        left, exponent = left[~fits], exponent[~fits]
    return found


def is_float32(values: pd.Series) -> bool:
    return getattr(values.dtype, "numpy_dtype", values.dtype) == np.float32


def as_labels(values: pd.Series, notes: list[Note] | None = None) -> pd.Series:
    """The column as a category of text. Blank text is a missing value.

    Labels that differ only in their spelling become one, and ``notes`` say so.
    """
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise ValueError(
            f"The column {values.name!r} holds lists or other objects. Spread them into columns."
        ) from None
    names = [label(value) for value in (found.to_numpy("f4") if is_float32(values) else found)]
    rows = Counter[str]()
    for name, count in zip(names, np.bincount(codes + 1)[1:].tolist()):
        rows[name] += count
    rows.pop("", None)
    column = "A column" if values.name is None else f"The column {values.name!r}"
    usual = usual_spellings(column, rows, [] if notes is None else notes)
    order = sorted(usual, key=lambda name: (folded(name), name))
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = [label(level) for level in values.cat.categories]
    levels = pd.Index(list(dict.fromkeys(usual[n] for n in order if n in usual)), dtype=object)
    recoded = np.append(levels.get_indexer([usual.get(name, "") for name in names]), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(recoded, levels), values.index, name=values.name)


def _parse(labels: pd.Series) -> np.ndarray:
    texts = [unicodedata.normalize("NFKC", level) for level in labels.cat.categories]
    levels = pd.Series([{"true": "1", "false": "0"}.get(t.lower(), t) for t in texts], dtype=object)
    numbers = pd.to_numeric(levels, errors="coerce").to_numpy(float)
    return np.append(numbers, np.nan)[labels.cat.codes]


def _stray_text(name: str, labels: pd.Series, stray: np.ndarray) -> ValueError:
    row = labels.index[np.flatnonzero(stray)[0]]
    return ValueError(
        f"{name} should hold numbers, but has {stray.sum():,} text values: "
        f"{listing(labels[stray].unique(), 5)} (the first in {labels.index.name or 'row'} {row}). "
        "Correct them, or leave them empty to count as missing values."
    )


def as_numbers(name: str, values: pd.Series) -> np.ndarray:
    """The column as float64, with NaN for missing values. Dates and durations count days."""
    if types.is_complex_dtype(values):
        raise ValueError(f"{name} holds complex numbers. Split it into two columns.")
    if not types.is_numeric_dtype(values) and (days := as_days(name, values, True)) is not None:
        return days
    if is_float32(values):
        numbers = as_printed(values.to_numpy(np.float32, na_value=np.nan))
    elif types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        plain = isinstance(values.dtype, np.dtype)
        numbers = (
            np.ascontiguousarray(values, float)
            if plain
            else values.to_numpy(float, na_value=np.nan)
        )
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
    if any(map(LEADING_ZERO.fullmatch, labels.cat.categories)):
        return False
    numbers = _parse(labels)
    parsed = numbers[~np.isnan(numbers)]
    mostly = 2 * len(parsed) > len(numbers) and len(np.unique(parsed)) > FEW_NUMBERS
    return mostly or len(parsed) == len(numbers)


def _starts_with_a_word(values: pd.Series) -> bool:
    """Whether its first value is text, and those that follow are numbers."""
    if not isinstance(values.iloc[0], str):
        return False
    top = as_labels(values.iloc[:50])
    is_word = np.isnan(_parse(top)) & top.notna().to_numpy()
    return bool(is_word[0] and not is_word[1:].any() and top.iloc[1:].notna().any())


def refuse_a_row_of_units(covariates: pd.DataFrame, *roles: pd.Series) -> None:
    """It would be taken for another arm, or for stray text in one column after another."""
    if not any(map(_starts_with_a_word, roles)):
        return
    columns = [*roles, *(values for _, values in covariates.items())]
    if len(words := [each.iloc[0] for each in columns if _starts_with_a_word(each)]) > 1:
        raise ValueError(
            f"The first row seems to hold the columns' units or descriptions: {listing(words, 5)}. "
            "Leave it out, or read the file with read_table, which does."
        )


def as_scores(name: str, values: pd.Series, notes: list[Note]) -> np.ndarray:
    """An ordered category as numbers: its codes if it came from Stata, and otherwise 1, 2, 3, …"""
    levels = [label(level) for level in values.cat.categories]
    codes = values.attrs.get(SCORES, {}).get(values.name, {})
    if not set(levels) <= codes.keys():
        codes = {level: rank for rank, level in enumerate(levels, 1)}
    scale = ", ".join(f"{level} = {label(codes[level])}" for level in levels[:12])
    text = (
        f"{name} is a labelled scale, and was scored {scale}{', …' * (len(levels) > 12)}. The "
        "effect is in those points. Pass numbers to score it otherwise."
    )
    notes.append(Note("scale_scored", MINOR, text))
    return np.array([*(codes[level] for level in levels), np.nan])[values.cat.codes]


def is_scale(values: pd.Series) -> bool:
    """Whether it is an ordered category whose levels are words."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    return bool(ordered and np.isnan(_parse(as_labels(values).dropna())).any())


def is_yes_no(labels: pd.Series) -> bool:
    return set(map(folded, labels.cat.categories)) <= YES | NO


def as_binary(
    name: str,
    values: pd.Series,
    chosen: Any,
    option: str,
    notes: list[Note],
    remedy: str = "Recode it into two groups.",
) -> tuple[np.ndarray, list[str]]:
    """The column as 0, 1 and NaN, and its labels for 0 and 1. ``option`` is how to name the 1."""
    labels = as_labels(values, notes)
    levels = list(labels.cat.categories)
    meaning = {level: level for level in levels}
    if is_yes_no(labels):
        meaning = {level: "1" if folded(level) in YES else "0" for level in levels}
    if len(set(meaning.values())) != 2:
        raise ValueError(
            f"{name} must take exactly two values, but takes {len(levels):,}: {listing(levels)}. "
            + (remedy if len(levels) > 2 else "One of the groups is empty.")
        )
    if chosen is None and not is_yes_no(labels):
        raise ValueError(
            f"{name} has the labels {listing(levels)}. Name the one that counts as 1 with "
            f"{option}=... (--{option} on the command line)."
        )
    one = "1"
    if chosen is not None:
        text = label(chosen)
        matches = [level for level in levels if folded(level) == folded(text)]
        if text not in levels and not matches:
            raise ValueError(
                f"{option} is {chosen!r}, but {name} has the labels {listing(levels)}."
            )
        one = meaning[text if text in levels else matches[0]]
    is_one = [meaning[level] == one for level in levels]
    coded = np.append(np.array(is_one, float), np.nan)[labels.cat.codes]
    return coded, [levels[is_one.index(False)], levels[is_one.index(True)]]
