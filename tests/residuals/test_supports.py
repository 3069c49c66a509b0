"""The search of the residuals, and the neighbours along what it finds."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from tests.helpers import z_score
from torch_brs.residuals.neighbours import Neighbours
from torch_brs.residuals.search import Covariates, Halves, Search
from torch_brs.residuals.supports import Grid, Support

SPANS = [range(k, k + 1) for k in range(6)]
SIGNALS = {
    "covariate": ("c", lambda x: np.sin(40 * x[..., 2])),
    "pair": ("be", lambda x: np.sign(np.sin(3 * x[..., 1]) * np.sin(3 * x[..., 4]))),
    "triple": ("acd", lambda x: np.sign(x[..., [0, 2, 3]]).prod(-1)),
    "ratio": ("bd", lambda x: np.sin(150 * np.log((x[..., 1] + 9) / (x[..., 3] + 9)))),
    "direction": ("abf", lambda x: np.cos(1.7 * (x[..., 0] - x[..., 1] + x[..., 5]))),
}


def search_of(x, cluster=None):
    count, rows, width = x.shape
    rng = np.random.default_rng(1)
    order = torch.tensor(np.stack([rng.permutation(rows) for _ in x]))
    cluster = None if cluster is None else torch.tensor(cluster).expand(count, -1)
    zero = torch.full((count, width), -9.0, dtype=torch.float64)
    covariates = Covariates(torch.tensor(x), SPANS, zero)
    ranking = torch.arange(width).expand(count, -1)
    return Search(covariates, Halves.of(order, cluster, None, None), ranking)


def findings(x, residual, cluster=None):
    return search_of(x, cluster)(torch.tensor(residual), torch.ones(residual.shape).double())


@pytest.mark.parametrize("kind", SIGNALS)
def test_each_kind_of_structure_is_found_and_named(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 3000, 6))
    names, signal = SIGNALS[kind]
    found = findings(x, signal(x) + rng.normal(size=(1, 3000)))
    assert found[kind].z > 5 and found[kind].z > 0.7 * max(each.z for each in found.values())
    assert "".join("abcdef"[k] for k in sorted(found[kind].support.leading(SPANS)[0])) == names


def test_an_interaction_of_five_shows_only_across_all():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 2000, 6))
    residual = np.sign(x[..., :5]).prod(-1) + rng.normal(size=(1, 2000))
    across = search_of(x).across_all(torch.tensor(residual), torch.ones(1, 2000).double())
    assert across.z > 5 and findings(x, residual)["pair"].z < 3


def test_without_structure_the_judgement_is_standard_normal():
    """The noise has heavy tails and an unequal spread, and the table is sorted by it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 400, 6)).round()
    residual = rng.standard_t(5, (150, 400)) * np.exp(x[..., 0] / 3)
    order = residual.argsort(1)
    x, residual = np.take_along_axis(x, order[..., None], 1), np.sort(residual, 1)
    z = torch.stack([each.z for each in findings(x, residual).values()], 1).numpy()
    assert z_score(z).max() < 3 and z_score(z**2 - 1).max() < 3 < z_score(z**2 - 0.5).min()


def test_the_likeness_of_a_clusters_rows_is_no_field():
    rng = np.random.default_rng(0)
    cluster = np.arange(600) // 6
    x = rng.normal(size=(40, 100, 6))[:, cluster]
    residual = rng.normal(size=(40, 100))[:, cluster] + rng.normal(size=(40, 600))
    known, unknown = (findings(x, residual, each)["covariate"].z for each in (cluster, None))
    assert z_score(known) < 3 and unknown.mean() > 4


def neighbours_of(x, cluster=None):
    values = torch.tensor(x[None])
    grid = Grid.fit(Support.linear(torch.eye(x.shape[1]).double()[None]), values)
    order = torch.tensor(np.random.default_rng(0).permutation(len(x))[None])
    cluster = None if cluster is None else torch.tensor(cluster[None])
    return Neighbours.along(grid, values, torch.ones(1, len(x)).double(), cluster, order)


def test_the_neighbours_are_nearly_those_of_a_k_d_tree():
    x = np.random.default_rng(0).random((3000, 2))
    row = neighbours_of(x).row[0].numpy()
    found = np.linalg.norm(x[row[:, :2]] - x[:, None], axis=2)
    assert 1 <= found.mean() / KDTree(x).query(x, 3)[0][:, 1:].mean() < 1.1
    assert (np.diff(np.sort(row), axis=1) > 0).mean() > 0.99


@pytest.mark.parametrize("size", [1, 30])
def test_tied_rows_get_the_mean_of_all_the_other_clusters_at_their_place(size):
    level, cluster = np.arange(600.0) // 100, np.arange(600) // size
    hat = (level[:, None] == level) & (cluster[:, None] != cluster)
    hat = hat / hat.sum(1, keepdims=True)
    values = np.random.default_rng(0).normal(size=600)
    smoother = neighbours_of(level[:, None], cluster if size > 1 else None).nearest(2)
    for product, matrix in (smoother.mean, hat), (smoother.spread, hat.T):
        np.testing.assert_allclose(product(torch.tensor(values[None, None]))[0, 0], matrix @ values)


def test_no_neighbour_is_of_the_rows_own_cluster():
    x, cluster = np.arange(600.0)[:, None], np.arange(600) // 3
    found = neighbours_of(x, cluster)
    assert not found.weight[0][cluster[found.row[0]] == cluster[:, None]].any()
    assert found.weight.mean() > 0.7
