"""The curved part of the Gaussian-process learner's covariance, in one pass over a matrix.

``torch_brs.learners.gp.curvature`` defines what is computed. Arrays are those of one data set.
Points are (feature + 2, row): their places, then their squared norms, then their arms.
"""

from __future__ import annotations

import math

from numpy import ndarray

from brs_kernels.cpu.exponential import FAR, exp_minus
from brs_kernels.cpu.jit import inline, summing_entry


@inline
def _reach(square: float) -> float:
    """√5 times the distance, given its square."""
    reach = math.sqrt(5 * square if square > 0 else 0.0)
    return reach if reach < FAR else FAR


@inline
def _inner_products(left: ndarray, i: int, right: ndarray, first: int, out: ndarray) -> None:
    """Of left point i with the right ones from ``first`` on."""
    for j in range(right.shape[1] - first):
        out[j] = 0.0
    for axis in range(len(left) - 2):
        own = left[axis, i]
        along = right[axis, first:]
        for j in range(len(along)):
            out[j] += own * along[j]


@summing_entry
def add_curves(
    left: ndarray,
    right: ndarray,
    scales: ndarray,
    rows: tuple[int, int],
    upper: bool,
    inner: ndarray,
    out: ndarray,
) -> None:
    """Add to a range of ``rows``, or only to their ``upper`` triangle. ``inner`` is scratch."""
    smooth, square, within, between = scales[0], scales[1], scales[2], scales[3]
    for i in range(rows[0], rows[1]):
        first = i * upper
        _inner_products(left, i, right, first, inner)
        norm, arm = left[-2, i], left[-1, i]
        norms, arms = right[-2, first:], right[-1, first:]
        total = out[i, first:]
        for j in range(len(total)):
            reach = _reach(norm + norms[j] - 2 * inner[j])
            matern = (1 + reach + reach * reach * (1 / 3)) * exp_minus(reach)
            factor = within if arms[j] == arm else between
            total[j] += factor * (smooth * matern + square * inner[j] * inner[j])


@summing_entry
def curve_slopes(
    points: ndarray,
    scales: ndarray,
    weight: ndarray,
    inner: ndarray,
    pull: ndarray,
    on_places: ndarray,
    on_scales: ndarray,
) -> None:
    """Add half the derivatives of Σ weight∘curves, for a symmetric ``weight``, each pair once.

    They are those in the places (feature, row) and in the first two scales. ``inner`` and ``pull``
    are scratch.
    """
    smooth, square, within, between = scales[0], scales[1], scales[2], scales[3]
    for i in range(len(weight)):
        _inner_products(points, i, points, i, inner)
        norms, arms = points[-2, i:], points[-1, i:]
        norm, arm = norms[0], arms[0]
        weights = weight[i, i:]
        on_smooth = on_square = 0.0
        for j in range(len(weights)):
            reach = _reach(norm + norms[j] - 2 * inner[j])
            decay = exp_minus(reach)
            share = weights[j] * (within if arms[j] == arm else between) * (1.0 if j else 0.5)
            on_smooth += share * (1 + reach + reach * reach * (1 / 3)) * decay
            on_square += share * inner[j] * inner[j]
            pull[j] = share * smooth * (5 / 3) * (1 + reach) * decay
            inner[j] = pull[j] + 2 * share * square * inner[j]
        on_scales[0] += on_smooth
        on_scales[1] += on_square
        for axis in range(len(on_places)):
            along = points[axis, i:]
            slopes = on_places[axis, i:]
            own = along[0]
            on_own = 0.0
            for j in range(len(along)):
                on_own += inner[j] * along[j] - pull[j] * own
                slopes[j] += inner[j] * own - pull[j] * along[j]
            slopes[0] += on_own
