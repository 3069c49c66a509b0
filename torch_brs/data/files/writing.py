"""Tables as rows of plain cells, and as CSV in which the user's text stays text."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Iterator
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?|-inf")


def _plain(cell: Any) -> Any:
    """A value that a sheet can hold. Intervals, periods, zoned times and the like become text."""
    if isinstance(cell, np.generic) and cell.dtype.kind in "biuf":
        cell = cell.item()
    if is_scalar(cell) and pd.isna(cell):
        return None
    if isinstance(cell, float) and math.isinf(cell) or getattr(cell, "tzinfo", None) is not None:
        return str(cell)
    return cell if isinstance(cell, int | float | Decimal | date | time | timedelta) else str(cell)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With the index as its first columns. Headings of other types would refuse their names."""
    levels = [
        table.columns.get_level_values(k).astype(object) for k in range(table.columns.nlevels)
    ]
    headings = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table.set_axis(headings, axis=1).reset_index(allow_duplicates=True)


def rows_of(table: pd.DataFrame) -> Iterator[list[Any]]:
    """A row for each level of the headings, and then the table's own."""
    flat = _flat(table)
    headings = [flat.columns.get_level_values(k) for k in range(flat.columns.nlevels)]
    for row in chain(headings, flat.itertuples(index=False, name=None)):
        yield [_plain(cell) for cell in row]


def _defuse(cell: Any) -> Any:
    """A spreadsheet runs CSV text that starts like a formula, unless an apostrophe leads it."""
    is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell)
    return f"'{cell}" if is_formula and not _SIGNED_NUMBER.fullmatch(cell) else cell


def as_csv(table: pd.DataFrame, with_headings: bool = True) -> bytes:
    """Without headings, it goes on from an earlier table."""
    text = io.StringIO()
    rows = islice(rows_of(table), 0 if with_headings else table.columns.nlevels, None)
    csv.writer(text, lineterminator=os.linesep).writerows(map(_defuse, row) for row in rows)
    return text.getvalue().encode("utf-8-sig" if with_headings else "utf-8")
