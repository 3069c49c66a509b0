"""An estimand asked of particular arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing, one_of, suggestion
from torch_brs.data.arms import Arms, Label
from torch_brs.data.columns import label
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import ESTIMANDS, Estimand, Population, Undefined, everyone
from torch_brs.effects.question import Means, Question, Ratio

TARGETS = ("population", "sample")


@dataclass(frozen=True)
class Contrast:
    name: Any  #: the estimand's
    arms: Arms
    arm: int
    versus: int  #: the same as ``arm`` if the estimand is about one arm alone
    sample: bool = False  #: whether it is asked of these very rows

    is_of_arm_means: ClassVar = True

    @property
    def estimand(self) -> Estimand:
        return ESTIMANDS[self.name]

    @property
    def population(self) -> Population:
        focus = {"arm": self.arm, "versus": self.versus, None: None}[self.estimand.focus]
        return Population(self.estimand.population, focus, self.sample)

    @property
    def label(self) -> Label:
        return self.arms.labels[self.arm]

    @property
    def involved(self) -> list[int]:
        return list(dict.fromkeys([self.arm, self.versus]))

    @property
    def which_arms(self) -> str:
        """Such as "mail against none"."""
        return " against ".join(str(self.arms.labels[arm]) for arm in self.involved)

    @property
    def title(self) -> str:
        """Its name among the other questions of a summary."""
        return f"{self.name} [{self.label}]" if self.arms.several else str(self.name)

    def of(self, target: str) -> Contrast:
        return replace(self, sample=one_of("target", target, TARGETS) == "sample")

    def question(self) -> Question:
        """That which scores the rows for it."""
        return ArmMeans((self.population,))

    def effect(self, means: Means) -> Effect:
        """From the draws of its question's means."""
        which_arms = self.which_arms if self.arms.several else ""
        by_arm = means[self.population.name]
        denominator = by_arm[..., self.versus] if self.estimand.relative else None
        return Effect(self.name, self.answer(by_arm), which_arms, _denominator=denominator)

    def answer(self, means: np.ndarray) -> np.ndarray:
        """The estimand, from the arms' mean outcomes (…, arm) in its population."""
        try:
            return self.estimand.compare(means[..., self.arm], means[..., self.versus]).copy()
        except Undefined as reason:
            where = f"for {self.which_arms}" if self.arms.several else "here"
            raise Undefined(f"The {self.estimand.meaning} is undefined {where}: {reason}") from None


@dataclass(frozen=True)
class Derived(Contrast):
    """An estimand that a question of its own derives from its statistics."""

    asked: Question = field(kw_only=True)

    is_of_arm_means: ClassVar = False

    @property
    def estimand(self) -> Estimand:
        return Estimand(self.asked.all_meanings[self.name], everyone)

    def question(self) -> Question:
        return self.asked

    def effect(self, means: Means) -> Effect:
        draws = self.asked.estimands(means)[self.name]
        which_arms = self.which_arms if self.arms.several else ""
        if not isinstance(draws, Ratio):
            return Effect(str(self.name), draws.copy(), which_arms)
        if not draws.denominator.all():
            raise Undefined(f"The {self.estimand.meaning} is undefined: its denominator is 0.")
        ratio = draws.numerator / draws.denominator
        return Effect(self.name, ratio, which_arms, _denominator=draws.denominator)


def derived(
    arms: Arms, question: Question, name: Any = None, arm: Any = None, versus: Any = None
) -> list[Contrast]:
    """As ``ask_each``. By default the first. One that is named by a number may be given as text."""
    known = {label(each): each for each in question.all_meanings}
    text = label(round(float(name), 12) if isinstance(name, Real) else name)
    if name is not None and text not in known:
        raise ValueError(
            f"The estimand must be one of {listing(known.values(), 20)}; got {name!r}."
            + suggestion(name, known) * isinstance(name, str)
        )
    if not arms.several and (arm, versus) != (None, None):
        raise ValueError("arm and versus choose among more than two arms. Leave them out.")
    name = known.get(text, next(iter(known.values())))
    return [
        Derived(name, arms, each.arm, each.versus, asked=question.between(each.arm, each.versus))
        for each in ask_each(arms, "gaussian", "ate", arm, versus)
    ]


def _estimand(name: str, family: str) -> Estimand:
    estimand = ESTIMANDS[one_of("The estimand", name, ESTIMANDS)]
    if estimand.binary and family != "bernoulli":
        raise ValueError(f"The {name} needs a binary outcome, and this is not one. Use 'ate'.")
    return estimand


def ask_each(
    arms: Arms, family: str, name: str, arm: Any = None, versus: Any = None
) -> list[Contrast]:
    """The question about ``arm`` or, without one, about each arm that it can be asked of."""
    estimand = _estimand(name, family)
    chosen = arms.shown if arm is None else [arms.number("arm", arm)]
    if estimand.single:
        if versus is not None:
            raise ValueError(f"{name!r} is about one arm, and takes no versus. Leave that out.")
        return [Contrast(name, arms, each, each) for each in chosen]
    reference = arms.control if versus is None else arms.number("versus", versus)
    if chosen == [reference]:
        raise ValueError(
            f"This would compare the {arms.name(reference)} arm with itself. Name another as arm "
            "or as versus, or ask for its 'mean'."
        )
    return [Contrast(name, arms, each, reference) for each in chosen if each != reference]


def ask(arms: Arms, family: str, name: str, arm: Any = None, versus: Any = None) -> Contrast:
    """One question. ``arm`` may be left out only where there is no choice."""
    return the_only(ask_each(arms, family, name, arm, versus))


def the_only(contrasts: list[Contrast]) -> Contrast:
    if len(contrasts) > 1:
        choices = listing([each.label for each in contrasts], len(contrasts))
        raise ValueError(f"Say which arm you mean, with arm=...: one of {choices}.")
    return contrasts[0]


def usual_contrasts(arms: Arms, family: str, randomised: bool = False) -> list[Contrast]:
    """What a summary lists: each estimand, for each arm against the control."""
    cases = ["always", "several" if arms.several else "two", *["experiment"] * randomised]
    return [
        contrast
        for name, estimand in ESTIMANDS.items()
        if estimand.listed in cases and (family == "bernoulli" or not estimand.binary)
        for contrast in ask_each(arms, family, name)
    ]


def by_arm(tables: Mapping[Label, pd.DataFrame]) -> pd.DataFrame:
    """A single table as it is. Several go below each other, with the arm as an outer index."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat(tables, names=["arm"])
