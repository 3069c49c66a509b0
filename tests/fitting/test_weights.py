"""Sampling weights and counts reach the learners, the synthesis and the diagnostics."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from torch import nn

from tests.helpers import CPU, assert_same_effect, confounded, crossfit_of, learner_case, light
from tests.learners import probabilistic
from torch_brs import BRSDR, BRSWarning, learners
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners import GLM, GQM
from torch_brs.learners.registry import as_learner

SHORT = {"metric": "standardized", "warmup": 50, "draws": 150, "seed": 0}


def census(n):
    """People with coarse covariates, and their table of counts. The treatment does nothing."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.integers(6, size=n), "income": rng.integers(4, size=n)})
    people["z"] = rng.random(n) < expit(0.5 * people.age - 1.2)
    people["y"] = rng.random(n) < expit(0.6 * people.age + 0.2 * people.income - 2)
    return people, people.value_counts().reset_index()


def stratified(people):
    """The estimate within cells of the covariates, and its standard error."""
    risk = people.groupby(["age", "income", "z"]).y.agg(["mean", "var", "size"]).unstack()
    share = risk["size"].sum(axis=1) / len(people)
    variance = (risk["var"] / risk["size"]).sum(axis=1)
    return share @ (risk["mean"][True] - risk["mean"][False]), np.sqrt(share**2 @ variance)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [1500, 8000])
def test_counts_give_the_answer_of_the_expanded_table(n):
    """The larger table is not expanded in full. The two fits also differ in their folds."""
    people, cells = census(n)
    expanded = light(chains=4).fit(people, "y", "z").effect()
    fit = light(chains=4).fit(cells, "y", "z", frequency_weight="count")
    counted = fit.effect()
    assert abs(counted.mean - expanded.mean) < 0.25 * expanded.sd
    assert counted.sd == pytest.approx(expanded.sd, rel=4 * (1 / expanded.ess) ** 0.5)
    assert fit.overlap().n.sum() == n and len(fit.nuisances()) == len(cells)
    assert fit.group_effects("income").n.tolist() == np.bincount(people.income).tolist()


def test_a_million_people_in_a_small_table():
    people, cells = census(1_000_000)
    estimate, error = stratified(people)
    effect = light(chains=4).fit(cells, "y", "z", frequency_weight="count").effect()
    assert abs(effect.mean - estimate) < 0.5 * error
    assert effect.sd == pytest.approx(error, rel=4 * (0.5 / effect.ess) ** 0.5)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_large_counts_of_a_score_give_the_stratified_estimate(preset):
    people = census(300_000)[0]
    people["y"] = people.y + np.random.default_rng(1).poisson(1 + people.age / 3)
    estimate, error = stratified(people)
    fit = BRSDR(preset, outcome_learners=[GLM(), GQM()], propensity_learners=[GLM()], **SHORT)
    effect = fit.fit(
        people.value_counts().reset_index(), "y", "z", frequency_weight="count"
    ).effect()
    assert abs(effect.mean - estimate) < 0.5 * error
    assert effect.sd == pytest.approx(error, rel=4 * (0.5 / effect.ess) ** 0.5)


def test_counts_beside_each_cells_average_outcome_bring_a_warning():
    people, cells = census(20_000)
    rates = people.groupby(["age", "income", "z"]).y.agg(["mean", "size"]).reset_index()
    assert "If these are averages" in prepare(rates, "mean", "z", frequency_weight="size").notes[0]
    assert not prepare(cells, "y", "z", frequency_weight="count").notes


def test_a_case_control_sample_is_weighted_back():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 2))
    z = rng.logistic(size=20_000) < 0.7 * X[:, 0]
    risks = [expit(-3.8 + 0.8 * X[:, 0] + 0.7 * arm) for arm in (0, 1)]
    y = rng.random(20_000) < np.where(z, risks[1], risks[0])
    kept = y | (rng.random(20_000) < 0.05)
    weight = np.where(y, 1, 20)[kept]
    fit = light(chains=16).fit(
        X[kept], y[kept], z[kept], sample_weight=weight
    )  # rare events mix slowly
    assert abs(fit.effect().mean - np.mean(risks[1] - risks[0])) < 3 * fit.effect().sd < 0.018
    assert np.average(fit.nuisances().mu0, weights=weight) == pytest.approx(
        risks[0].mean(), rel=0.3
    )


