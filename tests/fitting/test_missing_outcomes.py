"""Outcomes that are missing at random."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from tests.helpers import light, z_score
from torch_brs import BRSDR, BRSWarning, simulate
from torch_brs.learners import GLM, KnownPropensity, Predictions


def dropout(n, rng):
    """The effect is 2 + a. Those whom it helps most are the likeliest to go missing."""
    X = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "idle"])
    z = (rng.logistic(size=n) < 0.5 * X.a).astype(int)
    y = X.a + z * (2 + X.a) + 0.5 * rng.standard_normal(n)
    return X, y.where(rng.logistic(size=n) < 1.1 - (0.6 + 0.4 * z) * X.a), z, 2.0


X, y, z, _ = dropout(1200, np.random.default_rng(0))
SEEN = expit(1.1 - (0.6 + 0.4 * z) * X.a)


@pytest.mark.thorough
def test_the_default_corrects_what_leaving_rows_out_gets_wrong():
    with pytest.warns(BRSWarning, match="rows have no outcome.*missing='model'"):
        assert light().fit(X, y, z).effect().mean < 1.85
    fit = BRSDR(missing="model", warmup=100, draws=100, seed=0).fit(X, y, z)
    assert abs(fit.effect().mean - 2 - X.a.mean()) < 2 * fit.effect().sd < 0.13
    assert (fit.nuisances().observation - SEEN).abs().mean() < 0.04
    assert fit.n_ == 1200 and fit.overlap().with_outcome.sum() == y.count()
    assert fit.predict(X).corr(X.a) > 0.95 and f"{y.isna().sum()} without an outcome" in repr(fit)
    high = fit.group_effects(X.a > 0).loc[True]
    assert abs(high["mean"] - 2 - X.a[X.a > 0].mean()) < 3 * high.sd < 0.3


@pytest.mark.thorough
@pytest.mark.parametrize(
    "blind", [["outcome_learners"], ["propensity_learners", "observation_learners"]]
)
def test_either_the_outcome_or_both_chances_may_be_modelled_wrongly(blind):
    roles = ("outcome_learners", "propensity_learners", "observation_learners")
    idle = GLM(terms=lambda frame: frame[["idle"]])
    learners = {role: [idle if role in blind else GLM()] for role in roles}
    estimator = light(**learners, metric=lambda frame: frame[["idle"]], missing="model", draws=60)
    errors = simulate(dropout, 700, 12, [estimator]).estimates.estimate - 2
    assert abs(z_score(errors)) < 4 and abs(errors.mean()) < 0.12


def test_the_plug_in_estimate_by_hand():
    outcome = np.column_stack([0.5 * X.a, X.a + 1])
    chance = expit(0.5 * X.a)
    supplied = {
        "outcome_learners": [Predictions(outcome)],
        "propensity_learners": [KnownPropensity(chance)],
        "observation_learners": [Predictions(SEEN)],
    }
    row = light(**supplied, missing="model", clip=0).fit(X, y, z).comparators().iloc[0]
    residual = (y - np.choose(z, outcome.T)).fillna(0) / SEEN
    score = outcome[:, 1] - outcome[:, 0] + (z / chance - (1 - z) / (1 - chance)) * residual
    assert row["mean"] == pytest.approx(score.mean(), abs=1e-5)
    assert row.sd == pytest.approx(score.sem(), rel=4 / (2 * 1500) ** 0.5)


def test_without_gaps_nothing_changes(data):
    draws = (light(missing=each).fit(*data).effect().draws for each in ("impute", "model"))
    np.testing.assert_array_equal(*draws)


def test_gaps_in_one_arm_only_drop_no_learner():
    outcome = y.where(z == 1, X.a + 0.5 * X.idle**3)
    fit = light(missing="model", propensity_learners=[LogisticRegression()]).fit(X, outcome, z)
    assert not fit.warnings_ and fit.nuisances().observation[z == 0].mean() > 0.97


def test_a_kind_of_row_that_never_has_an_outcome_is_reported():
    with pytest.warns(BRSWarning, match="probability below .* of having an outcome.*extrapolation"):
        light(missing="model").fit(X, y.mask(X.a > 0.5), z)


def test_rows_without_a_treatment_are_still_left_out():
    with pytest.warns(BRSWarning, match="9 rows have no treatment"):
        assert light(missing="model").fit(X, y, z.mask(X.index < 9)).n_ == 1191
