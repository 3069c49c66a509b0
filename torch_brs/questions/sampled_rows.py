"""Who is sampled in which group and period of repeated cross-sections, and the groups' levels."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs._support.constants import FEWEST_CASES
from torch_brs.questions import Data, Regression
from torch_brs.questions.ranks import sum_over_equals

BACKFITTING_STEPS = 20


def composition(
    data: Data, firsts: list[int], periods: int
) -> tuple[dict[str, Regression], dict[str, Regression]]:
    """P(cohort | x, period), with the never treated last, and P(period | x).

    Of two periods the first is left out, as it is the rest.
    """
    at = [{"period": each} for each in range(periods)]
    features = {"period": data["period"]}
    usual = Regression(data["period"], "propensity", may_be_constant=True)
    of_cohorts = {
        f"cohort {k}": usual._replace(
            response=data["cohort"] == k, features=features, at=at, title="cohort"
        )
        for k in [*firsts, periods]
    }
    of_periods = {
        f"period {k}": usual._replace(response=data["period"] == k, title="period", refines=True)
        for k in range(periods == 2, periods)
    }
    return of_cohorts, of_periods


def odds_of_the_sets(
    data: Data, number: int, is_compared: Tensor, periods: list[int], base: int
) -> list[Tensor]:
    """Of being in the cohort at t, against each of a cell's four sets: (replicate, cell, row).

    The cohort has that ``number``. ``is_compared`` is (cell, cohort).
    """
    by_cohort, by_period = data["cohort shares"], data["period shares"]
    if by_period.shape[1] == 1:
        by_period = torch.cat([1 - by_period, by_period], 1)
    joint = by_cohort / by_cohort.sum(1, True).clamp_min(1e-300) * by_period.unsqueeze(1)
    now, before = joint[:, :, periods], joint[:, :, base, None]
    compared = is_compared.T[..., None].to(joint)
    sets = now[:, number], before[:, number], (now * compared).sum(1), (before * compared).sum(1)
    target = sets[0].clamp_min(1e-12)
    least = data.clip.unsqueeze(1) * data.has_covariates
    return [target / each.maximum(least * target).clamp_min(1e-300) for each in sets]


def group_levels(data: Data, residual: Tensor, regression: Regression) -> Tensor:
    """Each row's group's, in a two-way fit of the regression's cases. A small group has none."""
    assert regression.mask is not None
    weight = data.weight * regression.mask
    cell = 2 * data["period"] + regression.features["in the cohort"]
    is_large = sum_over_equals(data["group"], data.people * regression.mask) >= FEWEST_CASES
    sizes = [sum_over_equals(each, weight).clamp_min(1e-300) for each in (cell, data["group"])]
    level = torch.zeros_like(residual)
    for _ in range(BACKFITTING_STEPS):
        trend = sum_over_equals(cell, weight * (residual - level)) / sizes[0]
        level = is_large * sum_over_equals(data["group"], weight * (residual - trend)) / sizes[1]
    return level
