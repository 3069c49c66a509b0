"""A fine field over one support, fitted to a regression's residuals e without each fold in turn.

    e = Xβ + γ·m + f + noise

f is a Gaussian field on a ``tree``, averaged over shifted grids so that no border is favoured. The
learners have taken some of f for an effect of the treatment or of a covariate, so β puts that
right, by generalised least squares. f is shrunk, and what is shrunk away still confounds. So for
levels, m is what all the rows' treatments say of f, like Mundlak's (1978) mean of the treatment.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.constants import LEAST_NOISE_SHARE, REFIT_PRIOR_SD
from torch_brs._support.tensors import moments
from torch_brs.data.evidence import design_effect
from torch_brs.residuals import tree


class Residuals(NamedTuple):
    """Of a yes/no response, they are the working residuals on the scale of the logit."""

    values: Tensor
    weight: Tensor  #: adding up to the effective size, and 0 outside the regression
    precision: Tensor  #: the weight, times p(1 − p) for a yes/no response
    regressors: Tensor  #: (replicate, regressor, row): X
    fold: Tensor
    cluster: Tensor | None
    folds: int
    treatments: Tensor  #: (replicate, treatment, row): their residuals, from which m is made


def _in_cells(values: Tensor, cells: Tensor) -> Tensor:
    """From (grid, replicate, any, leaf) to the mean over the grids, (replicate, any, row)."""
    at_rows = (each.take_along_dim(cell.unsqueeze(1), 2) for each, cell in zip(values, cells))
    return sum(at_rows, values.new_zeros(())) / len(values)


class Field(NamedTuple):
    coefficients: Tensor  #: (replicate, fold, regressor): β
    values: Tensor  #: (grid, replicate, fold, leaf): γ·m + f
    is_flat: Tensor  #: (replicate,): whether f has no variance
    #: (replicate,): of a treatment's slope in this model. No estimate of the effect can have less.
    least_variance: Tensor
    unused: int  #: how many of the grids' last cuts it does without

    def averaged(self) -> Field:
        """As a single fold, for rows that none has seen."""
        return self._replace(
            coefficients=self.coefficients.mean(1, True), values=self.values.mean(2, True)
        )

    def at(self, cells: Tensor, regressors: Tensor, fold: Tensor) -> Tensor:
        """Each row by the fit without its ``fold``. ``cells`` are (grid, replicate, row)."""
        linear = (self.coefficients @ regressors).gather(1, fold.unsqueeze(1))
        folds_on_end = self.values.flatten(2).unsqueeze(2)
        places = (cells >> self.unused) + self.values.shape[-1] * fold
        return (linear + _in_cells(folds_on_end, places)).squeeze(1)


class _Sums:
    """Over the rows of each fold and leaf."""

    def __init__(self, rows: Residuals, leaves: int) -> None:
        self.offset = leaves * rows.fold
        self.shape = rows.folds, leaves

    def __call__(self, terms: Tensor, cell: Tensor) -> Tensor:
        """From (replicate, any, row) to (replicate, any, fold, leaf)."""
        sums = terms.new_zeros(*terms.shape[:2], self.shape[0] * self.shape[1])
        place = (cell + self.offset).unsqueeze(1).expand_as(terms)
        return sums.scatter_add_(2, place, terms).unflatten(2, self.shape)


def _signal_to_noise(
    values: Tensor,
    weight: Tensor,
    precision: Tensor,
    cells: Tensor,
    sums: _Sums,
    is_expected: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The variances of a field's steps over that of the noise, (replicate, depth), and that."""
    terms = torch.stack([precision * values, precision], 1)
    by_grid = [torch.stack(tree.Covariogram.of(*sums(terms, each).unbind(1))) for each in cells]
    variances = tree.Covariogram(*torch.stack(by_grid).mean(0)).variances(is_expected)
    square = (precision * values.square()).sum(1, True)
    left = square - variances.sum(1, True) * precision.sum(1, True)
    noise = (left.maximum(LEAST_NOISE_SHARE * square) / weight.sum(1, True)).clamp_min(1e-300)
    return variances / noise, noise


def _ridge(gram: Tensor, pull: Tensor, penalty: Tensor) -> Tensor:
    return torch.linalg.solve_ex(gram + penalty.diag_embed(), pull).result


