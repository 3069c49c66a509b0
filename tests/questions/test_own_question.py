"""A question from outside the package, with a further column of numbers."""

import numpy as np
import pytest

from tests.helpers import confounded, light
from torch_brs import load
from torch_brs.estimators.question import QuestionEstimator
from torch_brs.questions import Mean, Question, aipw


class NetOfCost(Question):
    meanings = {"net": "effect less its cost"}  # noqa: RUF012

    def __init__(self, price):
        self.price = price

    def nuisances(self):
        return super().nuisances() | {"hours": Mean("hours")}

    def scores(self, data, fitted):
        return {column: aipw(data, fitted, column) for column in ("outcome", "hours")}

    def estimands(self, means):
        net = means["outcome"] - self.price * means["hours"]
        return {"net": net[..., 1] - net[..., 0]}


class Net(QuestionEstimator):
    question = NetOfCost(price=0.01)


@pytest.mark.thorough
def test_it_agrees_with_the_arms_question_on_the_combined_outcome(tmp_path):
    X, y, z = confounded(1000)
    hours = 1000 + 50 * X.a + 200 * z + 30 * np.random.default_rng(0).normal(size=1000)
    estimator = Net(**light(draws=1000).get_params(deep=False))
    found = estimator.fit(X, y, z, hours=hours).effect()
    expected = light(draws=1000).fit(X, y - 0.01 * hours, z).effect()
    # They differ by the error of each one's draws, and by their nuisances.
    assert abs(found.mean - expected.mean) < 0.4 * expected.sd and found.mean < -0.5
    assert abs(found.sd / expected.sd - 1) < 4 / np.sqrt(1000)
    estimator.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").effect().mean == found.mean
    estimator.report(tmp_path / "page.html", by="site")
    assert "The effect less its cost" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(ValueError, match="takes no 'control'"):
        estimator.fit(X, y, z, hours=hours, control=1)
