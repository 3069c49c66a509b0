"""The batched Gaussian process against gpytorch's kernels and the dense closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PolynomialKernel

from tests.helpers import batch_of, confounded, crossfit_of
from torch_brs.data.batch import Features
from torch_brs.learners import GaussianProcess
from torch_brs.learners.gp import curvature, posterior
from torch_brs.learners.gp.covariance import Covariance, Parameters, contrasts, same_cluster
from torch_brs.learners.gp.gradient import Block, of_the_likelihood
from torch_brs.learners.gp.learner import GaussianProcessFit
from torch_brs.learners.gp.posterior import Observations
from torch_brs.learners.tails import Compression

ROWS = 40
CLUSTER = (torch.arange(ROWS) // 4).expand(2, -1)


def case(arms=2, awkward=False, rows=ROWS):
    """Two data sets with their own hyperparameters. Awkward ones have a tail and uneven noise."""
    rng = np.random.default_rng(0)
    indicators = rng.integers(arms, size=(2, rows, 1)) == np.arange(1, arms)
    x = torch.tensor(np.concatenate([rng.normal(size=(2, rows, 2)), indicators], -1))
    start = Parameters.start(x, min(arms, 2), 2)
    values = start.flat() + 0.3 * torch.tensor(rng.normal(size=start.flat().shape))
    tails = Compression.fit(torch.tensor(rng.lognormal(size=(2, 999, 2)))) if awkward else None
    uneven = torch.tensor([True, False]).view(2, 1, 1) if awkward else None
    kernel = Covariance(start.shaped(values), arms, tails, uneven)
    return kernel, x, torch.tensor(rng.normal(size=(2, rows)))


def by_gpytorch(kernel, left, right):
    """The covariance as its docstring defines it."""
    matern, square = MaternKernel(nu=2.5).double(), PolynomialKernel(2).double()
    matern.lengthscale, square.offset = 1.0, 1e-30
    left, right = kernel.embed(left), kernel.embed(right)
    total = left.trend @ right.trend.mT
    for k, (one, other) in enumerate(zip(left.terms, right.terms)):
        sd = kernel.parameters.log_sd[:, k, :, None, None].exp()
        term = sd[:, 0] ** 2 * matern(one.place, other.place).to_dense()
        term = term + sd[:, 2] ** 2 * square(one.place, other.place).to_dense()
        arms = contrasts(one.arm, kernel.arms) @ contrasts(other.arm, kernel.arms).mT if k else 1
        total = total + arms * term
    return total


@pytest.mark.parametrize("awkward", [False, True])
@pytest.mark.parametrize("arms", [1, 2, 4])
def test_the_covariance_and_its_gradient_are_gpytorchs(arms, awkward):
    """The last row of each data set is padding, and must not count."""
    kernel, x, y = case(arms, awkward)
    rows = kernel.embed(x)
    expected = by_gpytorch(kernel, x, x).detach()
    torch.testing.assert_close(kernel.between(rows, rows), expected)
    torch.testing.assert_close(kernel.diagonal(rows), expected.diagonal(dim1=1, dim2=2))

    absent = (torch.arange(ROWS) == ROWS - 1).expand(2, -1)
    block = Block(x, kernel.compressed(x), y, CLUSTER if awkward else None, absent)
    found = of_the_likelihood(kernel, block).flat()
    free = kernel.parameters.flat().requires_grad_()
    kernel = replace(kernel, parameters=kernel.parameters.shaped(free))
    matrix = by_gpytorch(kernel, x, x) + torch.diag_embed(kernel.noise(x))
    matrix = matrix + awkward * kernel.cluster_variance * same_cluster(CLUSTER)
    normal = torch.distributions.MultivariateNormal(0 * y[:, :-1], matrix[:, :-1, :-1])
    (gradient,) = torch.autograd.grad(-normal.log_prob(y[:, :-1]).sum(), free)
    torch.testing.assert_close(found, gradient, atol=1e-6, rtol=1e-6)


def test_the_fused_curves_are_the_tensor_codes():
    kernel, x, _ = case(3)
    points, scales = kernel.embed(x).terms[1], kernel.scales()[1]
    matrix = x.new_zeros(2, ROWS, ROWS)
    curvature.add_curves(matrix, points, points, scales, upper=False)
    torch.testing.assert_close(matrix, curvature.curves(points, points, scales))
    torch.testing.assert_close(
        curvature.curve_slopes(points, scales, matrix),
        curvature.slopes_by_autograd(points, scales, matrix),
    )


def fits(kind):
    """Folds that leave out whole clusters, and of unequal size; the last rows are in no fit."""
    fold = torch.stack([CLUSTER[0] % 3, CLUSTER[0] // 4])
    if kind == "folds":
        train = fold.unsqueeze(1) != torch.arange(3).unsqueeze(1)
    else:
        train = fold.unsqueeze(1) >= torch.tensor([[0], [1]])
    return train & (CLUSTER < 9).unsqueeze(1)


@pytest.mark.parametrize("kind", ["folds", "nested"])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("method", ["exact", "sparse"])
def test_one_factorisation_gives_each_fits_dense_posterior(method, clustered, kind, monkeypatch):
    """With an inducing point at every row the sparse process is exact. Its blocks cut clusters."""
    monkeypatch.setattr(posterior, "ROWS_AT_ONCE", 9)
    kernel, x, y = case()
    train, weight = fits(kind), torch.linspace(0.5, 2, ROWS).double().expand(2, -1)
    data = Observations(x, y, train, weight, CLUSTER if clustered else None)
    found = (
        posterior.exact(kernel, data) if method == "exact" else posterior.sparse(kernel, data, x)
    )
    other_arm = torch.cat([x[..., :2], 1 - x[..., 2:]], -1)
    noisy = by_gpytorch(kernel, x, x) + torch.diag_embed(kernel.noise(x) / weight)
    noisy = (noisy + clustered * kernel.cluster_variance * same_cluster(CLUSTER)).detach()
    for new, wanted in ((x, ~train), (other_arm, torch.ones_like(train))):
        mean, var = GaussianProcessFit(found, torch.ones(2, 1, 1)).predict(
            Features(new, []), wanted
        )
        across, prior = (by_gpytorch(kernel, new, each).detach() for each in (x, new))
        for r, f in np.ndindex(train.shape[:2]):
            rows, asked = train[r, f], wanted[r, f]
            gain = across[r][:, rows] @ noisy[r][rows][:, rows].inverse()
            expected = gain @ y[r, rows], (prior[r] - gain @ across[r][:, rows].T).diagonal()
            for one, other in zip((mean, var), expected):
                torch.testing.assert_close(one[r, f, asked], other[asked], atol=1e-5, rtol=0)


def test_the_logistic_process_is_at_its_mode_with_laplaces_variance():
    """Rasmussen and Williams (2006), equations 3.17 and 3.24."""
    kernel, x, y = case(1)
    y, train, gain = (y > 0).double(), fits("folds"), torch.full((2, 1, 1), 6.0).double()
    found = posterior.logistic(kernel, Observations(x, y, train, 1 + 0 * y, None), x, gain)
    mean, var = GaussianProcessFit(found, gain).predict(Features(x, []), torch.ones_like(train))
    prior = (gain * by_gpytorch(kernel, x, x)).detach().unsqueeze(1)
    slope = (y.unsqueeze(1) - mean.sigmoid()) * train
    torch.testing.assert_close(mean, (prior @ slope.unsqueeze(-1)).squeeze(-1), atol=0.02, rtol=0)
    noise = torch.where(train, 2 + 2 * mean.cosh(), 1e12)
    expected = prior - prior @ torch.linalg.solve(prior + torch.diag_embed(noise), prior)
    torch.testing.assert_close(var, expected.diagonal(dim1=2, dim2=3), atol=0, rtol=0.03)


def test_sketched_variances_are_right_on_average(monkeypatch):
    """Each of the 200 fits has its own signs, so they are independent trials."""
    kernel, x, y = case()
    data = Observations(x, y, torch.ones(2, 200, ROWS).bool(), 1 + 0 * y, None)
    whole = posterior.moments_at(posterior.sparse(kernel, data, x), x.unsqueeze(1))[1]
    monkeypatch.setattr(posterior, "SKETCH", 10)
    ratio = (posterior.moments_at(posterior.sparse(kernel, data, x), x.unsqueeze(1))[1] / whole)[
        0
    ].mean(1)
    assert 0 < abs(ratio.mean() - 1) < 4 * ratio.std() / 200**0.5 < 0.1


def test_float32_could_not_factorise_a_nearly_noiseless_process():
    """This is why the process pays for float64 on a GPU."""
    kernel, x, _ = case(1, rows=400)
    rows = kernel.embed(x)
    matrix = kernel.between(rows, rows) + 1e-5 * torch.eye(400)
    exact = torch.linalg.cholesky(matrix).diagonal(dim1=1, dim2=2)
    root, failed = torch.linalg.cholesky_ex(matrix.float())
    assert failed.any() or (root.diagonal(dim1=1, dim2=2) / exact - 1).abs().max() > 0.05


def test_a_process_on_a_part_of_the_rows_keeps_the_rare_answers_and_their_rate():
    """It takes 800 of the 20,000 rows. Random ones would hold only 8 of the 200 treated."""
    rng = np.random.default_rng(0)
    X, y, z = rng.normal(size=(20_000, 1)), rng.normal(size=20_000), np.arange(20_000) < 200
    learner = GaussianProcess(inducing=20, steps=2, block=50)
    batch = batch_of((X, y + z, z))
    chance = crossfit_of(learner, batch, "propensity").expected().mean()
    assert float(chance) == pytest.approx(0.01, rel=0.1)
    effect = crossfit_of(learner, batch, "outcome").mean.diff(dim=1).mean() * batch.scale
    assert float(effect) == pytest.approx(y[z].mean() + 1, abs=4 / 3800**0.5)


@pytest.mark.parametrize("inducing", [20, 200])
def test_the_means_alone_are_those_that_come_with_the_variances(inducing):
    crossfit = crossfit_of(
        GaussianProcess(inducing, steps=2), batch_of(confounded(150)), "outcome", 3
    )
    new = batch_of(confounded(40, 1)).x
    torch.testing.assert_close(crossfit.predict(new, means_only=True)[0], crossfit.predict(new)[0])
