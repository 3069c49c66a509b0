"""The search for a tree, against trying every one."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_brs.targeting import cuts
from torch_brs.targeting.budget import grow_within
from torch_brs.targeting.search import Problem, assign, grow


def problem_of(x, gain):
    frame = pd.DataFrame(x).add_prefix("x")
    weight = np.full(len(x), 1 / len(x))
    codes = cuts.codes_of(cuts.choose_cuts(frame, gain, weight), frame)
    return Problem(codes, gain * weight, weight, 0, 1e-12)


def value(tree, problem):
    return problem.gain[assign(tree, problem.codes), np.arange(len(problem.weight))].sum()


def exhaustive(x, gain, depth):
    best = gain.sum(1).max()
    for column in x.T if depth else ():
        for threshold in np.unique(column)[:-1]:
            sides = column <= threshold, column > threshold
            best = max(best, sum(exhaustive(x[side], gain[:, side], depth - 1) for side in sides))
    return best


@pytest.mark.parametrize(("arms", "depth"), list(product((2, 3), (0, 1, 2))))
def test_a_tree_has_the_value_of_an_exhaustive_search(arms, depth):
    rng = np.random.default_rng(arms)
    x = np.column_stack([rng.normal(size=(40, 2)), rng.integers(0, 4, 40)])
    gain = rng.normal(size=(arms, 40))
    problem = problem_of(x, gain)
    assert value(grow(problem, depth), problem) == pytest.approx(exhaustive(x, gain, depth) / 40)


def test_two_splits_are_found_that_are_worthless_alone():
    x = np.array(list(product(range(6), range(6), range(3))))
    helped = (x[:, 0] > 2) ^ (x[:, 1] > 2)
    problem = problem_of(x, np.stack([0 * helped, 2.0 * helped - 1]))
    assert grow(problem, 1) == 0
    for depth in (2, 3):
        np.testing.assert_array_equal(assign(grow(problem, depth), problem.codes), helped)


@pytest.mark.parametrize("budget", [0.0, 0.1, 0.35, 0.7])
@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_budget_is_kept_and_is_spent_as_well_as_one_cut_can(budget, slope):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 3))
    gain = np.stack([np.zeros(100), 2 + slope * (x[:, 0] + 0.3 * rng.normal(size=100))])
    problem = problem_of(x, gain)
    best = max(
        gain[1, np.argsort(sign * column)[:count]].sum() / 100
        for column, sign, count in product(x.T, (-1, 1), range(round(100 * budget) + 1))
    )
    for depth in (1, 2):
        tree = grow_within(problem, depth, budget)
        assert assign(tree, problem.codes).mean() <= budget
        assert value(tree, problem) >= best - 1e-9


@given(st.lists(st.floats(-1e15, 1e15), min_size=2, max_size=2, unique=True))
def test_a_threshold_parts_the_values_that_it_lies_between(values):
    low, high = sorted(values)
    assert low <= cuts._roundest(low, high) < high


def test_a_threshold_is_round():
    pairs = (39.0, 40.0), (39.2, 41.7), (-0.03, 0.02), (12_340.0, 12_571.0)
    assert [cuts._roundest(*pair) for pair in pairs] == [39, 40, 0, 12_400]
