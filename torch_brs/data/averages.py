"""Recognise a table whose counts stand beside each cell's average outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.limits import FEW_UNITS
from torch_brs.data.repeated_units import Codes

#: Counted rows with more distinct outcomes than this share of them look like averages.
DISTINCT_SHARE = 0.8
#: So many people of one cell would not all have the same outcome.
SEVERAL_PEOPLE = 3


def _one_outcome_a_cell(cell: np.ndarray, y: np.ndarray, count: np.ndarray) -> bool:
    """Many people may all have a 0, as where events are rare, so those rows prove nothing."""
    outcomes = pd.Series(y).groupby(cell).transform("nunique").to_numpy()
    telling = (count >= SEVERAL_PEOPLE) & (y != 0) & (y != 1)
    return bool(telling.sum() >= 3 and np.mean(outcomes[telling] == 1) > 0.9)


def _no_lone_people(cell: np.ndarray, y: np.ndarray, count: np.ndarray) -> bool:
    """Where cells lack most values of a fine outcome, real counts would often be 1."""
    values = len(np.unique(y))
    sparse = len(y) < 0.5 * values * len(np.unique(cell))
    return bool(values > 12 and (y != y.round()).any() and sparse and np.mean(count == 1) < 0.05)


def _all_distinct(y: np.ndarray, count: np.ndarray) -> bool:
    """People who share an outcome exactly share a coarse one, which other rows have too."""
    shared = y[count > 1]
    return len(shared) >= FEW_UNITS / 2 and len(np.unique(shared)) > DISTINCT_SHARE * len(shared)


def report_counted_means(
    columns: Codes, y: np.ndarray, z: np.ndarray, count: np.ndarray, notes: list[Note]
) -> None:
    table = pd.DataFrame(dict(enumerate([*columns.values(), z])))
    cell = table.groupby(list(table), sort=False).ngroup().to_numpy()
    cell, y, count = (each[~np.isnan(y)] for each in (cell, y, count))
    if (
        _one_outcome_a_cell(cell, y, count)
        or _no_lone_people(cell, y, count)
        or _all_distinct(y, count)
    ):
        text = (
            "frequency_weight says that all the people in a row have that very outcome, but nearly "
            "every cell has an outcome of its own. If these are averages, the variation within the "
            "rows is lost and the interval is wrong: give a row to each outcome. If the counts are "
            "sampling weights, pass them as sample_weight (--weights)."
        )
        notes.append(Note("counted_averages", GRAVE, text))
