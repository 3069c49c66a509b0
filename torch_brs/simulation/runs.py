"""A study's results, and their summary with Monte Carlo errors."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.simulation.store import Store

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
        "length_se": length.sem(),
    }


class Runs:
    """What ``simulate`` returns.

    Attributes
    ----------
    estimates
        A row for each replicate and method, with the 95% interval. ``error`` holds the cause of a
        failure, ``warnings`` what was imputed or dropped and any wild draws, and ``clipped`` the
        number of propensities clipped. If the truth is by arm, so are the rows, and the column
        ``arm`` says which.
    seconds
        The processor time that the replicates took, over all workers.
    """

    def __init__(self, rows: list[dict[str, Any]], methods: Sequence[str], seconds: float) -> None:
        order = {name: k for k, name in enumerate(methods)}
        rows = sorted(rows, key=lambda row: (row["replicate"], order[row["method"]]))
        arms = list(dict.fromkeys(row["arm"] for row in rows if "arm" in row))
        columns = {name: kind for name, kind in COLUMNS.items() if arms or name != "arm"}
        if arms:  # a replicate that could not be drawn has failed for every arm
            rows = [
                row | {"arm": arm}
                for row in rows
                for arm in ([row["arm"]] if "arm" in row else arms)
            ]
        table = [[row.get(name) for name in columns] for row in rows]
        self.estimates = pd.DataFrame(table, columns=list(columns), dtype=object).astype(columns)
        self.seconds = seconds

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Runs:
        """Read whatever a study's folder holds so far, without running anything."""
        store = Store(folder)
        methods = list(store.settings()["methods"])
        rows, seconds = store.read()
        return cls(rows, methods, seconds)

    def summary(self) -> pd.DataFrame:
        """Bias, RMSE, coverage and length by method and arm, each with its Monte Carlo error.

        They are over the ``replicates`` that succeeded; ``failed`` counts the others.
        """
        keys = [name for name in ("method", "arm") if name in self.estimates]
        summaries = [
            dict(zip(keys, key)) | _summarise(rows)
            for key, rows in self.estimates.groupby(keys, sort=False)
        ]
        return pd.DataFrame(summaries).set_index(keys)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3g}".format)
