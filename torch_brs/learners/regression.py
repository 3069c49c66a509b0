"""Batched linear and logistic regression with a diagonal ridge, and its standard errors.

A design is (replicate, row, term). ``weight`` is (replicate, fit, row): how much each row counts in
each fit, and 0 where it is not one of its training rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_brs._support.tensors import settled
from torch_brs.learners.protocol import NotConverged

#: A ridge that keeps separated logistic fits finite and is negligible otherwise.
SEPARATION_RIDGE = 1e-4
NEWTON_STEPS = 200
#: A data set's design is read in blocks of this size, which stay in the cache.
GRAM_ELEMENTS = 2**18


class Solution(NamedTuple):
    coefficient: Tensor  #: (replicate, fit, term)
    root: Tensor  #: (replicate, fit, term, rank): the covariance is root·rootᵀ
    log_likelihood: Tensor  #: (replicate, fit)
    df: Tensor  #: (replicate, fit), effective


def gram(design: Tensor, weight: Tensor) -> Tensor:
    """Σ weight·x·xᵀ, (replicate, fit, term, term)."""
    total = design.new_zeros(*weight.shape[:2], design.shape[-1], design.shape[-1])
    step = max(1024, GRAM_ELEMENTS // design.shape[-1])
    for rows, weights in zip(design.split(step, 1), weight.split(step, 2)):
        for fit, own in enumerate(weights.unbind(1)):
            total[:, fit] += (rows * own.unsqueeze(-1)).mT @ rows
    return total


def inverse_root(matrix: Tensor) -> Tensor:
    """A root of the pseudo-inverse, which ignores constant and collinear columns."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 1e-12, diagonal.rsqrt(), 0.0)
    values, vectors = torch.linalg.eigh(matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2))
    inverse = torch.where(values > 1e-11 * values[..., -1:], values.rsqrt(), 0.0)
    return scale.unsqueeze(-1) * vectors * inverse.unsqueeze(-2)


def loss(eta: Tensor, y: Tensor, family: str) -> Tensor:
    """Half the squared error, or the logistic loss."""
    return (eta - y).square() / 2 if family == "gaussian" else softplus(eta) - y * eta


def curvature(eta: Tensor, family: str) -> Tensor:
    return torch.ones_like(eta) if family == "gaussian" else eta.sigmoid() * (-eta).sigmoid()


def _among(active: Tensor, matrix: Tensor) -> Tensor:
    return matrix * (active.unsqueeze(-1) & active.unsqueeze(-2))


def estimable(design: Tensor, weight: Tensor) -> Tensor:
    """(replicate, fit, term): the first term, and the others that vary in a fit's training rows.

    A term that is constant there would take a share of the intercept, and hand it back many times
    over at a held-out row where it moves: the only row with a missing value, say, or a rare level.
    """
    share = weight / weight.sum(-1, keepdim=True).clamp_min(1e-300)
    square = share @ design.square()
    varies = square - (share @ design).square() > 1e-10 * square
    varies[..., 0] = True
    return varies


def newton(
    design: Tensor,
    y: Tensor,
    weight: Tensor,
    ridge: Tensor,
    start: Tensor,
    terms: Tensor | None = None,
    tolerance: float = 1e-8,
) -> tuple[Tensor, Tensor]:
    """Logistic regression on the chosen ``terms``: the coefficients, and their precision's root.

    A fit whose step would not lower its loss stays where it is, and next tries half the step.
    Its last step is the first that promises to gain less than half the ``tolerance``.
    """
    y = y.unsqueeze(1)
    terms = torch.ones_like(start, dtype=torch.bool) if terms is None else terms

    def objective(coefficient: Tensor) -> Tensor:
        fit = (loss(coefficient @ design.mT, y, "bernoulli") * weight).sum(-1, True)
        return fit + (ridge * coefficient.square()).sum(-1, True) / 2

    coefficient = start
    value = objective(coefficient)
    length = torch.ones_like(value)
    done = torch.zeros_like(value, dtype=torch.bool)
    root = torch.diag_embed(ridge)
    for number in range(NEWTON_STEPS):
        eta = coefficient @ design.mT
        slope = ((y - eta.sigmoid()) * weight) @ design * terms - ridge * coefficient
        information = _among(terms, gram(design, curvature(eta, "bernoulli") * weight))
        fresh = torch.linalg.cholesky_ex(information + torch.diag_embed(ridge)).L
        root = torch.where(done.unsqueeze(-1), root, fresh)
        white = torch.linalg.solve_triangular(root, slope.unsqueeze(-1), upper=False)
        step = torch.linalg.solve_triangular(root.mT, white, upper=True).squeeze(-1)
        proposal = coefficient + length * step
        new = objective(proposal)
        accepted = ~done & (new <= value + 1e-9 + 1e-14 * value)
        done = done | ((step * slope).sum(-1, True) <= tolerance + 1e-13 * value)
        coefficient = torch.where(accepted, proposal, coefficient)
        value = torch.where(accepted, new, value)
        length = torch.where(accepted, 1.0, length / 2)
        if settled(done, number):
            return coefficient, root
    raise NotConverged(f"Newton's method did not converge in {NEWTON_STEPS} steps")


def assess(
    design: Tensor,
    y: Tensor,
    weight: Tensor,
    family: str,
    coefficient: Tensor,
    ridge: Tensor,
    active: Tensor,
) -> Solution:
    """The covariance, likelihood and degrees of freedom at ``coefficient``, in ``active`` terms."""
    eta = coefficient @ design.mT
    count = weight.sum(-1)
    information = _among(active, gram(design, curvature(eta, family) * weight))
    root = inverse_root(information + torch.diag_embed(ridge))
    df = ((information @ root) * root).sum((-2, -1))
    total = (loss(eta, y.unsqueeze(1), family) * weight).sum(-1)
    if family == "bernoulli":
        return Solution(coefficient, root, -total, df)
    # With under one residual degree of freedom the residuals say nothing: assume y's own variance.
    noise = torch.where(count - df >= 1, 2 * total / (count - df), 1.0)
    log_likelihood = -count / 2 * ((2 * math.pi * (2 * total / count).clamp_min(1e-24)).log() + 1)
    return Solution(coefficient, root * noise.sqrt()[..., None, None], log_likelihood, df + 1)


def solve(design: Tensor, y: Tensor, weight: Tensor, family: str, ridge: Tensor) -> Solution:
    """Minimise the loss plus ½ Σ ridge·coefficient². ``ridge`` is (replicate, fit, term)."""
    terms = estimable(design, weight)
    if family == "bernoulli":
        ridge = ridge + SEPARATION_RIDGE
        coefficient = newton(design, y, weight, ridge, torch.zeros_like(ridge), terms)[0]
    else:
        root = inverse_root(_among(terms, gram(design, weight)) + torch.diag_embed(ridge))
        moment = (y.unsqueeze(1) * weight) @ design * terms
        coefficient = (root @ (root.mT @ moment.unsqueeze(-1))).squeeze(-1)
    return assess(design, y, weight, family, coefficient, ridge * terms, terms)
