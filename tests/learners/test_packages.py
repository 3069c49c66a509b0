"""LightGBM, XGBoost, CatBoost and skorch, as their users write them."""

import numpy as np
import pytest
import torch
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor, PoissonRegressor, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from skorch import NeuralNetBinaryClassifier, NeuralNetClassifier, NeuralNetRegressor
from torch import nn
from xgboost import XGBClassifier, XGBRegressor

from tests.helpers import CPU, confounded, crossfit_of, light
from torch_brs import learners
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare

pytestmark = pytest.mark.thorough
X, y, z = confounded(600)
NAMED = X.set_axis(['dose [mg]: "am", <pm>', "größe {cm}", "home town"], axis=1)
LIGHTGBM = {"n_estimators": 30, "num_leaves": 4, "verbose": -1, "n_jobs": 1}
XGBOOST = {"n_estimators": 30, "max_depth": 2, "learning_rate": 0.1, "n_jobs": 1}
CATBOOST = {"iterations": 30, "depth": 2, "learning_rate": 0.2, "verbose": 0, "thread_count": 1}
SKORCH = {"max_epochs": 15, "lr": 0.2, "verbose": 0, "train_split": None}


def layer(inputs, outputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Linear(inputs, outputs)


def predictions(estimator, role, table=NAMED, outcome=y, **reading):
    """Out of fold and in the user's units, (arm, row). A learner that fails raises."""
    batch = stack([prepare(table, outcome, z, **reading)], [Stream(0)], CPU)
    learner = learners.Sklearn(estimator, resamples=0)
    mean = crossfit_of(learner, batch, role, folds=3).expected()[0, :, :, 0]
    return (batch.centre + batch.scale * mean if role == "outcome" else mean).numpy()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        LGBMRegressor(**LIGHTGBM),
        XGBRegressor(**XGBOOST),
        XGBRegressor(**XGBOOST, enable_categorical=True),
        CatBoostRegressor(**CATBOOST),
        CatBoostRegressor(**CATBOOST, cat_features=["home town"]),
        CatBoostRegressor(**CATBOOST, cat_features=[2]),
        NeuralNetRegressor(layer(5, 1), **SKORCH),
        make_pipeline(StandardScaler(), NeuralNetRegressor(layer(5, 1), **SKORCH)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_regressors(estimator, weighted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reading = {"sample_weight": 1 + X.b.abs(), "clusters": X.index // 2} if weighted else {}
    control = predictions(estimator, "outcome", **reading)[0]
    assert np.corrcoef(control, 2 * X.a + (X.site == "west"))[0, 1] > 0.9
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "estimator",
    [
        LGBMClassifier(**LIGHTGBM),
        XGBClassifier(**XGBOOST),
        CatBoostClassifier(**CATBOOST, cat_features=["home town"]),
        NeuralNetBinaryClassifier(layer(5, 1), **SKORCH),
        NeuralNetClassifier(layer(5, 2), criterion=nn.CrossEntropyLoss, **SKORCH),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_classifiers(estimator):
    assert np.abs(predictions(estimator, "propensity")[0] - expit(0.7 * X.a)).mean() < 0.1


@pytest.mark.parametrize(
    "estimator",
    [
        PoissonRegressor(alpha=0),
        GammaRegressor(alpha=0),
        HistGradientBoostingRegressor(loss="poisson", max_iter=30, max_depth=2),
        LGBMRegressor(**LIGHTGBM, objective="tweedie"),
        XGBRegressor(**XGBOOST, objective="reg:gamma"),
        CatBoostRegressor(**CATBOOST, loss_function="Poisson"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_losses_that_need_the_outcomes_own_scale(estimator):
    rate = np.exp(1.5 + 0.4 * X.a)
    spent = rate * np.random.default_rng(0).gamma(20, 1 / 20, len(X))
    assert (
        np.abs(np.log(predictions(estimator, "outcome", X, spent) / rate.to_numpy())).mean() < 0.15
    )


class Rule(BaseEstimator):
    """It has only labels, and does not say that it is a classifier."""

    def fit(self, X, y):
        return self

    def predict(self, X):
        return (X.a > 0).to_numpy(int)


@pytest.mark.parametrize("estimator", [LinearSVC(), RidgeClassifier(), Rule()], ids=repr)
def test_labels_are_calibrated_and_never_taken_for_probabilities(estimator):
    assert np.abs(predictions(estimator, "propensity", X)[0] - expit(0.7 * X.a)).mean() < 0.1


def test_a_classifier_is_refused_for_a_continuous_outcome():
    with pytest.raises(ValueError, match="it is a classifier and the outcome is continuous"):
        predictions(LGBMClassifier(**LIGHTGBM), "outcome")


def test_from_the_fit_to_predictions_at_new_rows():
    catboost = CatBoostRegressor(**CATBOOST, cat_features=["home town"])
    boosters = [learners.Sklearn(each, 2) for each in (LGBMRegressor(**LIGHTGBM), catboost)]
    fit = light(outcome_learners=boosters, folds=2).fit(NAMED, y, z)
    assert not fit.warnings_ and abs(fit.effect().mean - 1) < 0.25
    assert fit.predict(NAMED[:200].astype({"home town": str})).corr(X.b) > 0.7
