"""``sample_size``: the rows that a study needs, found by simulation."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any

from scipy.special import ndtri

from torch_brs._support.checks import BRSWarning, warn_of, whole_number
from torch_brs._support.process import leaving_no_trace
from torch_brs.simulation.api import simulate
from torch_brs.simulation.measures import Replicates, critical_value
from torch_brs.simulation.runs import Runs

LEAST_ROWS = 50
#: A search has settled when the rows that it asks for are within this factor of those it tried.
SETTLED = 1.25
MOST_TRIES = 8
#: The first tries need only the intervals' length, which so many replicates show.
PILOT_REPLICATES = 20


def _replicates(runs: Runs, estimand: str) -> Replicates:
    if "design" in runs.estimates or "arm" in runs.estimates:
        raise ValueError("sample_size takes one design, with two arms.")
    own = Replicates(runs.estimates.assign(**runs.details), estimand, runs.level)
    if len(own.done) < len(own.rows) / 2:
        raise ValueError(f"Most replicates failed. The first: {own.rows['error'].dropna().iloc[0]}")
    if not 0 < own.length.mean() < math.inf:
        raise ValueError("The method must give bounded intervals. Raise start, or use another.")
    return own


def _wanted_length(own: Replicates, power: float) -> float:
    """That of a normal interval which has this power."""
    distance = abs(own.done.truth.mean() - own.null)
    if not distance > 0:
        raise ValueError(
            "The design has no effect, so no size has power. Give it one, or ask for a length."
        )
    critical = critical_value(own.level)
    return float(2 * critical * distance / (critical + ndtri(power)))


def _check_intervals(own: Replicates, rows: int) -> None:
    coverage = own.holds(own.bounded.truth).mean()
    if coverage < own.level - 3 * math.sqrt(own.level * (1 - own.level) / len(own.bounded)):
        message = (
            f"At {rows:,} rows the method's intervals cover only {coverage:.0%} of the time, so "
            "their power and length mislead. Choose another method."
        )
        warn_of([message])


@leaving_no_trace()
def sample_size(
    design: Any,
    power: float | None = None,
    length: float | None = None,
    *,
    method: Any = "brs",
    estimand: str = "ate",
    replicates: int = 100,
    start: int = 1000,
    most: int = 1_000_000,
    seed: int = 0,
    **options: Any,
) -> int:
    """Find the rows at which a method's interval has a given power, or mean length.

    It simulates at one size, rescales that by the square-root law, and repeats until the size
    settles. The power is that of a normal interval of the simulated length around the truth. A
    warning says if the intervals do not cover, since that power then means nothing.

    Parameters
    ----------
    design, method, estimand, seed
        As for ``simulate``, with one of each.
    power, length
        One of the two: the probability that the interval excludes no effect, or its mean length.
    replicates
        At the last size that is tried.
    start, most
        The first size to try, and the largest.
    **options
        Any others of ``simulate``, such as ``level``, ``device`` or ``workers``.
    """
    if (power is None) == (length is None):
        raise ValueError("Give one of power and length, such as power=0.8.")
    if power is not None and not (isinstance(power, Real) and 0.05 < power < 1):
        raise ValueError(f"power must lie between 0.05 and 1; got {power!r}.")
    if length is not None and not (isinstance(length, Real) and 0 < length < math.inf):
        raise ValueError(f"length must be a positive number; got {length!r}.")
    rows = whole_number("start", start, LEAST_ROWS, whole_number("most", most, LEAST_ROWS))
    count = min(PILOT_REPLICATES, whole_number("replicates", replicates, 2))
    for _ in range(MOST_TRIES):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BRSWarning)
            runs = simulate(design, rows, count, [method], seed, estimands=[estimand], **options)
        own = _replicates(runs, estimand)
        wanted = length or _wanted_length(own, power or 0)
        needed = max(LEAST_ROWS, math.ceil(rows * (own.length.mean() / wanted) ** 2))
        if needed > most:
            raise ValueError(
                f"That would take about {needed:,} rows, and most is {most:,}. Raise it."
            )
        if max(needed / rows, rows / needed) < SETTLED:
            if count == replicates:
                _check_intervals(own, rows)
                if len(own.done) < count:
                    warn_of(
                        [f"{count - len(own.done)} of {count} replicates failed and are left out."]
                    )
                return needed
            count = replicates
        rows = needed
    raise ValueError(
        f"The size did not settle in {MOST_TRIES} tries; the last was {rows:,}. The method's "
        "intervals do not shrink as the root of the rows, so run simulate at several sizes."
    )
