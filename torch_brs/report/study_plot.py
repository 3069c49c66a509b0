"""The plot of a simulation study's summary."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes

from torch_brs._support.process import SHARED_STATE
from torch_brs.report.figures import GREY, STYLE, Plot, make_panels, short

MEASURES = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage"}
MARKERS = "osD^vP*Xh"
MOST_ROWS = 40


def _draw(
    axes: Axes, rows: pd.DataFrame, measure: str, along: str, methods: list[str], level: float
) -> None:
    """The values ``along`` the axis are evenly spaced, and each method is a little to the side."""
    values = list(rows[along].unique())
    if pd.api.types.is_numeric_dtype(rows[along]):
        values.sort()
    for method, own in rows.groupby("method", sort=False):
        number = methods.index(str(method))
        place = pd.Index(values).get_indexer(own[along])
        own = own.iloc[place.argsort()]
        shift = 0 if along == "method" else 0.3 * ((number + 0.5) / len(methods) - 0.5)
        axes.errorbar(
            np.sort(place) + shift,
            own[measure],
            2 * own[f"{measure}_se"],
            color=f"C{number}",
            marker=MARKERS[number % len(MARKERS)],
            markersize=4,
            linewidth=1,
            label=f" {method}",  # the space keeps a leading underscore from hiding it
        )
    good = {"bias": 0.0, "coverage": level}.get(measure)
    if good is None:
        axes.set_ylim(bottom=0)
    else:
        axes.axhline(good, color=GREY, linestyle=":", linewidth=1)
    turned: dict[str, Any] = {"rotation": 45, "ha": "right"} if along == "method" else {}
    axes.set_xticks(range(len(values)), [short(value, 16) for value in values], **turned)
    axes.set(ylabel=MEASURES[measure], xlabel="" if along == "method" else short(along))


def plot_study(summary: pd.DataFrame, level: float) -> Plot:
    """``summary`` is that of ``Runs``."""
    table = summary.reset_index()
    varied = [key for key in summary.index.names if table[key].nunique(dropna=False) > 1]
    settings = [str(key) for key in varied if key not in ("design", "estimand", "method", "arm")]
    along = "n" if "n" in settings else settings[-1] if settings else "method"
    apart = [key for key in varied if key not in (along, "method")]
    groups = list(table.groupby(apart, sort=False, dropna=False)) if apart else [((), table)]
    if len(groups) > MOST_ROWS:
        raise ValueError(
            f"The plot would have {len(groups)} rows of panels, and the limit is {MOST_ROWS}. Call "
            "simulate on the same folder with a part of the grid, and plot that."
        )
    methods = list(table["method"].unique())
    with SHARED_STATE, rc_context(STYLE):
        figure, panels = make_panels(len(MEASURES) * len(groups), 2.4, len(MEASURES))
        for number, (values, rows) in enumerate(groups):
            own = panels[number * len(MEASURES) :]
            for axes, measure in zip(own, MEASURES):
                _draw(axes, rows, measure, along, methods, level)
            named = [f"{key} = {value}" for key, value in zip(apart, values) if pd.notna(value)]
            title = short(", ".join(named).removeprefix("design = "), 60)
            own[0].set_title(title, loc="left", fontweight="bold")
        if along != "method":
            lines: dict[str, Any] = {}
            for axes in panels:
                handles, labels = axes.get_legend_handles_labels()
                lines.update(zip(labels, handles))
            names = [short(name, 20) for name in lines]
            figure.legend(lines.values(), names, loc="outside lower center", ncols=7, frameon=False)
    return figure
