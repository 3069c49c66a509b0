"""Quantile effects, against sample quantiles and their exact Bayesian bootstrap."""

import numpy as np
import pytest

from tests.questions.curves import CASES, NO_REGRESSION, distance, sd_tolerance, shifted
from torch_brs import BRSQuantile, BRSWarning, learners

CASE = CASES["quantile"]


def test_without_covariates_it_is_the_bayesian_bootstrap_of_each_arms_quantile():
    rows = shifted(4000)
    curve = BRSQuantile([0.5, 0.9], seed=0).fit(None, rows.y, rows.z).curve().loc["treated"]
    y = np.sort(rows.y[rows.z])
    reached = np.random.default_rng(0).dirichlet(np.ones(len(y)), 2000).cumsum(1)
    for level, found in curve.iterrows():
        draws = y[(reached < level).sum(1)]
        assert abs(found["mean"] - draws.mean()) < 4 * draws.std() * (2 / 2000) ** 0.5
        assert found.sd == pytest.approx(draws.std(), rel=sd_tolerance(1000))


@pytest.mark.thorough
@pytest.mark.parametrize("wrong", [{}, {"outcome_learners": NO_REGRESSION}])
def test_confounding_is_removed_in_the_middle_and_in_the_tail(wrong):
    rows = shifted(4000)
    fit = CASE.fit(rows, wrong)
    assert max(distance(fit.effect(each), 1) for each in (0.5, "0.9")) < 3
    assert distance(BRSQuantile(seed=0).fit(None, rows.y, rows.z).effect(), 1) > 8


def test_a_right_outcome_model_mends_a_wrong_propensity():
    fit = CASE.fit(shifted(4000), {"propensity_learners": None}, propensity=0.5)
    assert distance(fit.effect(0.5), 1) < 3
    assert any("otherwise than the known propensity" in note for note in fit.warnings_)


def test_a_wild_tail_and_a_change_of_scale_move_nothing():
    rows = shifted(800)
    plain = CASE.fit(rows).curve()
    stretched = CASE.fit(rows.assign(y=np.exp(rows.y).mask(rows.y == rows.y.max(), 1e30)))
    ends = np.log(stretched.curve().loc[["control", "treated"], ["lower", "upper"]])
    np.testing.assert_allclose(ends, plain.loc[ends.index, ends.columns], atol=0.01)
    assert not stretched.warnings_


def test_a_quantile_within_a_heap_is_that_value():
    rows = shifted(1500)
    with pytest.warns(BRSWarning, match="of the outcomes are 0, where the quantile 0.5 lies"):
        curve = CASE.fit(rows.assign(y=(rows.y - 0.6).clip(0))).curve()
    assert curve.loc["control", 0.5].tolist() == [0, 0, 0, 0]
    assert curve.loc["treated", 0.5].lower > 0


def test_a_known_propensity_may_be_a_learner():
    rows = shifted(300)
    known = {"propensity_learners": [learners.KnownPropensity(1 / (1 + np.exp(-0.8 * rows.a)))]}
    assert "propensity" not in CASE.fit(rows, known).learner_table().index


def test_extreme_and_impossible_quantiles():
    rows = shifted(300)
    with pytest.warns(BRSWarning, match="fewer than 10 beyond the quantiles 0.99"):
        fit = BRSQuantile(0.99, seed=0).fit(None, rows.y, rows.z)
    with pytest.raises(ValueError, match="must be one of 0.99; got 0.5"):
        fit.effect(0.5)
    for quantiles in (95, [0.5, 1], [], "median"):
        with pytest.raises(ValueError, match="quantiles"):
            BRSQuantile(quantiles).fit(None, rows.y, rows.z)
    with pytest.raises(ValueError, match="two values"):
        BRSQuantile().fit(None, rows.y > 0, rows.z)
