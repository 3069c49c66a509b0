"""What a causal question must say for the rest of the package to answer it.

A question names its nuisances, scores the rows, and turns the scores' means into estimands. It
knows nothing of folds, learners, chains, devices, weights or clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from torch_brs.data.arms import TREATMENT, Assigned
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.scores import Clip, Nuisances, Score, Units, unit_scores

#: Draws of each nuisance by name, (replicate, arm, draw, row).
Fitted: TypeAlias = Mapping[str, Tensor]
#: Draws of each score's means by name, (…, component), in the user's units.
Means: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Mean:
    """The nuisance E[column | arm, x] or, if not ``by_arm``, E[column | x]."""

    column: str
    by_arm: bool = True


@dataclass(frozen=True)
class Propensity:
    """The nuisance P(arm | x)."""


@dataclass(frozen=True)
class Observation:
    """The nuisance P(the outcome is observed | arm, x). It is left out if all outcomes are."""


Nuisance: TypeAlias = Mean | Propensity | Observation


class Ratio(NamedTuple):
    """An estimand whose denominator may be near 0. It gets Fieller's interval."""

    numerator: np.ndarray
    denominator: np.ndarray


class Data(NamedTuple):
    """What was observed. Columns are standardised, and shaped (replicate, 1, 1, row)."""

    units: Units  #: the outcome and the arms
    columns: Mapping[str, Tensor]  #: any further ones, by name
    clip: Clip  #: the least propensity that may be divided by
    average: Callable[[Tensor], Tensor]  #: over the rows, by their sampling weights


def aipw(data: Data, fitted: Fitted, column: str, population: Population = EVERYONE) -> Score:
    """The augmented inverse probability weighted score of each arm's mean of a ``column``.

    ``fitted`` must have its ``Mean`` under the column's name.
    """
    nuisances = Nuisances.of(fitted)
    units = data.units
    if column != "outcome":
        nuisances = Nuisances(fitted[column], nuisances.propensity)
        units = Units(data.columns[column], units.member, None)
    score = unit_scores(population, nuisances, units, data.clip, data.average)
    return score._replace(column=column, population=population)


class Question:
    """A subclass adds to the nuisances and the scores, and defines ``estimands``.

    It is saved under its class's name, with its attributes, which must be plain numbers or text.
    """

    #: What each estimand means, for tables and the report. The first is the main one.
    meanings: ClassVar[Mapping[str, str]] = {}
    #: What must hold for the answer to be causal.
    assumptions: ClassVar[str] = (
        "the covariates include every common cause of treatment and outcome"
    )
    #: The words for the column that forms the arms, and for its two arms.
    assigned: ClassVar[Assigned] = TREATMENT
    #: The further columns that must be a yes or a no, each with the option that names its yes.
    binary: ClassVar[Mapping[str, str]] = {}
    #: Every subclass by name, so that a saved result finds its own without importing anything.
    known: ClassVar[dict[str, type[Question]]] = {}

    def __init_subclass__(cls) -> None:
        Question.known[cls.__name__] = cls

    def nuisances(self) -> dict[str, Nuisance]:
        """What must be predicted."""
        return {
            "propensity": Propensity(),
            "observation": Observation(),
            "outcome": Mean("outcome"),
        }

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        """Each row's scores, whose means are doubly robust estimates."""
        return {"outcome": aipw(data, fitted, "outcome")}

    def estimands(self, means: Means) -> Mapping[str, np.ndarray | Ratio]:
        """Draws of each estimand in ``meanings``."""
        raise NotImplementedError(f"{type(self).__name__} must define estimands(means).")

    def warnings(self, effects: Mapping[str, Effect]) -> Sequence[str]:
        """Causes for doubt in these estimates. A sentence that is no ``Note`` calls for caution."""
        return []

    @property
    def columns(self) -> list[str]:
        """Those that it reads beside the outcome."""
        means = [each for each in self.nuisances().values() if isinstance(each, Mean)]
        return [each.column for each in means if each.column != "outcome"]
