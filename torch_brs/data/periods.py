"""A panel's periods, in the ways that people write them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import MINOR, Note
from torch_brs.data.columns import as_labels, as_numbers, holds_numbers
from torch_brs.data.dates import as_days
from torch_brs.data.further import describe

#: Such as "2019-20", "SY 2019/2020", "FY2019" or "wave 3".
_NUMBERED = re.compile(r"(\D*)(\d+)(?:\s*[-/–]\s*(\d{2}|\d{4}))?(\D*)")
#: Times are one period if they are nearer than this share of the time between a unit's rows.
NEAR = 0.25


def _numbered(time: pd.Series) -> np.ndarray | None:
    """Labels that differ only in a number, or in a year and the next."""
    labels = as_labels(time)
    found = [_NUMBERED.fullmatch(text) for text in labels.cat.categories]
    parts = [each.groups() for each in found if each]
    if len(parts) < len(found) or len({(before, after) for before, _, _, after in parts}) != 1:
        return None
    if any(end and (int(start) + 1 - int(end)) % 100 for _, start, end, _ in parts):
        return None
    return np.array([*(float(start) for _, start, _, _ in parts), np.nan])[labels.cat.codes]


def order_of(time: pd.Series) -> np.ndarray:
    """A number for each row that rises with its time, or NaN if that is missing."""
    name = describe("time", time)
    is_category = isinstance(time.dtype, pd.CategoricalDtype)
    if is_category and time.cat.ordered:
        return np.where(time.isna(), np.nan, time.cat.codes)
    plain = time.astype(object) if is_category else time
    is_text = pd.api.types.infer_dtype(plain) == "string" and not holds_numbers(plain)
    if is_text and (numbers := _numbered(plain)) is not None:
        return numbers
    if (days := as_days(name, time, True)) is not None:
        return days
    if not holds_numbers(plain):
        raise ValueError(
            f"{name} has the labels {listing(time.dropna().unique().tolist(), 5)}, whose order "
            "is not known. Pass numbers, dates or an ordered category."
        )
    return as_numbers(name, plain)


def numbered_periods(
    time: pd.Series, order: np.ndarray, unit: np.ndarray, notes: list[Note]
) -> tuple[np.ndarray, pd.Index]:
    """Each row's period as a number, and the periods. A late report joins its own."""
    times, example, place, rows = np.unique(order, True, True, True)
    by_unit = np.lexsort((order, unit))
    is_same_unit = np.diff(unit[by_unit]) == 0
    gaps = np.diff(order[by_unit])[is_same_unit]
    usual = np.median(gaps) if len(gaps) else 0.0
    period = (
        np.cumsum(np.diff(times, prepend=times[0]) >= NEAR * usual)
        if usual
        else np.arange(len(times))
    )
    starts = np.flatnonzero(np.diff(period, prepend=-1))
    spans = np.maximum.reduceat(times, starts) - times[starts]
    collides = (np.diff(period[place][by_unit])[is_same_unit] == 0).any()
    if collides or spans.max() > 2 * NEAR * usual:
        period = np.arange(len(times))
    commonest = np.lexsort((-rows, period))
    commonest = commonest[np.flatnonzero(np.diff(period[commonest], prepend=-1))]
    if moved := len(order) - rows[commonest].sum():
        stray = np.setdiff1d(np.arange(len(times)), commonest)[0]
        text = (
            f"{describe('time', time)} lies a little off a period in {moved:,} rows, such as "
            f"{time.iloc[example[stray]]}, which were counted in that period. Give each period one "
            "label to silence this."
        )
        notes.append(Note("periods_merged", MINOR, text))
    labels = time.iloc[example[commonest]]
    return period[place], pd.Index(labels.tolist() if labels.dtype == "category" else labels)
