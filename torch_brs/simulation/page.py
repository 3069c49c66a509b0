"""One HTML page about a study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from torch_brs.report.html import as_source, render
from torch_brs.simulation.tables import printed

if TYPE_CHECKING:
    from torch_brs.simulation.runs import Runs

SECTIONS = {
    "Accuracy and intervals": ["bias", "rmse", "coverage", "length", "power"],
    "Standard errors": ["empirical_se", "model_se", "se_ratio", "bias_eliminated_coverage"],
    "Robust measures, and time": ["median_bias", "median_absolute_error", "robust_se", "seconds"],
}
PLOTS = {"Bias, RMSE and coverage": "summary", "Zip plot": "zip", "Nested loop plot": "loop"}
#: So many of the commonest messages are shown.
MESSAGES = 10


def _commonest(estimates: pd.DataFrame, column: str) -> pd.DataFrame:
    """Messages that differ only in their numbers count as one, of which the first is shown."""
    rows = estimates.dropna(subset=column)
    wording = rows[column].astype(str).str.replace(r"\d[\d.,]*", "", regex=True).rename("wording")
    table = rows.groupby(["method", wording])[column].agg(estimates="size", **{column: "first"})
    return table.droplevel("wording").sort_values("estimates", ascending=False).head(MESSAGES)


def _picture(runs: Runs, kind: str) -> tuple[str, str]:
    """Its source, or else why there is none."""
    try:
        return as_source(runs.plot(kind)), ""
    except ValueError as reason:
        return "", str(reason)


def page(runs: Runs) -> str:
    estimates = runs.estimates
    troubles = {"Failures": "error", "Warnings": "warnings"}
    counts = {title: _commonest(estimates, column) for title, column in troubles.items()}
    methods, replicates = estimates["method"].nunique(), estimates["replicate"].nunique()
    return render(
        "study.html",
        headline=f"A simulation study: {methods:,} methods, up to {replicates:,} replicates a cell",
        level=f"{100 * runs.level:g}",
        troubles={title: table for title, table in counts.items() if len(table)},
        measures={title: printed(runs.summary(names)) for title, names in SECTIONS.items()},
        pictures={
            title: _picture(runs, kind)
            for title, kind in PLOTS.items()
            if kind != "loop" or runs._grid
        },
    )
