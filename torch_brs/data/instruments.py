"""One instrument or several, of any kind, as columns of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.columns import as_labels, as_numbers, holds_numbers, is_yes_no
from torch_brs.data.frames import as_frame
from torch_brs.data.further import describe
from torch_brs.data.limits import MAX_INSTRUMENTS


def each_instrument(given: Any, X: Any) -> list[Any]:
    """For each: its values, or the name of a column of X."""
    is_texts = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    if is_texts and X is not None and 0 < len(given) != len(as_frame(X)):
        return list(given)
    if isinstance(given, Mapping) or len(getattr(given, "shape", ())) == 2:
        frame = as_frame(given)
        has_index = isinstance(given, pd.DataFrame)
        columns = [values if has_index else pd.Index(values) for _, values in frame.items()]
        return columns or [given]
    return [given]


def is_more_than_yes_or_no(values: pd.Series) -> bool:
    if holds_numbers(values):
        return bool(pd.Series(as_numbers(str(values.name), values)).nunique() > 2)
    labels = as_labels(values)
    return len(labels.cat.categories) > 2 and not is_yes_no(labels)


def as_columns(instruments: list[pd.Series], notes: list[Note]) -> list[pd.Series]:
    """A category has an indicator for each level but its first. Two numbers become 0 and 1."""
    columns = []
    for number, values in enumerate(instruments, 1):
        name = f"instrument {number}" if values.name is None else str(values.name)
        if holds_numbers(values):
            numbers = pd.Series(as_numbers(describe("instrument", values), values), values.index)
            if numbers.nunique() == 2:
                numbers = (numbers - numbers.min()) / (numbers.max() - numbers.min())
            own = [numbers.rename(name)] * (numbers.nunique() > 1)
        else:
            labels = as_labels(values, notes)
            levels = labels.cat.categories[1 : MAX_INSTRUMENTS + 2]
            own = [
                (1.0 * (labels == k)).mask(labels.isna(), np.nan).rename(f"{name}={k}")
                for k in levels
            ]
        if not own:
            raise ValueError(
                f"{describe('instrument', values)} is constant or empty. Leave it out."
            )
        columns += own
    if len(columns) > MAX_INSTRUMENTS:
        raise ValueError(
            f"There are over {MAX_INSTRUMENTS} instruments, counting each level of a category. "
            "Choose fewer, or merge levels."
        )
    if len({each.name for each in columns}) < len(columns):
        raise ValueError("Two instruments have the same name. Give each once.")
    return columns
