"""Plain estimators with GLMs and sandwich standard errors, for a whole batch of data sets at once.

The outcome's GLM is fitted in each arm, and is logistic for zeros and ones. Nothing is
cross-fitted, and no propensity is clipped. Tensors are (replicate, arm or 1, row).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torch_brs._support.tensors import moments
from torch_brs.learners import regression
from torch_brs.simulation.classical_data import Tensors
from torch_brs.simulation.store import Row

#: For each, the arm whose rows it is about.
FOCUS = {"ate": None, "att": 1, "atc": 0}
#: TMLE keeps its first predictions this share of the outcomes' span from its ends.
TMLE_MARGIN = 0.001
TMLE_STEPS = 20
#: A ridge of this share of the diagonal shares a slope among collinear columns.
COLLINEAR = 1e-10


class _Model(NamedTuple):
    """A GLM, or a truth that takes its place."""

    mean: Tensor
    design: Tensor | None = None
    slope: Tensor | None = None  #: of the mean in η
    residual: Tensor | None = None
    cholesky: Tensor | None = None  #: of its information, (replicate, arm, term, term)
    terms: Tensor | None = None  #: those that vary in its rows

    def influence(self, weighted_derivative: Tensor) -> Tensor:
        """Each row's, through the coefficients, on a sum with this derivative in each row's η."""
        if self.design is None or self.cholesky is None or self.residual is None:
            return torch.zeros_like(weighted_derivative)
        assert self.terms is not None
        gradient = (weighted_derivative @ self.design * self.terms).unsqueeze(-1)
        direction = torch.cholesky_solve(gradient, self.cholesky).squeeze(-1)
        return self.residual * (direction @ self.design.mT)


class Stack:
    """Data sets of one shape."""

    def __init__(self, data: Tensors) -> None:
        x, y, treated, weight, cluster = data[:5]
        centre, scale = moments(x)
        self.design = torch.nn.functional.pad((x - centre) / scale, (1, 0), value=1.0)
        self.y = y.unsqueeze(1)
        self.member = torch.stack([~treated, treated], 1).double()
        self.weight = (weight / weight.mean(1, True)).unsqueeze(1)
        self.cluster = cluster.long()
        self.data = data

    def _glm(self, y: Tensor, inside: Tensor, binary: bool) -> _Model:
        weight = self.weight * inside
        terms = regression.estimable(self.design, weight)
        if binary:
            ridge = torch.full_like(terms, regression.SEPARATION_RIDGE, dtype=weight.dtype)
            coefficient, cholesky = regression.newton(
                self.design, y, weight, ridge, 0 * ridge, terms
            )
        else:
            products = (
                regression.gram(self.design, weight) * terms.unsqueeze(-1) * terms.unsqueeze(-2)
            )
            ridge = COLLINEAR * products.diagonal(dim1=-2, dim2=-1) + ~terms
            cholesky = torch.linalg.cholesky_ex(products + torch.diag_embed(ridge)).L
            moment = (weight * y.unsqueeze(1)) @ self.design * terms
            coefficient = torch.cholesky_solve(moment.unsqueeze(-1), cholesky).squeeze(-1)
        eta = coefficient @ self.design.mT
        mean = eta.sigmoid() if binary else eta
        slope = mean * (1 - mean) if binary else torch.ones_like(mean)
        return _Model(mean, self.design, slope, weight * (y.unsqueeze(1) - mean), cholesky, terms)

    def propensity(self) -> _Model:
        if self.data.propensity is None:
            return self._glm(self.member[:, 1], torch.ones_like(self.y), True)
        return _Model(self.data.propensity[:, None])

    def outcome(self) -> _Model:
        if self.data.outcomes is None:
            return self._glm(self.y[:, 0], self.member, self.data.binary)
        return _Model(self.data.outcomes)

    def population(self, focus: int | None) -> Tensor:
        """Weights that add up to 1."""
        weight = self.weight if focus is None else self.weight * self.member[:, focus, None]
        return weight / weight.sum(-1, True)

    def inverse_weights(self, propensity: Tensor, focus: int | None) -> Tensor:
        """On the scale of ``population``, so that in each arm they add up to about 1."""
        by_arm = torch.cat([1 - propensity, propensity], 1)
        tilt = 1 if focus is None else by_arm[:, focus, None]
        people = self.weight if focus is None else self.weight * self.member[:, focus, None]
        own = torch.where(self.member > 0, self.weight * tilt / by_arm, 0.0)
        return own / people.sum(-1, True)


Means = tuple[Tensor, Tensor]  #: each arm's, and each row's influence on it


def _plug_in(population: Tensor, mu: Tensor) -> Means:
    mean = (population * mu).sum(-1, True)
    return mean, population * (mu - mean)


def _regression(stack: Stack, outcome: _Model, focus: int | None) -> Means:
    assert outcome.slope is not None
    population = stack.population(focus)
    mean, influence = _plug_in(population, outcome.mean)
    return mean, influence + outcome.influence(population * outcome.slope)


def _ipw(stack: Stack, propensity: _Model, focus: int | None) -> Means:
    """Hájek's, with weights that add up to 1 in each arm."""
    weight = stack.inverse_weights(propensity.mean, focus)
    mean, influence = _plug_in(weight / weight.sum(-1, True), stack.y)
    slope_of_log = torch.cat([-propensity.mean, 1 - propensity.mean], 1)  # each arm's, in the logit
    slope = -slope_of_log if focus is None else slope_of_log[:, focus, None] - slope_of_log
    return mean, influence + propensity.influence(influence * slope)


