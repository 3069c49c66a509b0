"""Cells of text as dates."""

from __future__ import annotations

import re

import pandas as pd

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([ T]\d\d?:\d\d.*)?"
_PLAIN = re.compile(
    rf"(\d{{4}}[-/]\d\d[-/]\d\d|\d\d?[- ]?{_MONTH}[- ]?\d{{4}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"
)
_EITHER_ORDER = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2\d{{4}}{_TIME}")


def as_dates(name: str, texts: list[str]) -> pd.DatetimeIndex | None:
    """The texts as times, or ``None`` if they are not all dates.

    Whether the day or the month comes first is decided by the values above 12.
    """
    day_first = False
    if not all(map(_PLAIN.fullmatch, texts)):
        found = [match for text in texts if (match := _EITHER_ORDER.fullmatch(text))]
        if len(found) < len(texts):
            return None
        day_first, month_first = (any(int(match[k]) > 12 for match in found) for k in (1, 3))
        if day_first == month_first:
            raise ValueError(
                f"The column {name!r} has dates like {texts[0]}, whose order of day and month is "
                "unknown. Write them as 2024-01-31, or leave the column out."
            )
    dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    return None if dates.hasnans else dates.tz_convert(None)
