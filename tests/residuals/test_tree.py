"""The field on a tree, against its dense covariance matrix."""

import numpy as np
import pytest
import torch

from tests.helpers import z_score
from torch_brs.residuals import tree
from torch_brs.residuals.field import Residuals, fit_field

VARIANCES = np.array([0.3, 0.0, 1.0, 0.2, 0.5])


def covariance(leaf, variances=VARIANCES):
    depth = len(variances) - 1
    ancestors = (leaf >> (depth - k) for k in range(depth + 1))
    return sum(v * (each[:, None] == each) for v, each in zip(variances, ancestors))


def test_the_posterior_mean_is_that_of_the_gaussian_process():
    rng = np.random.default_rng(0)
    leaf, y, precision = rng.integers(13, size=30), rng.normal(size=30), rng.uniform(0.2, 3, 30)
    whole = covariance(np.append(leaf, np.arange(16)))
    expected = whole[30:, :30] @ np.linalg.solve(whole[:30, :30] + np.diag(1 / precision), y)
    sums = (torch.tensor(np.bincount(leaf, each, 16)) for each in (precision * y, precision))
    np.testing.assert_allclose(tree.posterior_mean(*sums, torch.tensor(VARIANCES)), expected)


def test_the_product_with_the_covariance_is_the_dense_one():
    values = np.random.default_rng(0).normal(size=16)
    found = tree.covariance_times(torch.tensor(values), torch.tensor(VARIANCES))
    np.testing.assert_allclose(found, covariance(np.arange(16)) @ values)


def test_the_variances_are_found_at_their_depths_and_not_in_what_a_fold_shares():
    rng = np.random.default_rng(0)
    field = np.repeat(rng.normal(size=(200, 1, 128)), 4, 2) + 0.7 * rng.normal(size=(200, 1, 512))
    of_a_fold = 2 * rng.normal(size=(200, 4, 512))
    weight = torch.full((200, 4, 512), 3.0, dtype=torch.float64)
    variances = tree.Covariogram.of(3 * torch.tensor(field + of_a_fold), weight).variances()
    covariances = variances.cumsum(1).numpy()
    assert np.abs(z_score(covariances[:, [7, 9]] - [1, 1.49])).max() < 4
    assert covariances[:, 6].mean() < 0.05


def small_groups(replicates, rows=1200, size=3):
    """A group's level raises the treatment and the residual, on which that has no effect."""
    rng = np.random.default_rng(0)
    group = np.arange(rows) // size
    level = rng.normal(size=(replicates, rows // size))[:, group]
    treatment = 0.7 * level + rng.normal(size=level.shape)
    values = torch.tensor(level + rng.normal(size=level.shape))
    ones = torch.ones_like(values)
    regressors = torch.stack([ones, torch.tensor(treatment)], 1)
    fold = torch.tensor(rng.integers(5, size=level.shape))
    cells = torch.tensor(group).expand(1, replicates, -1)
    return Residuals(values, ones, ones, regressors, fold, None, 5, regressors[:, 1:]), cells


def test_mundlaks_term_takes_the_bias_out_of_the_treatments_slope():
    rows, cells = small_groups(60)
    with_it, without = (
        fit_field(
            rows._replace(treatments=rows.treatments[:, :count]), cells, 9, torch.tensor([True])
        )
        .coefficients[..., 1]
        .mean(1)
        for count in (1, 0)
    )
    assert abs(z_score(with_it)) < 3 and z_score(without) > 30
    assert with_it.std() < 1.3 * (1200 * 2 / 3) ** -0.5  # that of least squares within groups


@pytest.mark.parametrize("treatments", [0, 1])
def test_a_folds_own_residuals_move_its_field_only_through_the_variances(monkeypatch, treatments):
    rows, cells = small_groups(1)
    rows = rows._replace(treatments=rows.treatments[:, :treatments])
    monkeypatch.setattr(tree.Covariogram, "variances", lambda *_: torch.eye(10).double()[-1:])
    flipped = rows._replace(values=rows.values * (1 - 2 * (rows.fold == 0)))
    before, after = (
        fit_field(each, cells, 9, torch.tensor([True])).at(cells, rows.regressors, rows.fold)
        for each in (rows, flipped)
    )
    moved = (before - after).abs()
    assert moved[rows.fold == 0].max() < 1e-3 and moved[rows.fold > 0].max() > 1
