"""A fit's tables, and their export."""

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
from torch_brs.diagnostics.overlap import balance, overlap
from torch_brs.diagnostics.sensitivity import BOUNDED, honest_nuisances, robustness_value
from torch_brs.effects.baselines import plug_in
from torch_brs.effects.effect import RATIOS, describe, ratio
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import Record, as_nuisance
from torch_brs.effects.scores import SCORED

COMPARATOR_DRAWS = 1500
EXPORT_SUFFIXES = (".csv", ".xlsx")


def undefined_ratios(record: Record) -> dict[str, str]:
    """Why a binary outcome's ratios cannot be given, for those that cannot."""
    reasons = {}
    for estimand in RATIOS if record.family == "bernoulli" else ():
        try:
            ratio(estimand, record.draws)
        except ValueError as reason:
            reasons[estimand] = str(reason)
    return reasons


def summary(record: Record, level: float) -> pd.DataFrame:
    ratios = [
        r for r in RATIOS if record.family == "bernoulli" and r not in undefined_ratios(record)
    ]
    names = pd.Index([*SCORED, *ratios], name="estimand")
    return pd.DataFrame([record.effect(name).row(level) for name in names], names)


def comparators(record: Record, estimand: str, level: float) -> pd.DataFrame:
    one_of("For comparators, the estimand", estimand, SCORED)
    nuisances = [as_nuisance(each) for each in record.comparators.values()]
    bootstrap = record.bootstrap("comparators")
    found = plug_in(
        estimand, nuisances, *record.observed(), record.clip, bootstrap, COMPARATOR_DRAWS
    )
    estimate, draws = (record.in_units(estimand, values[0].numpy()) for values in found)
    draws = widen(draws.T, record.sampling, record.z)
    table = pd.DataFrame(describe(draws, level), pd.Index(record.comparators, name="method"))
    table["mean"] = estimate
    table.loc["BRS"] = describe(record.effect(estimand).draws, level)
    if estimand in BOUNDED:
        each = zip([*record.comparators.values(), honest_nuisances(record)], table["mean"])
        table["robustness_value"] = [robustness_value(record, n, estimand, e) for n, e in each]
    return table


def format_number(value: float) -> str:
    """Four significant digits, but never at the cost of whole ones."""
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=format_number, formatters=formatters(table))


def formatters(table: pd.DataFrame) -> dict[str, Any]:
    known = {"rhat": "{:.3f}".format, "ess": "{:,.0f}".format, "effective_n": "{:,.0f}".format}
    return {name: each for name, each in known.items() if name in table}


def _defuse(cell: Any) -> Any:
    """A spreadsheet runs CSV text that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell) else cell


def _workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    book = optional("openpyxl", "files").Workbook()
    content = io.BytesIO()
    book.remove(book.active)
    for name, table in tables.items():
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


def export(record: Record, path: str | os.PathLike[str], table: str | pd.DataFrame | None) -> None:
    makers = {
        "summary": lambda: summary(record, 0.95),
        "comparators": lambda: comparators(record, "ate", 0.95),
        "learners": lambda: record.learners,
        "overlap": lambda: overlap(record, "ate"),
        "balance": lambda: balance(record, "ate"),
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
