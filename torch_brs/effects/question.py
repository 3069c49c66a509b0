"""What a causal question must say for the rest of the package to answer it.

A question asks for what is to be learned, scores the rows, and turns the scores' means into
estimands. It works on a batch of data sets, and knows nothing of folds, learners or devices.

It may ask in two ways. Its ``nuisances`` are synthesised within each arm, and are scored draw by
draw, as in the paper. ``learn`` asks for any regressions, in rounds, and gets their means.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.arms import TREATMENT, Assigned
from torch_brs.effects.data import Data
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.few_events import Averaged
from torch_brs.effects.scores import Nuisances, Score, unit_scores

#: Draws of each nuisance by name, (replicate, arm, draw, row).
Fitted: TypeAlias = Mapping[str, Tensor]
#: One data set's draws of each statistic by name, (…, component), in the user's units.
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


class Regression(NamedTuple):
    """E[response | covariates, features], learned from some cases and predicted at every row."""

    response: Tensor  #: (replicate, case); it is Bernoulli if it is boolean
    #: The option whose learners are used.
    learners: Literal["outcome", "propensity", "observation"] = "outcome"
    mask: Tensor | None = None  #: the cases that count, so that all data sets have one shape
    row: Tensor | None = None  #: (case,): each case's, unless the cases are the rows
    features: Mapping[str, Tensor] = {}  #: of the cases, beside their rows' covariates
    #: The features' values at which to predict: numbers, or tensors (replicate, row or 1).
    at: Sequence[Mapping[str, Any]] = ()
    title: str | None = None  #: under which tables average it with others, if not its name
    #: Whether it only refines an earlier one. It then gets just the default's quick learners.
    refines: bool = False
    #: A feature that is an earlier estimate of its logit. An error in that moves it as far.
    offset: str | None = None
    #: Whether it is no cause for a note if the cases are too few to learn from.
    may_be_constant: bool = False
    #: Whether it is a constant if there are no covariates, whatever its ``features``.
    needs_covariates: bool = True


class Riesz(NamedTuple):
    """For each functional m, the function α with E[α·g] = E[m(g)] for every regression g.

    A row's m(g) is a sum of coefficients times g at some points, of which the first is the row
    itself. The answer has α at those points, (replicate, functional, point, row).
    """

    coefficient: Tensor  #: (replicate, functional, point, row)
    #: (replicate, point, row, term): α is a sum of these, each times a function of the covariates.
    terms: Tensor
    mask: Tensor  #: (replicate, row): the rows over which α·g is summed


class Predicted(NamedTuple):
    #: (replicate, row) or, with ``at``, (replicate, setting, row). No row helped to predict itself.
    values: Tensor
    #: (replicate,): false if the values are a constant, for lack of covariates or of cases.
    is_learned: Tensor


#: Yields rounds of regressions by name, and is sent their predictions. It returns the data with
#: what it wants to keep. If it returns nothing, the predictions become columns under their names.
Learning: TypeAlias = Generator[Mapping[str, Regression | Riesz], dict[str, Predicted], Data | None]


class Ratio(NamedTuple):
    """An estimand whose denominator may be near 0. It gets Fieller's interval."""

    numerator: np.ndarray
    denominator: np.ndarray


class BiasTerms(NamedTuple):
    """An error h in a regression biases an estimate by the mean of imbalance·h. Each is by row."""

    imbalance: Tensor
    residual: Tensor  #: of that regression, which is h plus noise


class Representer(NamedTuple):
    """Of one regression that an omitted confounder would bias. Tensors are (1, row)."""

    alpha: Tensor  #: the Riesz representer: what multiplies the residual in the estimate
    residual: Tensor  #: NaN at a row that has none
    fitted: Tensor
    #: (column, row): what α depends on beside the covariates, if that is not the arm.
    given: Tensor | None = None
    #: The estimand's functional of α. With it, an error in α hardly moves its second moment.
    functional: Tensor | None = None


def aipw(data: Data, fitted: Fitted, column: str, population: Population = EVERYONE) -> Score:
    """The augmented inverse probability weighted score of each arm's mean of a ``column``.

    ``fitted`` must have its ``Mean`` under the column's name.
    """
    nuisances = Nuisances.of(fitted)
    units = data.units
    if column != "outcome":
        nuisances = Nuisances(fitted[column], nuisances.propensity)
        units = units._replace(y=data.standardised[column], observed=None)
    score = unit_scores(population, nuisances, units, data.clip, data.average)
    return score._replace(column=column, population=population)


