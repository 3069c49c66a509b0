"""Repeated cross-sections, checked: other people in each period, of groups that are followed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data import panel
from torch_brs.data.arms import yes_or_no
from torch_brs.data.columns import as_labels
from torch_brs.data.further import describe

#: With so many groups, their own shocks can be told from noise, and should be allowed for.
ENOUGH_GROUPS = 10


class Sections(NamedTuple):
    periods: pd.Index
    columns: dict[str, np.ndarray]  #: each row's "group", "period" and "cohort", as numbers
    table: dict[str, Any]  #: the arguments of ``fit``, lined up


def _cohorts(groups: pd.Series, group: np.ndarray, period: np.ndarray, z: np.ndarray) -> np.ndarray:
    never = period.max() + 1
    first = np.full(group.max() + 1, never)
    np.minimum.at(first, group[z > 0], period[z > 0])
    cohort = first[group]
    if (is_mixed := (z == 0) & (period == cohort)).any():
        raise ValueError(
            f"In one period, only some rows of {listing(groups[is_mixed].unique().tolist(), 5)} "
            "are treated. The treatment must say whether the row's group is treated in that "
            "period. Split such a group into those who would be treated and the others."
        )
    panel.refuse_switching_off(groups, (z == 0) & (period > cohort))
    if not ((period < cohort) & (cohort < never)).any():
        raise ValueError(
            "No group is seen both before and after it takes up the treatment. The treatment must "
            "say whether the row's group is treated in that period: use treated & (time >= start)."
        )
    if not np.ptp(cohort):
        raise ValueError(
            "All groups take up the treatment in the same period, so none is left to compare with. "
            "Add groups that get it later, or never."
        )
    return np.asarray(cohort)


def read_sections(given: Mapping[str, Any], notes: list[Note]) -> Sections:
    frame, series = panel.aligned({**given, "unit": given["group"]}, notes)
    panel.refuse_first_periods(series)
    groups, treatment = series["unit"], series["treatment"]
    z = yes_or_no(
        describe("treatment", treatment), treatment, given["treated"], given["control"], notes
    )[0]
    group = as_labels(groups, notes).cat.codes.to_numpy(np.int64)
    panel.refuse_missing("group", groups, group < 0)
    panel.refuse_missing("treatment", treatment, np.isnan(z))
    period, periods = panel.read_periods(series["time"], group, notes)
    cohort = _cohorts(groups, group, period, z)
    if "clusters" not in series and group.max() + 1 >= ENOUGH_GROUPS:
        text = (
            f"The rows are taken as independent. If each of the {group.max() + 1:,} groups has "
            "shocks of its own, as states do, the intervals are too narrow. Pass the group as "
            "clusters too."
        )
        notes.append(Note("groups_not_clustered", CAUTION, text))
    arms = pd.Series(cohort < cohort.max(), frame.index, name=treatment.name)
    table = {**given, **series, "X": frame, "treatment": arms}
    return Sections(periods, {"group": group, "period": period, "cohort": cohort}, table)
