"""One contract for every learner, and what is special to each way of plugging one in."""

import pickle

import numpy as np
import pandas as pd
import pygam
import pytest
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn

from tests.helpers import CPU, batch_of, confounded, crossfit_of, learner_case, light
from tests.learners import probabilistic
from torch_brs import BRSWarning, learners
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.folds import held_out
from torch_brs.learners.registry import as_learner


def network(features):
    return nn.Sequential(nn.Linear(features, 8), nn.Tanh(), nn.Linear(8, 1))


def pipeline(model):
    return make_pipeline(
        make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough"), model
    )


EITHER = [
    learners.GAM("ridge"),
    learners.GaussianProcess(steps=20, block=150),
    learners.GaussianProcess(inducing=100, steps=20, block=150),
    learners.Boosting(),
    learners.Boosting(splines=True),
    learners.FastMLP(members=2, steps=300),
    learners.MLP(max_steps=200),
    learners.TwoHeadedMLP(max_steps=200),
    learners.BayesianMLP(steps=120),
    learners.TorchModule(network, max_steps=120, learning_rate=0.03),
    learners.PyGAM(pygam.s(0, lam=99) + pygam.l(1) + pygam.f(2)),
    learners.GPyTorch(probabilistic.Exact, steps=15),
    learners.GPyTorch(probabilistic.Variational, steps=40),
    learners.Pyro(probabilistic.regression, steps=200, draws=20),
]
OUTCOME = [
    BayesianRidge(),
    pipeline(LinearRegression()),
    RandomForestRegressor(20),
    pygam.LinearGAM(pygam.l(0) + pygam.l(1)),
]
PROPENSITY = [pipeline(LogisticRegression()), RandomForestClassifier(20, min_samples_leaf=20)]


@pytest.mark.parametrize(
    ("role", "learner"),
    [learner_case("outcome", each) for each in EITHER + OUTCOME]
    + [learner_case("propensity", each) for each in EITHER + PROPENSITY],
    ids=lambda value: value if isinstance(value, str) else as_learner(value).name,
)
def test_contract(data, role, learner):
    X, batch = data[0], batch_of(data)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    crossfit = crossfit_of(as_learner(learner), batch, role, folds=2)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    mean = crossfit.mean[0, :, :, 0].numpy()
    assert np.corrcoef(mean[0], X.a)[0, 1] > (0.85 if role == "outcome" else 0.5)
    if role == "outcome":
        assert np.corrcoef(mean[1] - mean[0], X.b)[0, 1] > 0.6
    assert 0 < crossfit.var.median() < 1
    again = pickle.loads(pickle.dumps(crossfit))
    torch.testing.assert_close(again.predict(batch.x), crossfit.predict(batch.x))


def test_an_ensemble_does_not_feel_its_batch():
    samples, learner = [confounded(100, k) for k in range(2)], learners.MLP(max_steps=60)
    alone, together = (
        crossfit_of(learner, batch_of(*s), "outcome", 2) for s in (samples[:1], samples)
    )
    torch.testing.assert_close(alone.mean[0], together.mean[0], atol=1e-4, rtol=0)


def test_the_learned_metric_drops_idle_covariates(data):
    X, y, z = data
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(X), 8)))
    fit = light(metric="learned").fit(pd.concat([X[["a", "b"]], noise], axis=1), y, z)
    inverse_length_scale = fit._fit.learned.metric.inverse_length_scale[0]
    assert inverse_length_scale.argmax() < 2 and (inverse_length_scale[2:] == 0).sum() >= 4


def test_folds_are_stratified_and_keep_clusters_whole(data):
    batch = batch_of(data)
    treated = (held_out(batch, 5)[0] * batch.z).sum(1)
    assert treated.max() - treated.min() <= 1
    clustered = stack([prepare(*data, clusters=np.arange(400) // 8)], [Stream(0)], CPU)
    fold = held_out(clustered, 5)[0].int().argmax(0).view(50, 8)
    assert (fold == fold[:, :1]).all() and fold[:, 0].bincount().tolist() == [10] * 5


class Memoriser(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        assert list(X.site.cat.categories) == ["north", "south", "west"]
        self.seen_ = set(X.a)
        return self

    def predict(self, X):
        return X.a.isin(self.seen_).to_numpy(float)


def test_predictions_are_out_of_fold_and_frames_keep_their_categories(data):
    assert not crossfit_of(as_learner(Memoriser()), batch_of(data), "outcome", 5).mean.any()
    assert crossfit_of(as_learner(Memoriser()), batch_of(data), "outcome", 1).mean.any()


@pytest.mark.parametrize(
    ("learner", "name"),
    [
        (LogisticRegression(max_iter=1), "LogisticRegression.*Convergence"),
        (learners.PyGAM(options={"max_iter": 1}), "PyGAM.*did not converge"),
        (nn.Linear(99, 1), "Linear"),
    ],
)
def test_a_failing_learner_is_dropped_by_name(data, learner, name):
    with pytest.warns(BRSWarning, match=f"propensity learner {name}"):
        fit = light(propensity_learners=[learner, learners.GLM()]).fit(*data)
    assert list(fit.learner_table().loc["propensity"].index) == ["GLM"]
    with pytest.raises(ValueError, match="No propensity learner could be fitted"):
        light(propensity_learners=[learner]).fit(*data)


def test_predictions_made_elsewhere_and_a_known_propensity(data):
    X, y, z = data
    control = 2 * X.a + (X.site == "west")
    oracle = learners.Predictions(pd.DataFrame({"control": control, "treated": control + 1 + X.b}))
    chance = 1 / (1 + np.exp(-0.7 * X.a))
    options = {"outcome_learners": [oracle, learners.Predictions(np.zeros((400, 2)), 1.0)]}
    fit = light(**options, propensity_learners=[learners.KnownPropensity(chance)]).fit(
        X, y.mask(X.index < 9), z
    )
    np.testing.assert_allclose(fit.nuisances().propensity, chance[9:], atol=1e-5)
    table = fit.learner_table().loc["treated"]
    assert table.loss.iloc[0] == pytest.approx(0.25, abs=0.08) and table.weight.iloc[0] > 0.9
    with pytest.raises(ValueError, match="made elsewhere"):
        fit.predict(X)
    with pytest.raises(ValueError, match="two columns"):
        light(outcome_learners=[learners.Predictions(control)]).fit(*data)
    with pytest.raises(ValueError, match="different pandas indexes"):
        light(propensity_learners=[learners.KnownPropensity(chance[::-1])]).fit(*data)


def test_an_embedding_is_the_same_as_an_array_and_as_a_function(data, one_chain):
    array = light(metric=data[0][["b"]]).fit(*data)
    function = light(metric=lambda frame: frame[["b"]]).fit(*data)
    assert array.effect().mean == function.effect().mean != one_chain.effect().mean
    assert function.predict(data[0]).corr(data[0].b) > 0.95
