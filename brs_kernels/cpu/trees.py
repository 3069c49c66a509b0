"""Boosted trees for one fit. ``torch_brs.learners.boosting.trees`` defines what is computed.

Of a node's two children only the smaller gets a histogram from its rows, and the other gets the
parent's less that, as in LightGBM (Ke et al., 2017). A node is known by the first leaf below it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.exponential import FAR, exp_minus
from brs_kernels.cpu.jit import entry, inline, step
from brs_kernels.cpu.reference import reference
from brs_kernels.cpu.simd import load
from brs_kernels.cpu.sparse import add_row, any_is_sparse, fill_common_bins

#: Gradients and curvatures are rounded to multiples of this.
RESOLUTION = 2.0**-20
#: A split, or a tree on the watched rows, must gain more than this.
LEAST_GAIN = 1e-7
#: On the watched rows, a tree must also lower the least loss so far by this share of it.
LEAST_SHARE = 1e-4
#: A node splits only if that gains this share of what the root's split did. Otherwise a later
#: tree can do better, and splitting every node fits noise.
ROOT_SHARE = 0.75
#: A category has far more ways to be split than a number, so its gain counts for less.
CATEGORY_SHARE = 0.5
#: Levels are ordered as if each had so many more rows, with no gradient.
LEVEL_SMOOTHING = 10.0
#: A row's gradient, its curvature, a 1 to count it, and a 0 to fill the vector.
TERMS = 4
_CELL = (0,) * TERMS


class Data(NamedTuple):
    """The rows of the first tree's turn, then those of each other turn, then the watched ones."""

    codes: ndarray  #: (row, feature)
    columns: ndarray  #: the same, as (feature, row)
    common: ndarray  #: (feature,): the bin of nearly all rows if it is sparse, and else −1
    y: ndarray
    weight: ndarray
    starts: ndarray  #: where each of those groups begins
    bernoulli: bool


class Limits(NamedTuple):
    rate: float
    patience: int
    trees: int
    depth: int
    least_leaf: float
    ridge: float
    numeric: int


class Work(NamedTuple):
    score: ndarray  #: (row,)
    terms: ndarray  #: (row, term), flattened
    leaf: ndarray  #: (row,), bytes
    chosen: ndarray  #: (row + 1,): room for the rows of a node
    histogram: ndarray  #: (node, feature, bin, term), flattened
    place: ndarray  #: (node,): where its histogram begins, or −1 if the tree does not reach it
    key: ndarray  #: (bin,)
    order: ndarray  #: (bin,)


@step
def _send_right(column: ndarray, goes_right: ndarray, left: int, right: int, leaf: ndarray) -> None:
    """Move those rows of the node ``left`` that go right. Comparing runs in vectors."""
    cut = changes = 0
    for code in range(1, len(goes_right)):
        cut += not goes_right[code]
        changes += goes_right[code] != goes_right[code - 1]
    old, new, last_left = np.uint8(left), np.uint8(right), np.uint8(cut)
    if changes == 1 and not goes_right[0]:
        for row in range(len(leaf)):
            leaf[row] = new if (leaf[row] == old) & (column[row] > last_left) else leaf[row]
    elif changes:
        for row in range(len(leaf)):
            leaf[row] += np.uint8(new - old) * ((leaf[row] == old) & goes_right[column[row]])


@step
def _order_bins(at: int, ordered: bool, ridge: float, work: Work) -> None:
    """Sort the bins that begin at ``at``, by insertion. Those of a number keep their order."""
    smoothing = LEVEL_SMOOTHING * (ridge if ridge > 1 else 1.0)
    for code in range(len(work.order)):
        place = code
        if not ordered:
            cell = at + code * TERMS
            work.key[code] = work.histogram[cell] / (work.histogram[cell + 1] + smoothing)
            while place and work.key[work.order[place - 1]] > work.key[code]:
                work.order[place] = work.order[place - 1]
                place -= 1
        work.order[place] = code


