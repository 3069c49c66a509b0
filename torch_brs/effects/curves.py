"""What a question must say if its answer is a curve: over periods, times, doses or quantiles.

It asks for regressions, in as many rounds as it needs, and keeps their out-of-fold predictions
beside the observed columns. Every answer is then a function of the means of scores of those
columns. It knows nothing of folds, learners, chains or devices.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch

from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.weights import Sampling
from torch_brs.effects.effect import Effect
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import reducer_of
from torch_brs.effects.scores import Score

#: Of an unadjusted answer only the estimate is used, for which so many draws are enough.
UNADJUSTED_DRAWS = 50


class Regression(NamedTuple):
    """E[response | covariates, features], learned from some cases and predicted at every row."""

    response: np.ndarray  #: (case,); it is Bernoulli if it is boolean
    #: The option whose learners are used.
    learners: Literal["outcome", "propensity", "observation"]
    row: np.ndarray | None = None  #: each case's, unless the cases are the rows
    features: Mapping[str, np.ndarray] = {}  #: of the cases, beside their rows' covariates
    #: The features' values at which to predict: numbers, or one for each row.
    at: Sequence[Mapping[str, Any]] = ({},)
    name: str | None = None  #: under which tables average it with others, if not its own
    #: Whether it only refines an earlier one. It then gets just the default's quick learners.
    refines: bool = False


class Predicted(NamedTuple):
    values: np.ndarray  #: (setting of the features, row), each without the row's own responses
    #: False if there are no covariates or too few cases. The values are then the response's mean.
    is_learned: bool
    #: About the share of the covariates' signal that the learners have missed.
    missed: float = 0.0


def constant(regression: Regression, weight: np.ndarray) -> Predicted:
    """The response's mean, by the rows' ``weight``."""
    own = weight if regression.row is None else weight[regression.row]
    mean = np.average(regression.response, weights=own) if len(own) else 0.0
    return Predicted(np.broadcast_to(float(mean), (len(regression.at), len(weight))), False)


@dataclass(frozen=True)
class Rows:
    """The independent observations, what has been learned of them, and their Bayesian bootstrap."""

    columns: dict[str, np.ndarray]  #: the row is the last dimension of each
    shared: dict[str, Any]  #: arrays and frames that are not by row
    sampling: Sampling
    clip: float  #: the least probability that may be divided by
    has_covariates: bool
    stream: Stream
    chains: int
    draws: int  #: in each chain
    #: The same rows with constants in the place of all regressions, if any confounding may be left.
    unadjusted: Rows | None = None
    #: The size of the bias that is left, as a multiple of what the adjustment has removed.
    bias_ratio: float = 0.0

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @property
    def weight(self) -> np.ndarray:
        return self.sampling.weight

    @property
    def people(self) -> np.ndarray:
        """How many each row stands for."""
        return np.ones(len(self)) if self.sampling.count is None else self.sampling.count

    def with_(self, columns: Mapping[str, Any], shared: Mapping[str, Any] | None = None) -> Rows:
        return replace(
            self, columns=self.columns | dict(columns), shared=self.shared | dict(shared or {})
        )

    def take(self, inside: np.ndarray) -> Rows:
        columns = {name: values[..., inside] for name, values in self.columns.items()}
        unadjusted = None if self.unadjusted is None else self.unadjusted.take(inside)
        sampling = self.sampling.take(inside)
        return replace(self, columns=columns, sampling=sampling, unadjusted=unadjusted)

    def mean(self, terms: np.ndarray) -> Any:
        """Of ``terms`` (…, row), by the sampling weights."""
        return terms @ self.weight / self.weight.sum()

    def posterior_means(self, terms: np.ndarray) -> np.ndarray:
        """From (component, row) to (1 + draw, component): the estimate, and then its draws.

        Every call has the same bootstrap weights, so all answers' draws are joint.
        """
        numerator = torch.from_numpy(np.ascontiguousarray(terms, float))[None, :, None]
        score = Score(numerator, torch.ones_like(numerator[:, :1]))
        (draws,) = reducer_of(self.sampling, self.stream).draws([score], self.chains * self.draws)
        return np.vstack([self.mean(terms), draws[0, 0, 0].numpy()])

    def allowing_for_bias(self, answer: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """The ``answer``'s posterior (…, 1 + draw), widened for the bias that learners leave.

        Its sign is not known, so the bias is normal around 0, and the estimate does not move.
        """
        posterior = answer(self)
        if self.unadjusted is None:
            return posterior
        removed = answer(self.unadjusted)[..., :1] - posterior[..., :1]
        normal = self.stream.child("bias").generator().standard_normal(self.chains * self.draws)
        return posterior + self.bias_ratio * removed * np.append(0, normal)

    def effect(self, name: Any, posterior: np.ndarray) -> Effect:
        """From an estimate and its draws, which are centred on it and widened for few clusters."""
        draws = posterior[1:] - posterior[1:].mean() + posterior[0]
        arm = self.columns.get("treated", np.zeros(len(self))).astype(int)
        draws = widen(draws[:, None], self.sampling, arm)
        return Effect(str(name), draws.reshape(self.chains, self.draws))


#: Yields rounds of regressions by name, is sent their predictions, and returns the fuller rows.
Learning: TypeAlias = Generator[dict[str, Regression], dict[str, Predicted], Rows]


@dataclass(frozen=True)
class CurveQuestion:
    """It is saved under its class's name, with its fields, which must be plain data."""

    #: What must hold for the answer to be causal.
    assumptions: ClassVar[str]
    #: Every subclass by name, so that a saved result finds its own.
    known: ClassVar[dict[str, type[CurveQuestion]]] = {}

    #: Those of the outcome, the treatment and any further columns, by their roles.
    names: dict[str, str] = field(default_factory=dict, kw_only=True)

    def __init_subclass__(cls) -> None:
        CurveQuestion.known[cls.__name__] = cls

    @property
    def meanings(self) -> dict[Any, str]:
        """What each estimand means. The first is the main one."""
        raise NotImplementedError

    def strata(self, rows: Rows) -> np.ndarray:
        """Numbers whose distribution should be alike in all folds."""
        return rows["treated"].astype(int)

    def learn(self, rows: Rows, notes: list[Note]) -> Learning:
        raise NotImplementedError

    def with_bias(self, rows: Rows, ratio: float) -> Rows:
        """Rows that have been learned, and whose answers allow for a bias of this ``ratio``."""
        if not ratio:
            return rows
        learning = self.learn(replace(rows, chains=1, draws=UNADJUSTED_DRAWS), [])
        try:
            wanted = next(learning)
            while True:
                wanted = learning.send({k: constant(own, rows.weight) for k, own in wanted.items()})
        except StopIteration as end:
            return replace(rows, unadjusted=end.value, bias_ratio=ratio)

    def estimands(self, rows: Rows) -> dict[Any, np.ndarray]:
        """Each one's estimate and draws. It raises ``Undefined`` if these rows cannot tell."""
        raise NotImplementedError

    def overlap(self, rows: Rows) -> pd.DataFrame:
        """How much evidence the weighted comparisons have."""
        raise NotImplementedError

    def warnings(self, rows: Rows) -> list[Note]:
        """Sentences that name a cause for doubt in the estimates, and the remedy."""
        raise NotImplementedError
