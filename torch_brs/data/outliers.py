"""Single values that lie absurdly far from the rest of their column, as a slipped decimal does."""

from __future__ import annotations

import numpy as np

Bounds = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)
#: With fewer distinct values than this, a column has no tail to judge by.
LEAST_DISTINCT = 5
#: A value this many standard deviations out can explain a wild value elsewhere in its row.
FAR_OUT = 6


def _carried_on(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return np.asarray(outer * np.maximum(outer / inner, 1.8) ** 2.5)


def _reach(distances: np.ndarray) -> float:
    """How far a tail can plausibly go, given the sorted distances of its values from the middle.

    The growth from the top fifth to the top fiftieth is carried on for 2.5 more such steps. That
    is about 10 SD for a normal column, and 500 times the median for a log-normal one like income.
    """
    outer = distances[-1 - max(1, len(distances) // 50)]
    inner = distances[-1 - max(2, len(distances) // 5)] if len(distances) > 2 else outer
    return float(_carried_on(outer, inner))


def plausible_bounds(values: np.ndarray, count: np.ndarray | None = None) -> Bounds:
    """Where a column's values can plausibly lie. A value that many people share always can."""
    present = ~np.isnan(values)
    distinct, rows = np.unique(values[present], return_counts=True)
    if count is not None:
        rows = np.bincount(np.searchsorted(distinct, values[present]), count[present])
    if len(distinct) < LEAST_DISTINCT or rows.sum() < 20:
        return UNBOUNDED
    middle = np.median(distinct)
    low = middle - _reach(middle - distinct[distinct < middle][::-1])
    high = middle + _reach(distinct[distinct > middle] - middle)
    most = max(2, rows.sum() // 200)
    return (
        low if rows[distinct < low].sum() <= most else -np.inf,
        high if rows[distinct > high].sum() <= most else np.inf,
    )


def may_be_wild(ordered: np.ndarray) -> np.ndarray:
    """Whether each of many sorted columns (…, row) reaches beyond its tails' ``_reach``."""
    is_new = np.diff(ordered, prepend=-np.inf) > 0
    count = is_new.sum(-1, keepdims=True)
    distinct = ordered if is_new.all() else np.sort(np.where(is_new, ordered, np.inf))

    def at(place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(distinct, place.clip(0, count - 1), -1)

    half = count // 2
    middle = (at(half) + at(count - 1 - half)) / 2
    outer = np.maximum(1, half // 50)
    from_the_end = np.stack([0 * half, outer, np.where(half > 2, np.maximum(2, half // 5), outer)])
    is_wild = np.zeros_like(half, bool)
    for places in (from_the_end, count - 1 - from_the_end):
        last, outer, inner = (np.abs(at(each) - middle).clip(1e-100) for each in places)
        is_wild |= last > 0.999 * _carried_on(outer, inner)
    return np.asarray(is_wild & (count >= LEAST_DISTINCT))[..., 0]


def far_out(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.nanmean(values)) > FAR_OUT * np.nanstd(values)


def tame_bounds(values: np.ndarray, believed: np.ndarray, count: np.ndarray | None) -> Bounds:
    """The span of the values that are not wild, or no bound on a side that has no wild one.

    The rows that are ``believed`` have none.
    """
    low, high = plausible_bounds(values, count)
    below = (values < low) & ~believed
    above = (values > high) & ~believed
    rest = values[~below & ~above]
    return (
        float(np.nanmin(rest)) if below.any() else -np.inf,
        float(np.nanmax(rest)) if above.any() else np.inf,
    )


def beyond(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    return (values < bounds[0]) | (values > bounds[1])
