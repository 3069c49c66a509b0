"""The small tree that gains most, among given cuts. To a depth of 2 the search is exhaustive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from torch_brs._support.streams import Stream

#: A split is chosen on at most so many random cases. Its leaves see all.
MOST_CASES = 20_000


class Split(NamedTuple):
    """Cases go left if their code of the feature is at most ``cut``."""

    feature: int
    cut: int
    left: Tree
    right: Tree


#: A leaf is an arm's number.
Tree: TypeAlias = Split | int


@dataclass(frozen=True)
class Problem:
    codes: np.ndarray  #: (feature, case), whole numbers from 0
    gain: np.ndarray  #: (arm, case): a case's share of the mean gain, if it is put in that arm
    weight: np.ndarray  #: each case's share of all
    control: int
    penalty: float  #: what a split must gain

    def take(self, chosen: np.ndarray) -> Problem:
        codes = self.codes[:, chosen]
        return replace(self, codes=codes, gain=self.gain[:, chosen], weight=self.weight[chosen])

    def sides(self, feature: int, cut: int) -> tuple[Problem, Problem]:
        left = self.codes[feature] <= cut
        return self.take(left), self.take(~left)


def assign(tree: Tree, codes: np.ndarray) -> np.ndarray:
    """Each case's arm."""
    if not isinstance(tree, Split):
        return np.full(codes.shape[1], tree)
    left = codes[tree.feature] <= tree.cut
    return np.where(left, assign(tree.left, codes), assign(tree.right, codes))


def _histogram(cells: np.ndarray, gain: np.ndarray, size: int) -> np.ndarray:
    return np.stack([np.bincount(cells, each, size) for each in gain])


def _best_arms(below: np.ndarray) -> np.ndarray:
    """The gain at each cut, given each arm's gain up to it as (arm, …, cut)."""
    return below.max(0) + (below[..., -1:] - below).max(0)


def stump_gains(problem: Problem, feature: int) -> np.ndarray:
    """At each cut, with a leaf on either side. The last cut splits nothing off."""
    codes = problem.codes[feature]
    return _best_arms(_histogram(codes, problem.gain, codes.max() + 1).cumsum(-1))


def _gains_two_deep(problem: Problem, feature: int) -> np.ndarray:
    """At each cut, with the best leaf or further split on either side."""
    first = problem.codes[feature]
    cuts = first.max() + 1
    best = np.full((2, cuts), -np.inf)
    for second in problem.codes:
        width = second.max() + 1
        cells = _histogram(first * width + second, problem.gain, cuts * width)
        left = cells.reshape(-1, cuts, width).cumsum(1).cumsum(2)
        for side, below in enumerate((left, left[:, -1:] - left)):
            gains = _best_arms(below)
            gains[:, :-1] -= problem.penalty
            best[side] = np.maximum(best[side], gains.max(1))
    return best.sum(0)


def _best_leaf(problem: Problem) -> int:
    totals = problem.gain.sum(1)
    return problem.control if totals[problem.control] >= totals.max() else int(totals.argmax())


def _sample(problem: Problem) -> Problem:
    """At most ``MOST_CASES``, whose sums are unbiased for those of all.

    This is priority sampling, which keeps every case of large weight, as a counted row may be.
    """
    if len(problem.weight) <= MOST_CASES:
        return problem
    uniform = 1 - Stream(0).child("search").generator().random(len(problem.weight))
    priority = problem.weight / uniform
    threshold = np.partition(priority, -MOST_CASES - 1)[-MOST_CASES - 1]
    sample = problem.take(priority > threshold)
    factor = np.maximum(1, threshold / sample.weight)
    return replace(sample, gain=sample.gain * factor, weight=sample.weight * factor)


def grow(problem: Problem, depth: int) -> Tree:
    """A deeper tree looks two levels ahead at each split."""
    leaf = _best_leaf(problem)
    if depth == 0 or len(problem.weight) < 2:
        return leaf
    sample = _sample(problem)
    gains_of = stump_gains if depth == 1 else _gains_two_deep
    best = sample.gain.sum(1).max() + sample.penalty
    chosen = None
    for feature, codes in enumerate(sample.codes):
        gains = gains_of(sample, feature)[codes.min() : -1]
        if len(gains) and gains.max() > best:
            best = gains.max()
            chosen = feature, int(codes.min() + gains.argmax())
    if chosen is None:
        return leaf
    left, right = (grow(side, depth - 1) for side in problem.sides(*chosen))
    return left if left == right else Split(*chosen, left, right)
