"""Text as dates, in the spellings that people and programs give them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

#: The months' names in English, German, French, Spanish, Italian, Portuguese and Dutch, without
#: accents. Any abbreviation of three letters or more will do.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_YEAR = r"(?P<year>[12]\d{3}|9999)"
_SHORT_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_NAME = r"(?P<name>[a-z]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}(?:[-/年]|\. ?){_MONTH}(?:[-/月]|\. ?){_DAY}日?",
        rf"(?P<first>\d\d?)(?:[-/]|\. ?)(?P<second>\d\d?)(?:[-/]|\. ?){_SHORT_YEAR}",
        rf"{_DAY}(?:[-/ ]| de | of )?{_NAME}(?:[-/ ]|, | de )?{_SHORT_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:[-/ ,]|, ){_SHORT_YEAR}",
        rf"{_YEAR}[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}[-/m年]{_MONTH}月?",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAME}(?:[-/ ]|, )?{_YEAR}",
        rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}-?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
        rf"{_YEAR}-{_MONTH}-{_DAY}/\d{{4}}-\d\d-\d\d",  # a week, as pandas prints it
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? |,? at )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>am|pm)? ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<rest>\d\d)?)?"
    r"(?: ?[a-z]{3,4})?(?= \d{4}$|$)"
)
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d\S*)?")
_DAY_ZERO = date(1970, 1, 1)


class AmbiguousDates(ValueError):
    """Whether the day or the month comes first cannot be told."""


class DateStyle(NamedTuple):
    """What a few dates cannot tell, and a fit's column could."""

    day_first: bool | None = None
    middle_year: int | None = None  #: a year of two digits is the one nearest to it


class _Spelled(NamedTuple):
    parts: dict[str, int]
    seconds: float  #: since midnight, in UTC


def _seconds(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    zone = 60 * int(clock["zone"] or 0) + int(clock["rest"] or 0)
    minutes = 60 * hour + int(clock["minute"]) + (zone if clock["sign"] == "-" else -zone)
    return 60 * minutes + float(clock["second"] or 0)


def _spell_out(text: str) -> _Spelled | None:
    letters = unicodedata.normalize("NFKD", text).casefold()
    text = " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())
    clock = _CLOCK.search(text)
    text = _WEEKDAY.sub("", _CLOCK.sub("", text))
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = {key: value for key, value in found.groupdict().items() if value}
            name = parts.pop("name", None)
            if name is None or name in _MONTHS:
                numbers = {key: int(value) for key, value in parts.items()}
                month = {} if name is None else {"month": _MONTHS[name]}
                return _Spelled(numbers | month, _seconds(clock) if clock else 0.0)
    return None


def is_date(text: str) -> bool:
    return _spell_out(text) is not None


def _full_years(years: set[int], middle: int | None) -> dict[int, int]:
    """Two-digit years as those of the shortest span that ends between 1950 and 2049."""
    short = np.array(sorted(year for year in years if year < 100), int)
    if not len(short):
        return {}
    last = int(short[np.diff(short, append=short[0] + 100).argmax()])
    end = last + (2000 if last < 50 else 1900) if middle is None else middle + 50
    return {int(year): end - (end - int(year)) % 100 for year in short}


def _day(parts: dict[str, int], year: int, day_first: bool) -> date:
    if "week" in parts:
        return date.fromisocalendar(year, 1, parts.get("weekday", 1)) + timedelta(
            weeks=parts["week"] - 1
        )
    if "first" in parts:
        day = parts["first"]
        month = parts["second"]
        return date(year, month, day) if day_first else date(year, day, month)
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
    return date(year, month, parts.get("day", 1))


def _read(
    spelled: Sequence[_Spelled], day_first: bool, middle_year: int | None = None
) -> np.ndarray | None:
    years = _full_years({each.parts["year"] for each in spelled}, middle_year)
    microseconds = []
    for parts, seconds in spelled:
        try:
            day = _day(parts, years.get(parts["year"], parts["year"]), day_first)
        except ValueError:
            return None
        microseconds.append((day - _DAY_ZERO).days * 86_400 * 10**6 + round(seconds * 1e6))
    return np.array(microseconds, "datetime64[us]")


def is_day_first(texts: Sequence[str]) -> bool | None:
    """``None`` unless some of the dates show it."""
    spelled = [each for text in texts if not _ISO.fullmatch(text) and (each := _spell_out(text))]
    month_first, day_first = (_read(spelled, each) is not None for each in (False, True))
    return None if month_first == day_first else day_first


def as_dates(name: str, texts: Sequence[str], style: DateStyle | None = None) -> np.ndarray | None:
    """The texts as times in UTC, or ``None`` if they are not all dates.

    Values above 12 decide whether the day or the month comes first, and otherwise the ``style``.
    """
    if all(map(_ISO.fullmatch, texts)):  # the fast way, for what a program wrote
        dates = pd.to_datetime(list(texts), format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            return dates.tz_convert(None).to_numpy("datetime64[us]")
    spelled = []
    for text in texts:
        if (each := _spell_out(text)) is None:
            return None
        spelled.append(each)
    style = style or DateStyle()
    month_first = _read(spelled, False, style.middle_year)
    unordered = [text for text, each in zip(texts, spelled) if "first" in each.parts]
    day_first = _read(spelled, True, style.middle_year) if unordered else None
    if month_first is None or day_first is None:
        return day_first if month_first is None else month_first
    if style.day_first is not None or (month_first == day_first).all():
        return day_first if style.day_first else month_first
    raise AmbiguousDates(
        f"{name} has dates like {unordered[0]}, whose order of day and month is unknown. "
        "Write them as 2024-01-31, or leave the column out."
    )
