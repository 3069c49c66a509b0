"""The paper's learners: GLM, GQM and GAM, batched in torch, with standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.checks import one_of
from torch_brs._support.tensors import first_true, moments, take
from torch_brs.data.batch import Features
from torch_brs.learners import lasso, regression
from torch_brs.learners.bases import SplineGroups, Splines, Squares, roughness_penalty
from torch_brs.learners.protocol import Learner, Task
from torch_brs.learners.tails import Compression

Terms = Callable[[Features], Tensor]


@dataclass(frozen=True)
class Expansion:
    """The covariates followed by further terms in them."""

    extra: Squares | Splines | None = None

    def __call__(self, x: Features) -> Tensor:
        if self.extra is None:
            return x.values
        more = self.extra(x.values)
        if isinstance(self.extra, Splines):
            more = more[:, self.extra.curved].transpose(1, 2).flatten(2)
        return torch.cat([x.values, more], -1)


@dataclass(frozen=True)
class Grouped:
    groups: SplineGroups

    def __call__(self, x: Features) -> Tensor:
        return self.groups(x.values)


@dataclass(frozen=True)
class Compressed:
    compression: Compression

    def __call__(self, x: Features) -> Tensor:
        return self.compression(x.values)


class OwnTerms:
    """The user's function of the frame, standardised as on the fitted rows."""

    def __init__(self, function: Callable[[pd.DataFrame], object], x: Features) -> None:
        self.function = x.function(function)
        self.centre, self.scale = moments(self._raw(x))

    def _raw(self, x: Features) -> Tensor:
        terms = np.stack(self.function(x.frames, x.own_columns))
        return x.values.new_tensor(terms).reshape(*x.values.shape[:2], -1)

    def __call__(self, x: Features) -> Tensor:
        return (self._raw(x) - self.centre) / self.scale


def _design(terms: Terms, x: Features) -> Tensor:
    return torch.nn.functional.pad(terms(x), (1, 0), value=1.0)


