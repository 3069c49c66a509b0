"""Normalised weights, and further splits where the arms barely overlap."""

import numpy as np
import pytest
from sklearn.base import clone

from tests.helpers import campaign, light, z_score
from torch_brs import BRSDR
from torch_brs.data.separation import separation
from torch_brs.data.study import prepare
from torch_brs.effects.estimands import all_populations
from torch_brs.fitting.recipe import recipe_for


def apart(distance, rows=1000, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.random(rows) < 0.2
    x = rng.normal(size=(rows, 20))
    x[:, 0] += distance * z
    return x @ rng.normal(size=(20, 20)), rng.normal(size=rows), z


@pytest.mark.parametrize("distance", [1, 3])
def test_the_separation_is_the_arms_mahalanobis_distance(distance):
    tables = (apart(distance, 400, seed) for seed in range(100))
    found = np.array([separation(x, 1 * z, np.ones(400)) for x, _, z in tables])
    assert abs(z_score(found**2 - distance**2)) < 3.5


def test_further_splits_are_pooled_only_if_the_arms_lie_far_apart_and_none_were_asked_for():
    def repeats(estimator, distance):
        return recipe_for(
            clone(estimator).get_params(deep=False), prepare(*apart(distance))
        ).repeats

    assert repeats(BRSDR(), 3) == 5
    assert repeats(BRSDR(), 2) == repeats(BRSDR(repeats=1), 3) == repeats(BRSDR("paper"), 3) == 1


@pytest.mark.filterwarnings("ignore")
def test_each_arms_weights_add_up_to_its_population():
    X, y, z = campaign(400)
    rng = np.random.default_rng(0)
    y = y.mask(rng.logistic(size=400) > 1.5 + X.a)
    fit = light(draws=20, missing="model").fit(
        X, y, z, control="none", sample_weight=rng.uniform(1, 3, 400)
    )
    record = fit._record
    for population in all_populations(3):
        totals = np.bincount(record.z, record.residual_weights(population) * record.observed)
        np.testing.assert_allclose(totals, totals[0])
        if population.focus is not None:
            assert totals[0] == pytest.approx(record.weight[record.z == population.focus].sum())
