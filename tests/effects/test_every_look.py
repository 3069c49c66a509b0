"""Intervals for every look, p-values, winsorising, and the score on held-out rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV
from statsmodels.stats.multitest import multipletests

from tests.helpers import confounded, light, z_score
from tests.questions.curves import NO_REGRESSION
from torch_brs import BRSDR, BRSQuantile, simulate
from torch_brs.effects.sequential import critical_value
from torch_brs.learners import GLM


def experiment(y, z, **options):
    return BRSDR(seed=0, **options).fit(None, y, z, propensity=0.5)


def test_a_random_walk_leaves_the_sequence_seldom_but_not_never():
    """A Brownian motion crosses at all with the probability α, and by this time with over half."""
    size = np.arange(1, 2001)
    z = np.random.default_rng(0).normal(size=(4000, 2000)).cumsum(1) / np.sqrt(size)
    crosses = (np.abs(z) > [critical_value(0.8, n, 200) for n in size]).any(1)
    assert z_score(crosses - 0.2) < 0 < z_score(crosses - 0.1) - 4


def test_an_effects_interval_and_p_value_agree_at_every_look():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=1000)
    y = 5 + 0.25 * z + rng.normal(size=1000)
    fit = experiment(y, z)
    effect = fit.effect()
    assert np.ptp(effect.interval(0.95, sequential=1000)) / effect.sd == pytest.approx(
        6.07, rel=0.04
    )
    for each in (effect, fit.effect("lift")):
        for end in each.interval(0.9, sequential=5000):
            assert each.p_value(end, sequential=5000) == pytest.approx(0.1, rel=1e-3)
    assert fit.summary(sequential=5000).lower["ate"] == effect.interval(sequential=5000)[0]
    centred = experiment(y - y[z == 0].mean() + 0.11, z).effect("lift")
    assert (
        np.isfinite(centred.interval()).all() and np.isinf(centred.interval(sequential=1000)).all()
    )
    with pytest.raises(ValueError, match="planned number of rows"):
        effect.interval(sequential=True * 0.5)


def test_p_values_are_welchs_and_q_values_benjamini_and_hochbergs():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=800)
    y = pd.DataFrame(rng.normal(size=(800, 5)) + np.outer(z, [0, 0, 0.1, 0.2, 0.5]))
    table = experiment(y, z).summary(estimands=["ate", "mean1"], p_values=True)
    found = table.xs("ate", level="estimand")
    expected = stats.ttest_ind(y[z == 1], y[z == 0], equal_var=False).pvalue
    np.testing.assert_allclose(
        stats.norm.isf(found.p_value / 2), stats.norm.isf(expected / 2), 0.05, 0.05
    )
    np.testing.assert_allclose(found.q_value, multipletests(found.p_value, method="fdr_bh")[1])
    assert table.xs("mean1", level="estimand").q_value.isna().all()


def test_winsorising_is_a_fit_of_the_capped_outcome():
    rng = np.random.default_rng(0)
    y, z, count = rng.lognormal(0, 2, 500), rng.integers(2, size=500), rng.integers(1, 4, 500)
    fit = BRSDR(seed=0, winsorize=0.98).fit(None, y, z, propensity=0.5, frequency_weight=count)
    capped = y.clip(max=np.quantile(y.repeat(count), 0.98, method="inverted_cdf"))
    means = [np.average(capped, weights=count * (z == arm)) for arm in (0, 1)]
    assert fit.effect().mean == pytest.approx(means[1] - means[0], abs=0.02 * fit.effect().sd)
    assert "winsorized" in [note.code for note in fit.notes_]
    for level, outcome, cause in (
        (99, y, "must be the quantile"),
        (0.9, y * (y > 99), "nearer to 1"),
    ):
        with pytest.raises(ValueError, match=cause):
            experiment(outcome, z, winsorize=level)
    with pytest.raises(ValueError, match="does not take winsorize"):
        BRSQuantile(winsorize=0.9).fit(None, y, z)


def test_a_study_winsorises_each_method_as_it_asks():
    methods = {"plain": light(draws=20), "capped": light(draws=20, winsorize=(0.2, 0.8))}
    rows = simulate(lambda n, rng: (*confounded(n, rng), 1.0), 200, 2, methods).estimates
    assert rows.warnings.str.contains("winsorised").fillna(False).equals(rows.method == "capped")


def test_the_score_is_the_fall_in_the_squared_error_of_the_effects():
    fit, (X, y, z) = light(draws=40).fit(*confounded(800)), confounded(6000, 1)
    expected = X.b.var() - np.mean((1 + X.b - fit.predict(X)) ** 2)
    # A score's term has an SD of about 3.
    assert abs(fit.score(X, y, treatment=z) - expected) < 4 * 3 / 6000**0.5
    with pytest.raises(ValueError, match="score needs the rows' treatment"):
        fit.score(X, y)


@pytest.mark.thorough
def test_a_search_finds_the_better_learners():
    X, y, z = confounded(500)
    grid = {"outcome_learners": [NO_REGRESSION, [GLM("ridge")]]}
    search = GridSearchCV(light(draws=40), grid, cv=2, error_score="raise")
    search.fit(X.assign(arm=z.map({0: "old", 1: "new"})), y, treatment="arm", treated="new")
    assert search.best_index_ == 1
