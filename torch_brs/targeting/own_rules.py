"""A rule of the user's own, as an arm for each row."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.columns import label
from torch_brs.data.reading_rules import Reading, as_given
from torch_brs.effects.groups import for_each_row
from torch_brs.effects.record import Record
from torch_brs.targeting.policy import Policy


def fingerprint(record: Record, reading: Reading) -> str:
    """Of the people's outcomes and arms, and of the covariates in a policy's ``reading``.

    It does not depend on their order, on their being counted, or on the outcome's units.
    """
    names = [rule["name"] for rule in reading["rules"] if rule["name"] in record.covariates]
    labels = np.array([label(each) for each in record.arms.labels], object)
    columns = [np.unique(record.y, return_inverse=True)[1], labels[record.z]]
    columns += [record.covariates[name].to_numpy() for name in names]
    by_row = hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
    return f"{int((by_row * record.people.astype(np.uint64)).sum()):016x}"


def _was_learned_from(record: Record, policy: Policy) -> bool:
    """Release 0.2.0 hashed the outcomes in their order."""
    in_order = np.nan_to_num(record.y[record.first_copies]).round(5)
    former = hashlib.sha256(in_order.tobytes()).hexdigest()[:16]
    return policy._fingerprint in (fingerprint(record, policy._reading), former)


def reading_in(record: Record) -> Reading:
    if record.reading is None:
        raise ValueError(
            "This result was saved before policies existed, and lacks how its columns were read. "
            "Fit again. policy_value still takes an arm for each row."
        )
    return record.reading


def _call(rule: Callable[[pd.DataFrame], Any], record: Record, decoded: pd.DataFrame) -> Any:
    """On the user's own columns. Release 0.2.0 gave the ``decoded`` ones, which a rule may need."""
    if record.own_columns is None:
        return rule(decoded)
    columns = dict(decoded.items()) | dict(record.own_columns.items())
    given = {name: columns[name].array for name in reading_in(record)["given"] if name in columns}
    try:
        return rule(pd.DataFrame(given, decoded.index))
    except Exception:
        with suppress(Exception):
            return rule(decoded)
        raise


def _labels(record: Record, rule: Any, notes: list[Note]) -> Any:
    if not (isinstance(rule, Policy) or callable(rule)):
        return rule
    X = as_given(reading_in(record), record.covariates.iloc[record.first_copies])
    if callable(rule):
        return _call(rule, record, X)
    if _was_learned_from(record, rule):
        text = (
            "This policy was learned from these very rows, so this value is too hopeful. Use its "
            "own .value, or value it with a fit of other data."
        )
        notes.append(Note("own_predictions", GRAVE, text))
    return rule._arms_for(X, notes)


def _arm_number(record: Record, name: str, wanted: Any) -> int:
    """With two arms, True and False may stand for the treated one and the control."""
    arms = record.arms
    is_label = label(wanted) in map(label, arms.labels)
    if isinstance(wanted, bool | np.bool_) and not (arms.several or is_label):
        return int(wanted)
    return arms.number(name, wanted)


def arms_by(record: Record, name: str, rule: Any, notes: list[Note]) -> np.ndarray:
    """The arms' numbers. ``name`` is the argument that gave the ``rule``."""
    labels = _labels(record, rule, notes)
    if np.ndim(labels) == 0:
        return np.full(len(record.z), _arm_number(record, name, labels))
    codes, found = pd.factorize(for_each_row(record, name, labels))
    if missing := int((codes < 0).sum()):
        raise ValueError(f"{name} gives no arm to {missing:,} rows. Give each row one.")
    return np.array([_arm_number(record, f"An arm of {name}", each) for each in found])[codes]