@step
def _split(
    start: int, features: int, best: float, limits: Limits, work: Work, goes_right: ndarray
) -> tuple[int, float]:
    """Split the node whose histogram begins at ``start``, if that gains more than ``best``.

    Returns the feature and the gain.
    """
    bins = len(work.order)
    sums, order = work.histogram, work.order
    ridge, least_leaf = limits.ridge, limits.least_leaf
    gradient = curvature = rows = 0.0
    for cell in range(start, start + bins * TERMS, TERMS):
        gradient += sums[cell]
        curvature += sums[cell + 1]
        rows += sums[cell + 2]
    unsplit = gradient * gradient / (curvature + ridge)
    chosen = 0
    last_left = bins
    for feature in range(features):
        at = start + feature * bins * TERMS
        if not feature or feature >= limits.numeric:
            _order_bins(at, feature < limits.numeric, ridge, work)
        share = 1.0 if feature < limits.numeric else CATEGORY_SHARE
        left = left_curvature = left_rows = 0.0
        for place in range(bins):
            cell = at + order[place] * TERMS
            if not sums[np.uintp(cell + 2)]:  # a sparse feature leaves most bins empty
                continue
            left += sums[np.uintp(cell)]
            left_curvature += sums[np.uintp(cell + 1)]
            left_rows += sums[np.uintp(cell + 2)]
            if rows - left_rows < least_leaf:
                break
            if left_rows >= least_leaf:
                right = gradient - left
                gain = left * left / (left_curvature + ridge)
                gain = gain + right * right / (curvature - left_curvature + ridge) - unsplit
                gain *= share
                if gain > best:
                    best = gain
                    chosen = feature
                    last_left = place
    _order_bins(start + chosen * bins * TERMS, chosen < limits.numeric, ridge, work)
    for place in range(last_left + 1, bins):
        goes_right[work.order[place]] = True
    return chosen, best


@inline
def _sigmoid(eta: float) -> float:
    decay = exp_minus(abs(eta) if abs(eta) < FAR else FAR)
    return (1.0 if eta > 0 else decay) / (1 + decay)


@step
def _set_terms(begin: int, end: int, data: Data, work: Work) -> None:
    score, y, weight = work.score[begin:end], data.y[begin:end], data.weight[begin:end]
    terms = work.terms[begin * TERMS :]
    bernoulli = data.bernoulli
    for row in range(len(y)):
        mean = _sigmoid(score[row]) if bernoulli else score[row]
        curvature = mean * (1 - mean) if bernoulli else 1.0
        terms[row * TERMS] = np.rint(weight[row] * (y[row] - mean) / RESOLUTION) * RESOLUTION
        terms[row * TERMS + 1] = np.rint(weight[row] * curvature / RESOLUTION) * RESOLUTION
        terms[row * TERMS + 2] = 1
        terms[row * TERMS + 3] = 0


@step
def _add_up(node: int, begin: int, end: int, start: int, data: Data, work: Work) -> None:
    """The histogram of a node's rows, from ``start`` on."""
    codes, leaf, chosen = data.codes, work.leaf[begin:end], work.chosen
    terms, bins, common = work.terms, len(work.order), data.common
    sums = work.histogram[start : start + codes.shape[1] * bins * TERMS]
    for at in range(len(sums)):
        sums[at] = 0.0
    count = 0
    for row in range(len(leaf)):  # without a branch, which could not be predicted
        chosen[np.uintp(count)] = begin + row
        count += leaf[row] == node
    total = load(sums, 0, _CELL)
    skips = any_is_sparse(common)
    for place in range(count):
        cell = load(terms, chosen[place] * TERMS, _CELL)
        total += cell
        add_row(sums, codes[chosen[place]], common, bins, cell, skips)
    fill_common_bins(sums, common, bins, total)


@inline
def _totals(start: int, goes_right: ndarray, side: int, work: Work) -> tuple[float, float, float]:
    """The gradient, the curvature and the rows on one side of a split."""
    sums = work.histogram
    gradient = curvature = rows = 0.0
    for code in range(len(goes_right)):
        if goes_right[code] == side:
            gradient += sums[start + code * TERMS]
            curvature += sums[start + code * TERMS + 1]
            rows += sums[start + code * TERMS + 2]
    return gradient, curvature, rows


