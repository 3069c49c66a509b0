"""GPyTorch and Pyro models as learners, against closed forms and GLM."""

import pickle

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from pyro import distributions as dist
from pyro.infer.autoguide import AutoNormal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression

from tests.helpers import CPU, crossfit_of, light
from tests.learners import probabilistic
from torch_brs import learners
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.discriminant import as_logits
from torch_brs.learners.folds import held_out
from torch_brs.learners.roles import make_task

pytestmark = pytest.mark.thorough
LENGTH, SIGNAL, NOISE = 1.3, 0.8, 0.25


def sample(rows=200):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 2))
    z = rng.logistic(size=rows) < X[:, 0]
    return X, 2 + z + X @ [1, -0.5] + rng.standard_normal(rows), z


def batch(weighted=False, rows=200):
    weight = np.random.default_rng(1).uniform(0.2, 2, rows) if weighted else None
    return stack([prepare(*sample(rows), sample_weight=weight)], [Stream(0)], CPU)


def fixed(model):
    model.kernel.base_kernel.lengthscale = LENGTH
    model.kernel.outputscale = SIGNAL
    likelihood = getattr(model, "likelihood", gpytorch.likelihoods.GaussianLikelihood())
    likelihood.noise = NOISE
    for part in (model.kernel, model.level, likelihood):
        part.requires_grad_(False)
    return model, likelihood


def closed_form(data):
    """Each row's posterior given the other fold."""
    held = held_out(data, 2)
    task = make_task(data, "outcome", ~held, True, "")
    x, y, weight = (each[0].numpy() for each in (task.x.values, task.y, task.row_weight))
    kernel = SIGNAL * RBF(LENGTH)(x)
    mean, var = np.empty((2, len(y)))
    for new in held[0].numpy():
        cross = kernel[new][:, ~new]
        gain = cross @ np.linalg.inv(kernel[~new][:, ~new] + np.diag(NOISE / weight[~new]))
        mean[new] = gain @ y[~new]
        var[new] = SIGNAL - (gain * cross).sum(1)
    return mean, var


def in_own_arm(learner, data):
    fit = crossfit_of(learner, data, "outcome", 2)
    rows = np.arange(data.z.shape[1])
    return fit.mean[0, data.z[0], rows, 0].numpy(), fit.var[0, data.z[0], rows, 0].numpy()


@pytest.mark.parametrize("weighted", [False, True])
def test_an_exact_process_gives_the_closed_form(weighted):
    def make(X, y, likelihood):
        return fixed(probabilistic.Exact(X, y, likelihood))

    found = in_own_arm(learners.GPyTorch(make, steps=0, pooled=True), batch(weighted))
    np.testing.assert_allclose(found, closed_form(batch(weighted)), atol=1e-6)


def test_a_variational_process_with_all_rows_as_inducing_points_nears_the_closed_form():
    def make(X):
        model, likelihood = fixed(probabilistic.Variational(X, len(X)))
        model.variational_strategy.inducing_points.requires_grad_(False)
        return model, likelihood

    data = batch(weighted=True, rows=60)
    mean, var = in_own_arm(learners.GPyTorch(make, steps=200, pooled=True), data)
    exact_mean, exact_var = closed_form(data)
    assert np.abs((mean - exact_mean) / exact_var**0.5).max() < 0.02
    np.testing.assert_allclose(var, exact_var, rtol=0.02)


def test_least_squares_gives_the_log_odds_of_discriminant_analysis():
    X, _, z = sample()
    z = z & (X[:, 1] < 0.5)
    fitted = LinearRegression().fit(X, z).predict(X)
    given = fitted, 0 * fitted, z.mean(), np.mean((z - fitted) ** 2)
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(X, z).decision_function(X)
    np.testing.assert_allclose(as_logits(*map(torch.tensor, given))[0], expected, atol=1e-8)


@pytest.mark.parametrize(("role", "weighted"), [("outcome", True), ("propensity", False)])
def test_a_linear_model_in_pyro_matches_glm(role, weighted):
    """The mean of 400 draws has an error of 0.05 SD, and their variance of 7%."""
    data = batch(weighted, 600)
    own = learners.Pyro(probabilistic.regression, steps=600, draws=400, pooled=True)
    ours, glm = (crossfit_of(each, data, role, 1) for each in (own, learners.GLM(pooled=True)))
    assert ((ours.mean - glm.mean) / glm.var.sqrt()).square().mean().sqrt() < 5 * 0.05
    assert float((ours.var / glm.var).median()) == pytest.approx(1, abs=3 * 0.07)


def test_modules_and_guides_are_copied_and_pyro_is_left_as_it_was():
    X, y, z = sample()
    model = probabilistic.Layer(3)
    guide = AutoNormal(model)
    bias = model.linear.bias.detach().clone()
    pyro.clear_param_store()
    pyro.param("sd", torch.tensor(7.0))
    state = torch.get_rng_state()
    chosen = [
        learners.Pyro(model, guide, steps=120, learning_rate=0.1, draws=20, pooled=True),
        learners.GPyTorch(probabilistic.deep_kernel, steps=25, learning_rate=0.03, pooled=True),
    ]
    weight = 1 + np.arange(len(y)) % 2
    fit = light(outcome_learners=chosen, folds=2).fit(X, y, z, sample_weight=weight)
    assert dict(pyro.get_param_store()) == {"sd": 7.0}
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(bias, model.linear.bias)
    assert guide.model is not None and guide.prototype_trace is None
    losses = fit.learner_table().loss
    assert losses["treated"].index.tolist() == ["Pyro", "GPyTorch"]
    assert losses["treated"].max() < 1.25  # the noise's variance is 1, and the outcome's over 2
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    pyro.clear_param_store()


def test_a_network_that_a_function_refers_to_is_trained_anew_in_each_fold():
    network = torch.nn.Linear(3, 1)
    before = network.weight.detach().clone()

    def model(X, y):
        pyro.module("network", network)
        pyro.sample("y", dist.Normal(network(X)[:, 0], 0.6).to_event(1), obs=y)

    own = learners.Pyro(model, lambda X, y: None, steps=200, draws=2, pooled=True)
    ours, glm = (in_own_arm(each, batch())[0] for each in (own, learners.GLM(pooled=True)))
    np.testing.assert_allclose(ours, glm, atol=0.01)
    assert torch.equal(network.weight, before)


def unobserved(X, y):
    pyro.sample("y", dist.Normal(probabilistic.linear_predictor(X), 1.0).to_event(1))


@pytest.mark.parametrize(
    ("learner", "role", "message"),
    [
        (learners.Pyro(unobserved), "outcome", "must observe all of y"),
        (learners.Pyro(probabilistic.Layer(2), steps=2), "propensity", "must be a Bernoulli"),
        (learners.GPyTorch(lambda X, y: torch.nn.Linear(2, 1)), "outcome", "ExactGP or an Approx"),
        (learners.GPyTorch(probabilistic.Variational(torch.eye(20))), "outcome", "its own model"),
    ],
)
def test_a_model_that_cannot_serve_is_refused_with_the_reason(learner, role, message):
    with pytest.raises(ValueError, match=message):
        crossfit_of(learner, batch(), role, 2)
