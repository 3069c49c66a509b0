"""A fit's tables as files for a spreadsheet, in which the user's text stays text."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import one_of, optional
from torch_brs.diagnostics.convergence import convergence
from torch_brs.diagnostics.overlap import overlap
from torch_brs.effects.contrasts import ask_each
from torch_brs.effects.record import Record
from torch_brs.report.tables import balances, comparators, summary

EXPORT_SUFFIXES = (".csv", ".xlsx")
SHEET_ROWS = 2**20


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


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    """A row for each level of the headings, and then the table's own."""
    flat = _flat(table)
    headings = [flat.columns.get_level_values(k) for k in range(flat.columns.nlevels)]
    for row in chain(headings, flat.itertuples(index=False, name=None)):
        yield [_plain(cell) for cell in row]


def _defuse(cell: Any) -> Any:
    """A spreadsheet runs CSV text that starts like a formula, unless an apostrophe leads it."""
    is_formula = isinstance(cell, str) and cell != "-inf" and re.match(r"\s*[=+\-@]", cell)
    return f"'{cell}" if is_formula else cell


def _csv(table: pd.DataFrame) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator=os.linesep).writerows(map(_defuse, r) for r in _rows(table))
    return text.getvalue().encode("utf-8-sig")


def _workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    book = optional("openpyxl", "files").Workbook()
    content = io.BytesIO()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) > (room := SHEET_ROWS - table.columns.nlevels):
            raise ValueError(
                f"The table has {len(table):,} rows and a sheet holds {room:,}. Write a .csv."
            )
        sheet = book.create_sheet(name)
        for i, row in enumerate(_rows(table), 1):
            for j, value in enumerate(row, 1):
                if isinstance(value, str):
                    sheet.cell(i, j, re.sub(r"[\x00-\x08\x0b-\x1f]", " ", value)).data_type = "s"
                elif value is not None:
                    sheet.cell(i, j, value)
    book.save(content)
    return content.getvalue()


def export(
    record: Record,
    path: str | os.PathLike[str],
    table: str | pd.DataFrame | None,
    target: str,
    own: Mapping[str, Callable[[], pd.DataFrame]] | None = None,
) -> None:
    """A question's ``own`` tables take the place of the comparators."""
    contrasts = ask_each(record.arms, record.family, "ate")
    makers = {
        "summary": lambda: summary(record, 0.95, target),
        **({"comparators": lambda: comparators(record, contrasts, 0.95)} if own is None else own),
        "learners": lambda: record.learners,
        "overlap": lambda: overlap(record, contrasts),
        "balance": lambda: balances(record, contrasts),
        "convergence": lambda: convergence(record),
    }
    suffix = one_of("The export's file type", Path(path).suffix.lower(), EXPORT_SUFFIXES)
    if isinstance(table, pd.DataFrame | pd.Series):
        tables = {"table": pd.DataFrame(table)}
    elif table is None and suffix == ".xlsx":
        tables = {name: make() for name, make in makers.items()}
    else:
        name = one_of("table", table or "summary", makers)
        tables = {name: makers[name]()}
    write_atomically(path, _workbook(tables) if suffix == ".xlsx" else _csv(*tables.values()))
