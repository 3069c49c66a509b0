"""The best tree that treats at most some share of people.

Treatment is given a price, which rises until the best tree keeps to the budget. The share that is
treated falls in jumps, so the trees on either side of that price are then cut anew to fit it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torch_brs.targeting.search import Problem, Split, Tree, assign, grow

HALVINGS = 8
ROUNDS = 3
#: Sums of weights may overshoot by so much through rounding.
SLACK = 1e-9


def _by_case(tree: Tree, problem: Problem) -> np.ndarray:
    """Each case's gain and what it takes of the budget, (2, case)."""
    arm = assign(tree, problem.codes)
    gain = problem.gain[arm, np.arange(len(arm))]
    return np.stack([gain, problem.weight * (arm != problem.control)])


def _spent(tree: Tree, problem: Problem) -> float:
    return float(_by_case(tree, problem)[1].sum())


def _splits(tree: Tree) -> int:
    return 1 + _splits(tree.left) + _splits(tree.right) if isinstance(tree, Split) else 0


def _best_cuts(left: Tree, right: Tree, problem: Problem, budget: float) -> Iterator[Tree]:
    """For each feature, its best cut between these subtrees that keeps to the budget."""
    on_right = _by_case(right, problem)
    change = _by_case(left, problem) - on_right
    for feature, codes in enumerate(problem.codes):
        moved = np.stack([np.bincount(codes, each) for each in change]).cumsum(1)
        gain, spent = on_right.sum(1)[:, None] + moved[:, :-1]
        if (allowed := spent <= budget + SLACK).any():
            yield Split(feature, int(np.where(allowed, gain, -np.inf).argmax()), left, right)


def _neighbours(tree: Tree, problem: Problem, depth: int, budget: float) -> Iterator[Tree]:
    """Trees within the budget that differ from this one in a single split."""
    if depth == 0 or not len(problem.weight):
        return
    control = problem.control
    if not isinstance(tree, Split):
        for arm in range(len(problem.gain)):
            if arm != control:
                yield from _best_cuts(arm, control, problem, budget)
                yield from _best_cuts(control, arm, problem, budget)
        return
    yield from _best_cuts(tree.left, tree.right, problem, budget)
    left, right = problem.sides(tree.feature, tree.cut)
    for other in _neighbours(tree.left, left, depth - 1, budget - _spent(tree.right, right)):
        yield tree._replace(left=other)
    for other in _neighbours(tree.right, right, depth - 1, budget - _spent(tree.left, left)):
        yield tree._replace(right=other)


def _pruned(tree: Tree, problem: Problem) -> Tree:
    """Without the splits that no longer part any cases."""
    if not isinstance(tree, Split):
        return tree
    left, right = problem.sides(tree.feature, tree.cut)
    if not (len(left.weight) and len(right.weight)):
        return _pruned(tree.left if len(left.weight) else tree.right, problem)
    tree = tree._replace(left=_pruned(tree.left, left), right=_pruned(tree.right, right))
    return tree.left if tree.left == tree.right else tree


def grow_within(problem: Problem, depth: int, budget: float) -> Tree:
    dear: Tree = problem.control
    cheap = grow(problem, depth)
    if _spent(cheap, problem) <= budget + SLACK:
        return cheap

    def net_value(tree: Tree) -> float:
        gain, spent = _by_case(tree, problem).sum(1)
        return gain - problem.penalty * _splits(tree) if spent <= budget + SLACK else -np.inf

    charged = (np.arange(len(problem.gain)) != problem.control)[:, None] * problem.weight
    prices = np.sort((problem.gain.max(0) - problem.gain[problem.control]) / problem.weight)
    low, high = 0, len(prices) - 1
    for _ in range(HALVINGS):
        middle = (low + high) // 2
        tree = grow(replace(problem, gain=problem.gain - prices[middle] * charged), depth)
        if _spent(tree, problem) <= budget + SLACK:
            high, dear = middle, tree
        else:
            low, cheap = middle, tree

    found = [dear]
    for tree in (dear, cheap):
        for _ in range(ROUNDS):
            tree = _pruned(
                max([tree, *_neighbours(tree, problem, depth, budget)], key=net_value), problem
            )
        found.append(tree)
    return max(found, key=net_value)
