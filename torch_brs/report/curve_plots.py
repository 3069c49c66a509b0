"""Curves with their pointwise intervals and their simultaneous bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torch_brs._support.process import SHARED_STATE
from torch_brs.report.figures import BLUE, GREY, ORANGE, STYLE, Plot, make_panels, short

MOST_COUNTS = 14
#: The first is the control's.
COLOURS = GREY, BLUE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9"


class Curve(NamedTuple):
    """Both tables have the points as their index."""

    pointwise: pd.DataFrame
    simultaneous: pd.DataFrame
    apart: Sequence[float] | bool = False  #: the points that are not joined to the others, or all
    counts: pd.Series | None = None  #: of the units behind each point


class Panel(NamedTuple):
    label: str
    curves: Mapping[str, Curve]
    is_effect: bool = True  #: whether 0 means that there is none


def _draw(axes: Axes, name: str, curve: Curve, colour: str) -> None:
    points = curve.pointwise.index.to_numpy()
    is_apart = np.full(len(points), curve.apart is True)
    if not isinstance(curve.apart, bool):
        is_apart = np.isin(points, curve.apart)
    for table in (curve.simultaneous, curve.pointwise):
        joined, apart = table[~is_apart], table[is_apart]
        axes.fill_between(joined.index, joined.lower, joined.upper, color=colour, alpha=0.15, lw=0)
        axes.vlines(apart.index, apart.lower, apart.upper, colour, alpha=0.3, linewidth=5)
    means = curve.pointwise["mean"]
    axes.plot(means[~is_apart], color=colour, label=None if is_apart.all() else name)
    axes.plot(means[is_apart], "o", color=colour, label=name if is_apart.all() else None)
    if curve.counts is not None:
        counts = curve.counts[curve.counts > 0]
        counts = counts.iloc[:: 1 + len(counts) // MOST_COUNTS]
        above = axes.secondary_xaxis("top")
        above.set_xticks(counts.index, [f"{each:,.0f}" for each in counts], fontsize=7)
        above.set_xlabel("treated units behind the point", fontsize=8)
    if points.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _count_below(axes: Axes, at_risk: pd.DataFrame) -> None:
    """Each tick gets a line for each arm, and the lines their names."""
    labels = ["\n".join([f"{time:g}", *(f"{k:,}" for k in own)]) for time, own in at_risk.items()]
    axes.set_xticks(at_risk.columns, labels)
    names = "\n".join(["at risk:", *(short(str(name), 12) for name in at_risk.index)])
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "right", "va": "top"}
    axes.annotate(names, (0, 0), (-8, -7), **place)  # type: ignore[arg-type]


def plot_curves(axis: str, panels: Sequence[Panel], at_risk: pd.DataFrame | None = None) -> Plot:
    with SHARED_STATE, rc_context(STYLE):
        figure, all_axes = make_panels(len(panels), 3.2 if len(panels) == 1 else 2.4, sharex=True)
        for axes, panel in zip(all_axes, panels):
            colours = COLOURS[panel.is_effect or len(panel.curves) == 1 :]
            for (name, curve), colour in zip(panel.curves.items(), cycle(colours)):
                _draw(axes, name, curve, colour)
            if panel.is_effect:
                axes.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
            if len(panel.curves) > 1:
                axes.legend(frameon=False)
            axes.set_ylabel(short(panel.label))
        if at_risk is not None:
            _count_below(all_axes[-1], at_risk)
        all_axes[-1].set_xlabel(short(axis, 80))
    return figure


def plot_arms(
    axis: str,
    label: str,
    pointwise: pd.DataFrame,
    simultaneous: pd.DataFrame,
    apart: bool = False,
    at_risk: pd.DataFrame | None = None,
) -> Plot:
    """From tables whose outer index has the arms, and then their differences from the first."""
    names = pointwise.index.unique(0)
    curves = [(name, Curve(pointwise.loc[name], simultaneous.loc[name], apart)) for name in names]
    arms = (len(names) + 1) // 2
    panels = Panel(label, dict(curves[:arms]), False), Panel("difference", dict(curves[arms:]))
    return plot_curves(axis, panels, at_risk)
