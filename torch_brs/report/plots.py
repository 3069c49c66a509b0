"""A fit's plots. They are made without pyplot, so none needs a screen."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from torch_brs._support.checks import one_of
from torch_brs._support.process import SHARED_STATE
from torch_brs.data.spelling import match_columns
from torch_brs.diagnostics.convergence import traces
from torch_brs.diagnostics.overlap import balance
from torch_brs.effects.effect import MEANINGS, RATIOS, resolve
from torch_brs.effects.record import Record
from torch_brs.report.tables import comparators, format_number

BLUE = "#2563a8"
ORANGE = "#d9741a"
GREY = "#777777"
MOST_COVARIATES = 25
#: Names come from the user's data, so a dollar sign is text, not the start of a formula.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """The picture, which notebooks ask for by this name."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def _canvas(height: float, rows: int = 1, columns: int = 1, **sharing: Any) -> tuple[Plot, Any]:
    figure = Plot(figsize=(7.5, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def _short(text: Any, most: int = 36) -> str:
    return str(text) if len(str(text)) <= most else f"{str(text)[: most - 1]}…"


def _axis_label(record: Record, estimand: str) -> str:
    return f"{_short(record.names['outcome'])}: {MEANINGS[resolve(estimand, record.family)]}"


def _posterior(record: Record, estimand: str, covariate: str | None) -> Plot:
    figure, axes = _canvas(2.6)
    effect = record.effect(estimand)
    lower, upper = effect.interval()
    axes.hist(effect.draws, bins=40, color=BLUE, alpha=0.8)
    axes.axvspan(lower, upper, color=BLUE, alpha=0.1, linewidth=0)
    axes.axvline(effect.mean, color="black", linewidth=1)
    if effect.draws.min() < (null := float(estimand in RATIOS)) < effect.draws.max():
        axes.axvline(null, color=ORANGE, linestyle="--")
    title = "Mean {}, 95% interval {} to {}".format(
        *map(format_number, (effect.mean, lower, upper))
    )
    axes.set(xlabel=_axis_label(record, estimand), ylabel="draws", title=title)
    return figure


def _forest(record: Record, estimand: str, covariate: str | None) -> Plot:
    table = comparators(record, estimand, 0.95)
    figure, axes = _canvas(0.9 + 0.3 * len(table))
    places = -np.arange(len(table))
    colours = [GREY] * (len(table) - 1) + [BLUE]
    axes.hlines(places, table.lower, table.upper, colours)
    axes.scatter(table["mean"], places, c=colours, zorder=3)
    axes.set_yticks(places, map(_short, table.index))
    axes.set_xlabel(_axis_label(record, estimand))
    axes.margins(y=0.12)
    return figure


def _overlap(record: Record, estimand: str, covariate: str | None) -> Plot:
    figure, axes = _canvas(2.6)
    for arm, (name, colour) in enumerate((("control", GREY), ("treated", BLUE))):
        chance = record.means[2][record.z == arm]
        label = f"{name} ({_short(record.names[name])})"
        shares = record.weight[record.z == arm] / record.weight[record.z == arm].sum()
        axes.hist(
            chance, np.linspace(0, 1, 41), weights=shares, color=colour, alpha=0.6, label=label
        )
    for edge in (record.clip, 1 - record.clip):
        axes.axvline(edge, color=ORANGE, linestyle="--", linewidth=1)
    axes.set(xlabel="propensity (dashed: the clip)", ylabel="share of the arm")
    axes.legend(frameon=False)
    return figure


def _balance(record: Record, estimand: str, covariate: str | None) -> Plot:
    table = balance(record, estimand).abs().sort_values("before")
    shown = table.tail(MOST_COVARIATES)
    figure, axes = _canvas(1.1 + 0.22 * len(shown))
    places = np.arange(len(shown))
    axes.scatter(shown.before, places, color=GREY, label="before weighting")
    axes.scatter(shown.after, places, color=BLUE, label="after")
    axes.axvline(0.1, color=ORANGE, linestyle="--", linewidth=1)
    axes.set_yticks(places, map(_short, shown.index))
    cut = f" (the {len(shown)} largest of {len(table)})" if len(shown) < len(table) else ""
    axes.set_xlabel(f"absolute standardised difference{cut}")
    axes.legend(frameon=False, loc="lower right")
    return figure


def _trace(record: Record, estimand: str, covariate: str | None) -> Plot:
    shown = {estimand: record.effect(estimand).by_chain} | {
        name: draws
        for name, draws in traces(record).items()
        if name.endswith(("noise_variance", "field_variance [intercept]"))
    }
    figure, grid = _canvas(1.1 * len(shown), len(shown), sharex=True)
    for axes, (name, draws) in zip(grid, shown.items()):
        axes.plot(draws.T, linewidth=0.5, alpha=0.8)
        axes.set_title(name, loc="left", fontsize=9)
    grid[-1].set_xlabel("draw (a colour for each chain)")
    return figure


def _weights(record: Record, estimand: str, covariate: str | None) -> Plot:
    frame = record.covariates
    covariate = covariate or str(frame.nunique().idxmax())
    covariate = match_columns([covariate], frame.columns, [])[covariate]
    values = frame[covariate].reset_index(drop=True)
    numeric = values.dtype != "category"
    bins = (
        pd.qcut(values.rank(), 12, duplicates="drop")
        if numeric and values.nunique() > 12
        else values
    )
    places = values.groupby(bins, observed=True).mean() if numeric else None
    figure, grid = _canvas(2.9, 1, len(record.weights), sharey=True)
    for axes, (synthesis, weights) in zip(grid, record.weights.items()):
        means = pd.DataFrame(weights[:, 1:]).groupby(bins, observed=True).mean()
        lines = axes.plot(np.arange(len(means)) if places is None else places, means, marker=".")
        axes.legend(
            lines, [f" {_short(name, 20)}" for name in record.fields(synthesis)[1:]], frameon=False
        )
        axes.set(title=synthesis, xlabel=_short(covariate))
        if places is None:
            axes.set_xticks(
                np.arange(len(means)), [_short(v, 12) for v in means.index], rotation=45
            )
    grid[0].set_ylabel("learner's mean weight")
    return figure


PLOTS = {
    "posterior": _posterior,
    "forest": _forest,
    "overlap": _overlap,
    "balance": _balance,
    "trace": _trace,
    "weights": _weights,
}


def plot(record: Record, kind: str, estimand: str = "ate", covariate: str | None = None) -> Plot:
    with SHARED_STATE, rc_context(STYLE):
        return PLOTS[one_of("The plot's kind", kind, PLOTS)](record, estimand, covariate)