@dataclass(frozen=True)
class LinearFit:
    terms: Terms
    solution: regression.Solution
    used: Tensor | None = None  #: the terms that the solution is in, if not all

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        design = _design(self.terms, x)
        design = design if self.used is None else design[..., self.used]
        mean = self.solution.coefficient @ design.mT
        variance = torch.zeros_like(mean)
        places = first_true(wanted.flatten(0, 1))[0].unflatten(0, wanted.shape[:2])
        step = max(256, regression.GRAM_ELEMENTS // (design.shape[-1] * wanted.shape[1]))
        for block in places.split(step, 2):
            variance.scatter_(
                2, block, (take(design, block) @ self.solution.root).square_().sum(-1)
            )
        return mean, variance


def _fit_sparse(terms: Terms, task: Task, alpha: float | None, size: int) -> LinearFit:
    """The standard errors are those of a regression on the selected terms."""
    design = _design(terms, task.x)
    if alpha is None:
        penalty = lasso.cross_validate(design, task, size)
    else:
        penalty = design.new_full(task.train.shape[:2], alpha)
    arguments = task.y, task.train_weight, task.family
    coefficient = lasso.descend(design, *arguments, penalty.unsqueeze(-1), size, 1e-6).squeeze(2)
    active = coefficient != 0
    active[..., 0] = True
    used = active.flatten(0, 1).any(0)
    design, coefficient, active = (t[..., used] for t in (design, coefficient, active))
    ridge = torch.zeros_like(coefficient)
    return LinearFit(terms, regression.assess(design, *arguments, coefficient, ridge, active), used)


def _ridge(task: Task, terms: int, alpha: float) -> Tensor:
    ridge = task.y.new_full((*task.train.shape[:2], 1 + terms), alpha)
    ridge[..., 0] = 0
    return ridge


def _fit_dense(terms: Terms, design: Tensor, task: Task, ridge: Tensor) -> LinearFit:
    return LinearFit(terms, regression.solve(design, task.y, task.train_weight, task.family, ridge))


class _Linear(Learner):
    takes_weights = True
    _batched = True
    _terms_per_feature = 1
    penalty: str | None
    alpha: float | None

    def _sparse(self) -> bool:
        return (
            self.penalty is not None
            and one_of("penalty", self.penalty, ("ridge", "lasso")) == "lasso"
        )

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        terms = 1 + features * self._terms_per_feature
        paths = lasso.FOLDS * lasso.PATH_LENGTH if self._sparse() and self.alpha is None else 0
        return 8 * (rows * (4 * terms + fits * (8 + 2 * paths)) + 6 * fits * min(terms, rows) ** 2)

    def _ridge_strength(self) -> float:
        if self.penalty is None:
            return 0.0
        return 1.0 if self.alpha is None else self.alpha

    def _fit(self, terms: Terms, task: Task) -> LinearFit:
        if self._sparse():
            return _fit_sparse(terms, task, self.alpha, 1)
        design = _design(terms, task.x)
        ridge = _ridge(task, design.shape[-1] - 1, self._ridge_strength())
        return _fit_dense(terms, design, task, ridge)


class GLM(_Linear):
    """Linear or logistic regression.

    Parameters
    ----------
    penalty
        ``None``, ``"ridge"`` or ``"lasso"``, on standardised terms and a standardised outcome.
    alpha
        The penalty's strength. By default 1 for the ridge, and cross-validated for the lasso.
    terms
        A function from the covariates' frame to the columns to regress on; by default all. Columns
        have their own types, but those of numbers are floats with missing values filled.
    compress_tails
        Whether long-tailed covariates enter on a nearly logarithmic scale, if there are no
        ``terms``.
    """

    def __init__(
        self,
        penalty: str | None = None,
        alpha: float | None = None,
        terms: Callable[[pd.DataFrame], object] | None = None,
        pooled: bool = False,
        compress_tails: bool = False,
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.terms = terms
        self.pooled = pooled
        self.compress_tails = compress_tails

    def fit(self, task: Task) -> LinearFit:
        if self.terms is not None:
            return self._fit(OwnTerms(self.terms, task.x), task)
        if self.compress_tails:
            return self._fit(Compressed(Compression.fit(task.x.values)), task)
        return self._fit(Expansion(), task)


class GQM(_Linear):
    """A GLM in the covariates and their squares. ``penalty`` and ``alpha`` are as for ``GLM``."""

    _terms_per_feature = 2

    def __init__(
        self, penalty: str | None = None, alpha: float | None = None, pooled: bool = False
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.pooled = pooled

    def fit(self, task: Task) -> LinearFit:
        return self._fit(Expansion(Squares.fit(task.x.values)), task)


class GAM(_Linear):
    """An additive model of smoothing splines with ``df`` degrees of freedom each.

    A logistic model's smoothness is set at the weights of the linear fit, so its ``df`` is
    approximate.
    ``penalty="ridge"`` also shrinks the linear parts. ``penalty="lasso"`` is a group lasso on
    ``df`` unsmoothed spline terms a covariate, which leaves whole covariates out.

    ``alpha`` is as for ``GLM``, and ``knots`` is how many each spline has.
    """

    _terms_per_feature = 12

    def __init__(
        self,
        penalty: str | None = None,
        alpha: float | None = None,
        df: float = 4,
        knots: int = 12,
        pooled: bool = False,
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.pooled = pooled
        self.df = df
        self.knots = knots

    def fit(self, task: Task) -> LinearFit:
        x = task.x.values
        if not 1 < self.df < self.knots - 1:
            raise ValueError(f"df must lie between 1 and knots − 1; got {self.df} and {self.knots}")
        if self._sparse():
            size = max(2, round(self.df))
            return _fit_sparse(Grouped(SplineGroups.fit(x, size)), task, self.alpha, size)
        weight = task.train_weight
        if task.family == "bernoulli":
            eta = self._fit(Expansion(), task).predict(task.x, task.train)[0]
            weight = weight * regression.curvature(eta, task.family).clamp_min(1e-3)
        splines = Splines.fit(x, self.knots)
        curved = splines.curved
        terms = Expansion(splines)
        smoothing = roughness_penalty(x[..., curved], splines(x)[:, curved], weight, self.df)
        straight = _ridge(task, x.shape[-1], self._ridge_strength())
        ridge = torch.cat([straight, smoothing.repeat_interleave(self.knots - 2, -1)], -1)
        return _fit_dense(terms, _design(terms, task.x), task, ridge)
