"""A fit's tables as files for a spreadsheet, in which the user's text stays text."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import one_of, optional
from torch_brs.data.files.writing import as_csv, rows_of

EXPORT_SUFFIXES = (".csv", ".xlsx")
SHEET_ROWS = 2**20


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
        for i, row in enumerate(rows_of(table), 1):
            for j, value in enumerate(row, 1):
                if isinstance(value, str):
                    sheet.cell(i, j, re.sub(r"[\x00-\x08\x0b-\x1f]", " ", value)).data_type = "s"
                elif value is not None:
                    sheet.cell(i, j, value)
    book.save(content)
    return content.getvalue()


def write_tables(
    path: str | os.PathLike[str],
    table: str | pd.DataFrame | None,
    names: Sequence[str],
    make: Callable[[str], pd.DataFrame],
) -> None:
    """``make`` gives the table of each of the ``names``."""
    suffix = one_of("The export's file type", Path(path).suffix.lower(), EXPORT_SUFFIXES)
    if isinstance(table, pd.DataFrame | pd.Series):
        tables = {"table": pd.DataFrame(table)}
    elif table is None and suffix == ".xlsx":
        tables = {name: make(name) for name in names}
    else:
        name = one_of("table", table or "summary", names)
        tables = {name: make(name)}
    write_atomically(path, _workbook(tables) if suffix == ".xlsx" else as_csv(tables.popitem()[1]))
