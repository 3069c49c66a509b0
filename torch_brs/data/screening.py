"""Covariates that should not be covariates, and values that look like mistakes."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.constants import LONE_SHARE
from torch_brs._support.notes import CAUTION, GRAVE, MINOR, Note
from torch_brs.data.encoder import Column
from torch_brs.data.limits import MAX_LEVELS
from torch_brs.data.outliers import UNBOUNDED, Bounds, beyond, far_out, tame_bounds

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|seqn|index|rownames?|unnamed: \d+)$)|[a-z](Id|ID)$")
#: With fewer rows than this, distinct values and perfect agreement can happen by chance.
ENOUGH_ROWS = 20
#: Labels of so many words or, in a script without spaces, so many characters are free text.
TEXT_WORDS = 3
TEXT_CHARACTERS = 12


def as_codes(values: Column) -> np.ndarray:
    """A category's codes stand in for it."""
    if isinstance(values, np.ndarray):
        return values
    return np.where(values.codes < 0, np.nan, values.codes)


def _is_text(values: Column, rows: int, counted: bool) -> bool:
    """Whether it holds sentences, of which too few repeat for it to be a category."""
    if not isinstance(values, pd.Categorical):
        return False
    texts = values.remove_unused_categories().categories
    # In a table of counts, a level with one row may stand for many people.
    too_many = MAX_LEVELS + 1 if counted else min(rows / 3, MAX_LEVELS + 1)
    if len(texts) < max(ENOUGH_ROWS, too_many):
        return False
    long = [
        len(text.split()) >= TEXT_WORDS or (len(text) >= TEXT_CHARACTERS and not text.isascii())
        for text in texts
    ]
    return 2 * sum(long) > len(texts)


def _usable(name: str, values: Column, date: bool, counted: bool, notes: list[Note]) -> bool:
    present = as_codes(values)[pd.notna(values)]
    if not len(present):
        notes.append(
            Note("column_left_out", MINOR, f"The column {name!r} is empty and was left out.")
        )
        return False
    if _is_text(values, len(present), counted):
        text = (
            f"The column {name!r} holds free text, and was left out: nothing that it says is "
            "adjusted for. If it may hold a confounder, pass "
            f"outcome_learners=[learners.Text({name!r})] (--text on the command line)."
        )
        notes.append(Note("text_left_out", CAUTION, text))
        return False
    numbers_the_cells = counted and _ID_NAME.search(name)
    if len(present) < ENOUGH_ROWS and not numbers_the_cells:
        return True
    if date or (present != present.round()).any():
        return True
    if (distinct := len(np.unique(present))) < 0.9 * len(present):
        return True
    if isinstance(values, pd.Categorical) or _ID_NAME.search(name):
        text = (
            f"The column {name!r} looks like an ID ({distinct:,} distinct values in "
            f"{len(present):,} rows) and was left out. If it is a measurement, make it a number "
            "column under another name."
        )
        notes.append(Note("column_left_out", MINOR, text))
        return False
    if distinct == len(present) and np.ptp(present) < 1.1 * distinct:
        text = (
            f"The column {name!r} looks like an ID or a row number. It was kept; leave it out "
            "unless it is a real covariate."
        )
        notes.append(Note("id_kept", MINOR, text))
    return True


def _copies(values: Column, target: np.ndarray) -> bool:
    """Whether the column is the target under other labels or in other units."""
    present = pd.notna(values) & ~np.isnan(target)
    numbers = as_codes(values)[present]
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


def usable_columns(
    columns: dict[str, Column], dates: Collection[str], counted: bool, notes: list[Note]
) -> dict[str, Column]:
    """Leave out empty columns, IDs and free text, each with a note."""
    return {
        name: values
        for name, values in columns.items()
        if _usable(name, values, name in dates, counted, notes)
    }


def refuse_copies(columns: dict[str, Column], targets: dict[str, np.ndarray]) -> None:
    """Refuse a covariate that is one of the ``targets``, such as the outcome, in another form."""
    for role, target in targets.items():
        if copies := [name for name, values in columns.items() if _copies(values, target)]:
            raise ValueError(
                f"The {role} can be read off the covariate {listing(copies)}: it is a copy or a "
                "recoding. Leave it out of the covariates."
            )


def report_separation(
    columns: dict[str, Column], z: np.ndarray, assigned: str, notes: list[Note]
) -> list[str]:
    """Name and return the covariates that separate the arms."""
    if separating := [name for name, values in columns.items() if _separates(values, z)]:
        text = (
            f"The covariate {listing(separating)} separates the arms completely, so there is no "
            "overlap and every estimate is an extrapolation. Leave it out if it recodes the "
            f"{assigned}; otherwise do not rely on the result."
        )
        notes.append(Note("arms_separated", GRAVE, text))
    return separating


def report_lone_levels(
    columns: dict[str, Column], codes: Collection[str], notes: list[Note]
) -> None:
    """A level of one row has nothing to compare that with."""
    for name, values in columns.items():
        if name not in codes or not isinstance(values, pd.Categorical):
            continue
        share = np.sum(np.bincount(values.codes + 1) == 1) / len(values)
        if share > LONE_SHARE:
            text = (
                f"{share:.0%} of the rows are alone in their level of {name!r}. How it confounds "
                "them is inferred from the other levels, and the interval may be too short. Use "
                "a coarser category, or leave those rows out."
            )
            notes.append(Note("lone_levels", CAUTION, text))


def covariate_bounds(
    columns: dict[str, Column], y: np.ndarray, count: np.ndarray | None = None
) -> dict[str, Bounds]:
    """Bounds that exclude each covariate's wild values. One with a far-out outcome is believed.

    ``y`` may be (outcome, row).
    """
    believed = np.any([far_out(each) for each in np.atleast_2d(y)], 0)
    return {
        name: tame_bounds(values, believed, count)
        for name, values in columns.items()
        if isinstance(values, np.ndarray)
    }


def outcome_bounds(
    columns: dict[str, Column], y: np.ndarray, count: np.ndarray | None, notes: list[Note]
) -> Bounds:
    """Bounds that exclude wild outcomes. One with a far-out covariate is believed."""
    believed = np.zeros(len(y), bool)
    if tame_bounds(y, believed, count) == UNBOUNDED:
        return UNBOUNDED
    for values in columns.values():
        if isinstance(values, np.ndarray) and len(np.unique(values)) > ENOUGH_ROWS:
            believed |= far_out(values)
    bounds = tame_bounds(y, believed, count)
    if (wild := beyond(y, bounds)).any():
        text = (
            f"The outcome has values far beyond all its others: "
            f"{listing(np.unique(y[wild]).tolist(), 5)}. The learners see the nearest ordinary "
            "value in their place, but an average effect counts them in full, and may rest on "
            "them. Correct any that is an error."
        )
        notes.append(Note("wild_outcome", GRAVE, text))
    return bounds
