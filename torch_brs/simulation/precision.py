"""Run a study until its Monte Carlo errors are small enough."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing, one_of, warn_of
from torch_brs.simulation.measures import MEASURES
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.store import Row

#: Fewer replicates would often understate their own error, and stop too early.
FIRST_LOOK = 100
SHARES = "coverage", "bias_eliminated_coverage", "power", "failure_rate"


def checked_targets(mcse: Any) -> dict[str, float]:
    if mcse is None:
        return {}
    if not isinstance(mcse, Mapping) or not all(
        isinstance(v, Real) and float(v) > 0 for v in mcse.values()
    ):
        raise ValueError("mcse must be a dict from measures to positive errors: {'bias': 0.01}.")
    return {one_of("A measure in mcse", name, MEASURES): float(each) for name, each in mcse.items()}


def checkpoints(most: int, targets: Mapping[str, float]) -> Iterator[int]:
    """They are fixed, so that where a study stops does not depend on batches or interruptions."""
    count = FIRST_LOOK
    while targets and count < most:
        yield count
        count += count // 4
    yield most


def _errors(summary: pd.DataFrame, measure: str) -> pd.Series:
    """An error of 0 says only that nothing has varied yet.

    A share's is that of Agresti and Coull (1998), who add two of each kind.
    """
    errors = summary[f"{measure}_se"]
    if measure not in SHARES:
        return errors.mask(errors == 0, math.inf)
    count = summary["replicates"] + 4
    share = (summary[measure] * summary["replicates"] + 2) / count
    return np.maximum(errors, np.sqrt(share * (1 - share) / count))


def is_reached(rows: list[Row], targets: Mapping[str, float], is_last: bool, level: float) -> bool:
    """A measure that a method does not have, such as coverage without intervals, is passed over."""
    if not targets:
        return False
    methods = list(dict.fromkeys(row["method"] for row in rows))
    summary = Runs(rows, methods, 0, level=level).summary(list(targets))
    missed = [name for name, most in targets.items() if (_errors(summary, name) > most).any()]
    if missed and is_last:
        warn_of([f"The replicates ran out before {listing(missed)} reached its mcse. Allow more."])
    return not missed
