"""The sampler against answers that were reached without it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import log_expit

from brs_kernels import layout
from tests.helpers import z_score
from torch_brs import Prior, synthesize
from torch_brs._support.mcmc import effective_size
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import take
from torch_brs.nngp.factors import at_ranges
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.driver import sample
from torch_brs.synthesis.model import Settings, build_model
from torch_brs.synthesis.state import State

BACKENDS = {"numba": NumbaSampler, "torch": TorchSampler}
#: In Monte Carlo standard errors. Each test makes some tens of comparisons.
LIMIT = 4.5


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("mixing", [False, True])
def test_matches_the_dense_gaussian_posterior(backend, mixing):
    rng, n, fitted, copies = np.random.default_rng(0), 14, 11, 48
    x, mean, y = rng.normal(size=(n, 2)), rng.normal(size=(n, 2)), rng.normal(size=n)
    x[1] = x[2] = x[0]
    loading, seen = np.column_stack([np.ones(n), mean]), slice(fitted)
    covariance = (0.4 * np.exp(-cdist(x, x) / 1.5) + 0.25) * (loading @ loading.T)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[seen, seen] + 0.3 * np.eye(fitted))
    expected = mean.mean(1) + gain @ (y - mean.mean(1))[seen]
    variance = np.diag(covariance - gain @ covariance[seen])

    arrays = (np.stack([a] * copies) for a in (x, y, mean, 0 * mean, np.arange(n) < fitted))
    *given, mask = arrays
    post = synthesize(
        *given,
        mask=mask,
        prior=Prior(0.4, 0.3, (1.5,), False),
        neighbors=n,
        chains=1,
        warmup=40,
        draws=100,
        seed=0,
        backend=backend,
        standardize=False,
        mixing_moves=mixing,
        keep_draws=True,
    )
    error = post.fitted_draws[:, 0].numpy() - expected
    assert abs(z_score(error.mean(1))).max() < LIMIT
    assert abs(z_score((error**2).mean(1) - variance)).max() < LIMIT
    torch.testing.assert_close(post.fitted_mean, post.fitted_draws.mean((1, 2)), atol=1e-5, rtol=0)
    torch.testing.assert_close(post.fitted_sd, post.fitted_draws.std((1, 2)), atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_powered_likelihood_matches_quadrature(backend, family):
    """At one site and with a learner that predicts 0, η is a single number with prior N(0, 1)."""
    rng, n, copies = np.random.default_rng(4), 30, 64
    power = rng.lognormal(-1, 1.2, n)
    y = 1.0 * (rng.random(n) < 0.8) if family == "bernoulli" else 1 + rng.standard_normal(n)
    grid = np.linspace(-6, 6, 2001)
    if family == "bernoulli":
        log_likelihood = log_expit(np.outer(grid, 2 * y - 1)) @ power
    else:  # with σ² ~ IG(3, 2) integrated out
        squares = np.subtract.outer(grid, y) ** 2 @ power
        log_likelihood = -(3 + power.sum() / 2) * np.log(2 + squares / 2)
    density = np.exp(log_likelihood - grid**2 / 2)
    mean = np.average(grid, weights=density)
    variance = np.average((grid - mean) ** 2, weights=density)

    zero = torch.zeros(copies, n, 1, dtype=torch.float64)
    response, powers = (torch.tensor(each).expand(copies, n) for each in (y, power))
    prior = Prior(0.75, (3.0, 2.0), (1.0,), False)
    settings = Settings(prior, neighbors=1, chains=1, warmup=30, draws=150, backend=backend)
    streams, mask = [Stream(0).child(r) for r in range(copies)], powers > 0
    model = build_model(zero, response, zero, zero, mask, family, settings, streams, False, powers)
    draws = torch.cat([blocks[0].eta[:, 0, :, 0] for blocks, _ in sample([model], settings)], 1)
    assert abs(z_score(draws.mean(1) - mean)) < LIMIT
    assert abs(z_score((draws - mean).square().mean(1) - variance)) < LIMIT


def from_the_prior(family, count, rng):
    """Problems whose data come from the model, and the states that made them."""
    n, fields, prior = 9, 3, Prior((3.0, 1.5), (3.0, 1.0), (0.3, 1.0, 3.0))

    def normal(*shape):
        return torch.from_numpy(rng.standard_normal(shape))

    points, mean = normal(count, n, 2), normal(count, n, 2)
    points[:, 0] = points[:, 1]
    mask, streams = (
        torch.ones(count, n, dtype=torch.bool),
        [Stream(1).child(r) for r in range(count)],
    )
    arguments = points, 0 * mask.double(), mean, 0.3 + 0 * mean, mask, family
    problem = build_model(*arguments, Settings(prior, neighbors=3), streams, False).problem
    graph, sites = problem.graph, n - 1
    index = torch.from_numpy(rng.integers(3, size=(count, 1, fields)))
    tau = torch.from_numpy(1.5 / rng.gamma(3.0, size=(count, 1, fields))).float()
    sigma = torch.from_numpy(1.0 / rng.gamma(3.0, size=(count, 1))).float()
    level = problem.level_mean + 0.5 * normal(count, 1, fields).float()
    innovation = normal(count, sites, 1, fields).float() * tau.sqrt().unsqueeze(1)
    factor, weights = at_ranges(graph.factor, index), torch.zeros_like(innovation)
    for i in range(sites):
        known = (factor[:, i] * take(weights, graph.columns[:, i])).sum(1)
        weights[:, i] = (innovation[:, i] - known) / factor[:, i, -1]
    latent = (problem.mean + problem.sd * normal(count, n, fields).float()).unsqueeze(2)
    eta = (latent * (level.unsqueeze(1) + take(weights, graph.unit_site))).sum(-1)
    y = eta[..., 0] + sigma.sqrt() * normal(count, n).float()
    if family == "bernoulli":
        y = (torch.from_numpy(rng.logistic(size=(count, n))) < eta[..., 0]).float()
    return replace(problem, response=y), State(
        weights, innovation, latent, eta, level, tau, index, sigma
    )


def statistics(problem, state):
    """Functions of the parameters and the data, (replicate, statistic)."""
    tau, y, eta = state.field_variance[:, 0], problem.response, state.eta[..., 0]
    fit = torch.nn.functional.softplus(eta) - y * eta if problem.bernoulli else (y - eta).abs()
    each = [
        tau.log(),
        state.range_index[:, 0],
        state.range_index[:, 0] == 1,
        state.level[:, 0],
        state.level[:, 0].square(),
        state.level[:, 0] * state.weights[:, :, 0].mean(1),
        state.weights[:, :, 0].abs().mean(1),
        state.weights[:, :, 0].std(1).log() * state.range_index[:, 0],
        state.innovation[:, :, 0].square().mean(1) / tau,
        (state.latent[:, :, 0] - problem.mean).square().mean(1)[:, 1:],
        fit.mean(1, keepdim=True),
        eta.abs().mean(1, keepdim=True),
    ]
    if not problem.bernoulli:
        each += [state.noise_variance.log(), fit.square().mean(1, True) / state.noise_variance]
    return torch.cat([values.double() for values in each], 1)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_every_move_preserves_the_joint_distribution(backend, family):
    """After Geweke: started at the truth, a valid sampler keeps the law of (parameters, data)."""
    problem, truth = from_the_prior(family, 1500, np.random.default_rng(2))
    before = statistics(problem, truth)
    sampler, pool = BACKENDS[backend](problem, truth), ThreadPoolExecutor(1)
    for move in (layout.NO_MOVE, layout.LEVEL, layout.RESCALE, layout.RERANGE):
        sampler.start([move] * (40 if backend == "numba" else 8), False, pool)()
        change = statistics(problem, sampler.state()) - before
        moved = change.std(0) > 0
        assert moved.sum() >= len(moved) - 6 * (move == layout.NO_MOVE)  # β̄ waits for its move
        assert abs(z_score(change[:, moved])).max() < LIMIT, move


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_both_back_ends_match_nuts_on_a_binary_problem():
    import pyro
    from pyro.distributions import Bernoulli, InverseGamma, Normal
    from pyro.infer import MCMC, NUTS

    rng, n = np.random.default_rng(3), 10
    x, mean, y = rng.normal(size=(n, 1)), rng.normal(size=(n, 1)), rng.integers(2, size=n)
    root = torch.tensor(np.linalg.cholesky(np.exp(-cdist(x, x)))).float()
    a, observed = torch.tensor(mean[:, 0]).float(), torch.tensor(y).float()

    def predictor(white, tau):
        field = white[..., :2, :] @ root.T * tau.sqrt().unsqueeze(-1)
        return field[..., 0, :] + (1 + field[..., 1, :]) * (a + 0.7 * white[..., 2, :])

    def model():
        tau = pyro.sample("tau", InverseGamma(torch.full([2], 4.0), 3.0).to_event(1))
        white = pyro.sample("white", Normal(torch.zeros(3, n), 1).to_event(2))
        pyro.sample("y", Bernoulli(logits=predictor(white, tau)).to_event(1), obs=observed)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        kernel = NUTS(model, max_tree_depth=4, jit_compile=True, ignore_jit_warnings=True)
        nuts = MCMC(kernel, 500, 100, disable_progbar=True)
        nuts.run()
    eta, tau = predictor(**nuts.get_samples()), nuts.get_samples()["tau"]
    reference = torch.cat([eta, eta.abs(), tau.log()], -1).numpy()
    squared_error = [each.var() / effective_size(each[None]) for each in reference.T]

    prior = Prior((4.0, 3.0), ranges=(1.0,), relative_ranges=False, weight_variance=0)
    for backend in BACKENDS:
        post = synthesize(
            *(np.stack([each] * 48) for each in (x, y, mean, 0.49 + 0 * mean)),
            "bernoulli",
            prior=prior,
            neighbors=n - 1,
            chains=1,
            warmup=40,
            draws=100,
            seed=0,
            backend=backend,
            standardize=False,
            keep_draws=True,
        )
        draws = [post.fitted_draws, post.fitted_draws.abs(), post.field_variance.log()]
        ours = torch.cat(draws, -1).mean((1, 2)).numpy()
        error = np.sqrt(squared_error + ours.var(0) / len(ours))
        assert (abs(ours.mean(0) - reference.mean(0)) / error).max() < 4
