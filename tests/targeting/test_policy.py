"""Learned policies, their values, and rules of the user's own."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.helpers import campaign, confounded, light, z_score
from torch_brs import BRSWarning, Policy, load
from torch_brs.targeting.values import honest_values

#: A policy of format version 1. Never write it again.
STORED = Path(__file__).parent / "policy1.json"


def covers(effect, truth, longest):
    return abs(effect.mean - truth) < 3 * effect.sd and effect.sd < longest


def customers(n, seed):
    """Treatment helps in the west among the recent, and in the north if the age is unknown."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"site": rng.choice(["north", "west"], n)})
    X["joined"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 20, n), unit="D")
    X["age"] = np.where(rng.random(n) < 0.4, np.nan, rng.integers(20, 60, n))
    X["wait"] = pd.to_timedelta(rng.integers(0, 5, n), unit="D")
    X["tier"] = pd.Categorical(np.arange(n) % 3)
    helped = np.where(X.site == "west", X.joined > "2024-01-10", X.age.isna())
    z = pd.Series(rng.choice(["none", "offer"], n), name="sent")
    return X, (z == "offer") * (2.0 * helped - 1) + 0.2 * rng.normal(size=n), z, helped


@pytest.fixture(scope="module")
def offers():
    X, y, z, _ = customers(500, 0)
    fit = light(draws=20).fit(X, y, z, control="none")
    return fit, fit.policy()


def test_the_rules_are_in_the_users_own_terms(offers):
    _, policy = offers
    assert {line.strip() for line in str(policy).splitlines()} == {
        "if site is north:",
        "if age is known: sent = none",
        "if age is missing: sent = offer",
        "if site is west:",
        "if joined <= 2024-01-10: sent = none",
        "if joined > 2024-01-10: sent = offer",
    }
    assert covers(policy.value, 0.45, 0.04) and covers(policy.gain("offer"), 0.55, 0.04)


@pytest.mark.thorough
def test_a_policy_is_plain_data_and_needs_no_fit(offers, tmp_path):
    fit, policy = offers
    X, _, _, helped = customers(200, 1)
    X = X.set_axis(range(300, 500))[["age", "site", "joined"]]
    policy.save(tmp_path / "policy.json")
    for each in (policy, Policy.load(tmp_path / "policy.json"), Policy.load(STORED)):
        with pytest.warns(BRSWarning, match="values are missing: age"):
            arms = each.predict(X.assign(joined=X.joined.astype(str)))
        assert arms.index.equals(X.index) and list(arms) == list(np.where(helped, "offer", "none"))
        assert covers(each.gain(), 0.45, 0.04)
    with pytest.warns(BRSWarning, match="levels that were not seen.*'mars'"):
        policy.predict(X.assign(site="mars"))
    with pytest.raises(ValueError, match="no column 'site'"):
        policy.predict(X.drop(columns="site"))

    fit.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").policy().to_dict() == policy.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer torch-brs"),
        ({"format": "other"}, "not a torch-brs policy"),
        ({"tree": {"arm": "call"}}, "'call' is no arm"),
        ({"tree": {"if": {"column": "site", "among": ["moon"]}}}, "does not fit that column"),
        ({"tree": {"if": {"column": "height", "at_most": 1}}}, "damaged.*height"),
    ],
)
def test_a_damaged_policy_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Policy.from_dict(json.loads(STORED.read_text()) | change)


def test_a_rule_of_ones_own_sees_the_columns_as_they_were_given(offers):
    fit, policy = offers
    X, _, _, helped = customers(500, 0)

    def rule(frame):
        assert (frame.wait == X.wait).all() and list(frame.tier[:3]) == [0, 1, 2]
        return np.where(frame.site == "west", frame.joined > "2024-01-10", frame.age.isna())

    expected = fit.policy_value(np.where(helped, "offer", "none"))
    assert fit.policy_value(rule).mean == expected.mean and covers(expected, 0.45, 0.04)
    with pytest.warns(BRSWarning, match="learned from these very rows"):
        assert fit.policy_value(policy).mean == expected.mean


def test_costs_budgets_and_a_lower_outcome(fitted, data):
    """The effect is 1 + b, so at a cost of 1 the best rule gains the mean of max(b, 0)."""
    X = data[0]
    at_cost = fitted.policy(cost=1)
    assert (at_cost.predict(X) == (X.b > 0)).mean() > 0.93
    assert covers(at_cost.gain(), norm.pdf(0), 0.06)
    assert covers(fitted.policy_value(X.b > 0, 1, versus=0), norm.pdf(0), 0.06)
    lowest = fitted.policy(depth=1, cost=-1, minimize=True)
    assert (lowest.predict(X) == (X.b < 0)).mean() > 0.93
    assert covers(lowest.gain(), -norm.pdf(0), 0.06)
    rationed = fitted.policy(depth=1, budget=0.2)
    assert 0.19 <= rationed.predict(X).mean() <= 0.2
    assert covers(rationed.gain(), 0.2 + norm.pdf(norm.ppf(0.8)), 0.08)
    nobody = fitted.policy(cost=100)
    assert str(nobody) == "everyone: z = 0" and nobody.gain().interval() == (0, 0)
    assert "b" not in str(fitted.policy(cost=1, columns=["a", "site"]))