class Question:
    """A subclass defines ``meanings``, what is to be learned, ``scores`` and ``estimands``.

    It is saved under its class's name, with its attributes, which must be plain data.
    """

    #: What each estimand means, for tables and the report. The first is the main one.
    meanings: Mapping[Any, str] = {}
    #: Likewise for those that can be asked for, but that no summary lists.
    further_meanings: Mapping[Any, str] = {}
    #: What must hold for the answer to be causal.
    assumptions: ClassVar[str] = (
        "the covariates include every common cause of treatment and outcome"
    )
    #: The words for the column that forms the arms, and for its two arms.
    assigned: ClassVar[Assigned] = TREATMENT
    #: The further columns that must be a yes or a no, each with the option that names its yes.
    binary: ClassVar[Mapping[str, str]] = {}
    #: Whether its scores are the arms' mean outcomes, as in the paper.
    is_of_arm_means: ClassVar[bool] = False
    #: Every subclass by name, so that a saved result finds its own without importing anything.
    known: ClassVar[dict[str, type[Question]]] = {}

    def __init_subclass__(cls) -> None:
        Question.known[cls.__name__] = cls

    @property
    def columns(self) -> Sequence[str]:
        """The arguments of ``fit`` that it reads, beside the outcome and the arms."""
        means = [each for each in self.nuisances().values() if isinstance(each, Mean)]
        return [each.column for each in means if each.column != "outcome"]

    @property
    def learns_in_rounds(self) -> bool:
        return type(self).learn is not Question.learn

    @property
    def has_a_curve(self) -> bool:
        return type(self).curve is not Question.curve

    @property
    def all_meanings(self) -> dict[Any, str]:
        return {**self.meanings, **self.further_meanings}

    def between(self, arm: int, versus: int) -> Question:
        """The same question of two other arms, if it takes more than two."""
        return self

    def planned(self, data: Data) -> Question:
        """Check one data set, and fill in any attributes that set the shape of its tensors."""
        return self

    def strata(self, data: Data) -> Tensor:
        """For ``learn``: whole numbers whose distribution should be alike in all folds."""
        return data["treated"].long()

    def nuisances(self) -> dict[str, Nuisance]:
        """What is synthesised within each arm. A question that defines ``learn`` has none."""
        if self.learns_in_rounds:
            return {}
        return {
            "propensity": Propensity(),
            "observation": Observation(),
            "outcome": Mean("outcome"),
        }

    def learn(self, data: Data) -> Learning:
        """Ask for regressions. The columns are "outcome", "treated" and any further ones."""
        raise NotImplementedError

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        """Each row's scores, whose means are doubly robust estimates."""
        return {"outcome": aipw(data, fitted, "outcome")}

    def statistics(self, data: Data) -> dict[str, Tensor]:
        """After ``learn``: what the estimands need, by default the scores' means.

        Each is (replicate, 1 + draw, component, …): the estimate, and then its draws.
        """
        found = {}
        for name, score in self.scores(data, {}).items():
            means = data.posterior_means([score.numerator[:, :, 0], score.denominator[:, :, 0]])
            found[name] = means[..., :-1] / means[..., -1:]
        return found

    def combined(self, statistics: dict[str, Tensor]) -> dict[str, Tensor]:
        """What is kept of the ``statistics``, once they are corrected for shared bias."""
        return statistics

    def estimands(self, means: Means) -> Mapping[Any, np.ndarray | Ratio]:
        """Draws of each estimand in ``meanings``."""
        raise NotImplementedError(f"{type(self).__name__} must define estimands(means).")

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        """A statistic (replicate, 1 + draw, point, …) at points that are chosen after the fit."""
        raise NotImplementedError

    def warnings(self, effects: Mapping[Any, Effect]) -> Sequence[str]:
        """Causes for doubt in these estimates. A sentence that is no ``Note`` calls for caution."""
        return []

    def contradictions(self, data: Data, fitted: Fitted, features: pd.DataFrame) -> list[Note]:
        """What speaks against its assumptions in one data set, given the nuisances' means."""
        return []

    # The rest is about one data set, or one group of it, after ``learn``. It runs on the host.

    def of_a_group(self, data: Data) -> Data:
        """Some rows of the data, with anything worked out anew that a group must not borrow."""
        return data

    def require(self, data: Data) -> None:
        """Raise ``Undefined`` if these rows cannot tell."""

    def checks(self, data: Data, means: Means) -> list[Note]:
        """Causes for doubt in the data, each with its remedy."""
        return []

    def averaged(self, data: Data, name: str, at: Sequence[float]) -> Iterable[Averaged]:
        """For each point of a statistic (…, point, arm) of means that may have few events."""
        return []

    def balancing_weights(self, data: Data) -> Tensor | None:
        """(arm, row): the factors on the sampling weights that make the sides compared alike."""
        return None

    def bias_terms(self, data: Data) -> Sequence[BiasTerms] | None:
        """Of the main estimand. By default they come from the derivative of the ``scores``."""
        return None

    def representers(self, data: Data, estimand: Any) -> Sequence[Representer] | None:
        """For the ``estimand``'s sensitivity. By default they come from the derivative too."""
        return None

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        """For ``nuisances()``: by name, what was learned at each row."""
        observed = "outcome", "treated", "known propensity", *self.columns
        names = [k for k in data.columns if k not in observed and not k.startswith("residual of")]
        by_setting = {name: torch.atleast_2d(data[name][0]) for name in names}
        return {
            name if len(values) == 1 else f"{name}{setting}": each
            for name, values in by_setting.items()
            for setting, each in enumerate(values)
        }