def _aipw(stack: Stack, mu: Tensor, weight: Tensor, focus: int | None) -> Means:
    population = stack.population(focus)
    terms = population * mu + weight * (stack.y - mu)
    mean = terms.sum(-1, True)
    return mean, terms - population * mean


def _targeted(stack: Stack, mu: Tensor, weight: Tensor) -> Tensor:
    """μ after a weighted logistic fluctuation in each arm (Gruber and van der Laan, 2010)."""
    low, high = stack.y.aminmax(dim=-1, keepdim=True)
    y = (stack.y - low) / (high - low)
    logit = ((mu - low) / (high - low)).logit(TMLE_MARGIN)
    for _ in range(TMLE_STEPS):
        mean = logit.sigmoid()
        step = (weight * (y - mean)).sum(-1, True) / (weight * mean * (1 - mean)).sum(-1, True)
        logit = logit + step.clamp(-1, 1)
    return low + (high - low) * logit.sigmoid()


def _rows(stack: Stack, means: Means, estimand: str, level: float) -> list[Row]:
    """The interval is a t, with one degree of freedom less than there are rows or clusters."""
    estimate, influence = ((each[:, 1] - each[:, 0]) for each in means)
    by_cluster = torch.zeros_like(influence).scatter_add_(1, stack.cluster, influence)
    freedom = stack.cluster.amax(1).double()
    error = (by_cluster.square().sum(1) * (freedom + 1) / freedom).sqrt()
    centres, errors, degrees = (each.cpu().numpy() for each in (estimate[:, 0], error, freedom))
    halves = stdtrit(degrees, (1 + level) / 2) * errors
    keys = "estimate", "standard_error", "lower", "upper"
    table = np.column_stack([centres, errors, centres - halves, centres + halves]).tolist()
    return [dict(zip(keys, row), estimand=estimand) for row in table]


def estimate(method: str, data: Tensors, estimands: Sequence[str], level: float) -> list[list[Row]]:
    """For each data set, a row for each of the ``estimands`` that these methods have."""
    stack = Stack(data)
    kind = method.removeprefix("oracle-")
    propensity = _Model(stack.y) if kind == "regression" else stack.propensity()
    outcome = _Model(stack.y) if kind == "ipw" else stack.outcome()
    by_estimand = []
    for name in filter(FOCUS.__contains__, estimands):
        focus = FOCUS[name]
        if kind == "regression":
            means = _regression(stack, outcome, focus)
        elif kind == "ipw":
            means = _ipw(stack, propensity, focus)
        else:
            weight = stack.inverse_weights(propensity.mean, focus)
            mu = _targeted(stack, outcome.mean, weight) if kind == "tmle" else outcome.mean
            means = _aipw(stack, mu, weight, focus)
        by_estimand.append(_rows(stack, means, name, level))
    return [[rows[k] for rows in by_estimand] for k in range(len(data.y))]
