"""Boosted trees for one fit. ``torch_brs.learners.boosting.trees`` defines what is computed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import entry, inline, step
from brs_kernels.cpu.reference import reference
from brs_kernels.cpu.simd import load, store

#: Gradients and curvatures are rounded to multiples of this.
RESOLUTION = 2.0**-20
#: A split, or a tree on the watched rows, must gain more than this.
LEAST_GAIN = 1e-7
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
    terms: ndarray  #: (row, term)
    node: ndarray  #: (row,)
    histogram: ndarray  #: (node, feature, bin, term), flattened
    key: ndarray  #: (bin,)
    order: ndarray  #: (bin,)


@inline
def _child(node: int, row: int, codes: ndarray, feature: ndarray, goes_right: ndarray) -> int:
    return 2 * node + 1 + goes_right[node, codes[row, feature[node]]]


@inline
def _leaf(row: int, codes: ndarray, feature: ndarray, goes_right: ndarray) -> int:
    node: Any = np.intp(0)  # for a plain 0, Numba would compile ``_child`` twice
    while node < len(feature):
        node = _child(node, row, codes, feature, goes_right)
    return node - len(feature)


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
    sums = work.histogram
    ridge = limits.ridge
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
        left = left_curvature = left_rows = 0.0
        for place in range(bins):
            cell = at + work.order[place] * TERMS
            left += sums[cell]
            left_curvature += sums[cell + 1]
            left_rows += sums[cell + 2]
            if rows - left_rows < limits.least_leaf:
                break
            if left_rows >= limits.least_leaf:
                right = gradient - left
                gain = left * left / (left_curvature + ridge)
                gain = gain + right * right / (curvature - left_curvature + ridge) - unsplit
                gain *= 1.0 if feature < limits.numeric else CATEGORY_SHARE
                if gain > best:
                    best = gain
                    chosen = feature
                    last_left = place
    _order_bins(start + chosen * bins * TERMS, chosen < limits.numeric, ridge, work)
    for place in range(last_left + 1, bins):
        goes_right[work.order[place]] = True
    return chosen, best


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
    codes = data.codes
    sums = work.histogram
    features = codes.shape[1]
    begin = data.starts[turn]
    end = data.starts[turn + 1]
    bins = len(work.order)
    for row in range(begin, end):
        mean = work.score[row]
        curvature = 1.0
        if data.bernoulli:
            mean = 1 / (1 + math.exp(-mean))
            curvature = mean * (1 - mean)
        weight = data.weight[row]
        work.terms[row, 0] = np.rint(weight * (data.y[row] - mean) / RESOLUTION) * RESOLUTION
        work.terms[row, 1] = np.rint(weight * curvature / RESOLUTION) * RESOLUTION
        work.terms[row, 2] = 1
        work.node[row] = 0
    needed = LEAST_GAIN
    for level in range(limits.depth):
        first = (1 << level) - 1
        width = features * bins * TERMS
        for at in range((first + 1) * width):
            sums[at] = 0.0
        for row in range(begin, end):
            if level:
                work.node[row] = _child(work.node[row], row, codes, feature, goes_right)
            terms = load(work.terms, row * TERMS, _CELL)
            start = (work.node[row] - first) * width
            for column in range(features):
                at = start + (column * bins + codes[row, column]) * TERMS
                store(sums, at, load(sums, at, _CELL) + terms)
        for node in range(first, 2 * first + 1):
            start = (node - first) * width
            feature[node], gain = _split(start, features, needed, limits, work, goes_right[node])
            if not node:
                needed = ROOT_SHARE * gain
    for at in range(len(value) * TERMS):
        sums[at] = 0.0
    for row in range(begin, end):
        at = _leaf(row, codes, feature, goes_right) * TERMS
        store(sums, at, load(sums, at, _CELL) + load(work.terms, row * TERMS, _CELL))
    for leaf in range(len(value)):
        value[leaf] = limits.rate * sums[leaf * TERMS] / (sums[leaf * TERMS + 1] + limits.ridge)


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
        own = feature[tree], goes_right[tree]
        _grow_tree(tree % (len(data.starts) - 1), data, limits, work, *own, value[tree])
        found = 0.0
        for row in range(len(data.y)):
            eta = work.score[row] + value[tree, _leaf(row, data.codes, *own)]
            work.score[row] = eta
            if row >= data.starts[-1]:
                loss = (eta - data.y[row]) * (eta - data.y[row]) / 2
                if data.bernoulli:
                    loss = math.log1p(math.exp(eta)) - data.y[row] * eta
                found += data.weight[row] * loss
        if data.starts[-1] == len(data.y) or found < least - LEAST_GAIN:
            least = found
            best = tree
        if tree - best >= limits.patience:
            return tree + 1
    return limits.trees


@entry
def evaluate(
    codes: ndarray,
    wanted: ndarray,
    feature: ndarray,
    goes_right: ndarray,
    value: ndarray,
    score: ndarray,
) -> None:
    for row in range(len(score)):
        if wanted[row]:
            for tree in range(len(value)):
                score[row] += value[tree, _leaf(row, codes, feature[tree], goes_right[tree])]
