"""Plots of who benefits."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torch_brs.data.reading_rules import as_time
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.effect import describe
from torch_brs.report.figures import BLUE, GREY, ORANGE, Plot, make_panels, name_arms, short
from torch_brs.targeting import projection
from torch_brs.targeting.averages import posterior
from torch_brs.targeting.findings import Findings

MOST_BINS = 8
MOST_LEVELS = 20
#: A bin holds at least so many people.
BIN_SIZE = 100
SHARES = np.arange(2, 21) / 20


def _bins(findings: Findings, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each case's bin, and each bin's place or name."""
    share = findings.cases.share
    if values.dtype == "category":
        sizes = np.bincount(values.cat.codes, share)
        common = values.cat.categories[np.argsort(-sizes, kind="stable")[:MOST_LEVELS]]
        bins, names = pd.factorize(np.where(values.isin(common), values, "(others)"), sort=True)
        return bins, np.array([short(name, 14) for name in names])
    count = int(np.clip(findings.record.people.sum() // BIN_SIZE, 2, MOST_BINS))
    numbers = values.to_numpy(float)
    coarse = numbers
    if values.nunique() > count:
        coarse = np.searchsorted(np.quantile(numbers, np.arange(1, count) / count), numbers)
    bins = np.unique(coarse, return_inverse=True)[1]
    places = np.bincount(bins, share * numbers) / np.bincount(bins, share)
    rules = (findings.record.reading or {}).get("rules", [])
    is_date = any(rule["name"] == values.name and rule["time"] == "date" for rule in rules)
    return bins, as_time(places, "date") if is_date else places


def _legend(figure: Plot, axes: Axes) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(), frameon=False, loc="outside upper right", ncols=2
    )


def effect(findings: Findings, contrasts: list[Contrast], covariate: str | None) -> Plot:
    cases = findings.cases
    covariate = covariate or str(findings.importance(contrasts).index[0])
    values = projection.chosen_columns(cases.study.frame, covariate, []).iloc[:, 0]
    bins, places = _bins(findings, values)
    is_category = values.dtype == "category"
    along = np.arange(len(places)) if is_category else places
    figure, panels = make_panels(len(contrasts), 2.6, sharex=True)
    for axes, contrast in zip(panels, contrasts):
        scores = findings.effect_scores(contrast)
        means = projection.group_means(cases, bins, scores, contrast.involved)
        found = describe(posterior(cases, means), 0.95)
        axes.vlines(along, found["lower"], found["upper"], GREY)
        axes.scatter(along, found["mean"], color=GREY, label="each group's own estimate")
        effects = findings.effects[contrast.arm] - findings.effects[contrast.versus]
        modelled = np.bincount(bins, cases.share * effects) / np.bincount(bins, cases.share)
        style = "D" if is_category else ".-"
        axes.plot(along, modelled, style, color=BLUE, label="conditional effects")
        axes.axhline(0, color=ORANGE, linestyle="--", linewidth=1)
        axes.set_ylabel(f"effect on {short(findings.record.names['outcome'], 20)}")
        name_arms(axes, contrast)
    if is_category:
        panels[-1].set_xticks(along, places, rotation=45)
    _legend(figure, panels[0])
    panels[-1].set_xlabel(short(values.name))
    return figure


def targeting(findings: Findings, contrasts: list[Contrast], covariate: str | None) -> Plot:
    figure, panels = make_panels(len(contrasts), 2.6, sharex=True)
    for axes, contrast in zip(panels, contrasts):
        top = findings.ranking(contrast).among_the_top(findings.effect_scores(contrast), SHARES)
        found = describe(posterior(findings.cases, top), 0.95)
        axes.fill_between(SHARES, found["lower"], found["upper"], color=BLUE, alpha=0.15, lw=0)
        axes.plot(SHARES, found["mean"], color=BLUE, label="in that share")
        axes.axhline(found["mean"][-1], color=GREY, linestyle="--", label="in everyone")
        axes.set_ylabel(f"effect on {short(findings.record.names['outcome'], 20)}")
        name_arms(axes, contrast)
    _legend(figure, panels[0])
    panels[-1].set_xlabel("share of people, from the highest predicted effect down")
    return figure
