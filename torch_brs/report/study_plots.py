"""The zip plot and the nested loop plot of a simulation study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes

from torch_brs._support.process import SHARED_STATE
from torch_brs.report.figures import BLUE, GREY, ORANGE, STYLE, Plot, make_panels, short

MOST_PANELS = 60
#: Of more intervals, a zip plot draws so many, evenly spaced in rank.
MOST_INTERVALS = 1000
#: The value that a good method has.
GOOD = {"bias": 0.0, "median_bias": 0.0, "se_ratio": 1.0}
COVERAGES = "coverage", "bias_eliminated_coverage"


def _check_size(panels: int) -> None:
    if panels > MOST_PANELS:
        raise ValueError(
            f"The plot would have {panels} panels, and the limit is {MOST_PANELS}. Call simulate "
            "on the same folder with a part of the study, and plot that."
        )


def _zip(axes: Axes, rows: pd.DataFrame, level: float) -> None:
    """An interval's rank is by the truth's distance from its estimate, in its half on that side."""
    lower, error, upper = (rows[name] - rows.truth for name in ("lower", "estimate", "upper"))
    reach = (error - lower).where(error > 0, upper - error)
    order = np.argsort((error.abs() / reach).fillna(0).to_numpy(), kind="stable")
    places = np.unique(np.linspace(0, len(order) - 1, MOST_INTERVALS).round().astype(int))
    ends = np.stack([lower, upper])[:, order[places]]
    limit = max(np.abs(ends[np.isfinite(ends)]).max(initial=0), error.abs().max(), 1e-300)
    colours = np.where((ends[0] <= 0) & (ends[1] >= 0), BLUE, ORANGE).tolist()
    axes.hlines(
        100 * (places + 0.5) / len(order), *ends.clip(-limit, limit), color=colours, linewidth=0.6
    )
    axes.axvline(0, color="black", linewidth=0.8)
    axes.axhline(100 * level, color=GREY, linestyle=":", linewidth=1)


def zip_plot(
    groups: Mapping[tuple[Any, ...], pd.DataFrame], keys: Sequence[str], level: float
) -> Plot:
    """``groups`` has the estimates of each combination of the ``keys``."""
    bounded = {key: rows.dropna(subset=["lower", "upper"]) for key, rows in groups.items()}
    bounded = {key: rows for key, rows in bounded.items() if len(rows)}
    if not bounded:
        raise ValueError("No method gave an interval, so there is nothing for a zip plot to show.")
    _check_size(len(bounded))
    varied = [len(set(values)) > 1 or name == "method" for name, values in zip(keys, zip(*bounded))]
    methods = len({key[keys.index("method")] for key in bounded})
    with SHARED_STATE, rc_context(STYLE):
        figure, panels = make_panels(len(bounded), 2.3, min(methods, 4), sharey=True, sharex="row")
        for axes, (key, rows) in zip(panels, bounded.items()):
            _zip(axes, rows, level)
            words = [
                str(value) if name in ("method", "estimand", "design") else f"{name} = {value}"
                for name, value, shown in zip(keys, key, varied)
                if shown and pd.notna(value)
            ]
            axes.set_title("\n".join(short(word, 26) for word in words), fontsize=8)
        figure.supxlabel(f"{100 * level:g}% interval, less the truth", fontsize=9)
        figure.supylabel("Percentile of the error, relative to the interval", fontsize=9)
    return figure


def _factors(axes: Axes, cells: pd.DataFrame) -> None:
    """A step line for each, which rises through its values."""
    edges = np.arange(len(cells) + 1)
    for number, (name, column) in enumerate(cells.items()):
        codes, values = pd.factorize(column)
        height = -number + 0.45 * codes / max(1, len(values) - 1)
        axes.stairs(height, edges, baseline=None, color=GREY)
        axes.text(
            0, 0.55 - number, short(f"{name}: {', '.join(map(str, values))}", 110), fontsize=8
        )
    axes.set(ylim=(0.9 - cells.shape[1], 1), xlim=(0, len(cells)))
    axes.set_axis_off()


def nested_loop(measure: pd.Series, grid: Sequence[str], level: float) -> Plot:
    """``measure`` is a column of the summary, and ``grid`` names the levels that make its cells."""
    keys = measure.index.to_frame(index=False)
    varied = [name for name in grid if keys[name].nunique() > 1]
    if not varied:
        raise ValueError("A nested loop plot needs a grid with several cells. Use plot() for one.")
    cells = keys[varied].drop_duplicates()
    place = keys.groupby(varied, sort=False).ngroup()
    inner = [name for name in keys if name not in (*grid, "method")]
    groups = list(keys.groupby(inner, sort=False, dropna=False)) if inner else [((), keys)]
    _check_size(len(groups))
    methods = list(keys["method"].unique())
    with SHARED_STATE, rc_context(STYLE):
        heights = [2.2] * len(groups) + [0.4 * len(varied)]
        figure = Plot(figsize=(7.5, sum(heights) + 0.6), layout="constrained")
        *panels, below = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        lines = {}
        for axes, (key, own) in zip(panels, groups):
            for method, rows in own.groupby("method", sort=False):
                values = np.full(len(cells), np.nan)
                values[place[rows.index]] = measure.iloc[rows.index].replace(np.inf, np.nan)
                colour = f"C{methods.index(method)}"
                lines[f" {short(method, 20)}"] = axes.stairs(values, baseline=None, color=colour)
            if (
                good := level if measure.name in COVERAGES else GOOD.get(str(measure.name))
            ) is not None:
                axes.axhline(good, color=GREY, linestyle=":", linewidth=1)
            axes.set(ylabel=str(measure.name).replace("_", " "), xticks=[])
            title = ", ".join(str(each) for each in key if pd.notna(each))
            axes.set_title(short(title, 60), loc="left", fontweight="bold")
        _factors(below, cells)
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=7, frameon=False)
    return figure
