"""The default learners, and the user's list of learners checked and named."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch_brs.checks import whole_number
from torch_brs.learners.protocol import Learner

MAX_LEARNERS = 31


def default_learners(role: str, features: int) -> list[Learner]:
    return []


def as_learner(candidate: Any) -> Learner:
    return candidate


def named(option: str, learners: Any) -> dict[str, Learner]:
    """``learners`` is one learner, a list of them, or a mapping from names to them."""
    if isinstance(learners, Mapping):
        pairs = [(str(name), as_learner(each)) for name, each in learners.items()]
    else:
        listed = learners if isinstance(learners, list | tuple) else [learners]
        pairs = [(learner.name, learner) for learner in map(as_learner, listed)]
    whole_number(f"The number of {option}", len(pairs), 1, MAX_LEARNERS)
    result: dict[str, Learner] = {}
    for name, learner in pairs:
        unique, count = name, 1
        while unique in result or unique in ("SA", "SIC", "BMA", "intercept"):
            count += 1
            unique = f"{name} {count}"
        result[unique] = learner
    return result
