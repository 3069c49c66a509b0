"""How far the effect on the treated may be off if the trends were not quite parallel.

From one period to the next, the untreated outcomes are taken to drift apart after the treatment by
at most some multiple of the most that they did before it (Rambachan and Roth, 2023). Each draw gets
its own such bound, whose noise only widens the interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_brs.effects.effect import tails
from torch_brs.effects.record import Record
from torch_brs.effects.statistics import SECOND_DRAWS
from torch_brs.questions.staggered import Staggered

COLUMNS = "least", "greatest", "lower", "upper"


def _largest_drift(question: Staggered, event_study: np.ndarray) -> np.ndarray | None:
    """Of each draw (…, period), for each period that passes."""
    base = -1 - question.anticipation
    since = np.unique(question.since_adoption)
    if not (since < base).any():
        return None
    earlier = event_study[..., since < base]
    steps = np.diff(earlier, append=0) / np.diff(since[since < base], append=base)
    return np.asarray(np.abs(steps).max(-1))


def trend_bounds(record: Record, times: Sequence[float], level: float) -> pd.DataFrame:
    """It is empty if no period comes before the base period."""
    question = record.question
    assert isinstance(question, Staggered)
    ends = tails(level)
    drifts = [_largest_drift(question, k["event study"]) for k in (record.estimates, record.draws)]
    rows = {}
    if drifts[0] is not None:
        size = question.statistics(replace(record.data(), draws=SECOND_DRAWS))["size"][0, 0].numpy()
        since = question.since_adoption
        periods = np.average(since + 1 + question.anticipation, weights=size * (since >= 0))
        estimate, draws = (each["overall"][..., 0] for each in (record.estimates, record.draws))
        for multiple in times:
            bias, biases = (multiple * periods * each for each in drifts)
            interval = np.quantile(draws - biases, ends[0]), np.quantile(draws + biases, ends[1])
            rows[multiple] = (estimate - bias).item(), (estimate + bias).item(), *interval
    return pd.DataFrame.from_dict(rows, "index", columns=list(COLUMNS)).rename_axis("times")
