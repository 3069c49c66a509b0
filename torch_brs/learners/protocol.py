"""The learner protocol: fit a task, then give a mean and a variance for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from sklearn.base import BaseEstimator
from torch import Tensor

from torch_brs.data.batch import Features
from torch_brs.streams import Stream


@dataclass(frozen=True)
class Task:
    """Many fits of one regression: for each data set, one for each set of training rows."""

    x: Features
    y: Tensor  #: (replicate, row), float64: standardised, or 0 and 1
    train: Tensor  #: (replicate, fit, row), true for the rows that a fit may learn from
    family: str  #: ``"gaussian"`` or ``"bernoulli"``
    streams: Sequence[Stream]  #: one for each replicate
    centre: Tensor  #: (replicate, 1): the user's outcome is centre + scale·y
    scale: Tensor


class Predictor(Protocol):
    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Each fit's estimate of E[y | x], and that estimate's variance, (replicate, fit, row).

        For the Bernoulli family both are on the logit scale. Only the entries where ``wanted``
        holds are read.
        """


class Learner(BaseEstimator):
    """Subclass this and write ``fit``, leaving the learner itself unchanged.

    An outcome learner is fitted to each arm apart, unless ``pooled`` is true: then it sees both
    arms, with the treatment as the last feature. Raising an exception drops the learner.
    """

    pooled: bool = False

    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, task: Task) -> Predictor:
        raise NotImplementedError(f"{self.name} must define fit(task).")


class NotConverged(RuntimeError):
    """A learner's optimiser stopped short."""
