import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from tests.helpers import CPU
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import quantise
from torch_brs.nngp import neighbors
from torch_brs.nngp.factors import (
    NUGGET,
    Correlation,
    at_ranges,
    factors_anywhere,
    factors_on_cpu,
    interpolate,
    interpolate_at_ranges,
)
from torch_brs.nngp.graph import build_graph, condition
from torch_brs.nngp.schedule import colour, generations


def normal(*shape, seed=0):
    return quantise(torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)))


def graph_of(points, m, kernel="exponential", mask=None):
    mask = torch.ones(points.shape[:2], dtype=torch.bool) if mask is None else mask
    streams = [Stream(r) for r in range(len(points))]
    return build_graph(points, mask, streams, m, (0.7, 2.0), Correlation(kernel, CPU), False)


def rational_quadratic():
    kernel = ScaleKernel(RQKernel())
    kernel.outputscale, kernel.base_kernel.lengthscale, kernel.base_kernel.alpha = 3.0, 1.0, 2.0
    return kernel


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("exponential", lambda d: np.exp(-d)),
        ("matern32", lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)),
        ("matern52", lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d)),
        (rational_quadratic(), lambda d: (1 + d**2 / 4) ** -2),
    ],
)
def test_with_all_neighbours_the_nngp_is_the_full_gp(kernel, formula):
    n = 25
    graph = graph_of(normal(1, n, 3), n - 1, kernel)
    for g, scale in enumerate((0.7, 2.0)):
        factor = (
            torch.zeros(n, n).scatter_add(1, graph.columns[0], graph.factor[0, ..., g]).double()
        )
        dense = formula(cdist(graph.points[0], graph.points[0]) / scale) + NUGGET * np.eye(n)
        np.testing.assert_allclose(torch.linalg.inv(factor.T @ factor), dense, atol=2e-5)
        assert graph.log_det[0, g] == pytest.approx(-np.linalg.slogdet(dense)[1] / 2, abs=1e-4)


def test_conditioning_on_all_sites_is_kriging():
    graph, new = graph_of(normal(1, 12, 2), 5), normal(1, 4, 2, seed=1)
    kernel = Correlation("exponential", CPU)
    near, table = condition(graph.points, graph.site_real, graph.ranges, new, 12, kernel)
    across = np.exp(-cdist(new[0], graph.points[0]) / 2)
    weights = across @ np.linalg.inv(np.exp(-cdist(graph.points[0], graph.points[0]) / 2))
    np.testing.assert_allclose(
        table[0, :, :-1, 1], np.take_along_axis(weights, near[0].numpy(), 1), atol=1e-4
    )
    np.testing.assert_allclose(table[0, :, -1, 1] ** 2, 1 - (weights * across).sum(1), atol=1e-4)


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize("ordered", [True, False])
def test_every_search_finds_the_nearest(monkeypatch, width, ordered):
    monkeypatch.setattr(neighbors, "SCAN_POINTS", 40)
    monkeypatch.setattr(neighbors, "BLOCK_ELEMENTS", 4000)
    points = normal(2, 300, width)
    queries = points if ordered else normal(2, 300, width, seed=1)
    limit = (
        torch.arange(300).expand(2, -1) if ordered else torch.tensor([[300], [170]]).expand(2, 300)
    )
    found, exists = neighbors.nearest(points, queries, limit, 6)
    distance = torch.cdist(queries, points).masked_fill(
        torch.arange(300) >= limit[..., None], torch.inf
    )
    best = distance.topk(6, largest=False)
    assert torch.equal(exists, best.values.isfinite())
    assert torch.equal(found, best.indices * exists)


@pytest.mark.parametrize(
    ("name", "order"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)]
)
def test_the_fused_and_the_tensor_factors_are_those_of_gpytorchs_kernel(name, order):
    kernel = MaternKernel(nu=order).double()
    kernel.lengthscale = 1.0
    present = normal(2, 35, 6) > -1
    present[..., -1] = True
    inputs = normal(2, 35, 6, 2), present, torch.tensor([[0.02, 1.0], [0.5, 9.0]]).double()
    defined, anywhere, fused = torch.empty(3, 2, 35, 6, 2)
    factors_anywhere(*inputs, Correlation(kernel, CPU), defined)
    factors_anywhere(*inputs, Correlation(name, CPU), anywhere)
    factors_on_cpu(*inputs, Correlation(name, CPU), fused)
    torch.testing.assert_close([anywhere, fused], [defined, defined])


def test_fused_interpolation_matches_the_tensor_code():
    rng = np.random.default_rng(0)
    field, table = normal(2, 9, 5, 3).float(), normal(2, 7, 5, 10).float()
    near, index = (
        torch.tensor(rng.integers(9, size=(2, 7, 4))),
        torch.tensor(rng.integers(10, size=(2, 5, 3))),
    )
    expected = interpolate(field, near, at_ranges(table[:, :, :-1], index))
    torch.testing.assert_close(interpolate_at_ranges(field, near, table, index), expected)


@given(st.integers(2, 60), st.integers(1, 6), st.integers(0, 99))
def test_sites_colours_and_generations_are_valid(n, m, seed):
    points = (2 * normal(2, n, 2, seed=seed)).round()
    mask = torch.arange(n) < torch.tensor([[n], [1 + n // 2]])
    graph = graph_of(points, m, mask=mask)
    colours, depth = colour(graph), generations(graph)
    for r in range(2):
        units = graph.unit_real[r]
        assert torch.equal(
            graph.points[r, graph.unit_site[r, units]], points[r, graph.unit[r, units]]
        )
        assert graph.site_real[r].sum() == len(points[r, mask[r]].unique(dim=0))
        for site in range(int(graph.site_real[r].sum())):
            family = graph.columns[r, site][graph.exists[r, site]]
            assert len(family) == min(site, m) + 1 == len(colours[r, family].unique())
            assert (depth[r, family[:-1]] < depth[r, site]).all()
