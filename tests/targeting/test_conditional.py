"""Conditional effects, and the blend that they come from."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit
from scipy.stats import dirichlet, norm

from tests.helpers import confounded, light, wavy, z_score
from torch_brs import BRSWarning, Prior
from torch_brs.data.weights import Sampling
from torch_brs.learners import GLM, Boosting
from torch_brs.targeting import blend
from torch_brs.targeting.conditional import response_moments


def test_the_blend_of_one_estimate_has_the_posterior_of_a_weighted_regression():
    rng = np.random.default_rng(0)
    estimate = rng.normal(size=300)
    precision = rng.uniform(0.1, 1, 300)
    score = 2 + 0.3 * estimate + 2 * rng.normal(size=300) / np.sqrt(precision)
    found = blend.Blend.fit(estimate[:, None], score, precision, Sampling(precision, None, None))

    fit = sm.WLS(score, sm.add_constant(estimate), precision).fit(cov_type="HC0")
    prior = dirichlet([blend.ESTIMATE_PRIOR, blend.CONSTANT_PRIOR]).rvs(10**5, rng)[:, 0]
    prior *= rng.random(10**5) > blend.NO_VARIATION
    likelihood = norm.pdf(prior, fit.params[1], fit.bse[1])
    mean = np.average(prior, weights=likelihood)
    error = np.std(likelihood * (prior - mean)) / likelihood.mean()
    assert abs(found.weight.item() - mean) < 4 * error * np.hypot(
        1e5**-0.5, blend.PRIOR_DRAWS**-0.5
    )


def test_the_moments_of_a_risk_are_those_of_its_draws():
    rng = np.random.default_rng(0)
    mean, sd = np.array([-2.0, 0.5]), np.array([1.0, 0.3])
    found = response_moments(torch.tensor(mean[None]), torch.tensor(sd[None] ** 2), "bernoulli")
    which = rng.integers(0, 2, 20_000)
    deviation = expit(rng.normal(mean[which], sd[which])) - found.mean
    assert abs(z_score(deviation)) < 4 and abs(z_score(deviation**2 - found.variance)) < 4


def test_a_constant_effect_is_shrunk_to_a_constant():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 10))
    z = rng.logistic(size=500) < x[:, 0]
    y, by_seed = 2 * x[:, 0] + z + rng.normal(size=500), []
    for seed in range(5):
        fit = light(draws=40, seed=seed).fit(x, y, z)
        table = fit.predict(x, interval=0.95)
        assert (table.lower < 1).mean() > 0.9 < (table.upper > 1).mean()
        plain = fit.nuisances().eval("mu1 - mu0")
        by_seed.append((table["mean"].std() / plain.std(), table.sd.mean()))
    assert (np.median(by_seed, 0) < (1 / 3, 0.2)).all()


def test_effects_are_corrected_for_a_bias_that_the_learners_share():
    x, y, z = wavy(600, 0)
    flat = Prior(field_variance=1e-8)
    fit = light(outcome_learners=[GLM("ridge")], metric="learned", prior=flat).fit(x, y, z)
    table = fit.predict(x, interval=0.95)
    sd = fit.effect().sd
    assert abs(table["mean"].mean() - 1) < 2 * sd < fit.comparators()["mean"]["GLM"] - 1
    assert (table.lower < 1).mean() > 0.9 < (table.upper > 1).mean() and table.sd.mean() < 2 * sd


def test_intervals_reach_the_average_effect_where_quiet_rows_set_the_level():
    """The effect is 0 in the quiet rows and 4 in the noisy ones, and is taken for a constant."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2))
    z = rng.random(600) < 0.5
    noisy = x[:, 0] > 0.5
    y = noisy * (20 + 4 * z) + np.where(noisy, 5, 0.3) * rng.normal(size=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blend, "_prior", lambda estimates: np.zeros((2, estimates)))
        fit = light(outcome_learners=[Boosting()], draws=100).fit(x, y, z)
        table = fit.predict(x, interval=0.95)
    gap = fit.effect().mean - table["mean"].mean()
    assert gap > 0.5 and table.sd.between(gap, 1.1 * gap).all()


def test_the_effect_is_found_though_the_outcome_learner_cannot_see_it():
    """That learner has only the site, and a constant weight. The propensity makes up for it."""
    X, y, z = confounded(1500)
    blind = GLM(terms=lambda frame: frame.site == "west")
    flat = Prior(field_variance=1e-8)
    predicted = light(outcome_learners=[blind], prior=flat, draws=20).fit(X, y, z).predict(X)
    error = 2 * y.std() / np.sqrt(1500)
    intercept, of_a, of_b = np.linalg.lstsq(np.c_[np.ones(1500), X.a, X.b], predicted)[0]
    assert max(abs(intercept - 1), abs(of_a), abs(of_b - 1)) < 3 * error < 0.5


def test_nothing_is_learned_until_it_is_asked_for_and_blocks_do_not_matter(data, monkeypatch):
    X = data[0]
    fit = light(draws=20).fit(*data)
    fit.summary()
    assert list(vars(fit._findings)) == ["record", "notes", "curves"]
    whole = fit.predict(X, interval=0.9)
    monkeypatch.setattr("torch_brs.fitting.fit.ROWS_AT_ONCE", 150)
    pd.testing.assert_frame_equal(fit.predict(X, interval=0.9), whole, atol=1e-5)
    assert fit.fit(X, -data[1], data[2]).predict(X).corr(whole["mean"]) < -0.99


def test_quiet_rows_are_not_drowned_by_noisy_ones():
    """The outcome, its effect and its noise all grow with the size."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    z = rng.random(1500) < 0.5
    size = np.exp(x[:, 0])
    y = size * (2 + 0.5 * z + 2 * rng.standard_t(3, 1500))
    small = x[:, 0] < -0.5
    predicted = light(draws=20).fit(x, y, z).predict(x)
    error = 2 * y[small].std() / np.sqrt(small.sum())
    assert abs((predicted - 0.5 * size)[small].mean()) < 2 * error


@pytest.mark.parametrize("broken", [[Boosting], [Boosting, GLM]])
def test_a_learner_of_the_effect_that_fails_is_named(data, monkeypatch, broken):
    fit = light(draws=20).fit(*data)
    for learner in broken:
        monkeypatch.setattr(learner, "fit", lambda *_: 1 / 0)
    with pytest.warns(BRSWarning, match="fewer learners.*trees was dropped .ZeroDivisionError"):
        assert abs(fit.predict(data[0]).mean() - 1) < 0.25


@pytest.mark.thorough
def test_a_learner_that_fails_without_a_fold_is_named_once(data, monkeypatch, tmp_path):
    fit = light(draws=20).fit(*data)
    fit_usually = Boosting.fit

    def fit_only_effects(learner, task):
        return 1 / 0 if task.role == "outcome" else fit_usually(learner, task)

    monkeypatch.setattr(Boosting, "fit", fit_only_effects)
    with pytest.warns(BRSWarning, match="outcome learner Boosting was dropped") as seen:
        fit.heterogeneity()
    assert len(seen) == 1
    fit.report(tmp_path / "page.html")
    assert "outcome learner Boosting was dropped" in (tmp_path / "page.html").read_text("utf-8")