@step
def _grow_tree(
    turn: int,
    data: Data,
    limits: Limits,
    work: Work,
    feature: ndarray,
    goes_right: ndarray,
    value: ndarray,
) -> None:
    """This leaves every row's leaf in ``work``."""
    begin, end = data.starts[turn], data.starts[turn + 1]
    features, bins = data.codes.shape[1], len(work.order)
    width = features * bins * TERMS
    sums, place, leaf = work.histogram, work.place, work.leaf
    for row in range(len(leaf)):
        leaf[row] = 0
    for node in range(len(place)):
        place[node] = -1 if node else 0
    _set_terms(begin, end, data, work)
    _add_up(place[0], begin, end, place[0], data, work)
    free = width
    needed = LEAST_GAIN
    for level in range(limits.depth):
        first = (1 << level) - 1
        below = len(value) >> level
        for node in range(first, 2 * first + 1):
            start, sides = place[node], goes_right[node]
            if start < 0:
                continue
            feature[node], gain = _split(start, features, needed, limits, work, sides)
            was_split = gain > needed
            needed = needed if node else ROOT_SHARE * gain
            left = (node - first) * below
            own = start + feature[node] * bins * TERMS
            right_less_left = 0.0
            for side in range(1 + was_split):
                gradient, curvature, rows = _totals(own, sides, side, work)
                value[left + side * below // 2] = (
                    limits.rate * gradient / (curvature + limits.ridge)
                )
                right_less_left = rows - right_less_left
            if not was_split:
                continue
            _send_right(data.columns[feature[node]], sides, left, left + below // 2, leaf)
            if level + 1 < limits.depth:
                smaller = right_less_left < 0
                _add_up(left + smaller * below // 2, begin, end, free, data, work)
                parent, child = sums[start : start + width], sums[free:]
                for at in range(width):
                    parent[at] -= child[at]
                place[2 * node + 1 + smaller], place[2 * node + 2 - smaller] = free, start
                free += width


@inline
def _add_leaves(value: ndarray, leaf: ndarray, score: ndarray) -> None:
    for row in range(len(score)):
        score[row] += value[leaf[row]]


@step
def _watched_loss(data: Data, work: Work) -> float:
    first = data.starts[-1]
    score, y, weight = work.score[first:], data.y[first:], data.weight[first:]
    total = 0.0
    for row in range(len(y)):
        eta = score[row]
        if data.bernoulli:
            total += weight[row] * (math.log(1 + math.exp(eta)) - y[row] * eta)
        else:
            total += weight[row] * (eta - y[row]) * (eta - y[row]) / 2
    return total


@entry
def grow(
    data: Data, limits: Limits, work: Work, feature: ndarray, goes_right: ndarray, value: ndarray
) -> int:
    """Fill in the trees, which lie along the first axis of the last three. Returns their number."""
    data = reference(data)
    limits = reference(limits)
    work = reference(work)
    least = math.inf
    best = 0
    for tree in range(limits.trees):
        own = feature[tree], goes_right[tree], value[tree]
        _grow_tree(tree % (len(data.starts) - 1), data, limits, work, *own)
        _add_leaves(value[tree], work.leaf, work.score)
        found = _watched_loss(data, work)
        if data.starts[-1] == len(data.y) or found < least * (1 - LEAST_SHARE) - LEAST_GAIN:
            least = found
            best = tree
        if tree - best >= limits.patience:
            return tree + 1
    return limits.trees


@entry
def evaluate(
    columns: ndarray,
    feature: ndarray,
    goes_right: ndarray,
    value: ndarray,
    leaf: ndarray,
    score: ndarray,
) -> None:
    """Add to the ``score``. ``columns`` is (feature, row), and ``leaf`` is scratch."""
    for tree in range(len(value)):
        for row in range(len(leaf)):
            leaf[row] = 0
        first, below = 0, value.shape[1]
        for node in range(feature.shape[1]):
            if node > 2 * first:
                first, below = node, below // 2
            left = (node - first) * below
            column = columns[feature[tree, node]]
            _send_right(column, goes_right[tree, node], left, left + below // 2, leaf)
        _add_leaves(value[tree], leaf, score)
