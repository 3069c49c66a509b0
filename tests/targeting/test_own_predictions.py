"""What a fit has said of its own rows is no fair test of them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.helpers import campaign, light, z_score
from torch_brs import BRSWarning

OWN = "the fit's own predictions or policy"


@pytest.fixture(scope="module")
def fit(data):
    return light(draws=20).fit(*data)


def test_groups_and_rules_from_the_fits_predictions_are_recognised(fit, data):
    X = data[0]
    predicted = fit.predict(X[::-1], 0.95)[::-1]
    for groups in (pd.qcut(predicted["mean"], 4), predicted.lower > 0.5):
        with pytest.warns(BRSWarning, match=f"{OWN}.*heterogeneity"):
            assert fit.group_effects(groups).note.str.contains("own predictions").all()
    for rule in (predicted["mean"] > 1, lambda rows: fit.predict(rows) > 1.5):
        with pytest.warns(BRSWarning, match=f"The rule follows {OWN}"):
            fit.policy_value(rule)


@pytest.mark.thorough
def test_the_arms_of_the_fits_policy_are_recognised(fit, data):
    arms = fit.policy(cost=1).predict(data[0])
    for ask in (fit.policy_value, fit.group_effects):
        with pytest.warns(BRSWarning, match=OWN):
            ask(arms)


def test_the_best_of_several_arms_is_recognised():
    X, y, z = campaign(400)
    fit = light(draws=20).fit(X, y, z, control="none")
    best = (fit.predict(X) - 1.8).assign(none=0.0).idxmax(axis=1)
    with pytest.warns(BRSWarning, match=OWN):
        fit.policy_value(best)


def test_other_groups_pass_even_if_the_predictions_follow_them(fit, data):
    X = data[0]
    fit.predict(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for groups in (X.b > 0, X.site, X.a + X.b > 0):
            fit.group_effects(groups)
        fit.policy_value(X.b > 0.5, versus=1)


@pytest.mark.thorough
def test_the_best_of_equal_arms_is_not_worth_more_than_the_others():
    values, best = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(2, 240))
        fit = light(warmup=10, draws=20).fit(X, y - y.mean(), np.arange(240) % 3)
        values.append(fit.policy(depth=0).value.mean)
        best.append(max(fit.policy_value(arm).mean for arm in range(3)))
    assert z_score(best) > 5 and z_score(values) < 2.5


@pytest.mark.thorough
def test_output_says_when_lower_is_better(fit):
    policy = fit.policy(depth=1, cost=-1, minimize=True)
    by_rule = fit.policy_value(lambda rows: rows.b < 0, -1, versus=0, minimize=True)
    assert policy.gain().mean < 0 and by_rule.mean < 0
    for shown in (policy.gain(), policy.value, policy.summary(), by_rule):
        assert "lower is better" in repr(shown)
    assert "better" not in repr(fit.policy(depth=1).summary())
