"""The columns that a question reads beside the outcome and the arms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs.data.arms import TREATMENT, Assigned
from torch_brs.data.columns import as_binary, as_numbers


class Further(NamedTuple):
    """What a question other than ``BRSDR``'s asks of a table."""

    assigned: Assigned = TREATMENT
    columns: Mapping[str, Any] = {}  #: as the user gave them
    binary: Mapping[str, str] = {}  #: the yes/no ones, each with the option that names its yes
    yes: Mapping[str, Any] = {}  #: by option, the label that the user named


def describe(name: str, values: pd.Series) -> str:
    return f"The {name}" if values.name is None else f"The {name} {values.name!r}"


def read_further(
    further: Further, series: Mapping[str, pd.Series], notes: list[str]
) -> dict[str, np.ndarray]:
    """Each column as numbers, with NaN where it is missing."""
    numbers = {}
    for name in further.columns:
        described = describe(name, series[name])
        if option := further.binary.get(name):
            yes = further.yes.get(option)
            numbers[name] = as_binary(described, series[name], yes, option, notes)[0]
        else:
            numbers[name] = as_numbers(described, series[name])
    return numbers