def residuals_on(covariates: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Of least squares with an intercept. The first two are (replicate, any, row)."""
    terms = torch.cat([torch.ones_like(weight).unsqueeze(1), covariates], 1)
    weighted = terms * weight.unsqueeze(1)
    slopes = _ridge(weighted @ terms.mT, weighted @ values.mT, torch.ones_like(terms[..., 0]))
    return values - slopes.mT @ terms


def _mundlak_terms(rows: Residuals, variances: Tensor, cells: Tensor, sums: _Sums) -> Tensor:
    """m, (grid, replicate, treatment, leaf), if f covaries with a treatment as with itself."""
    by_treatment = []
    for values in rows.treatments.unbind(1):
        weight = rows.weight / design_effect(rows.weight, rows.cluster, values)
        own, _ = _signal_to_noise(values, rows.weight, rows.weight, cells, sums, variances > 0)
        terms = torch.stack([weight * values, weight], 1)
        total, size = torch.stack([sums(terms, each).sum(2) for each in cells]).unbind(2)
        surprise = total - size * tree.posterior_mean(total, size, own)
        by_treatment.append(tree.covariance_times(surprise, variances))
    return torch.stack(by_treatment, 2)


def _without_each_fold(by_fold: Tensor, dim: int) -> Tensor:
    return by_fold.sum(dim, True) - by_fold


def _slope_variance(gram: Tensor) -> Tensor:
    """The least of the treatments', over the noise's. ``gram`` is of their m, and then of them."""
    count = gram.shape[-1] // 2
    if not count:
        return gram.new_zeros(len(gram))
    scale = gram.diagonal(0, 1, 2).clamp_min(1e-300).rsqrt()
    correlation = gram * scale.unsqueeze(1) * scale.unsqueeze(2)
    eye = torch.eye(2 * count, dtype=gram.dtype, device=gram.device).expand_as(gram)
    inflation = _ridge(correlation, eye, torch.full_like(scale, 1e-4)).diagonal(0, 1, 2)
    return (inflation * scale.square())[:, count:].amin(1)


def fit_field(rows: Residuals, cells: Tensor, depth: int, has_levels: Tensor) -> Field:
    """``cells`` are (grid, replicate, row), after so many cuts.

    Only a replicate whose last cells are levels gets m. Along a number, a tree is rougher than the
    truth may be, and m would take some of the effect for the field's.
    """
    sums = _Sums(rows, 2**depth)
    variances, noise = _signal_to_noise(rows.values, rows.weight, rows.precision, cells, sums)
    # Cuts beyond the last that has any variance would change nothing.
    unused = int((variances[:, 1:].flip(1).cumsum(1) == 0).sum(1).min())
    cells, variances = cells >> unused, variances[:, : depth + 1 - unused]
    sums = _Sums(rows, 2 ** (depth - unused))
    inflation = design_effect(rows.weight, rows.cluster, rows.values * rows.precision.sqrt())
    precision = (rows.precision / inflation).unsqueeze(1)
    regressors = rows.regressors
    mundlak = rows.values.new_zeros(*cells.shape[:2], 0, sums.shape[1])
    if rows.treatments.shape[1]:
        mundlak = _mundlak_terms(rows, variances, cells, sums) * has_levels.view(-1, 1, 1)
        regressors = torch.cat([regressors, _in_cells(mundlak, cells)], 1)
    count = regressors.shape[1]
    columns = torch.cat([regressors, rows.treatments, rows.values.unsqueeze(1)], 1)
    weighted = columns * precision

    def smoothed(terms: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
        """The sums without each fold, and the field in them, (replicate, fold, term, leaf)."""
        total, size = (_without_each_fold(sums(each, cell), 2) for each in (terms, precision))
        mean = tree.posterior_mean(total, size.clamp_min(0), variances[:, None, None])
        return total.transpose(1, 2), mean.transpose(1, 2)

    in_fold = [(rows.fold == k).unsqueeze(1) for k in range(rows.folds)]
    gram = _without_each_fold(torch.stack([(weighted * k) @ columns.mT for k in in_fold], 1), 1)
    for cell in cells:
        total, mean = smoothed(weighted, cell)
        gram = gram - total @ mean.mT / len(cells)
    spread = moments(regressors, precision, 2)[1].mT
    residual_sd = moments(rows.values, rows.precision)[1].unsqueeze(1)
    penalty = noise.unsqueeze(1) * (spread / (REFIT_PRIOR_SD * residual_sd)).square()
    coefficients = _ridge(gram[..., :count, :count], gram[..., :count, -1:], penalty).squeeze(-1)
    slopes, of_mundlak = coefficients.tensor_split([rows.regressors.shape[1]], 2)
    left = rows.values.unsqueeze(1) - coefficients @ regressors
    values = []
    for cell, own in zip(cells, mundlak):
        by_fold = smoothed(left * precision, cell)[1].diagonal(0, 1, 2).mT
        values.append(by_fold + of_mundlak @ own)
    of_all_rows = gram.sum(1) / (rows.folds - 1)
    own = slice(rows.regressors.shape[1], -1)
    variance = _slope_variance(of_all_rows[:, own, own])
    is_flat = ~variances.any(1)
    return Field(slopes, torch.stack(values), is_flat, noise[:, 0] * variance * ~is_flat, unused)
