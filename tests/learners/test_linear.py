import numpy as np
import pandas as pd
import pygam
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import brentq
from sklearn.linear_model import Lasso, LogisticRegression

from tests.helpers import batch_of, crossfit_of
from torch_brs.learners import GAM, GLM, GQM
from torch_brs.simulation import designs


@pytest.fixture(scope="module")
def batch():
    return batch_of(designs.sim3(300, np.random.default_rng(0)))


def arrays(batch):
    return batch.x.values[0].numpy(), batch.y[0].numpy(), batch.z[0].numpy()


@pytest.mark.parametrize("learner", [GLM(), GQM()])
def test_means_and_standard_errors_match_statsmodels(batch, learner):
    x, y, z = arrays(batch)
    design = sm.add_constant(np.hstack([x, x**2]) if isinstance(learner, GQM) else x)
    outcome, propensity = (crossfit_of(learner, batch, role) for role in ("outcome", "propensity"))
    for arm in (0, 1):
        expected = sm.OLS(y[z == arm], design[z == arm]).fit().get_prediction(design)
        np.testing.assert_allclose(outcome.mean[0, arm, :, 0], expected.predicted_mean, atol=1e-8)
        np.testing.assert_allclose(outcome.var[0, arm, :, 0], expected.var_pred_mean, rtol=1e-6)
    logit = sm.Logit(z, design).fit(disp=0)
    np.testing.assert_allclose(propensity.mean[0, 0, :, 0], design @ logit.params, atol=1e-4)
    variance = (design @ logit.cov_params() * design).sum(1)
    np.testing.assert_allclose(propensity.var[0, 0, :, 0], variance, rtol=1e-3)


def test_the_lasso_matches_scikit_learn_at_a_fixed_penalty():
    wide = batch_of(designs.sim2(200, np.random.default_rng(0), q=100))
    x, y, z = arrays(wide)
    expected = Lasso(0.03, tol=1e-10).fit(x[z == 1], y[z == 1]).predict(x)
    np.testing.assert_allclose(
        crossfit_of(GLM("lasso", 0.03), wide, "outcome").mean[0, 1, :, 0], expected, atol=1e-4
    )
    logistic = LogisticRegression(
        l1_ratio=1, C=1 / (0.03 * 200), solver="saga", tol=1e-8, max_iter=9999
    )
    ours = crossfit_of(GLM("lasso", 0.03), wide, "propensity").mean[0, 0, :, 0]
    np.testing.assert_allclose(ours, logistic.fit(x, z).decision_function(x), atol=1e-3)


def test_the_group_lasso_finds_curves_among_noise():
    X, _, z, _ = designs.sim2(400, rng := np.random.default_rng(0), q=40)
    truth = (X.X5**2 + np.sin(1.5 * X.X6)).to_numpy()
    wide = batch_of((X, truth + 0.3 * rng.standard_normal(400), z))
    fitted = (
        crossfit_of(GAM("lasso"), wide, "response").mean[0, 0, :, 0] * wide.scale[0]
        + wide.centre[0]
    )
    assert np.std(fitted.numpy() - truth) < 0.25  # the truth's own spread is 1.6


@pytest.mark.parametrize("role", ["response", "propensity"])
def test_the_gam_matches_pygam_at_equal_smoothness(role):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (600, 2))
    signal = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 - 1
    batch = batch_of((x, signal + rng.standard_normal(600), rng.logistic(size=600) < signal))
    crossfit, (x, y, z) = crossfit_of(GAM(), batch, role), arrays(batch)
    df = float(crossfit.fitted["it"].predictors[0].solution.df) - (role == "response")
    assert role == "propensity" or df == pytest.approx(9, abs=0.3)  # logistic df are approximate

    def reference(log_lam):
        kind, target = (pygam.LinearGAM, y) if role == "response" else (pygam.LogisticGAM, z)
        return kind(lam=np.exp(log_lam)).fit(x, target)

    gam = reference(brentq(lambda lam: reference(lam).statistics_["edof"] - df, -2, 9, xtol=0.01))
    mean = crossfit.mean[0, 0, :, 0]
    ours = mean if role == "response" else mean.sigmoid()
    assert np.std(ours.numpy() - gam.predict_mu(x)) < 0.03 * np.std(gam.predict_mu(x))


@pytest.mark.parametrize("learner", [GLM(), GQM(), GAM(), GLM("lasso"), GAM("lasso")])
def test_separation_collinear_and_constant_columns(learner):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 80))
    z = a + b > 0
    X = pd.DataFrame(
        {"a": a, "b": b, "twice": 2 * a, "same": 3.0, "treated only": z * rng.integers(2, size=80)}
    )
    batch = batch_of((X, a + 0.1 * rng.standard_normal(80), z))
    outcome, propensity = (crossfit_of(learner, batch, role) for role in ("outcome", "propensity"))
    assert ((propensity.mean[0, 0, :, 0] > 0) == torch.tensor(z)).float().mean() > 0.95
    assert outcome.losses().max() < 0.05
    assert outcome.var.max() < 10


@pytest.mark.parametrize("learner", [GAM(), GQM("lasso")])
def test_a_data_set_does_not_feel_its_batch(learner):
    samples = [designs.sim4(150, np.random.default_rng(k)) for k in range(3)]
    alone, together = (
        crossfit_of(learner, batch_of(*s), "propensity") for s in (samples[:1], samples)
    )
    torch.testing.assert_close(alone.mean[0], together.mean[0], atol=1e-9, rtol=0)
