"""Causes for doubt in the differences in differences of one data set."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.constants import (
    CLUSTERED_EDGE,
    EXTREME_PROPENSITY,
    POOR_SHARE,
    SMALL_COHORT,
)
from torch_brs._support.notes import CAUTION, GRAVE, MINOR, Note, severity_of_losing
from torch_brs.data.limits import FEW_UNITS, MIN_ARM
from torch_brs.questions import Data
from torch_brs.questions.did_cells import Cohort, earlier_trends


def units(data: Data) -> str:
    return "units" if data.cluster is None else "clusters"


def nothing_to_compare(control_group: str, data: Data) -> str:
    remedy = "Add periods from before the treatment, or units that do not get it."
    if control_group == "never_treated":
        remedy = (
            "To compare with the units that are treated later, use "
            "control_group='not_yet_treated' (--control-group)."
        )
    return (
        f"No treated period has a base period and {MIN_ARM} or more "
        f"{control_group.replace('_', '-')} {units(data)} to compare with. {remedy}"
    )


def poor_overlap(data: Data, cohorts: Iterable[tuple[Tensor, Tensor]]) -> list[Note]:
    """Each of the ``cohorts`` has who is treated in its cells, and their propensities."""
    if not data.has_covariates:
        return []
    edge = 1 - max(EXTREME_PROPENSITY, min(data.clip.item(), CLUSTERED_EDGE))
    extreme, total = np.sum(
        [
            [data.mean(each).sum().item() for each in (treated & (propensity > edge), treated)]
            for treated, propensity in cohorts
        ],
        0,
    )
    text = (
        f"Poor overlap: {extreme / total:.0%} of the treated units have a propensity above "
        f"{edge:.2g}, so hardly any comparison unit resembles them, and the estimates lean on "
        "extrapolation. Restrict the sample, or leave out a covariate that tells the cohort."
    )
    return [Note("poor_overlap", GRAVE, text)] if extreme / total > POOR_SHARE else []


def overlap(data: Data, cohorts: Iterable[Cohort]) -> dict[str, np.ndarray]:
    """For each cell."""
    parts = [
        {
            "treated": (data.people * each.treated).sum(2).long(),
            "comparison": (data.people * each.comparison).sum(2).long(),
            "effective_n": data.effective_size(each.odds),
            "max_propensity": (each.propensity * (each.treated | each.comparison)).amax(2),
        }
        for each in cohorts
    ]
    return {name: torch.cat([each[name].flatten() for each in parts]).numpy() for name in parts[0]}


def left_out(data: Data, is_treated: Tensor, cohorts: Sequence[Cohort]) -> list[Note]:
    """Of treated outcomes that are in no cell."""
    treated = (is_treated * data.people).sum().item()
    in_cells = ((data.people * k.treated * (k.is_estimable & k.is_after)).sum() for k in cohorts)
    lost = round(treated - float(sum(in_cells)))
    text = (
        f"{lost:,} of {treated:,.0f} treated outcomes are in no estimate, because their unit or "
        f"group lacks the base period, or fewer than {MIN_ARM} {units(data)} could be compared "
        "with it. The effects describe the others; overlap() lists the cells."
    )
    return [Note("outcomes_left_out", severity_of_losing(lost / treated), text)] if lost else []


def unbalanced(data: Data, seen: Tensor) -> list[Note]:
    text = (
        f"The panel is unbalanced: {1 - data.mean(seen).mean():.1%} of the outcomes are missing. "
        "Each cell uses the units that it sees in both of its periods, which is sound if being "
        "seen has nothing to do with a unit's change."
    )
    return [] if seen.all() else [Note("unbalanced_panel", MINOR, text)]


def small_cohorts(data: Data, cohorts: Mapping[int, str]) -> list[Note]:
    """``cohorts`` has the name of each one's first period."""
    notes = []
    small = [name for k, name in cohorts.items() if data.size(data["cohort"] == k) < SMALL_COHORT]
    if small:
        text = (
            f"The cohorts of {listing(small, 6)} have fewer than {SMALL_COHORT} {units(data)} "
            "each. Their intervals assume that those are as noisy as the comparison ones. Rely on "
            "the overall effects rather than on their cells."
        )
        notes.append(Note("small_cohorts", CAUTION, text))
    treated = torch.isin(data["cohort"], torch.tensor(list(cohorts)))
    size, effective = data.size(treated).item(), round(data.effective_size(treated).item())
    if effective < FEW_UNITS:
        found = f"Only {size} {units(data)} are treated"
        if size >= FEW_UNITS:
            found = (
                f"The {size:,} treated {units(data)} weigh so unequally that their effective "
                f"number is only {effective}"
            )
        text = (
            f"{found}, so the intervals may be too narrow if those are noisier than the others. "
            "Treat them as a rough guide."
        )
        notes.append(Note("small_arm", CAUTION, text))
    return notes


def few_comparisons(data: Data, effective: np.ndarray, treated: np.ndarray) -> list[Note]:
    """From each cell's ``effective`` number of comparison units, and its number of ``treated``."""
    size = round(1 / np.average(1 / effective, weights=treated))
    text = (
        f"After weighting, a typical cell's comparison has an effective size of only {size} "
        f"{units(data)}, so the intervals may be too narrow. See overlap(). Use fewer "
        "covariates, or more comparison units."
    )
    return [Note("small_comparison", CAUTION, text)] if size < FEW_UNITS else []


def trends(before: np.ndarray) -> list[Note]:
    p_value = earlier_trends(before)[1]
    text = (
        f"The trends were not parallel before the treatment (p = {p_value:.3f}), so they may not "
        "have been afterwards. Look at event_study(). Add covariates that explain the trends or, "
        "if units react early, raise anticipation."
    )
    return [Note("trends_not_parallel", GRAVE, text)] if p_value < 0.05 else []
