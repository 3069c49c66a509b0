"""Learn a policy from the conditional effects, and value it on rows that it did not learn from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from torch_brs._support.checks import whole_number
from torch_brs.data.arms import Arms
from torch_brs.targeting import rules
from torch_brs.targeting.averages import DRAWS, Averages, posterior
from torch_brs.targeting.blend import covariance_of_sum
from torch_brs.targeting.budget import grow_within
from torch_brs.targeting.cases import FOLDS, Cases
from torch_brs.targeting.cuts import as_rules, choose_cuts, codes_of
from torch_brs.targeting.search import Problem, assign

#: A split must gain so many SDs of the effect, or it only makes the rules longer.
PENALTY = 0.005


def _costs(cost: Any, arms: Arms) -> np.ndarray:
    """By the arms' numbers."""
    if isinstance(cost, Mapping):
        given = {arms.number("A key of cost", arm): each for arm, each in cost.items()}
        if absent := [arms.labels[arm] for arm in arms.others if arm not in given]:
            raise ValueError(f"cost has nothing for the arm {absent[0]!r}. Give 0 if it is free.")
    else:
        given = dict.fromkeys(arms.others, cost)
    if not all(isinstance(each, Real) and math.isfinite(each) for each in given.values()):
        raise ValueError(
            "cost must be a number in the outcome's units, or a dict of one for each arm; "
            f"got {cost!r}."
        )
    return np.array([given.get(arm, 0.0) for arm in range(len(arms))], float)


@dataclass(frozen=True)
class Goal:
    """What a policy is to achieve."""

    cost: np.ndarray  #: for each arm, in the outcome's units
    minimize: bool
    depth: int
    budget: float | None

    @classmethod
    def checked(
        cls, arms: Arms, cost: Any, minimize: Any, depth: Any = 0, budget: Any = None
    ) -> Goal:
        is_share = isinstance(budget, Real) and 0 <= float(budget) <= 1
        if not (budget is None or is_share):
            raise ValueError(
                f"budget is the largest share of people to treat, from 0 to 1; got {budget!r}."
            )
        if minimize not in (True, False):
            raise ValueError(f"minimize must be True or False; got {minimize!r}.")
        depth = whole_number("depth", depth, 0, rules.MOST_DEPTH)
        return cls(_costs(cost, arms), bool(minimize), depth, float(budget) if is_share else None)

    def net(self, outcomes: np.ndarray) -> np.ndarray:
        """Outcomes (arm, case), made worse by each arm's cost."""
        return outcomes + (1 if self.minimize else -1) * self.cost[:, None]


def learn_tree(
    cases: Cases, frame: pd.DataFrame, effects: np.ndarray, goal: Goal, learned_on: np.ndarray
) -> tuple[rules.Node, np.ndarray]:
    """The tree, and each case's arm. ``effects`` (arm, case) are in the outcome's units."""
    arms = cases.study.arms
    weight = cases.share[learned_on] / cases.share[learned_on].sum()
    gain = (-1 if goal.minimize else 1) * goal.net(effects[:, learned_on])
    cuts = choose_cuts(frame[learned_on], gain, weight)
    codes = codes_of(cuts, frame)
    spread = np.sqrt((gain - (gain @ weight)[:, None]) ** 2 @ weight).max()
    penalty = PENALTY * spread + 1e-9 * np.abs(gain).max()
    problem = Problem(codes[:, learned_on], gain * weight, weight, arms.control, penalty)
    tree = grow_within(problem, goal.depth, 1.0 if goal.budget is None else goal.budget)
    return as_rules(tree, cuts, arms), assign(tree, codes)


def net_scores(scores: np.ndarray, goal: Goal) -> np.ndarray:
    """Only the first layer of ``scores`` (arm, layer, case) is an outcome."""
    return np.concatenate([goal.net(scores[:, 0])[:, None], scores[:, 1:]], 1)


def values_of(cases: Cases, scores: np.ndarray, assignments: list[np.ndarray]) -> np.ndarray:
    """Draws (assignment, draw) of the mean net outcome, with each case in its assigned arm."""
    every = np.arange(len(cases.fold))
    by_layer = np.stack([cases.share @ scores[arm, :, every] for arm in assignments])
    influence = np.stack([scores[arm, 0, every] for arm in assignments])
    draws = posterior(cases, Averages(by_layer, influence))
    # Equal rules must not differ by rounding, or the interval of their difference could miss 0.
    first_alike = [[np.array_equal(a, b) for b in assignments].index(True) for a in assignments]
    return draws[first_alike]


def honest_values(
    cases: Cases, scores: np.ndarray, by_fold: np.ndarray, final: np.ndarray
) -> np.ndarray:
    """Draws of the policy's value, and then of each arm's for all.

    ``by_fold`` (fold, case) are the arms given by the tree that was learned without that fold, and
    ``final`` those given by the policy. As far as the trees differ, the folds' values depend on
    each other, and are not the policy's. Both widen the interval. A policy that gives everyone the
    same arm has that arm's value, whatever the other trees do.
    """
    every = np.arange(len(final))
    if np.ptp(final) == 0:
        by_fold = np.tile(final, (FOLDS, 1))
    held_out = by_fold[cases.fold, every]
    for_all = [np.full(len(final), arm) for arm in cases.study.arms.shown]
    draws = values_of(cases, scores, [held_out, *for_all])

    by_tree = scores[np.vstack([by_fold, final]), 0, every]
    differences = by_tree - by_tree[-1]
    gap = differences[:-1].mean(0) @ cases.share
    differences -= differences.mean(0)
    differences -= (differences @ cases.share)[:, None]
    covariance = covariance_of_sum((cases.share * differences).T, cases.study.sampling)
    order = cases.stream.child("trees").generator().permutation(DRAWS)
    doubt = np.sqrt(2 * covariance.trace() / FOLDS + gap**2)
    draws[0] += doubt * norm.ppf((order + 0.5) / DRAWS)
    return draws
