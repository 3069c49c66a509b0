"""The skew of an experiment's difference of means, where the arms' sizes differ.

A small arm that happens to lack the large outcomes has a low mean and a low variance too, so a
normal interval lies below the truth far more often than above it. The t statistic's distribution is
therefore taken from assigning the two arms' pooled residuals anew. If the arms are alike that is
the randomisation distribution, and otherwise it is still right in large samples (Janssen, 1997).
With equal arms the two skews cancel, and nothing is changed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from torch_brs._support.constants import LEAST_EVENTS_FOR_SKEW, NEGLIGIBLE_SKEW
from torch_brs._support.streams import Stream
from torch_brs.data.weights import Sampling

ASSIGNMENTS = 8000
#: The units are sorted, and merged into bins that grow by this factor from each end.
GROWTH = 1.3


class Randomised(NamedTuple):
    """Arrays are by row."""

    residual: np.ndarray  #: over the probability of having an outcome, and 0 without one
    propensity: np.ndarray  #: (arm, row)
    is_event: np.ndarray  #: whether the outcome is another than the commonest
    stream: Stream


def _units(
    design: Randomised, sampling: Sampling, z: np.ndarray, arm: int, largest: int
) -> tuple[np.ndarray, ...]:
    """Of each in the two arms: a person's term, the probability of ``arm``, and its people."""
    rows = (z == arm) | (z == largest)
    either = design.propensity[[arm, largest]].sum(0)
    terms = (sampling.weight * design.residual / either)[rows]
    share = (design.propensity[arm] / either)[rows]
    if sampling.cluster is None:
        people = np.ones(len(terms)) if sampling.count is None else sampling.count[rows]
        return terms / people, share, people
    cluster = np.unique(sampling.cluster[rows], return_inverse=True)[1]
    size = np.bincount(cluster)
    is_whole = np.bincount(cluster, z[rows] == arm) % size == 0
    if not is_whole.all():  # then its rows were assigned one by one
        return terms, share, np.ones(len(terms))
    return np.bincount(cluster, terms), np.bincount(cluster, share) / size, np.ones(len(size))


def _t_statistics(
    terms: np.ndarray, share: np.ndarray, people: np.ndarray, stream: Stream
) -> np.ndarray:
    order = (terms / share).argsort()
    ranks = np.unique(np.ceil(GROWTH ** np.arange(100)).clip(max=len(terms) // 2)).astype(int)
    starts = np.unique(np.concatenate([[0], ranks, len(terms) - ranks]))
    count, total, shares = (
        np.add.reduceat((people * each)[order], starts) for each in (1, terms, share)
    )
    term, p = total / count, shares / count
    rng = stream.child("skew").generator()
    inside = rng.binomial(count.astype(np.int64), p, (ASSIGNMENTS, len(p)))
    difference = inside @ (term / p) - (count - inside) @ (term / (1 - p))
    variance = inside @ (term / p) ** 2 + (count - inside) @ (term / (1 - p)) ** 2
    return difference / np.sqrt(variance)


def pivots(
    design: Randomised, sampling: Sampling, z: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """For each arm whose difference from the largest is skewed, draws of its t statistic."""
    people = np.ones(len(z)) if sampling.count is None else sampling.count
    arms = len(design.propensity)
    largest = int(np.bincount(z, people, arms).argmax())
    has_events = np.bincount(z, people * design.is_event, arms) >= LEAST_EVENTS_FOR_SKEW
    found = {}
    may_be_skewed = has_events & has_events[largest] & (np.arange(arms) != largest)
    for arm in np.flatnonzero(may_be_skewed).tolist():
        terms, p, people = _units(design, sampling, z, arm, largest)
        variance = people @ (terms**2 / (p * (1 - p)))
        third_moment = people @ (terms**3 * (1 / p**2 - 1 / (1 - p) ** 2))
        if abs(third_moment) > NEGLIGIBLE_SKEW * variance**1.5:
            found[arm, largest] = _t_statistics(terms, p, people, design.stream)
    return found


def skewed(
    draws: np.ndarray,
    normal: np.ndarray,
    statistics: dict[tuple[int, int], np.ndarray],
    span: np.ndarray,
) -> np.ndarray:
    """Move the smaller arms' ``draws`` (draw, arm), in their order, to the pivots' quantiles.

    The ``normal`` ones have the estimate as their mean, and the sandwich as their covariance. The
    outcomes lie within the ``span``.
    """
    moved = draws.copy()
    for (arm, largest), pivot in statistics.items():
        plain = normal[:, arm] - normal[:, largest]
        levels = (rankdata(draws[:, arm] - draws[:, largest]) - 0.5) / len(draws)
        ordered = np.sort(-pivot)
        quantiles = np.interp(levels, (np.arange(len(pivot)) + 0.5) / len(pivot), ordered)
        own = draws[:, largest] + plain.mean() + plain.std() * quantiles
        # A risk must stay strictly between 0 and 1.
        least, greatest = draws[:, arm].min(), draws[:, arm].max()
        floor = min(least, (least + span[0]) / 2)
        ceiling = max(greatest, (greatest + span[1]) / 2)
        moved[:, arm] = own.clip(floor, ceiling)
    return moved
