"""The steps that take some of the rows, each on a table whose order would mislead it."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import BaseEstimator, RegressorMixin

from tests.helpers import batch_of, confounded, crossfit_of, light, z_score
from torch_brs import BRSDR, BRSWarning, learners, load
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import some_rows
from torch_brs.data.weights import Sampling, expand
from torch_brs.targeting import search

CURES = pd.DataFrame({"old": [0] * 4 + [1] * 4, "drug": [0, 0, 1, 1] * 2, "cured": [0, 1] * 4})
PEOPLE = np.array([40, 160, 5, 45, 30, 20, 100, 100])


def test_some_rows_of_a_periodic_table_have_all_its_phases():
    phases = some_rows(torch.arange(6000)[None] % 6, 1000)[0]
    assert len(phases) == 1000 and (phases.bincount(minlength=6) - 1000 / 6).abs().max() < 50


def test_trees_that_take_turns_see_both_of_two_alternating_kinds(monkeypatch):
    monkeypatch.setattr("torch_brs.learners.boosting.learner.ROWS_PER_TREE", 500)
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"visit": np.arange(1000) % 2, "a": rng.normal(size=1000)})
    y = 3 * X.visit + 0.1 * rng.normal(size=1000)
    batch = batch_of((X, y, rng.integers(2, size=1000)))
    assert crossfit_of(learners.Boosting(resamples=0), batch, "outcome", 2).losses().max() < 0.02


def test_the_search_sees_both_of_two_alternating_kinds(monkeypatch):
    monkeypatch.setattr(search, "MOST_CASES", 100)
    visit = np.arange(200) % 2
    problem = search.Problem(
        visit[None], np.stack([0 * visit, 2 * visit - 1]), np.ones(200), 0, 1.0
    )
    assert search.grow(problem, 1) == search.Split(0, 0, 0, 1)


def test_the_search_keeps_a_case_that_stands_for_many(monkeypatch):
    monkeypatch.setattr(search, "MOST_CASES", 100)
    weight = np.r_[np.ones(1999), 5000]
    codes = np.r_[np.zeros(1999, int), 1][None]
    gain = np.stack([0 * weight, np.where(codes[0], weight, -weight)])
    problem = search.Problem(codes, gain, weight, 0, 1.0)
    assert search.grow(problem, 1) == search.Split(0, 0, 0, 1)
    assert search._sample(problem).weight.sum() == pytest.approx(6999, abs=4 * 1999 / 100**0.5)


class Sorted(RegressorMixin, BaseEstimator):
    """Predicts how far its training rows follow their outcomes."""

    def fit(self, X, y):
        self.trend_ = np.corrcoef(np.arange(len(y)), y)[0, 1]
        return self

    def predict(self, X):
        return np.full(len(X), self.trend_)


def test_another_packages_estimator_gets_its_rows_shuffled():
    X, y, z = (part.iloc[np.argsort(confounded(800)[1])] for part in confounded(800))
    trends = crossfit_of(learners.Sklearn(Sorted()), batch_of((X, y, z)), "outcome", 2).mean
    assert trends.abs().max() < 4 / 200**0.5


def test_counted_people_fall_into_subsamples_as_independent_people_would():
    count = np.full(1000, 500.0)
    origin, copies = expand(Sampling(2 * count, count, None), Stream(0))
    np.testing.assert_array_equal(np.bincount(origin, copies.count), count)
    np.testing.assert_allclose(copies.weight, 2 * copies.count)
    assert abs(z_score((copies.count - 50) ** 2 - 500 * 0.1 * 0.9)) < 4


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1, 6, 10**5])
def test_a_table_of_counts_gives_the_stratified_estimates(scale):
    """The drug adds exactly 0.1 at either age. In 500 people, the estimate's error is 0.047."""
    error = 0.047 / scale**0.5
    fit = BRSDR(seed=0).fit(CURES, "cured", "drug", frequency_weight=scale * PEOPLE)
    assert abs(fit.effect().mean - 0.1) < 0.4 * error
    assert fit.effect().sd == pytest.approx(error, rel=0.12) and not fit.warnings_
    assert np.abs(fit.predict(pd.DataFrame({"old": [0, 1]})) - 0.1).max() < 0.5 * error


def test_many_cells_of_many_people_give_the_stratified_estimate():
    rng = np.random.default_rng(0)
    a, b, z = (each.ravel() for each in np.indices((11, 9, 2)))
    risk = 0.2 + 0.03 * a + 0.1 * z
    people = rng.poisson(10**7 * (1 + z * a / 6))
    events = rng.binomial(people, risk)
    cells = pd.DataFrame({"a": a, "b": b, "z": z})
    table = pd.concat([cells.assign(y=0, n=people - events), cells.assign(y=1, n=events)])
    share = people.reshape(-1, 2).sum(1) / people.sum()
    estimate = share @ np.diff((events / people).reshape(-1, 2))[:, 0]
    error = np.sqrt(share**2 @ (risk * (1 - risk) / people).reshape(-1, 2).sum(1))
    fit = BRSDR(chains=1, seed=0).fit(table.sort_values("y"), "y", "z", frequency_weight="n")
    assert abs(fit.effect().mean - estimate) < 0.5 * error
    assert fit.effect().sd == pytest.approx(error, rel=4 * (0.5 / 300) ** 0.5)


def test_a_saved_table_of_counts_answers_by_its_own_rows(tmp_path):
    fit = light(draws=20).fit(CURES, "cured", "drug", frequency_weight=20 * PEOPLE)
    fit.save(tmp_path / "fit.brs")
    stored = load(tmp_path / "fit.brs")
    assert stored.nuisances().equals(fit.nuisances()) and len(stored.nuisances()) == 8
    assert "10,000 people in 8 rows" in stored.to_text()
    by_row, by_rule = (stored.policy_value(each) for each in (CURES.old, lambda rows: rows.old))
    assert by_row.mean == by_rule.mean == fit.policy_value(CURES.old).mean


@pytest.mark.thorough
def test_a_policy_knows_its_rows_in_another_order(fitted, data):
    policy = fitted.policy(depth=1, cost=1)
    with pytest.warns(BRSWarning, match="learned from these very rows"):
        light(draws=20).fit(*(part[::-1] for part in data)).policy_value(policy)
