"""The columns that a question reads beside the outcome and the arms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.arms import TREATMENT, Arms, Assigned, yes_or_no
from torch_brs.data.columns import YES, as_binary, as_labels, as_numbers
from torch_brs.data.spelling import folded

COMPETING_EVENTS = (
    "If these are competing events, such as a relapse and a death, name the one that you ask about "
    "with event=..., and the label for no event with censored=... (--event, --censored)."
)


class Further(NamedTuple):
    """What a question other than ``BRSDR``'s asks of a table."""

    assigned: Assigned = TREATMENT
    columns: Mapping[str, Any] = {}  #: as the user gave them
    binary: Mapping[str, str] = {}  #: the yes/no ones, each with the option that names its yes
    yes: Mapping[str, Any] = {}  #: by option, the label that the user named; also as "control"
    can_model_missing: bool = False  #: whether it takes ``missing="model"``
    is_continuous: bool = False  #: whether the column in the place of the arms is a dose
    checks_arms: bool = True  #: whether arms that are small or have constant outcomes are refused
    goes_by_ranks: bool = False  #: whether no wild outcome can move its answer
    knows_censoring: bool = False  #: whether it is the right question for times that are cut short
    takes_several_arms: bool = False  #: they then keep the order of their labels
    cohorts: np.ndarray | None = None  #: each row's, if there are more of those than arms


def describe(name: str, values: pd.Series) -> str:
    return f"The {name}" if values.name is None else f"The {name} {values.name!r}"


def halves_of_a_dose(name: str, values: pd.Series, words: Sequence[str]) -> tuple[Arms, np.ndarray]:
    """The lower and the higher doses stand for two arms, wherever a table is checked for those."""
    dose = as_numbers(name, values)
    if (distinct := len(np.unique(dose[~np.isnan(dose)]))) < 3:
        raise ValueError(f"{name} takes only {distinct} values. Compare them as arms, with BRSDR.")
    middle = np.nanmedian(dose)
    is_high = dose > middle if middle < np.nanmax(dose) else dose == middle
    return Arms(list(words), [0, 1], words), np.where(np.isnan(dose), np.nan, is_high)


def _says_yes_throughout(values: pd.Series) -> bool:
    return set(map(folded, as_labels(values).cat.categories)) <= YES


def read_further(
    further: Further, series: Mapping[str, pd.Series], notes: list[Note]
) -> dict[str, np.ndarray]:
    """Each column as numbers, with NaN where it is missing."""
    numbers = {}
    remedy = [COMPETING_EVENTS] * further.knows_censoring
    for name in further.columns:
        described = describe(name, series[name])
        option = further.binary.get(name)
        yes = further.yes.get(option or "")
        if (
            option
            and further.knows_censoring
            and yes is None
            and _says_yes_throughout(series[name])
        ):
            numbers[name] = np.where(as_labels(series[name]).isna(), np.nan, 1.0)  # none censored
        elif option == "treated":
            control = further.yes.get("control")
            numbers[name] = yes_or_no(described, series[name], yes, control, notes)[0]
        elif option:
            numbers[name] = as_binary(described, series[name], yes, option, notes, *remedy)[0]
        else:
            numbers[name] = as_numbers(described, series[name])
    return numbers
