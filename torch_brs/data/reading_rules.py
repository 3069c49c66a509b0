"""How a fit read its covariates, as plain data that a saved result or policy can hold.

It is a dict. ``given`` lists the columns of X in their order. ``rules`` has ``Rule.as_plain`` for
each one that is used. ``texts``, if it is there, lists those that were read as text, and
``codes`` those that had a fine field in place of a column for each level.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.encoder import MISSING_LEVEL, Encoder, Rule
from torch_brs.data.new_rows import read_new

Reading = dict[str, Any]


def read_by(reading: Reading, X: Any, notes: list[Note]) -> pd.DataFrame:
    """New rows with their missing values filled, and with dates and durations in days."""
    rules = tuple(map(Rule.from_plain, reading["rules"]))
    encoder = Encoder(rules, np.zeros(1), np.ones(1))
    return encoder.filled(*read_new(encoder, reading["given"], X, False, notes), notes)


def as_time(days: Any, time: str) -> Any:
    """Days as dates or as durations, to the millisecond."""
    convert = pd.to_datetime if time == "date" else pd.to_timedelta
    return convert(np.round(days * 86_400_000), unit="ms")


def as_given(reading: Reading, frame: pd.DataFrame) -> pd.DataFrame:
    """Undo ``read_by``: the covariates with their missing values, dates and numbered levels."""
    columns = {}
    for rule in reading["rules"]:
        values = frame[rule["name"]]
        if rule["indicator"]:
            values = values.mask(frame[f"{rule['name']} {MISSING_LEVEL}"].to_numpy() > 0)
        if rule["levels"] is not None:
            values = values.cat.rename_categories(dict(zip(rule["levels"], rule["values"])))
            values = values.cat.remove_categories(
                [MISSING_LEVEL] if MISSING_LEVEL in rule["levels"] else []
            )
        columns[rule["name"]] = as_time(values, rule["time"]) if rule["time"] else values
    return pd.DataFrame({name: values.array for name, values in columns.items()}, frame.index)
