"""Codes such as -99 that stand for missing values: spot them, and convert those that are named."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.columns import label
from torch_brs.data.spelling import folded, match_columns

#: -99, 999, 998, 997, 999.9, 888, 77 and their like, the single digits from 7 on, and -1.
_CODE = re.compile(r"-?(9+(\.9+|[678])?|8+|7+|6{2,})|-1")


def _stands_apart(code: float, rows: int, rest: np.ndarray, rest_rows: np.ndarray) -> bool:
    """Whether a value that looks like a code is out of place among the ``rest`` of the values."""
    span = np.ptp(rest)
    gap = max(rest[0] - code, code - rest[-1])
    if abs(code) < 10:  # so small a number needs better evidence
        alone_below_zero = code < 0 <= rest[0] and span > 20
        return rows >= 3 and (alone_below_zero or (gap >= 3 and gap >= span / 2))
    outermost = slice(5) if code < rest[0] else slice(-5, None)
    if gap > 0:
        heap = rows >= 3 and rows > rest_rows[outermost].max()
        return gap >= span / 2 or (heap and gap > 3 * np.diff(rest[outermost]).mean())
    usual = rest_rows[rest != 0].max()
    return (code < 0 or code > 900) and rows >= 5 * usual and rows > rest_rows.sum() / 100


def suspected_codes(values: np.ndarray) -> dict[float, int]:
    """The values that look like codes for a missing value, and how many rows have each."""
    distinct, rows = np.unique(values[~np.isnan(values)], return_counts=True)
    candidates = (rows > 1) | (np.arange(len(rows)) < 3) | (np.arange(len(rows)) >= len(rows) - 3)
    candidates &= np.abs(distinct) < 1e12
    suspect = np.zeros(len(distinct), bool)
    suspect[candidates] = [bool(_CODE.fullmatch(label(each))) for each in distinct[candidates]]
    if (~suspect).sum() < 2:
        return {}
    for place in np.flatnonzero(suspect & (distinct > distinct[~suspect].max())):
        if distinct[place] - distinct[place - 1] > 1:
            break
        suspect[place] = False  # it carries on a scale, as 7, 8 and 9 do after 6
    rest = distinct[~suspect], rows[~suspect]
    pairs = zip(distinct[suspect].tolist(), rows[suspect].tolist())
    return {code: count for code, count in pairs if _stands_apart(code, count, *rest)}


def may_hold_codes(values: np.ndarray) -> np.ndarray:
    """For many columns (…, row) at once. Only those with a round number are looked into."""
    is_round = (values.round(6) == values) & ((np.abs(values) >= 7) | (values == -1))
    found = np.asarray(is_round.any(-1))
    found[found] = [bool(suspected_codes(column)) for column in values[found]]
    return found


def report_missing_codes(columns: Mapping[str, Any], notes: list[Note]) -> None:
    found = [
        f"{label(code)} in {name} ({rows:,} of its rows)"
        for name, values in columns.items()
        if isinstance(values, np.ndarray)
        for code, rows in suspected_codes(values).items()
    ]
    if found:
        text = (
            f"Some values look like codes for a missing value, and were taken as numbers: "
            f"{', '.join(found[:12])}{', …' * (len(found) > 12)}. If they are codes, make them "
            "NaN, or name them with read_table(na_values=...) (--na)."
        )
        notes.append(Note("missing_codes", GRAVE, text))


def _key(value: Any) -> str:
    """The same for -99, -99.0 and "-99", and for "Refused" and "REFUSED"."""
    text = folded(label(value)).replace("−", "-")
    try:
        return label(float(text))
    except ValueError:
        return text


def _listed(codes: Any) -> list[Any]:
    return [codes] if isinstance(codes, str) or not isinstance(codes, Collection) else list(codes)


def codes_by_column(na_values: Any, columns: Collection[str]) -> dict[str, list[Any]]:
    """``na_values`` is a code, a list of them, or a mapping from columns to either.

    In a mapping, the key ``None`` stands for every column.
    """
    if not isinstance(na_values, Mapping):
        na_values = {} if na_values is None else {None: na_values}
    codes = {name: _listed(na_values.get(None, [])) for name in columns}
    named = [name for name in na_values if name is not None]
    for name, column in match_columns(named, columns, []).items():
        codes[column] = codes[column] + _listed(na_values[name])
    return {name: own for name, own in codes.items() if own}


def is_code(values: pd.Series, codes: list[Any]) -> np.ndarray:
    keys = set(map(_key, codes))
    if values.dtype.kind in "iuf":
        numbers = pd.to_numeric(pd.Series(list(keys)), errors="coerce").dropna()
        numbers = numbers.astype(values.dtype) if values.dtype.kind == "f" else numbers
        return values.isin(numbers).to_numpy(bool)
    places, levels = pd.factorize(values)
    texts = (str(each).removesuffix(" 00:00:00") for each in levels)  # a date without its time
    return np.array([_key(text) in keys for text in texts] + [False])[places]


def codes_to_missing(frame: pd.DataFrame, na_values: Any) -> pd.DataFrame:
    """The frame with missing values where it had the codes."""
    frame = frame.copy(deep=False)
    for name, codes in codes_by_column(na_values, frame.columns).items():
        try:
            coded = is_code(frame[name], codes)
        except TypeError:
            raise ValueError(f"Cannot look for {listing(codes)} in the column {name!r}.") from None
        if coded.any():
            frame[name] = frame[name].mask(coded).infer_objects()
    return frame
