"""From the nuisances that a question names to the regressions that estimate them, and back."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_brs._support.tensors import by_replicate
from torch_brs.data.batch import Batch
from torch_brs.effects.question import Mean, Observation, Propensity
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.stages import Wanted
from torch_brs.learners.sticks import arm_probabilities


def _in_arm(name: str, batch: Batch, arm: int) -> str:
    return f"{name} {batch.x.arms[0].name(arm)}"


def nuisance_of(regression: str) -> str:
    """Its name, less any arm's."""
    return regression.rpartition(" ")[0] or regression


def regressions(batch: Batch, recipe: Recipe) -> tuple[dict[str, Wanted], dict[str, Tensor]]:
    """By name, what is to be learned, and the constants (replicate, 1) that take the place of any.

    A further column is learned in each arm apart, since it may be constant in one of them.
    """
    wanted = {}
    constants = {}
    for name, nuisance in recipe.question.nuisances().items():
        match nuisance:
            case Propensity():
                wanted[name] = Wanted(recipe.propensity_learners, batch, "propensity", 1)
            case Observation() if batch.observed is not None:
                wanted[name] = Wanted(recipe.observation_learners, batch, "observation", 1)
            case Mean("outcome", by_arm):
                role = "outcome" if by_arm else "response"
                wanted[name] = Wanted(recipe.outcome_learners, batch, role, 4)
            case Mean(column, by_arm=True):
                for arm in range(batch.x.arm_count):
                    own = batch.about(column, arm)
                    key = _in_arm(name, batch, arm)
                    if (column, arm) in batch.nearly_constant:
                        weight = batch.weight * (batch.z == arm)
                        constants[key] = (weight * own.y).sum(1, True) / weight.sum(1, True)
                    else:
                        learners = recipe.further_learners[own.family]
                        wanted[key] = Wanted(learners, own, "response", 1)
            case Mean(column):
                raise ValueError(f"The mean of {column!r} can be learned only by arm.")
    return wanted, constants


def means_by_arm(batch: Batch, recipe: Recipe) -> dict[str, list[str]]:
    """The question's means by arm, each with its regressions: one for all arms, or one for each."""
    arms = range(batch.x.arm_count)
    return {
        name: [name] if each.column == "outcome" else [_in_arm(name, batch, arm) for arm in arms]
        for name, each in recipe.question.nuisances().items()
        if isinstance(each, Mean) and each.by_arm
    }


def as_fitted(
    means: Mapping[str, Tensor], constants: Mapping[str, Tensor], batch: Batch, recipe: Recipe
) -> dict[str, Tensor]:
    """The question's nuisances, from the regressions' means (replicate, synthesis, draw, row)."""
    like = means["outcome"][:, :1]
    flat = {name: each.to(like)[:, None, None].expand_as(like) for name, each in constants.items()}
    known = flat | dict(means)
    fitted = {}
    for name, nuisance in recipe.question.nuisances().items():
        match nuisance:
            case Propensity():
                fitted[name] = arm_probabilities(known[name])
            case Observation() if name in known:
                fitted[name] = known[name].clamp_min(by_replicate(recipe.clips[1], like))
            case Mean("outcome"):
                fitted[name] = known[name]
            case Mean():
                by_arm = [known[_in_arm(name, batch, arm)] for arm in range(batch.x.arm_count)]
                fitted[name] = torch.cat(by_arm, 1)
    return fitted


def arm_means(batch: Batch, recipe: Recipe) -> dict[str, Tensor]:
    """The question's nuisances where there are no covariates, as a single draw."""
    weight = batch.weight.unsqueeze(1) * batch.member
    seen = weight if batch.observed is None else weight * batch.observed.unsqueeze(1)
    found = {}
    for name, nuisance in recipe.question.nuisances().items():
        match nuisance:
            case Propensity():
                found[name] = weight.sum(2, True) / weight.sum((1, 2), True)
            case Observation() if batch.observed is not None:
                by_arm = seen.sum(2, True) / weight.sum(2, True)
                found[name] = (by_arm * batch.member).sum(1, True)
            case Mean(column):
                own = seen if column == "outcome" else weight
                values = batch.columns[column].y.unsqueeze(1)
                found[name] = (own * values).sum(2, True) / own.sum(2, True)
    rows = batch.y.shape[1]
    return {
        name: each.float().unsqueeze(2).expand(-1, -1, -1, rows) for name, each in found.items()
    }
