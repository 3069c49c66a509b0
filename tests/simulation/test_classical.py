"""The plain, batched estimators, and the designs and sizes that are built on them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit, logit
from scipy.stats import norm

from tests.helpers import confounded, light
from torch_brs import BRSWarning, Sample, plasmode, sample_size, simulate

PLAIN = ["aipw", "ipw", "regression", "tmle"]
ESTIMANDS = ["ate", "att", "atc"]


def design(n, rng, binary=False):
    x = rng.normal(size=(n, 2))
    z = rng.logistic(size=n) < 0.6 * x[:, 0] - 0.3
    eta = x[:, 0] + 0.5 * x[:, 1] + z * (1 + x[:, 0]) / 2
    y = (rng.logistic(size=n) < eta) * 1.0 if binary else eta + rng.normal(size=n)
    sampling = {"sample_weight": rng.uniform(0.5, 2, n), "clusters": np.arange(n) // 2}
    return Sample(x, y, z, dict.fromkeys(ESTIMANDS, 0.0), **sampling)


def by_statsmodels(sample, weight, binary):
    """By method and estimand."""
    x, y, z = sm.add_constant(sample.X), sample.y, sample.treatment

    def glm(response, rows, family):
        return sm.GLM(response[rows], x[rows], family, var_weights=weight[rows]).fit().predict(x)

    p = glm(z * 1.0, z | True, sm.families.Binomial())
    family = sm.families.Binomial() if binary else sm.families.Gaussian()
    found = {}
    for name, tilt, group in zip(ESTIMANDS, (1, p, 1 - p), (1, z, ~z)):
        means = []
        for inside, own in ((~z, 1 - p), (z, p)):
            mu, v, g = glm(y, inside, family), weight * inside * tilt / own, weight * group
            first = logit(((mu - y.min()) / np.ptp(y)).clip(0.001, 0.999))

            def moved(shift, first=first):
                return y.min() + np.ptp(y) * expit(first + shift)

            shift = brentq(lambda each, v=v, moved=moved: v @ (y - moved(each)), -5, 5, xtol=1e-14)
            plain = g @ mu / g.sum()
            means.append(
                [plain + v @ (y - mu) / g.sum(), v @ y / v.sum(), plain, g @ moved(shift) / g.sum()]
            )
        found |= {(method, name): each for method, each in zip(PLAIN, np.diff(means, axis=0)[0])}
    return pd.Series(found)


@pytest.mark.parametrize("binary", [False, True])
def test_estimates_are_statsmodels_and_sandwiches_are_their_derivatives(binary):
    """An estimate's influence function is its derivative in the weights."""
    runs = simulate(lambda n, rng: design(n, rng, binary), 60, 3, PLAIN)
    own = (
        runs.estimates.join(runs.details).query("replicate == 2").set_index(["method", "estimand"])
    )
    sample = runs.data(2)
    weight = sample.arguments["sample_weight"]
    expected = by_statsmodels(sample, weight, binary)
    np.testing.assert_allclose(own.estimate[expected.index], expected, atol=1e-4)
    moved = (weight * (1 + 1e-5 * (np.arange(60) // 2 == k)) for k in range(30))
    influence = (
        pd.DataFrame([by_statsmodels(sample, each, binary) - expected for each in moved]) / 1e-5
    )
    errors = np.sqrt((influence**2).sum() * 30 / 29)[["ipw", "regression"]]
    np.testing.assert_allclose(own.standard_error[errors.index], errors, rtol=1e-3)


def test_the_doubly_robust_ones_and_the_oracles_have_honest_errors():
    def right(n, rng):
        x = rng.normal(size=(n, 2))
        p = expit(0.6 * x[:, 0])
        z = rng.random(n) < p
        known = {"true_propensity": p, "potential_outcomes": (x[:, 0], x[:, 0] + 1)}
        return Sample(x, x[:, 0] + z + rng.normal(size=n), z, dict.fromkeys(ESTIMANDS, 1), **known)

    found = simulate(right, 400, 400, ["aipw", "tmle", "oracle-aipw", "oracle-ipw"]).summary("all")
    assert len(found) == 12 and (found.bias.abs() < 3.5 * found.bias_se).all()
    assert ((found.se_ratio - 1).abs() < 3.5 * found.se_ratio_se).all()


def test_what_they_cannot_take_is_refused_for_that_replicate_alone():
    def sometimes_missing(n, rng):
        X, y, z = confounded(n, rng)
        return X.assign(a=X.a.mask((X.index == 0) & (X.a > 0))), y, z, 1.0

    errors = (
        simulate(sometimes_missing, 80, 8, ["aipw", "oracle-ipw"])
        .estimates.set_index("method")
        .error
    )
    assert 0 < errors["aipw"].str.contains("no missing value").sum() == errors["aipw"].count() < 8
    assert errors["oracle-ipw"].str.contains("true_propensity|no missing").all()


@pytest.mark.thorough
@pytest.mark.parametrize("binary", [False, True])
def test_on_a_plasmode_the_oracles_are_unbiased_and_the_raw_difference_is_not(binary):
    X, y, z = confounded(400)
    y = (y > 1) if binary else np.exp(y / 3)
    made = plasmode(
        X, y, z, effect=0.1 if binary else lambda X: X.a + 0.1, estimator=light(draws=40)
    )
    methods = {
        "oracle": "oracle-ipw",
        "both": "oracle-aipw",
        "raw": lambda X, y, z: y[z == 1].mean() - y[z == 0].mean(),
    }
    found = simulate(made, 1000, 150, methods, estimands=["ate", "att"]).summary()
    scores = (found.bias / found.bias_se).abs()
    assert scores.drop("raw", level="method").max() < 3.5 and scores["ate", "raw"] > 10
    runs = simulate(made, 50, 1, ["ipw"], parameters={"effect": [0, 0.2]})
    assert (
        runs.estimates.truth.tolist() == pytest.approx([0, 0.2])
        and "estimand" not in runs.estimates
    )
    assert runs.data(0, effect=0).X.dtypes.equals(X.dtypes)
    if binary:
        with pytest.raises(ValueError, match="below 0 or above 1"):
            made.effects(0.9)


def experiment(n, rng, effect=0.2):
    z = rng.random(n) < 0.5
    return rng.normal(size=(n, 1)), effect * z + 1.5 * rng.normal(size=n), z, effect


def test_the_sample_size_of_a_plain_experiment_is_the_closed_form():
    for wanted, se in (
        ({"power": 0.8}, 0.2 / (1.96 + norm.ppf(0.8))),
        ({"length": 0.5}, 0.5 / 3.92),
    ):
        found = sample_size(experiment, **wanted, method="regression", start=200)
        assert found == pytest.approx((2 * 1.5 / se) ** 2, rel=0.03)
    found = sample_size(experiment, 0.8, method="aipw")
    power = simulate(experiment, found, 400, ["aipw"], seed=1).summary("power").iloc[0]
    assert abs(power.power - 0.8) < 3 * power.power_se


def test_a_size_that_would_mislead_is_warned_of_or_refused():
    def short(X, y, z):
        return {"estimate": y[z].mean() - y[~z].mean(), "se": 1 / np.sqrt(len(y))}

    with pytest.warns(BRSWarning, match="cover only"):
        sample_size(experiment, 0.8, method=short)
    with pytest.raises(ValueError, match="no effect"):
        sample_size(lambda n, rng: experiment(n, rng, 0), 0.8, method="ipw")
    with pytest.raises(ValueError, match="most is 1,000"):
        sample_size(experiment, 0.8, method="ipw", most=1000)


def test_too_few_rows_and_a_misspelt_argument_are_named():
    def wide(n, rng):
        return Sample(rng.normal(size=(n, 30)), rng.normal(size=n), np.arange(n) % 2, 0)

    assert "too few for 'aipw' with 30" in simulate(wide, 60, 1, ["aipw"]).estimates.error[0]
    misspelt = simulate(lambda n, rng: Sample(*wide(n, rng), cluster=1), 60, 1, ["ipw", "glm"])
    assert misspelt.estimates.error.str.contains("'cluster'").all()
