"""The tables of ``shared_bias.py``, from a row for each method and data set."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import pages
from families import FAMILIES
from study import Table

PEERS = ("stack", "grf", "DoubleML", "BART")
#: The default runs the draws from this one on too, so that errors can be paired.
FIRST_PAIRED = 200
#: With fewer replicates than this, only all the families together say anything.
FEWEST = 5
#: Beyond so many rows, neither the peers nor the ablation have enough replicates for a table.
MOST_ROWS_BY_FAMILY = 10_000
ABLATED = (
    "as it is",
    "no correction",
    "no jackknife",
    "no neighbours",
    "no random part",
    "half the random part",
    "error of 0.9 variances",
    "error of 3.6 variances",
    "prior SD of 0.35",
    "prior SD of 1",
    "0 SDs beyond the data",
)
Summary = Callable[[pd.DataFrame], dict[str, float]]


def _of(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    return rows[rows.method == method]


def _unseen(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the default's replicates that were looked at in development."""
    return rows[rows.method.isin(PEERS) | (rows.replicate >= 300)]


def _rmse(rows: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((rows.estimate - rows.truth) ** 2))) if len(rows) else np.nan


def _coverage(rows: pd.DataFrame) -> float:
    return rows.truth.between(rows.lower, rows.upper).mean() if len(rows) else np.nan


def _geometric_mean(values: pd.DataFrame) -> pd.Series:
    return np.exp(np.log(values).mean())


def _by_family(rows: pd.DataFrame, summary: Summary) -> pd.DataFrame:
    found = {
        (size, family): summary(own[own.family == family])
        for size, own in rows.groupby("rows")
        for family in FAMILIES
    }
    return pd.DataFrame(found).T.rename_axis(["rows", "family"])


def _intervals(rows: pd.DataFrame) -> dict[str, float]:
    own = _of(rows, "brs")
    return {
        "replicates": len(own),
        "bias": (own.estimate - own.truth).mean(),
        "rmse": _rmse(own),
        "sd / rmse": np.sqrt(np.mean(own.sd**2)) / _rmse(own),
        "coverage": _coverage(own),
        "warned": own.warned.astype(float).mean(),
    }


def _ratios(rows: pd.DataFrame) -> dict[str, float]:
    """The default's RMSE over each peer's, on the same data if the peer ran fresh replicates."""
    own = _of(rows, "brs")
    found = {}
    for peer in PEERS:
        theirs = _of(rows, peer)
        paired = len(theirs) and theirs.replicate.min() >= FIRST_PAIRED
        ours = own[own.replicate.isin(theirs.replicate)] if paired else own
        found[peer] = _rmse(ours) / _rmse(theirs) if len(theirs) >= FEWEST else np.nan
    found["best peer"] = pd.Series(found).max()
    return found | {
        "local weights": _rmse(_of(rows, "synthesis alone")) / _rmse(_of(rows, "own stack"))
    }


def _losses(rows: pd.DataFrame) -> dict[str, float]:
    """The synthesis's held-out loss over that of the better peer's learner, on the same data."""
    loss = rows.pivot(index="replicate", columns="method", values="loss")
    both = loss[["brs", "LightGBM", "network"]].dropna()
    return {"loss": (both.brs / both[["LightGBM", "network"]].min(axis=1)).mean()}


def _overall(rows: pd.DataFrame) -> dict[str, float]:
    own = _of(_unseen(rows), "brs")
    z = (own.estimate - own.truth) / own.sd
    warned = own.warned.astype(bool)
    paired = _of(rows, "brs").merge(
        _of(rows, "stack"), on=["family", "replicate"], suffixes=("", "_peer")
    )
    errors = paired[["estimate", "estimate_peer"]].sub(paired.truth, axis=0).div(paired.sd, axis=0)
    ours, theirs = np.sqrt((errors**2).mean())
    coverages = {"coverage": "brs", "sample ATE": "sample ATE", "sample ATT": "sample ATT"}
    return {
        "fits": len(own),
        **{name: _coverage(_of(_unseen(rows), method)) for name, method in coverages.items()},
        "root mean square of z": np.sqrt(np.mean(z**2)),
        "warned": warned.mean(),
        "over 4 SDs off": (z.abs() > 4).sum(),
        "of those, warned": (warned & (z.abs() > 4)).sum(),
        "stack's coverage": _coverage(_of(rows, "stack")),
        "error over the stack's": ours / theirs,
    }


def _ablation(rows: pd.DataFrame) -> pd.DataFrame:
    def summary(own: pd.DataFrame, method: str) -> dict[str, float]:
        variant, usual = _of(own, method), _of(own, ABLATED[0])
        return {
            "rmse": _rmse(variant) / _rmse(usual),
            "length": variant.sd.mean() / usual.sd.mean(),
            "coverage": _coverage(variant),
        }

    found = {}
    for method in ABLATED:
        table = _by_family(rows, lambda own, method=method: summary(own, method))
        for size, own in table.groupby(level="rows"):
            found[size, method] = _geometric_mean(own[["rmse", "length"]]).to_dict() | {
                "coverage": own.coverage.mean(),
                "least coverage": own.coverage.min(),
                "under thin overlap": own.coverage[size, "thin overlap"],
            }
    table = pd.DataFrame(found).T.rename_axis(["rows", "correction"])
    return table


def _shown(percentages: tuple[str, ...], table: pd.DataFrame) -> pd.DataFrame:
    decimals = {name: 3 if "bias" in table and name in ("bias", "rmse") else 2 for name in table}
    return pages.percent(percentages, table).round(decimals)


def all_tables(rows: pd.DataFrame) -> Iterator[Table]:
    """From the estimates at one size. Each table keeps what it has for the other sizes."""

    def table(name: str, frame: pd.DataFrame, *percentages: str) -> Table:
        return Table(f"families_{name}", frame, partial(_shown, percentages), partial=True)

    (size,) = rows.rows.unique()
    overall = pd.DataFrame([_overall(rows)], pd.Index([size], name="rows"))
    shares = "coverage", "sample ATE", "sample ATT", "warned", "stack's coverage"
    yield table("overall", overall, *shares)
    losses = _by_family(rows, _losses).droplevel("rows")
    yield table("losses", losses.set_axis([f"{size:,} rows"], axis=1))
    yield table("intervals", _by_family(_unseen(rows), _intervals), "coverage", "warned")
    if size <= MOST_ROWS_BY_FAMILY:
        ratios = _by_family(rows, _ratios)
        ratios.loc[(size, "geometric mean"), :] = _geometric_mean(ratios)
        yield table("ratios", ratios)
        ablation = _ablation(_unseen(rows))
        yield table("ablation", ablation, *ablation.columns[2:])
