"""Covariates that should not be covariates, and values and rows that look like mistakes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.streams import Stream
from torch_brs.data.encoder import Column
from torch_brs.data.outliers import Bounds, beyond, far_out, tame_bounds

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|seqn|index|rownames?|unnamed: \d+)$)|[a-z](Id|ID)$")
#: With fewer rows than this, distinct values and perfect agreement can happen by chance.
ENOUGH_ROWS = 20
#: Repeated rows bring a warning when this share of the rows are repeats beyond chance.
REPEATED_SHARE = 0.05


def _numbers(values: Column) -> np.ndarray:
    """A category's codes stand in for it."""
    if isinstance(values, np.ndarray):
        return values
    return np.where(values.codes < 0, np.nan, values.codes)


def _usable(name: str, values: Column, date: bool, notes: list[str]) -> bool:
    present = _numbers(values)[pd.notna(values)]
    if not len(present):
        notes.append(f"The column {name!r} is empty and was left out.")
        return False
    if date or len(present) < ENOUGH_ROWS or (present != present.round()).any():
        return True
    if (distinct := len(np.unique(present))) < 0.9 * len(present):
        return True
    if isinstance(values, pd.Categorical) or _ID_NAME.search(name):
        notes.append(
            f"The column {name!r} looks like an ID ({distinct:,} distinct values in "
            f"{len(present):,} rows) and was left out. If it is a measurement, make it a number "
            "column under another name."
        )
        return False
    if distinct == len(present) and np.ptp(present) < 1.1 * distinct:
        notes.append(
            f"The column {name!r} looks like an ID or a row number. It was kept; leave it out "
            "unless it is a real covariate."
        )
    return True


def _copies(values: Column, target: np.ndarray) -> bool:
    """Whether the column is the target under other labels or in other units."""
    present = pd.notna(values) & ~np.isnan(target)
    numbers = _numbers(values)[present]
    target = target[present]
    if len(target) < ENOUGH_ROWS or np.ptp(target) == 0:
        return False
    if isinstance(values, pd.Categorical):
        pairs = pd.DataFrame({"level": numbers, "target": target})
        levels = pairs.level.nunique()
        return 5 * levels <= len(pairs) and len(pairs.drop_duplicates()) == levels
    numbers = numbers - numbers.mean()
    target = target - target.mean()
    return bool(
        abs(numbers @ target) > (1 - 1e-7) * np.linalg.norm(numbers) * np.linalg.norm(target)
    )


def _separates(values: Column, z: np.ndarray) -> bool:
    if isinstance(values, pd.Categorical) or np.isnan(values).any() or len(z) < ENOUGH_ROWS:
        return False
    by_arm = [values[z == arm] for arm in range(z.max() + 1)]
    return bool(max(each.min() for each in by_arm) > min(each.max() for each in by_arm))


def screen(
    columns: dict[str, Column], dates: set[str], y: np.ndarray, z: np.ndarray, notes: list[str]
) -> dict[str, Column]:
    """Leave out empty and ID columns with a note; refuse copies of the treatment or outcome."""
    kept = {
        name: values
        for name, values in columns.items()
        if _usable(name, values, name in dates, notes)
    }
    for role, target in (("treatment", z), ("outcome", y)):
        if copies := [name for name, values in kept.items() if _copies(values, target)]:
            raise ValueError(
                f"The {role} can be read off the covariate {listing(copies)}: it is a copy or a "
                "recoding. Leave it out of the covariates."
            )
    if separating := [name for name, values in kept.items() if _separates(values, z)]:
        notes.append(
            f"The covariate {listing(separating)} separates the arms completely, so there is no "
            "overlap and every estimate is an extrapolation. Leave it out if it recodes the "
            "treatment; otherwise do not rely on the result."
        )
    return kept


def covariate_bounds(columns: dict[str, Column], y: np.ndarray) -> dict[str, Bounds]:
    """Bounds that exclude each covariate's wild values. One with a far-out outcome is believed."""
    believed = far_out(y)
    return {
        name: tame_bounds(values, believed)
        for name, values in columns.items()
        if isinstance(values, np.ndarray)
    }


def outcome_bounds(columns: dict[str, Column], y: np.ndarray, notes: list[str]) -> Bounds:
    """Bounds that exclude wild outcomes. One with a far-out covariate is believed."""
    believed = np.zeros(len(y), bool)
    for values in columns.values():
        if isinstance(values, np.ndarray) and len(np.unique(values)) > ENOUGH_ROWS:
            believed |= far_out(values)
    bounds = tame_bounds(y, believed)
    if (wild := beyond(y, bounds)).any():
        notes.append(
            f"The outcome has values far beyond all its others: "
            f"{listing(np.unique(y[wild]).tolist(), 5)}. The learners see the nearest ordinary "
            "value in their place, but an average effect counts them in full, and may rest on "
            "them. Correct any that is an error."
        )
    return bounds


def _distinct_rows(codes: list[np.ndarray]) -> int:
    return len(pd.DataFrame(dict(enumerate(codes))).drop_duplicates())


def report_repeats(
    columns: dict[str, Column], y: np.ndarray, z: np.ndarray, notes: list[str]
) -> None:
    """Warn of rows that are copies of others, as a join leaves them.

    Coarse data repeat by chance. Copies show in two ways: shuffling each column makes many more
    distinct rows, and agreeing in the covariates, or in one fine column, means agreeing in all.
    """
    rows = len(y)
    if len(np.unique(y)) > (1 - REPEATED_SHARE) * rows or rows < ENOUGH_ROWS:
        return
    codes = [pd.factorize(_numbers(each))[0] for each in (*columns.values(), y, z)]
    finest = max(int(each.max()) + 1 for each in codes)
    if finest > (1 - REPEATED_SHARE) * rows:
        return
    distinct = _distinct_rows(codes)
    rng = Stream(0).generator()
    by_chance = _distinct_rows([rng.permutation(each) for each in codes])
    beyond_chance = by_chance - distinct > REPEATED_SHARE * rows
    if beyond_chance and max(finest, _distinct_rows(codes[:-2])) > 0.8 * distinct:
        notes.append(
            f"{rows - distinct:,} of {rows:,} rows repeat another row exactly. If a join "
            "duplicated them, the interval is too narrow: drop the copies, or name each row's "
            "source with clusters. If they are different people, say so with frequency_weight."
        )
