"""A fit's tables as files for a spreadsheet, in which the user's text stays text."""

from __future__ import annotations

import io
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import one_of, optional
from torch_brs.diagnostics.convergence import convergence
from torch_brs.diagnostics.overlap import overlap
from torch_brs.effects.questions import ask_each
from torch_brs.effects.record import Record
from torch_brs.report.tables import balances, comparators, summary

EXPORT_SUFFIXES = (".csv", ".xlsx")
SHEET_ROWS = 2**20 - 1


def _defuse(cell: Any) -> Any:
    """A spreadsheet runs CSV text that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell) else cell


def _workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    book = optional("openpyxl", "files").Workbook()
    content = io.BytesIO()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) > SHEET_ROWS:
            raise ValueError(
                f"The table has {len(table):,} rows and a sheet holds {SHEET_ROWS:,}. Write a .csv."
            )
        sheet = book.create_sheet(name)
        flat = table.reset_index(allow_duplicates=True)
        for i, row in enumerate([flat.columns, *flat.itertuples(index=False)], 1):
            for j, value in enumerate(row, 1):
                if isinstance(value, str):
                    sheet.cell(i, j, re.sub(r"[\x00-\x08\x0b-\x1f]", " ", value)).data_type = "s"
                elif pd.notna(value):
                    sheet.cell(i, j, value)
    book.save(content)
    return content.getvalue()


def export(
    record: Record, path: str | os.PathLike[str], table: str | pd.DataFrame | None, target: str
) -> None:
    questions = ask_each(record.arms, record.family, "ate")
    makers = {
        "summary": lambda: summary(record, 0.95, target),
        "comparators": lambda: comparators(record, questions, 0.95),
        "learners": lambda: record.learners,
        "overlap": lambda: overlap(record, questions),
        "balance": lambda: balances(record, questions),
        "convergence": lambda: convergence(record),
    }
    suffix = one_of("The export's file type", Path(path).suffix.lower(), EXPORT_SUFFIXES)
    if isinstance(table, pd.DataFrame):
        tables = {"table": table}
    elif table is None and suffix == ".xlsx":
        tables = {name: make() for name, make in makers.items()}
    else:
        name = one_of("table", table or "summary", makers)
        tables = {name: makers[name]()}
    if suffix == ".xlsx":
        write_atomically(path, _workbook(tables))
    else:
        flat = next(iter(tables.values())).reset_index(allow_duplicates=True).astype(object)
        text = flat.map(_defuse).rename(columns=_defuse).to_csv(index=False)
        write_atomically(path, text.encode("utf-8-sig"))
