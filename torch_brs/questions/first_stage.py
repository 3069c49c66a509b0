"""Least squares of a treatment on its instruments, once the covariates are taken out of both."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs._support.constants import BENT_FIRST_STAGE_Z, WEAK_F
from torch_brs.questions import Data


def _variance_of_mean(data: Data, terms: Tensor) -> Tensor:
    share = data.weight / data.weight.sum(1, True)
    return data.variance_of_sum(share * (terms - data.mean(terms)))


def projection(
    data: Data, basis: Tensor, target: Tensor, jackknife: Tensor | bool = False
) -> Tensor:
    """Least squares on the ``basis`` (replicate, function, row), which may have functions of 0."""
    gram = (basis * (data.weight / data.weight.sum(1, True)).unsqueeze(1)) @ basis.mT
    size = gram.diagonal(dim1=1, dim2=2)
    root = torch.linalg.cholesky_ex(gram + torch.diag_embed(1e-9 * size + (size == 0))).L
    terms = basis * target.unsqueeze(1)
    moment = data.mean(terms) - jackknife * data.own_part(terms)
    return (basis * torch.cholesky_solve(moment, root)).sum(1)


def adds(data: Data, basis: Tensor, left: Tensor) -> Tensor:
    """(replicate, 1, 1): whether the ``basis`` clearly predicts what is ``left`` to predict."""
    terms = left * projection(data, basis, left, True)
    error = _variance_of_mean(data, terms).sqrt()
    return (data.mean(terms) > BENT_FIRST_STAGE_Z * error).unsqueeze(1)


def first_slope(data: Data, h: Tensor, outcome: Tensor, treatment: Tensor) -> Tensor:
    """By the instrument ``h`` or, as far as that is weak and would make it wild, least squares."""
    numerator, denominator = data.mean(h * outcome), data.mean(h * treatment)
    plain = data.mean(treatment * outcome) / data.mean(treatment.square()).clamp_min(1e-300)
    doubt = WEAK_F * _variance_of_mean(data, h * treatment)
    total = (denominator.square() + doubt).clamp_min(1e-300)
    return (numerator * denominator + doubt * plain) / total
