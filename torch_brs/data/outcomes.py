"""A fit's outcomes: how many were given, what each holds, and which rows it can use."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from torch_brs._support.checks import listing, one_of
from torch_brs._support.constants import GRAVE_DIFFERENCE, SUSPICIOUS_Z
from torch_brs._support.notes import CAUTION, GRAVE, Note, severity_of_losing
from torch_brs.data.columns import (
    as_binary,
    as_labels,
    as_numbers,
    as_scores,
    holds_numbers,
    is_scale,
    is_yes_no,
)
from torch_brs.data.frames import as_frame
from torch_brs.data.further import describe
from torch_brs.data.limits import MAX_ARMS, MAX_OUTCOMES


class Outcome(NamedTuple):
    name: str
    values: np.ndarray  #: NaN where it is missing
    family: str
    notes: list[Note]  #: those that are about it alone


@contextmanager
def about_outcome(name: str, several: bool) -> Iterator[None]:
    """Among ``several``, an error within says which outcome it is about."""
    try:
        yield
    except ValueError as error:
        if not several:
            raise
        raise ValueError(f"For the outcome {name!r}: {error}") from error


def _names_columns(y: Any, X: Any) -> bool:
    """A list with a text for every row is one outcome's labels."""
    is_texts = isinstance(y, list | tuple) and all(isinstance(each, str) for each in y)
    return is_texts and X is not None and 0 < len(y) != len(as_frame(X))


def outcome_columns(y: Any, X: Any) -> list[Any]:
    """One for each outcome: its values, or the name of a column of X."""
    if _names_columns(y, X):
        columns = list(y)
        if len(set(columns)) < len(columns):
            raise ValueError(f"An outcome is named twice among {listing(columns)}. Name it once.")
    elif isinstance(y, Mapping) or (hasattr(y, "columns") and len(y.columns) > 1):
        frame = as_frame(y)
        has_index = isinstance(y, pd.DataFrame) or (
            isinstance(y, Mapping) and any(isinstance(each, pd.Series) for each in y.values())
        )
        columns = [values if has_index else pd.Index(values) for _, values in frame.items()]
    else:
        return [y]
    if not 1 <= len(columns) <= MAX_OUTCOMES:
        raise ValueError(
            f"There are {len(columns):,} outcomes, and a fit takes from 1 to {MAX_OUTCOMES}. "
            "Fit them in several parts."
        )
    return columns


def _read_outcome(column: pd.Series, family: str, event: Any) -> Outcome:
    described = describe("outcome", column)
    if column.nunique() < 2:
        raise ValueError(
            f"{described} is constant or empty, so it has no effect to find. Check it."
        )
    if family == "auto":
        labels = as_labels(column) if column.nunique() <= 24 else None
        binary = labels is not None and (
            is_yes_no(labels) or (len(labels.cat.categories) == 2 and not holds_numbers(column))
        )
        family = "bernoulli" if binary or event is not None else "gaussian"
    notes: list[Note] = []
    if family == "bernoulli":
        values = as_binary(described, column, event, "event", notes)[0]
    elif is_scale(column):
        values = as_scores(described, column, notes)
    else:
        values = as_numbers(described, column)
    return Outcome("y" if column.name is None else str(column.name), values, family, notes)


def read_outcomes(columns: list[pd.Series], family: str, event: Any) -> list[Outcome]:
    """Among several, one ``event`` is for those whose labels do not say which is the yes."""

    def event_of(column: pd.Series) -> Any:
        if isinstance(event, Mapping):
            return event.get(column.name)
        if len(columns) == 1 or event is None:
            return event
        return None if holds_numbers(column) or is_yes_no(as_labels(column)) else event

    for name in event if isinstance(event, Mapping) else ():
        one_of("A key of event", name, [column.name for column in columns])
    return [_read_outcome(column, family, event_of(column)) for column in columns]


def _selective_loss(role: str, is_lost: np.ndarray, columns: dict[str, np.ndarray]) -> list[Note]:
    """Whether lacking the column ``role`` goes with one of the others."""
    notes = []
    for name, values in columns.items():
        known = ~np.isnan(values)
        distinct, side = np.unique(values[known], return_inverse=True)
        if len(distinct) > MAX_ARMS:
            side = 1 * (values[known] > np.median(values[known]))
        rows = np.bincount(side)
        shares = np.bincount(side, is_lost[known]) / rows
        if name == role or len(rows) < 2 or not np.ptp(shares):
            continue
        overall = is_lost[known].mean()
        statistic = rows @ (shares - overall) ** 2 / (overall * (1 - overall))
        if chdtrc(len(rows) - 1, statistic) > 2 * ndtr(-SUSPICIOUS_Z):
            continue
        remedy = f"Fill in the {role} where it is known, or see if the answer holds either way."
        if name == "event indicator":
            remedy = "A censored row needs a time too: that at which it was last seen."
        text = (
            f"Being left out for lack of the {role} goes with the {name}: it takes from "
            f"{shares.min():.0%} to {shares.max():.0%} of the rows, by its value. So the rows "
            f"that are left may give a biased estimate. {remedy}"
        )
        severity = GRAVE if np.ptp(shares) >= GRAVE_DIFFERENCE else CAUTION
        notes.append(Note("selective_loss", severity, text))
    return notes


def usable_rows(
    y: np.ndarray, others: dict[str, np.ndarray], missing: str, can_model: bool, notes: list[Note]
) -> np.ndarray:
    """The rows with a treatment and, unless its missing values are to be modelled, an outcome."""
    needed = others if missing == "model" else {"outcome": y} | others
    usable = np.ones(len(y), bool)
    for role, values in needed.items():
        usable &= ~np.isnan(values)
        count = int(np.isnan(values).sum())
        if not count:
            continue
        found = f"{count:,} {'row has' if count == 1 else 'rows have'} no {role}"
        if missing == "error":
            raise ValueError(f"{found}. Remove them, or use missing='impute' to leave them out.")
        advice = "missing='error' refuses missing values."
        if role == "outcome" and can_model:
            advice = f"missing='model' (--missing model) corrects for who they are, and {advice}"
        text = (
            f"{found} and {'was' if count == 1 else 'were'} left out. The estimate describes the "
            f"other rows; {advice}"
        )
        notes.append(Note("rows_left_out", severity_of_losing(1 - usable.mean()), text))
        notes += _selective_loss(role, np.isnan(values), {"outcome": y} | others)
    return usable


def check_variation(y: np.ndarray, z: np.ndarray, assigned: str) -> None:
    if np.ptp(y) == 0:
        raise ValueError(
            "The outcome is constant in the complete rows, so it has no effect to find."
        )
    if all(np.ptp(y[z == arm]) == 0 for arm in np.unique(z)):
        raise ValueError(
            f"The outcome is constant within each arm: it copies the {assigned}. Check it."
        )
