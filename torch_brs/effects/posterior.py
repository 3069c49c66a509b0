"""From the bootstrap's draws of some statistics to their posterior.

This alone pools repeats, and allows for few clusters, few events and skew. Groups, comparators,
projections and policies all come here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from torch_brs.data.weights import Sampling
from torch_brs.effects.few_clusters import as_students_t, degrees_of_freedom
from torch_brs.effects.few_events import Averaged


class Posterior(NamedTuple):
    draws: np.ndarray  #: (chain, draw, …), with one repeat's chains after another's
    by_repeat: np.ndarray  #: (repeat, …): each one's mean
    estimate: np.ndarray  #: (1, 1, …): the mean, before any allowance for skew


def posterior(
    draws: np.ndarray,
    sampling: Sampling,
    z: np.ndarray,
    *,
    inside: np.ndarray | None = None,
    averaged: Iterable[Averaged] = (),
    is_sandwich: bool = False,
    skew: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Posterior:
    """``draws`` are (repeat, chain, draw, …), on all rows or on those ``inside``.

    ``z`` has the rows' arms. If the draws end in (point, arm) or (arm,), and are the arms' means,
    ``averaged`` says of what. Draws that have the spread of a sandwich get a t even without
    clusters. ``skew`` is ``skew.skewed`` with its pivots.
    """
    if not np.isfinite(draws).all():
        raise ValueError(
            "The sampler gave draws that are not finite. Look for a learner with wild "
            "predictions or variances, or for an extreme prior."
        )
    inside = np.ones(len(z), bool) if inside is None else inside
    # A repeat's spread holds the noise of its split already, so its draws move to the common mean.
    by_repeat = draws.mean((1, 2))
    moved = draws + (by_repeat.mean(0) - by_repeat)[:, None, None]
    flat = moved.reshape(np.prod(draws.shape[:3]), -1)
    if is_sandwich or sampling.cluster is not None:
        flat = as_students_t(flat, degrees_of_freedom(sampling, z, inside))
    normal = flat.copy() if skew else flat
    for point, (events, weight) in enumerate(averaged):
        by_point = flat.reshape(len(flat), -1, draws.shape[-1])
        new = events.posterior(by_point[:, point], weight * inside)
        means = by_repeat.reshape(len(draws), -1, draws.shape[-1])[:, point]
        means[:] = (means + new.mean(0) - by_point[:, point].mean(0)).clip(new.min(0), new.max(0))
        by_point[:, point] = new
    estimate = flat.mean(0).reshape(1, 1, *draws.shape[3:])
    flat = skew(flat, normal) if skew else flat
    return Posterior(flat.reshape(-1, *draws.shape[2:]), by_repeat, estimate)


def of_one_chain(
    draws: np.ndarray, sampling: Sampling, z: np.ndarray, averaged: Iterable[Averaged] = ()
) -> np.ndarray:
    """``posterior`` for draws (draw, …)."""
    return posterior(draws[None, None], sampling, z, averaged=averaged).draws[0]
