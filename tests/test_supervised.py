import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

from tests.helpers import confounded
from torch_brs import BRSClassifier, BRSRegressor
from torch_brs.learners import GLM, GQM


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [BRSRegressor, BRSClassifier])
def test_check_estimator(kind):
    light = kind([GLM("ridge")], metric="standardized", chains=1, warmup=20, draws=20)
    results = check_estimator(light, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_the_regressor_blends_and_its_intervals_cover():
    def sample(seed):
        X = confounded(500, seed)[0]
        return X, 100 + X.a**2 + (X.site == "west") + 0.5 * np.random.default_rng(seed + 9).normal(
            size=500
        )

    model, (X, y) = BRSRegressor([GLM(), GQM()]).fit(*sample(0)), sample(1)
    mean, sd = model.predict(X, return_std=True)
    assert np.mean(abs(y - mean) < 1.96 * sd) == pytest.approx(
        0.95, abs=4 * (0.95 * 0.05 / 500) ** 0.5
    )
    assert (model.predict(X, return_std=True, noise=False)[1] < sd).all()
    table = model.learner_table_
    assert table.loss["GQM"] == pytest.approx(0.25, abs=0.07) and table.weight["GQM"] > 0.8


def test_the_default_classifier_recovers_the_probabilities():
    X, _, z = confounded(500)
    model = BRSClassifier().fit(X, z.map({0: "no", 1: "yes"}))
    chance, sd = model.predict_proba(X, return_std=True)
    error = chance[:, 1] - 1 / (1 + np.exp(-0.7 * X.a))
    assert list(model.classes_) == ["no", "yes"]
    assert error.abs().mean() < 0.08 and (error.abs() < 2 * sd).mean() > 0.8
