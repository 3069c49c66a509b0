"""The tables of ``shared_bias.py``, from a row for each method and data set."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from families import FAMILIES, LOCAL

#: The replicates at 1,000 rows that no version of the default was adjusted to.
FRESH = range(100, 200)
OUR_OWN = ("brs", "sample ATE", "sample ATT", "stack", "synthesis alone")
KEYS = ["rows", "family"]
Summary = Callable[[pd.DataFrame], pd.Series]


def _rmse(rows: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((rows.estimate - rows.truth) ** 2)))


def _coverage(rows: pd.DataFrame) -> float:
    return rows.truth.between(rows.lower, rows.upper).mean() if len(rows) else np.nan


def _fresh(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the default's earlier replicates, which serve only to pair it with slow methods."""
    return rows[~rows.method.isin(OUR_OWN) | (rows.n != 1000) | rows.replicate.isin(FRESH)]


def _by_family(rows: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    ordered = rows.assign(family=pd.Categorical(rows.family, list(FAMILIES)), n=rows.rows)
    table = ordered.groupby(KEYS, observed=True).apply(summary)
    return table.set_axis(pd.MultiIndex.from_tuples(table.index.tolist(), names=KEYS))


def _with_averages(table: pd.DataFrame, name: str, average: Summary) -> pd.DataFrame:
    """Add a row for each size at which all the families ran."""
    parts = []
    for size, own in table.groupby(level="rows"):
        parts.append(own)
        if len(own) == len(FAMILIES):
            index = pd.MultiIndex.from_tuples([(size, name)], names=KEYS)
            parts.append(pd.DataFrame([average(own)], index))
    return pd.concat(parts)


def intervals(rows: pd.DataFrame) -> pd.DataFrame:
    """The default's error and intervals, and the others' coverage."""

    def summary(rows: pd.DataFrame) -> pd.Series:
        rows = _fresh(rows)
        own = rows[rows.method == "brs"]
        numbers = {
            "replicates": len(own),
            "bias": (own.estimate - own.truth).mean(),
            "rmse": _rmse(own),
            "sd / rmse": own.sd.mean() / _rmse(own),
            "coverage": _coverage(own),
        }
        others = ("sample ATE", "sample ATT", "stack", "DoubleML", "BART")
        return pd.Series(numbers | {name: _coverage(rows[rows.method == name]) for name in others})

    table = _by_family(rows, summary)
    return _with_averages(table, "average", lambda own: own.loc[:, "sd / rmse":].mean())


def show_intervals(table: pd.DataFrame) -> pd.DataFrame:
    shares = table.loc[:, "coverage":].map("{:.0%}".format, na_action="ignore")
    errors = table[["bias", "rmse"]].map("{:.3f}".format, na_action="ignore")
    return pd.concat([table.replicates, errors, table["sd / rmse"].round(2), shares], axis=1)


def ratios(rows: pd.DataFrame) -> pd.DataFrame:
    """The default's RMSE over each other method's, on the same data if the default ran them all."""

    def summary(rows: pd.DataFrame) -> pd.Series:
        def ratio(method: str, other: str) -> float:
            theirs = _fresh(rows[rows.method == other])
            own = rows[rows.method == method]
            paired = theirs.replicate.isin(own.replicate).all()
            own = own[own.replicate.isin(theirs.replicate)] if paired else _fresh(own)
            return _rmse(own) / _rmse(theirs) if len(theirs) else np.nan

        found = {name: ratio("brs", name) for name in ("DoubleML", "BART")}
        found["better peer"] = np.fmax(found["DoubleML"], found["BART"])
        found["stack"] = ratio("brs", "stack")
        found["synthesis alone / stack"] = ratio("synthesis alone", "stack")
        return pd.Series(found)

    table = _by_family(rows, summary)
    table = _with_averages(table, "geometric mean", lambda own: np.exp(np.log(own).mean()))
    return table.rename({name: f"{name} (local)" for name in LOCAL}, level="family")
