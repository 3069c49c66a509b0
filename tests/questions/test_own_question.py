"""A question from outside the package, with a further column of numbers."""

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS
from statsmodels.tools import add_constant

from tests.estimators.outside import Net, Robinson
from tests.helpers import confounded, light


@pytest.mark.thorough
def test_it_agrees_with_the_arms_question_on_the_combined_outcome():
    X, y, z = confounded(1000)
    hours = 1000 + 50 * X.a + 200 * z + 30 * np.random.default_rng(0).normal(size=1000)
    estimator = Net(**light(draws=1000).get_params(deep=False))
    found = estimator.fit(X, y, z, hours=hours).effect()
    expected = light(draws=1000).fit(X, y - 0.01 * hours, z).effect()
    # They differ by the error of each one's draws, and by their nuisances.
    assert abs(found.mean - expected.mean) < 0.4 * expected.sd and found.mean < -0.5
    assert abs(found.sd / expected.sd - 1) < 4 / np.sqrt(1000)
    with pytest.raises(ValueError, match="takes no 'minutes'"):
        estimator.fit(X, y, z, hours=hours, minutes=1)


def test_without_covariates_robinsons_coefficient_is_that_of_least_squares():
    _, y, z = confounded(1000)
    expected = OLS(y, add_constant(z)).fit(cov_type="HC0")
    effect = Robinson(seed=0).fit(None, y, z).effect()
    assert effect.mean == pytest.approx(expected.params.z)
    assert effect.sd == pytest.approx(expected.bse.z, rel=4 / np.sqrt(2 * 2000))
