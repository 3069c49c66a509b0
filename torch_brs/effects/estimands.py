"""The table of estimands. Each compares two arms' mean outcomes in some population.

A population is the sampled one, tilted by a function h of the propensities π. The doubly robust
estimate of an arm's mean outcome in it is

    Σ (share·μ_arm + weight·[in that arm]·residual) / Σ share.

``weight`` is h over the propensity of the unit's own arm. ``share`` is h, corrected for error in
π. Provided that h doubles when all of π does, that is h's derivative in the own arm's propensity.

Nothing outside this file lists the estimands. CONTRIBUTING.md walks through adding one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

#: Keeps the reciprocal of a propensity of 0 within float32.
TINY = 1e-30


class Assignment(NamedTuple):
    """Who was likely to get each arm, and who did. Tensors are (replicate, arm, draw, unit)."""

    propensity: Tensor
    own: Tensor  #: the propensity of the unit's own arm; its arm dimension has size 1
    member: Tensor  #: 1 in the unit's own arm and 0 in the others; its draw dimension has size 1
    clip: float | Tensor  #: the least propensity that may be divided by


class Tilt(NamedTuple):
    """Each is (replicate, 1, draw, unit). A share that is the same in all draws may have one."""

    share: Tensor
    weight: Tensor


def everyone(assignment: Assignment, focus: int | None) -> Tilt:
    """h = 1."""
    share = torch.ones_like(assignment.member[:, :1])
    return Tilt(share, assignment.own.clamp_min(assignment.clip).reciprocal_())


def those_in_arm(assignment: Assignment, focus: int | None) -> Tilt:
    """h = π of the arm in ``focus``, whose own units have a weight of exactly 1."""
    inside = assignment.member[:, focus].unsqueeze(1)
    odds = assignment.propensity[:, focus].unsqueeze(1) / assignment.own.clamp_min(assignment.clip)
    return Tilt(inside, torch.addcmul(inside, 1 - inside, odds))


def overlap(assignment: Assignment, focus: int | None) -> Tilt:
    """h = 1 / Σ(1/π), which is π(1 − π) for two arms (Li and Li, 2019). It needs no clip."""
    reciprocals = assignment.propensity.clamp_min(TINY).reciprocal_().sum(1, keepdim=True)
    weight = reciprocals.mul_(assignment.own.clamp_min(TINY)).reciprocal_()
    return Tilt(weight.square(), weight)


class Undefined(ValueError):
    """The draws do not allow this comparison."""


def difference(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    return mean - versus


def first(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    return mean


def second(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    return versus


def ratio(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    if min(mean.min(), versus.min()) <= 0:
        raise Undefined(
            "some draws of an arm's risk fall outside (0, 1), because events are too few or "
            "propensities too extreme. Report the risk difference, 'ate'."
        )
    return mean / versus


def odds_ratio(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    return ratio(mean, versus) * ratio(1 - versus, 1 - mean)


def lift(mean: np.ndarray, versus: np.ndarray) -> np.ndarray:
    if versus.mean() <= 0:
        raise Undefined("the mean that it is relative to is not positive. Report 'ate'.")
    return mean / versus - 1


@dataclass(frozen=True)
class Estimand:
    meaning: str
    population: Callable[[Assignment, int | None], Tilt]
    compare: Callable[[np.ndarray, np.ndarray], np.ndarray] = difference
    #: Which of the two arms the population is about, if either.
    focus: Literal["arm", "versus"] | None = None
    #: Its value if the arms are alike.
    null: float | None = 0.0
    #: Whether it is about one arm alone.
    single: bool = False
    #: Whether it needs a yes/no outcome.
    binary: bool = False
    #: Whether it divides by the second arm's mean, which may be near 0. It gets Fieller's interval.
    relative: bool = False
    #: What measures its sensitivity to hidden confounding.
    sensitivity: Literal["robustness value", "E-value", "E-value of odds"] | None = None
    #: With how many arms ``summary`` lists it, or that it does so for an experiment.
    listed: Literal["always", "two", "several", "experiment", "never"] = "always"


ESTIMANDS = {
    "ate": Estimand("average effect", everyone, sensitivity="robustness value"),
    "lift": Estimand("relative lift", everyone, lift, relative=True, listed="experiment"),
    "att": Estimand(
        "average effect on the treated",
        those_in_arm,
        focus="arm",
        sensitivity="robustness value",
    ),
    "atc": Estimand(
        "average effect on the controls",
        those_in_arm,
        focus="versus",
        sensitivity="robustness value",
    ),
    "ato": Estimand("overlap-weighted effect", overlap),
    "mean": Estimand(
        "mean outcome if all were in the arm",
        everyone,
        first,
        null=None,
        single=True,
        listed="several",
    ),
    "mean1": Estimand("mean outcome if all were treated", everyone, first, null=None, listed="two"),
    "mean0": Estimand(
        "mean outcome if none were treated", everyone, second, null=None, listed="two"
    ),
    "risk_difference": Estimand(
        "average effect", everyone, binary=True, sensitivity="robustness value", listed="never"
    ),
    "risk_ratio": Estimand(
        "risk ratio", everyone, ratio, null=1.0, binary=True, sensitivity="E-value"
    ),
    "odds_ratio": Estimand(
        "odds ratio", everyone, odds_ratio, null=1.0, binary=True, sensitivity="E-value of odds"
    ),
}


class Population(NamedTuple):
    tilt: Callable[[Assignment, int | None], Tilt]
    focus: int | None = None
    #: Whether it is these very rows. Who they are is then given, and only their outcomes vary.
    sample: bool = False

    @property
    def name(self) -> str:
        """Saved results keep their draws under this, so a tilt's function must keep its name."""
        name = self.tilt.__name__ if self.focus is None else f"{self.tilt.__name__} {self.focus}"
        return f"{name} in the sample" if self.sample else name


EVERYONE = Population(everyone)


def all_populations(arms: int) -> list[Population]:
    """Those that some estimand in the table needs."""
    needed = [
        Population(estimand.population, focus, sample)
        for estimand in ESTIMANDS.values()
        for focus in (range(arms) if estimand.focus else [None])
        for sample in (False, True)
    ]
    return list(dict.fromkeys(needed))
