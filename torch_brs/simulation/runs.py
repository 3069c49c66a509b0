"""A study's results, and their summary with Monte Carlo errors."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torch_brs.simulation.store import GridStore, Row, Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = {
    "replicate": int,
    "method": object,
    "arm": object,
    "truth": float,
    "estimate": float,
    "lower": float,
    "upper": float,
    "clipped": float,
    "warnings": object,
    "error": object,
}
MEASURES = ("bias", "rmse", "coverage", "length")
#: The columns of the estimates and of their summary, which a design's parameter may not shadow.
RESERVED_NAMES = {"design", "n", "replicates", "failed", *COLUMNS, *MEASURES}
RESERVED_NAMES |= {f"{name}_se" for name in MEASURES}


def _summarise(rows: pd.DataFrame) -> dict[str, float]:
    done = rows[rows["error"].isna()]
    error = done.estimate - done.truth
    bounded = done.dropna(subset=["lower", "upper"])
    covered = ((bounded.lower <= bounded.truth) & (bounded.truth <= bounded.upper)).astype(float)
    length = bounded.upper - bounded.lower
    rmse = float(np.sqrt((error**2).mean()))
    return {
        "replicates": len(done),
        "failed": len(rows) - len(done),
        "bias": error.mean(),
        "bias_se": error.sem(),
        "rmse": rmse,
        "rmse_se": (error**2).sem() / (2 * rmse) if rmse else 0.0,
        "coverage": covered.mean(),
        "coverage_se": covered.sem(ddof=0),
        "length": length.mean(),
        "length_se": length.sem() if np.isfinite(length).all() else np.nan,
    }


def _in_order(rows: list[Row], methods: Sequence[str]) -> list[Row]:
    """One cell's rows. A replicate that could not be drawn has failed for every arm."""
    order = {name: k for k, name in enumerate(methods)}
    rows = sorted(rows, key=lambda row: (row["replicate"], order[row["method"]]))
    arms = list(dict.fromkeys(row["arm"] for row in rows if "arm" in row))
    if not arms:
        return rows
    return [row | {"arm": arm} for row in rows for arm in ([row["arm"]] if "arm" in row else arms)]


class Runs:
    """What ``simulate`` returns.

    Attributes
    ----------
    estimates
        A row for each replicate and method, with the 95% interval. ``error`` holds the cause of a
        failure, ``warnings`` what was imputed or dropped, poor overlap and wild draws, and
        ``clipped`` the number of propensities clipped. If the truth is by arm, so are the rows, and
        the column ``arm`` says which. A grid's first columns are ``design``, any parameters, and
        ``n``.
    seconds
        The processor time that the replicates took, over all workers.
    """

    def __init__(
        self, rows: list[Row], methods: Sequence[str], seconds: float, grid: Sequence[str] = ()
    ) -> None:
        cells: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
        for row in rows:
            cells[tuple(map(row.get, grid))].append(row)
        rows = [row for cell in cells.values() for row in _in_order(cell, methods)]
        by_arm = any("arm" in row for row in rows)
        columns = {name: kind for name, kind in COLUMNS.items() if by_arm or name != "arm"}
        table = [[row.get(name) for name in (*grid, *columns)] for row in rows]
        self.estimates = pd.DataFrame(table, columns=[*grid, *columns], dtype=object).astype(
            columns
        )
        for name in grid:
            self.estimates[name] = self.estimates[name].infer_objects()
        self.seconds = seconds

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Runs:
        """Read whatever a study's ``folder`` holds so far, without running anything."""
        grid = GridStore(folder)
        is_grid = grid.parts.is_dir() and bool(grid.settings())
        rows: list[Row] = []
        methods: dict[str, Any] = {}
        keys: dict[str, Any] = {}
        seconds = 0.0
        for store in grid.cells() if is_grid else [Store(folder)]:
            settings = store.settings()
            cell = settings["cell"] if is_grid else {}
            found, spent = store.read()
            rows += [cell | row for row in found]
            methods |= settings["methods"]
            keys |= cell
            seconds += spent
        return cls(rows, list(methods), seconds, list(keys))

    def summary(self) -> pd.DataFrame:
        """Bias, RMSE, coverage and length by cell, method and arm, with their Monte Carlo errors.

        They are over the ``replicates`` that succeeded; ``failed`` counts the others.
        """
        names = list(self.estimates)
        keys = names[: names.index("replicate")] + [k for k in ("method", "arm") if k in names]
        summaries = [
            dict(zip(keys, key)) | _summarise(rows)
            for key, rows in self.estimates.groupby(keys, sort=False, dropna=False)
        ]
        return pd.DataFrame(summaries).set_index(keys)

    def plot(self) -> Figure:
        """Draw bias, RMSE and coverage by method, with bars of two Monte Carlo standard errors.

        They are drawn against ``n`` or else a parameter, if either varies. Whatever else varies
        gets its own row of panels. Returns a matplotlib figure, which ``savefig`` writes out.
        """
        from torch_brs.report.study_plot import plot_study

        return plot_study(self.summary())

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3g}".format)
