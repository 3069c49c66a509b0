"""The learner protocol: fit a task, then give a mean and a variance for each row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, Protocol

import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torch_brs._support.checks import one_of
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features
from torch_brs.data.evidence import design_effect


@dataclass(frozen=True)
class Task:
    """Many fits of one regression: for each data set, one for each set of training rows.

    Tensors are (replicate, row) unless stated.

    Attributes
    ----------
    x
        The covariates: ``x.values`` is a tensor (replicate, row, feature), and ``x.frames`` has a
        frame for each replicate.
    y
        The response in float64: standardised, or 0 and 1.
    train
        (replicate, fit, row): true for the rows that a fit may learn from.
    family
        ``"gaussian"`` or ``"bernoulli"``.
    streams
        A source of randomness for each replicate; ``generator()`` gives NumPy's.
    centre, scale
        (replicate, 1): the user's outcome is centre + scale·y.
    weight
        ``None`` if the rows weigh alike. Otherwise they add up to Kish's effective size, for an
        outcome within each arm.
    cluster
        Numbered from 0, or ``None``. Keep each whole when you hold rows out.
    unscaled
        centre + scale·y without rounding error, so that a 0 is exactly 0.
    known
        The rows whose ``y`` is real, or ``None`` for all. No other row is ever in ``train``.
    role
        ``"outcome"``, ``"propensity"``, ``"observation"``, or ``"response"`` in a plain regression.
    arm
        For a propensity, the number of the arm that ``y`` tells from arm 0.
    subsample
        In a large table of counts, the random subsample of the people that a row belongs to.
        Otherwise ``None``. Keep each whole, like a cluster, when you hold rows out.
    evidence
        About how many independent responses a data set has, or ``None`` for one in each row.
    """

    x: Features
    y: Tensor
    train: Tensor
    family: str
    streams: Sequence[Stream]
    centre: Tensor
    scale: Tensor
    weight: Tensor | None = None
    cluster: Tensor | None = None
    unscaled: Tensor | None = None
    known: Tensor | None = None
    role: str = "response"
    arm: int = 1
    subsample: Tensor | None = None
    evidence: float | None = None

    @property
    def held_together(self) -> Tensor | None:
        """The clusters or else the subsamples, if there are either."""
        return self.subsample if self.cluster is None else self.cluster

    @cached_property
    def row_weight(self) -> Tensor:
        """``weight``, or ones; 0 where ``y`` is not known."""
        weight = torch.ones_like(self.y) if self.weight is None else self.weight
        return weight if self.known is None else weight * self.known

    @cached_property
    def design_effect(self) -> Tensor:
        """(replicate, 1): the design effect of the clusters (Kish), judged by y."""
        return design_effect(self.row_weight, self.cluster, self.y)

    @property
    def train_weight(self) -> Tensor:
        """(replicate, fit, row): weights that add up to the effective size; 0 if held out."""
        return self.train * (self.row_weight / self.design_effect).unsqueeze(1)


class Predictor(Protocol):
    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Each fit's estimate of E[y | x], and that estimate's variance, (replicate, fit, row).

        For the Bernoulli family both are on the logit scale. Only the entries where ``wanted``
        holds are read.
        """


class Need(Enum):
    """When one of a preset's learners is fitted. The last three read the residuals of the first."""

    ALWAYS = auto()
    ERROR = auto()  #: if those learners are far from the truth, or their residuals show structure
    STRUCTURE = auto()  #: only if those show it clearly
    PRECISION = auto()  #: if the response has little noise, or it and a covariate long tails


class Learner(BaseEstimator):
    """Subclass this and write ``fit``, leaving the learner itself unchanged.

    An outcome learner is fitted to each arm apart, unless ``pooled`` is true: then it sees all
    arms, with the treatment as the last feature, or with several arms as the last features. A
    propensity learner only ever tells two arms apart. Raising an exception drops the learner.

    Set ``takes_weights`` if ``fit`` uses ``task.weight`` or ``task.train_weight``. Otherwise a
    weighted fit names the learner in a warning. Set ``reads`` to ``"inputs"`` or ``"both"`` if it
    uses ``task.x.inputs``.
    """

    pooled: bool = False
    takes_weights: bool = False
    reads: str = "features"
    #: Whether it is one of the preset's, and works on the representation.
    _second_stage = False
    #: ``None`` unless it is one of a preset's.
    _need: Need | None = None
    #: Whether it was added to help one of the user's readers.
    _is_companion = False
    #: Defaults that an earlier release had, and that the studies which it stored still name.
    _former_defaults: ClassVar[Mapping[str, Any]] = {}

    @property
    def name(self) -> str:
        """What tables call it, unless the learners are given as a dict."""
        return type(self).__name__

    @property
    def reads_inputs(self) -> bool:
        """Whether ``reads`` includes the inputs."""
        return one_of("reads", self.reads, ("features", "inputs", "both")) != "features"

    @property
    def _is_reader(self) -> bool:
        """Whether its predictions become part of a representation."""
        return self.reads_inputs

    @property
    def _text_column(self) -> str | None:
        """The column of X that it reads as text."""
        return None

    @property
    def _batched(self) -> bool:
        """Whether it is tensor code of ours, which several threads may run at once."""
        return False

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        """About its peak memory for one data set. ``fused`` is whether it runs on a CPU."""
        return 8 * rows * (min(40 * features, 2000) + 8 * fits)

    def fit(self, task: Task) -> Predictor:
        """Return an object whose ``predict(x, wanted)`` gives each fit's mean and variance.

        ``x`` is like ``task.x``. ``wanted`` and both results are (replicate, fit, row), and only
        the entries where ``wanted`` holds are read. For a yes/no response they are logits.
        """
        raise NotImplementedError(f"{self.name} must define fit(task).")


class NotConverged(RuntimeError):
    """A learner's optimiser stopped short."""


class NothingToRead(Exception):
    """A learner that the user did not ask for has no use here, and is left out without a word."""