@pytest.mark.parametrize("make", [light, lambda: BRSDR(warmup=20, draws=50, seed=0)])
def test_the_scale_of_weights_is_nothing_and_a_zero_is_a_row_left_out(make):
    X, y, z = confounded(200)
    weight, kept = 0.3 + X.b.abs(), X.index >= 20
    without = make().fit(X[kept], y[kept], z[kept], sample_weight=weight[kept])
    with pytest.warns(BRSWarning, match="20 of 200 rows have a weight or a count of 0"):
        zeroed = make().fit(X, y.where(kept, 1e6), z, sample_weight=1000 * weight * kept)
    np.testing.assert_allclose(zeroed.effect().draws, without.effect().draws, rtol=1e-9)


def test_equal_weights_and_counts_of_one_are_no_weights(data):
    plain = light().fit(*data).effect()
    for name, value in (("sample_weight", 7), ("frequency_weight", 1)):
        assert_same_effect(light().fit(*data, **{name: np.full(400, value)}).effect(), plain)


WEIGHABLE = [
    learners.GLM(),
    learners.GQM("lasso"),
    learners.GAM("ridge"),
    learners.GaussianProcess(steps=15, block=150),
    learners.GaussianProcess(inducing=50, steps=15, block=150),
    learners.Boosting(resamples=0),
    learners.Boosting(resamples=0, splines=True),
    learners.FastMLP(steps=300),
    learners.MLP(max_steps=150),
    learners.TwoHeadedMLP(max_steps=150),
    learners.BayesianMLP(steps=120),
    learners.TorchModule(lambda width: nn.Linear(width, 1), max_steps=150, learning_rate=0.05),
    learners.PyGAM(),
    learners.GPyTorch(probabilistic.Exact, steps=15),
    learners.GPyTorch(probabilistic.Variational, steps=40),
    learners.Pyro(probabilistic.regression, steps=100, draws=20),
]


@pytest.mark.parametrize(
    ("role", "learner"),
    [learner_case(role, each) for each in WEIGHABLE for role in ("outcome", "propensity")]
    + [("outcome", LinearRegression()), ("outcome", KNeighborsRegressor(20))],
    ids=lambda value: value if isinstance(value, str) else as_learner(value).name,
)
def test_every_learner_follows_the_weights(role, learner):
    """Rows with a high response weigh nine times as much, which moves its mean from 0.5 to 0.9."""
    rng = np.random.default_rng(0)
    X, (high, z) = rng.standard_normal((600, 1)), rng.integers(2, size=(2, 600))
    y = high + 0.1 * rng.standard_normal(600)
    study = prepare(X, y, z, sample_weight=1 + 8 * (high if role == "outcome" else z))
    batch = stack([study], [Stream(0)], CPU)
    predicted = crossfit_of(as_learner(learner), batch, role, folds=2).expected().mean()
    if role == "outcome":
        predicted = batch.centre + batch.scale * predicted
    error = 0.36 * 0.5 / 600**0.5  # by the delta method, of a weighted share of 0.9
    assert float(predicted) == pytest.approx(0.9, abs=0.05 + 4 * error)


class Average(learners.Learner):
    """Written against release 0.1.0's protocol, which has no weights."""

    def fit(self, task):
        count = task.train.sum(-1, keepdim=True)
        self.mean = (task.y.unsqueeze(1) * task.train).sum(-1, keepdim=True) / count
        return self

    def predict(self, x, wanted):
        return self.mean.expand(wanted.shape), self.mean.expand(wanted.shape) * 0


def test_a_learner_that_knows_no_weights_works_and_is_named_when_there_are_some(data):
    estimator = light(outcome_learners=[Average(), learners.GQM()])
    assert not estimator.fit(*data, clusters=np.arange(400) // 2).warnings_
    with pytest.warns(BRSWarning, match="outcome learner Average does not take weights"):
        estimator.fit(*data, sample_weight=1 + data[0].b.abs())
    assert "Average" in estimator.learner_table().loc["treated"].index


def test_the_diagnostics_describe_the_weighted_population(data):
    X, y, z = data
    weight = 1 + 4 * ((X.b > 0) & (z == 1))
    fit = light().fit(X, y, z, sample_weight=weight)
    means = [np.average(X.b[z == arm], weights=weight[z == arm]) for arm in (0, 1)]
    assert fit.balance().before["b"] == pytest.approx(means[1] - means[0], rel=0.2)
    assert abs(fit.balance().after["b"]) < 0.2 < fit.balance().before["b"] / 2
    with pytest.warns(
        BRSWarning, match="weigh so unequally that their effective sample size is only"
    ):
        light().fit(X, y, z, sample_weight=np.exp(4 * X.b))


@pytest.mark.parametrize(
    ("counts", "message"),
    [(1.5, "whole numbers.*sample_weight"), (-1, "negative"), (1e9, "the limit is"), (0, "Every")],
)
def test_bad_counts(data, counts, message):
    with pytest.raises(ValueError, match=message):
        prepare(*data, frequency_weight=np.full(400, counts))
