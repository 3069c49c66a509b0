"""The learner protocol: fit a task, then give a mean and a variance for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features
from torch_brs.data.evidence import design_effect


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
    #: (replicate, row), or ``None`` if the rows weigh alike. The weights add up to Kish's
    #: effective size, for an outcome within each arm.
    weight: Tensor | None = None
    #: (replicate, row), numbered from 0, or ``None``. Keep each whole when you hold rows out.
    cluster: Tensor | None = None
    #: (replicate, row): centre + scale·y without rounding error, so that a 0 is exactly 0
    unscaled: Tensor | None = None

    @cached_property
    def row_weight(self) -> Tensor:
        """``weight``, or ones."""
        return torch.ones_like(self.y) if self.weight is None else self.weight

    @cached_property
    def design_effect(self) -> Tensor:
        """(replicate, 1): how many clustered rows are worth one independent row, judged by y."""
        return design_effect(self.row_weight, self.cluster, self.y)

    @property
    def train_weight(self) -> Tensor:
        """(replicate, fit, row): each training row's worth in independent rows, and 0 elsewhere."""
        return self.train * (self.row_weight / self.design_effect).unsqueeze(1)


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

    Set ``takes_weights`` if ``fit`` uses ``task.weight`` or ``task.train_weight``. Otherwise a
    weighted fit names the learner in a warning.
    """

    pooled: bool = False
    takes_weights: bool = False

    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, task: Task) -> Predictor:
        raise NotImplementedError(f"{self.name} must define fit(task).")


class NotConverged(RuntimeError):
    """A learner's optimiser stopped short."""
