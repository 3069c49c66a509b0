"""Cells of text as numbers, under a decimal point or a decimal comma."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.data.columns import LEADING_ZERO
from torch_brs.data.date_text import as_dates

#: Missing values in any column, and further ones in a column of numbers.
MISSING_MARKS = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".", "\\N"}
)
MISSING_NUMBER_MARKS = frozenset(
    {"-", "–", "—", "?", "na", "n.a.", "none", "nan", "null", "missing"}
)
_CURRENCY = "[$€£¥₹]|USD|EUR|GBP|CHF"
_AFFIXES = re.compile(rf"([+-]?) ?(?:{_CURRENCY})? ?(.*?) ?(?:{_CURRENCY}|(%))?")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def tidy(cell: Any) -> str:
    """Text without stray or invisible spaces, and with accents composed."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).strip().strip("\u200b\ufeff")
    return text.strip()


def _number(text: str, mark: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    text = re.sub(r"^\((.*)\)$|^([^-]+)-$", r"-\1\2", text).removeprefix("'")
    parts = _AFFIXES.fullmatch(text)
    if not (parts and _PATTERNS[mark].fullmatch(body := parts[1] + parts[2])):
        return None
    value = float(re.sub(rf"[^\d{mark}eE+-]", "", body).replace(mark, "."))
    return value / 100 if parts[3] else value


def is_missing(cell: Any) -> bool:
    """Whether it would be a missing value among numbers."""
    return tidy(cell) in MISSING_MARKS or tidy(cell).lower() in MISSING_NUMBER_MARKS


def is_number(cell: Any) -> bool:
    return any(_number(tidy(cell), mark) is not None for mark in ".,")


class Cells:
    """One column's cells, with what each distinct text would mean under either decimal mark."""

    def __init__(self, name: str, cells: Sequence[Any]) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(np.array(cells, dtype=object), use_na_sentinel=False)
        self.distinct = [tidy(c) if isinstance(c, str) else c for c in distinct]
        self.texts = [c for c in self.distinct if isinstance(c, str) and c not in MISSING_MARKS]
        self._readings: dict[str, dict[str, float | None]] = {}

    def reading(self, mark: str) -> dict[str, float | None]:
        if mark not in self._readings:
            if mark == "." and (plain := self._plain()) is not None:
                self._readings[mark] = dict(zip(self.texts, plain))
            else:
                self._readings[mark] = {text: _number(text, mark) for text in self.texts}
        return self._readings[mark]

    def _plain(self) -> list[float] | None:
        """The fast way, for a column that a program wrote."""
        try:
            return None if "_" in "".join(self.texts) else list(map(float, self.texts))
        except ValueError:
            return None

    def marks(self) -> set[str]:
        """The decimal marks that this column proves: those of values that no other can explain."""
        marked = [text for text in self.texts if "." in text or "," in text][:2000]
        readable = [{m for m in ".," if _number(text, m) is not None} for text in marked]
        return {found.pop() for found in readable if len(found) == 1}

    def doubtful(self) -> str | None:
        """A value, like 1,234, that the two marks read differently."""
        marked = (text for text in self.texts if "." in text or "," in text)
        return next((t for t in marked if None not in (_number(t, "."), _number(t, ","))), None)

    def values(self, mark: str) -> np.ndarray:
        """Numbers, dates or text. A column that mixes them is left for ``prepare`` to judge."""
        reading = self.reading(mark)
        words = [text for text, number in reading.items() if number is None]
        if words and len(words) == len(reading):
            dates = as_dates(f"The column {self.name!r}", words)
            if dates is not None:
                stamps = [cell for cell in self.distinct if isinstance(cell, datetime)]
                known = dict(zip([*words, *stamps], [*dates, *stamps]))
                return pd.DatetimeIndex([known.get(c) for c in self.distinct]).to_numpy()[
                    self.codes
                ]
        numeric = all(word.lower() in MISSING_NUMBER_MARKS for word in words) and (
            not words or len(self.distinct) - len(words) > 2
        )
        # Digits beyond a float's precision are a code, and two such codes must not merge.
        # So are digits after a leading zero.
        exact = not any(
            text.isdigit() and (len(text) > 15 or LEADING_ZERO.fullmatch(text))
            for text in self.texts
        )

        def convert(cell: Any) -> Any:
            if not isinstance(cell, str):
                return cell
            if cell in MISSING_MARKS or (numeric and reading[cell] is None):
                return np.nan
            if (number := reading[cell]) is None or not exact:
                return cell
            return int(cell) if cell.isascii() and cell.isdigit() else number

        return (
            pd.Series(map(convert, self.distinct), dtype=object)
            .infer_objects()
            .to_numpy()[self.codes]
        )


def choose_mark(column: Cells, proven: set[str], default: str | None) -> str:
    """The column's own evidence decides, then the file's, then what its delimiter implies."""
    own = column.marks()
    if len(own) == 2:
        example = next(text for text in column.texts if _number(text, ".") is None)
        raise ValueError(
            f"The column {column.name!r} mixes decimal points and decimal commas, as in "
            f"{example!r}. Use one of them throughout."
        )
    if own or not (doubtful := column.doubtful()):
        return own.pop() if own else "."
    if len(proven) == 1:
        return next(iter(proven))
    if default and "," not in doubtful:
        return default
    raise ValueError(
        f"In the column {column.name!r}, {doubtful} could have decimals or thousands. Say which "
        "mark is the decimal one with decimal='.' or ',' (--decimal)."
    )
