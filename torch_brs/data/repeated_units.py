"""Rows that are not independent people: joins, repeated IDs and stacked imputations.

Each makes the interval too narrow. Columns are given as codes, one of which means "missing".
"""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.streams import Stream
from torch_brs.data.screening import ENOUGH_ROWS

Codes = Mapping[str, np.ndarray]

#: Repeats bring a warning when they are this share of the rows, beyond chance.
REPEATED_SHARE = 0.05
#: An ID with more rows than this for each value is taken for the code of a category.
ROWS_PER_ID = 50
_UNIT_NAME = re.compile(
    r"(?i:(^|[\W_])(id|pid|uid|uuid|seqn)$)|[a-z](Id|ID)$"
    r"|(?i:^(person|patient|subject|participant|respondent|user|customer|household)"
    r"[\W_]?(id|no|nr|number|key|code)?$)"
)
_IMPUTATION_NAME = re.compile(r"(?i)[\W_]*(imp|imputation|imputation[\W_]?(no|number)|mi_m|mult)_?")
_IMPUTATIONS = (
    "If they are stacked imputations, pass the table with its missing values, or fit each "
    "imputation alone and pool the fits with torch_brs.pool."
)


def count_of(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def distinct_rows(columns: list[np.ndarray]) -> int:
    return len(pd.DataFrame(dict(enumerate(columns))).drop_duplicates())


def repeated_id(columns: Codes) -> Note | None:
    """A warning of a column that is named like an ID, and repeats."""
    for name, codes in columns.items():
        rows = np.bincount(codes)
        units = len(rows)
        # The commonest value may be "missing", or a placeholder.
        repeats = len(codes) - units - (rows.max() - 1)
        fine = units >= max(ENOUGH_ROWS, len(codes) / ROWS_PER_ID)
        if _UNIT_NAME.search(name) and fine and repeats > REPEATED_SHARE * len(codes):
            return Note(
                "repeated_units",
                GRAVE,
                f"The column {name!r} looks like an ID that repeats: it has {units:,} values in "
                f"{len(codes):,} rows. Rows of one unit are not independent, so the interval is "
                f"too narrow. Pass it as clusters (--clusters). {_IMPUTATIONS}",
            )
    return None


def numbered_imputations(columns: Codes) -> Note | None:
    """A warning of a column that numbers copies of the table, as mice, Stata and SAS write it."""
    for name, codes in columns.items():
        rows = np.bincount(codes)
        if _IMPUTATION_NAME.fullmatch(name) and len(rows) > 1 and rows.min() > 0.5 * rows.max():
            return Note(
                "repeated_units",
                GRAVE,
                f"The column {name!r} seems to number {len(rows)} copies of the table, so that "
                f"each person is repeated and the interval is too narrow. {_IMPUTATIONS}",
            )
    return None


def repeated_rows(columns: Codes, y: np.ndarray, z: np.ndarray) -> Note | None:
    """A warning of rows that are copies of others, as a join leaves them.

    Coarse data repeat by chance. Copies show in two ways: shuffling each column makes many more
    distinct rows, and agreeing in the covariates, or in one fine column, means agreeing in all.
    """
    rows = len(y)
    codes = [*columns.values(), y, z]
    finest_column = max(codes, key=count_of)
    finest = count_of(finest_column)
    if finest > (1 - REPEATED_SHARE) * rows:
        return None
    # A floor or a 0 in a fine column makes its rows alike, but a join would repeat the others too.
    others = finest_column != np.bincount(finest_column).argmax()
    if distinct_rows([each[others] for each in codes]) > (1 - REPEATED_SHARE) * others.sum():
        return None
    distinct = distinct_rows(codes)
    rng = Stream(0).generator()
    by_chance = distinct_rows([rng.permutation(each) for each in codes])
    beyond_chance = by_chance - distinct > REPEATED_SHARE * rows
    if not (beyond_chance and max(finest, distinct_rows(codes[:-2])) > 0.8 * distinct):
        return None
    return Note(
        "repeated_units",
        GRAVE,
        f"{rows - distinct:,} of {rows:,} rows repeat another row exactly. If a join "
        "duplicated them, the interval is too narrow: drop the copies, or name each row's "
        "source with clusters. If they are different people, say so with frequency_weight. "
        + _IMPUTATIONS,
    )


def _kappa(codes: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Cohen's: how far these pairs of rows agree in a column, from 0 for chance to 1."""
    by_chance = float(np.square(np.bincount(codes[first]) / len(first)).sum())
    return (float(np.mean(codes[first] == codes[second])) - by_chance) / max(1 - by_chance, 0.01)


def near_copies(columns: Codes, y: np.ndarray, z: np.ndarray) -> Note | None:
    """A warning of rows that agree in a fine column, the treatment and the outcome, if not in all.

    Imputations leave these, as they differ only where there were missing values.
    """
    rows = len(y)
    fine = max(ENOUGH_ROWS, rows / (2 * ROWS_PER_ID))
    keys = [each for each in (y, *columns.values()) if fine <= count_of(each) <= 0.6 * rows]
    for key in sorted(keys, key=count_of)[-3:]:
        shuffled = Stream(0).generator().permutation(rows)
        order = shuffled[np.argsort(key[shuffled], kind="stable")]
        alike = np.diff(key[order]) == 0
        pairs = order[:-1][alike], order[1:][alike]
        if _kappa(z, *pairs) < 0.9:
            continue
        witnesses = columns.values() if key is y else [y]
        if any(_kappa(each, *pairs) > 0.6 for each in witnesses):
            return Note(
                "repeated_units",
                GRAVE,
                f"The {rows:,} rows seem to be about {count_of(key):,} units, each repeated with "
                "the same treatment and outcome, so the interval is too narrow. Name each row's "
                f"unit with clusters (--clusters). {_IMPUTATIONS}",
            )
    return None


def units_in_several_arms(cluster: np.ndarray, y: np.ndarray, z: np.ndarray) -> Note | None:
    """A cluster with one outcome under several arms is one unit, listed more than once.

    ``y`` has the outcomes' codes.
    """
    rows = pd.DataFrame({"y": y, "z": z}).groupby(cluster).agg(["min", "max", "size"])
    is_mixed = rows["z", "min"] != rows["z", "max"]
    is_alike = (rows["y", "min"] == rows["y", "max"])[is_mixed]
    shares = np.bincount(y) / len(y)
    by_chance = (shares.max() ** (rows["y", "size"][is_mixed] - 2) * (shares @ shares)).sum()
    if is_alike.sum() - by_chance < max(0.9 * (is_mixed.sum() - by_chance), 5 + 4 * by_chance**0.5):
        return None
    return Note(
        "unit_in_several_arms",
        GRAVE,
        f"{is_alike.sum():,} units are in more than one arm with the same outcome in each, as "
        "if they were listed under several. That pulls the estimate toward 0. Keep each unit "
        "once, in the arm that it was first given.",
    )


def ids_in_several_arms(columns: Codes, y: np.ndarray, z: np.ndarray) -> Note | None:
    """The same, for a column that is named like an ID and nearly is one."""
    ids = (k for name, k in columns.items() if _UNIT_NAME.search(name) and count_of(k) > len(k) / 2)
    return next(filter(None, (units_in_several_arms(each, y, z) for each in ids)), None)
