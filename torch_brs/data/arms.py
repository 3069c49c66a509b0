"""The treatment's arms: their labels, the reference among them, and their numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from torch_brs._support.checks import listing, suggestion
from torch_brs._support.notes import Note
from torch_brs.data.columns import NO, YES, as_binary, as_labels, is_yes_no, label
from torch_brs.data.limits import MAX_ARMS
from torch_brs.data.spelling import folded

#: An arm as the user knows it.
Label: TypeAlias = str | int | float
TWO_ARMS = ("control", "treated")


class Assigned(NamedTuple):
    """How messages and tables speak of the column that forms the arms."""

    column: str
    words: tuple[str, str]  #: for two arms. They are also the options that name their labels.


TREATMENT = Assigned("treatment", TWO_ARMS)


@dataclass(frozen=True)
class Arms:
    """Tensors index the arms by number.

    Of two arms the control is 0. More are numbered from the largest down, so that neither their
    labels nor the choice of a control can change a result.
    """

    labels: list[Label]  #: by number
    shown: list[int]  #: the numbers in the order in which users see them, the control first
    words: Sequence[str] = field(default=TWO_ARMS, compare=False)  #: see ``Assigned``

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def control(self) -> int:
        return self.shown[0]

    @property
    def others(self) -> list[int]:
        return self.shown[1:]

    @property
    def several(self) -> bool:
        return len(self) > 2

    @property
    def shown_labels(self) -> list[Label]:
        return [self.labels[arm] for arm in self.shown]

    def name(self, arm: int) -> str:
        """A word for the arm, as in "the treated arm" or "the 'mail' arm"."""
        return repr(self.labels[arm]) if self.several else self.words[arm]

    def number(self, option: str, wanted: Any) -> int:
        """The arm that the user's ``option`` means."""
        text = label(wanted)
        texts = [label(each) for each in self.labels]
        if text in texts:
            return texts.index(text)
        alike = [arm for arm, each in enumerate(texts) if _key(each) == _key(text)]
        if len(alike) == 1:
            return alike[0]
        if not self.several and text in TWO_ARMS:
            return TWO_ARMS.index(text)
        raise ValueError(
            f"{option} is {wanted!r}, but the arms are {listing(self.shown_labels, MAX_ARMS)}."
            + suggestion(wanted, texts)
        )

    def numbered_by_size(self, z: np.ndarray, weight: np.ndarray) -> tuple[Arms, np.ndarray]:
        """The arms under their final numbers, and ``z`` in those. A tie goes to the first row."""
        if not self.several:
            return self, z
        size = np.bincount(z, weight, len(self))
        first_row = [np.argmax(z == arm) for arm in range(len(self))]
        old_number = np.lexsort((first_row, -size))
        new_number = np.argsort(old_number)
        labels = [self.labels[arm] for arm in old_number]
        return Arms(labels, new_number[self.shown].tolist()), new_number[z]


def _key(text: str) -> str:
    """The same for 1, True and yes."""
    text = folded(text)
    return "1" if text in YES else "0" if text in NO else text


def _as_given(texts: list[str], values: pd.Series) -> list[Label]:
    """The labels of a column of numbers are numbers, and those of one of booleans are booleans."""
    if types.infer_dtype(values.drop_duplicates().dropna().tolist()) == "boolean":
        return [text == "True" for text in texts]
    dtype = values.cat.categories.dtype if values.dtype == "category" else values.dtype
    if not types.is_numeric_dtype(dtype):
        return list(texts)
    return [int(text) if text.lstrip("-").isdigit() else float(text) for text in texts]


def yes_or_no(
    name: str,
    values: pd.Series,
    treated: Any,
    control: Any,
    notes: list[Note],
    option: str = "treated",
) -> tuple[np.ndarray, list[str]]:
    """As ``as_binary``, where the user may name either label."""
    if control is None:
        return as_binary(name, values, treated, option, notes)
    is_control, (treated_label, control_label) = as_binary(name, values, control, "control", notes)
    if (
        treated is not None
        and as_binary(name, values, treated, "treated", [])[1][1] != treated_label
    ):
        raise ValueError(f"treated and control both name {control_label!r}. Give only one of them.")
    return 1 - is_control, [control_label, treated_label]


def _control_among(name: str, arms: Arms, treated: Any, control: Any) -> int:
    found = f"{name} has {len(arms)} arms: {listing(arms.labels, MAX_ARMS)}."
    if treated is not None:
        raise ValueError(
            f"{found} treated=... is for two. Name the reference with control=... (--control), or "
            "recode the treatment into two groups."
        )
    if control is not None:
        return arms.number("control", control)
    if set(map(label, arms.labels)) == set(map(str, range(len(arms)))):
        return arms.number("control", 0)
    raise ValueError(
        f"{found} Name the reference with control=... (--control on the command line). If a label "
        "stands for a missing value, make it NaN or name it with --na."
    )


def _refuse_too_many(name: str, count: int) -> None:
    raise ValueError(
        f"{name} takes {count:,} values, and the limit is {MAX_ARMS} arms. For the slope or the "
        "curve of a continuous treatment, such as a price, use BRSDose (--dose). If it is groups "
        "that you want to compare, merge them into a few."
    )


def read_two_arms(
    name: str, values: pd.Series, yes: Any, no: Any, words: Sequence[str], notes: list[Note]
) -> tuple[Arms, np.ndarray]:
    """As ``read_arms``, for a question that is about a yes and a no."""
    z, texts = yes_or_no(name, values, yes, no, notes, words[1])
    return Arms(_as_given(texts, values), [0, 1], words), z


def read_arms(
    name: str, values: pd.Series, treated: Any, control: Any, notes: list[Note]
) -> tuple[Arms, np.ndarray]:
    """The arms, and each row's arm as a number or NaN. ``name`` describes the column."""
    if types.is_numeric_dtype(values) and values.nunique() > MAX_ARMS:
        _refuse_too_many(name, values.nunique())
    labels = as_labels(values, notes)
    texts = list(labels.cat.categories)
    if len(texts) > MAX_ARMS:
        _refuse_too_many(name, len(texts))
    if len(texts) <= 2 or is_yes_no(labels):
        z, texts = yes_or_no(name, values, treated, control, [])
        return Arms(_as_given(texts, values), [0, 1]), z

    given = _as_given(texts, values)
    order = list(range(len(given)))
    if not isinstance(given[0], str):
        order.sort(key=lambda arm: float(given[arm]))
    first = _control_among(name, Arms(given, order), treated, control)
    arms = Arms(given, [first, *(arm for arm in order if arm != first)])
    codes = labels.cat.codes.to_numpy(float)
    return arms, np.where(codes < 0, np.nan, codes)
