"""Covariates that should not be covariates."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_brs.checks import listing
from torch_brs.data.encoder import Column

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|seqn|index|rownames?|unnamed: \d+)$)|[a-z](Id|ID)$")
#: With fewer rows than this, distinct values and perfect agreement can happen by chance.
ENOUGH_ROWS = 20


def _numbers(values: Column) -> np.ndarray:
    """A category's codes stand in for it."""
    if isinstance(values, np.ndarray):
        return values
    return np.where(values.codes < 0, np.nan, values.codes)


def _usable(name: str, values: Column, notes: list[str]) -> bool:
    present = _numbers(values)[pd.notna(values)]
    if not len(present):
        notes.append(f"The column {name!r} is empty and was left out.")
        return False
    if len(present) < ENOUGH_ROWS or (present != present.round()).any():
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
    present = pd.notna(values)
    numbers, target = _numbers(values)[present], target[present]
    if len(target) < ENOUGH_ROWS or np.ptp(target) == 0:
        return False
    if isinstance(values, pd.Categorical):
        pairs = pd.DataFrame({"level": numbers, "target": target})
        levels = pairs.level.nunique()
        return 5 * levels <= len(pairs) and len(pairs.drop_duplicates()) == levels
    numbers, target = numbers - numbers.mean(), target - target.mean()
    return bool(
        abs(numbers @ target) > (1 - 1e-7) * np.linalg.norm(numbers) * np.linalg.norm(target)
    )


def _separates(values: Column, z: np.ndarray) -> bool:
    if isinstance(values, pd.Categorical) or np.isnan(values).any() or len(z) < ENOUGH_ROWS:
        return False
    treated, control = values[z == 1], values[z == 0]
    return bool(treated.min() > control.max() or treated.max() < control.min())


def screen(
    columns: dict[str, Column], y: np.ndarray, z: np.ndarray, notes: list[str]
) -> dict[str, Column]:
    """Leave out empty and ID columns with a note; refuse copies of the treatment or outcome."""
    kept = {name: values for name, values in columns.items() if _usable(name, values, notes)}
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
    if not kept:
        raise ValueError("No usable covariate is left. Pass at least one. " + " ".join(notes))
    return kept
