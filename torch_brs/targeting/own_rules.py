"""A rule of the user's own, as an arm for each row."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.data.columns import label
from torch_brs.data.reading_rules import Reading, as_given
from torch_brs.effects.groups import for_each_row
from torch_brs.effects.record import Record
from torch_brs.targeting.policy import Policy


def fingerprint(record: Record) -> str:
    """It is the same for two fits of the same rows, in the same order."""
    return hashlib.sha256(np.nan_to_num(record.y).round(5).tobytes()).hexdigest()[:16]


def reading_in(record: Record) -> Reading:
    if record.reading is None:
        raise ValueError(
            "This result was saved before policies existed, and lacks how its columns were read. "
            "Fit again. policy_value still takes an arm for each row."
        )
    return record.reading


def _labels(record: Record, rule: Any, notes: list[str]) -> Any:
    if not (isinstance(rule, Policy) or callable(rule)):
        return rule
    X = as_given(reading_in(record), record.covariates)
    if callable(rule):
        return rule(X)
    if rule._fingerprint == fingerprint(record):
        notes.append(
            "This policy was learned from these very rows, so this value is too hopeful. Use its "
            "own .value, or value it with a fit of other data."
        )
    return rule._arms_for(X, notes)


def _arm_number(record: Record, name: str, wanted: Any) -> int:
    """With two arms, True and False may stand for the treated one and the control."""
    arms = record.arms
    is_label = label(wanted) in map(label, arms.labels)
    if isinstance(wanted, bool | np.bool_) and not (arms.several or is_label):
        return int(wanted)
    return arms.number(name, wanted)


def arms_by(record: Record, name: str, rule: Any, notes: list[str]) -> np.ndarray:
    """The arms' numbers. ``name`` is the argument that gave the ``rule``."""
    labels = _labels(record, rule, notes)
    if np.ndim(labels) == 0:
        return np.full(len(record.z), _arm_number(record, name, labels))
    codes, found = pd.factorize(for_each_row(record, name, labels))
    if gaps := int((codes < 0).sum()):
        raise ValueError(f"{name} gives no arm to {gaps:,} rows. Give each row one.")
    return np.array([_arm_number(record, f"An arm of {name}", each) for each in found])[codes]