def test_one_arm_for_all_is_worth_its_mean_outcome(fitted):
    mean = fitted.effect("mean1")
    assert abs(fitted.policy_value(1, cost=3).mean - (mean.mean - 3)) < 4 * mean.mcse


def test_the_value_of_rules_that_fit_noise_is_not_flattered(fitted):
    """Each tree treats where the mean score of its own training rows is positive."""
    cases = fitted._findings.cases
    others = np.vstack([cases.fold != np.arange(5)[:, None], np.ones(400, bool)])
    cell = np.arange(400) % 8
    standardised = []
    for noise in np.random.default_rng(0).normal(size=(150, 400)):
        arms = np.stack([np.bincount(cell, rows * noise)[cell] > 0 for rows in others]).astype(int)
        scores = np.stack([0 * noise, noise])[:, None]
        draws = honest_values(cases, scores, arms[:5], arms[5])[0]
        if draws.any():  # a policy that treats nobody gains exactly 0
            standardised.append(draws.mean() / draws.std())
    assert abs(z_score(standardised)) < 3 and abs(z_score(np.square(standardised) - 1)) < 3


def test_a_policy_without_a_split_gains_nothing_over_its_own_arm(fitted):
    findings = fitted._findings
    by_fold = np.random.default_rng(0).integers(0, 2, (5, 400))
    draws = honest_values(findings.cases, findings.scores, by_fold, np.ones(400, int))
    np.testing.assert_array_equal(draws[0], draws[2])


@pytest.mark.thorough
def test_several_arms_with_weights_and_missing_outcomes():
    """Net of these costs, mail gains 0.5 + b and a call 0.5. Weights move b's mean to 0.5."""
    X, y, z = campaign(700)
    y = y.mask(np.random.default_rng(1).random(700) < 0.1 + 0.2 * (X.a > 0))
    fit = light(missing="model", draws=20)
    fit.fit(X, y, z, control="none", sample_weight=np.exp(X.b / 2))
    policy = fit.policy(depth=1, cost={"mail": 0.5, "call": 1.5})
    assert (policy.predict(X) == np.where(X.b > 0, "mail", "call")).mean() > 0.9
    assert covers(policy.gain("call"), norm.pdf(0.5) + 0.5 * norm.cdf(0.5), 0.12)
    qini = fit.heterogeneity().xs("qini", level="measure")
    assert qini.lower["mail"] > 0.15 and abs(qini["mean"]["call"]) < 3 * qini.sd["call"]
    assert fit.heterogeneity(arm="call", versus="mail").lower["autoc"] > 0.5
    assert fit.importance()["mail"].idxmax() == "b"
    with pytest.raises(ValueError, match="cost has nothing for the arm 'call'"):
        fit.policy(cost={"mail": 1})


def test_a_yes_or_no_outcome():
    X, _, z = confounded(800)
    risk = 0.5 + 0.3 * z * np.sign(X.b)
    policy = (
        light(draws=20).fit(X, np.random.default_rng(1).random(800) < risk, z > 0).policy(depth=1)
    )
    assert policy.predict(X).dtype == bool
    assert (policy.predict(X) == (X.b > 0)).mean() > 0.9 and covers(policy.value, 0.65, 0.04)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.policy(depth=5), "depth must be a whole number from 0 to 4"),
        (lambda fit: fit.policy(budget=30), "budget is the largest share"),
        (lambda fit: fit.policy(cost=np.nan), "cost must be a number"),
        (lambda fit: fit.policy_value(np.zeros(3)), "rule has 3 rows and X had 400"),
        (lambda fit: fit.policy_value(np.full(400, 0.5)), "An arm of rule is .*0.5"),
        (lambda fit: fit.policy_value(np.full(400, np.nan)), "gives no arm to 400 rows"),
    ],
)
def test_bad_requests_are_refused(fitted, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted)


def test_treating_people_of_whom_none_were_treated_gets_the_variance_of_the_design():
    """Their chance of treatment is raised to 3%. The noise has an SD of 3."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=1000), "remote": np.arange(1000) < 100})
    z = (rng.random(1000) < 0.5) & ~X.remote
    y = X.x + z + 3 * rng.normal(size=1000)
    fit = light(draws=20, clip=0.03, debias=False).fit(X, y, z)
    gain = fit.policy_value(X.remote, versus=0)
    expected = 3 * np.sqrt(100 / 0.03 + 100 / 0.97) / 1000
    assert gain.sd == pytest.approx(expected, rel=3 / np.sqrt(2 * 450))
