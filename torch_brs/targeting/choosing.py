"""Learn a policy from the conditional effects."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import whole_number
from torch_brs.data.arms import Arms
from torch_brs.targeting import rules
from torch_brs.targeting.budget import grow_within
from torch_brs.targeting.cases import Cases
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
