"""Several splits into folds, pooled."""

import numpy as np
import pytest
from scipy.stats import chi2

from tests.helpers import campaign, confounded, light
from torch_brs import BRSWarning, load, simulate
from torch_brs.learners import GLM, Learner


@pytest.mark.thorough
def test_pooling_steadies_the_estimate_by_what_the_monte_carlo_error_says():
    data = confounded(100)
    fits = [light(repeats=6, warmup=20, draws=100, seed=seed).fit(*data) for seed in range(12)]
    effects = [fit.effect() for fit in fits]
    between_seeds = np.var([effect.mean for effect in effects], ddof=1)
    stated = np.mean([effect.mcse**2 for effect in effects])
    assert chi2.ppf(0.001, 11) < 11 * between_seeds / stated < chi2.ppf(0.999, 11)
    single_splits = np.concatenate([effect._by_repeat for effect in effects])
    assert stated == pytest.approx(single_splits.var() / 6, rel=0.4)
    assert between_seeds < single_splits.var() / 2
    assert all(effect.mean == pytest.approx(effect._by_repeat.mean()) for effect in effects)
    assert max(effect.rhat for effect in effects) < 1.05


@pytest.mark.thorough
def test_the_first_repeat_is_the_plain_fit_and_everything_is_answered(tmp_path):
    X, y, z = campaign(300)
    one, three = (light(repeats=k, draws=100).fit(X, y, z, control="none") for k in (1, 3))
    effect = three.effect(arm="mail")
    assert effect.by_chain.shape == (3, 100)
    assert effect._by_repeat[0] == pytest.approx(one.effect(arm="mail").mean, abs=1e-4)
    assert len(set(effect._by_repeat)) == 3
    np.testing.assert_allclose(three.predict(X), one.predict(X), atol=0.5)
    np.testing.assert_allclose(three.nuisances(), one.nuisances(), atol=1)
    np.testing.assert_allclose(three.learner_table().loss, one.learner_table().loss, rtol=0.3)
    groups, expected = (fit.group_effects(X.b > 0) for fit in (three, one))
    assert (abs(groups["mean"] - expected["mean"]) < expected.sd).all()
    three.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").summary().equals(three.summary())


def test_a_learner_that_fails_is_still_dropped_with_a_warning(data):
    class Broken(Learner):
        def fit(self, task):
            raise RuntimeError("no")

    with pytest.warns(BRSWarning, match="Broken was dropped"):
        light(repeats=2, outcome_learners=[GLM(), Broken()]).fit(*data)
    with pytest.raises(ValueError, match="repeats must be a whole number"):
        light(repeats=0).fit(*data)


def test_a_study_pools_each_data_sets_own_repeats():
    methods = {"one": light(draws=100), "two": light(draws=100, repeats=2)}
    table = simulate("sim3", 300, 4, methods).estimates.pivot(index="replicate", columns="method")
    change = (table.estimate.two - table.estimate.one).abs()
    assert (change > 0).all() and change.max() < table.estimate.one.std()
