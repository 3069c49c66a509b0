"""With clusters, the cluster is the unit of evidence in every stage."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from sklearn.linear_model import RidgeCV

from tests.helpers import CPU, confounded, light, z_score
from torch_brs import BRSDR, BRSWarning
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.evidence import design_effect
from torch_brs.data.study import prepare
from torch_brs.data.weights import Sampling
from torch_brs.effects.posterior import of_one_chain
from torch_brs.learners.folds import Rows, bootstrap_rows, held_out, inner_folds, split_validation
from torch_brs.learners.roles import make_task


def schools(seed, count=60, size=8):
    """Whole schools are treated, and two covariates tell them apart. The effect is 1."""
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(count), size)
    X = np.column_stack([rng.normal(size=(count, 2))[school], rng.normal(size=len(school))])
    z = (rng.logistic(size=count) < 0.4 * X[::size, 0])[school].astype(int)
    y = X[:, 0] + X[:, 2] + z + rng.normal(size=count)[school] + rng.normal(size=len(school))
    return X, y, z, school


def cluster_robust_se(X, y, z, school):
    model = sm.OLS(y, sm.add_constant(np.column_stack([z, X])))
    return model.fit(cov_type="cluster", cov_kwds={"groups": school}).bse[1]


@pytest.mark.thorough
def test_schools_treated_whole_get_about_the_cluster_robust_error():
    """The regression is the true model, so its error is the least that an honest SD can be."""
    ratios, errors = [], []
    for seed in range(8):
        X, y, z, school = schools(seed)
        fit = light().fit(X, y, z, clusters=school)
        assert not any("overlap" in note for note in fit.warnings_)
        ratios.append(fit.effect().sd / cluster_robust_se(X, y, z, school))
        errors.append(fit.effect().mean - 1)
    assert 1 < np.mean(ratios) < 1.3 and abs(z_score(errors)) < 4


def test_the_default_does_not_learn_a_schools_own_treatment_or_luck():
    X, y, z, school = schools(0)
    fit = BRSDR(warmup=100, draws=100, seed=0).fit(X, y, z, clusters=school)
    nuisances = fit.nuisances()
    assert nuisances.propensity.between(0.1, 0.9).all()
    residual = pd.Series(y - np.where(z, nuisances.mu1, nuisances.mu0))
    # A school's mean residual has the variance 1 + 1/8, which 60 schools estimate to 18%.
    assert residual.groupby(school).mean().var() == pytest.approx(1.125, rel=3 * 0.18)


def test_declared_copies_hold_what_one_copy_holds_and_others_bring_a_warning():
    X, y, z = (part.to_numpy() for part in confounded(200))
    X, again = X[:, :2].astype(float), np.repeat(np.arange(200), 4)
    once = light(chains=4).fit(X, y, z).effect()
    declared = light(chains=4).fit(X[again], y[again], z[again], clusters=again)
    assert declared.effect().sd == pytest.approx(once.sd, rel=0.15)
    assert abs(declared.effect().mean - once.mean) < 0.5 * once.sd
    assert not any("repeat" in note for note in declared.warnings_)
    with pytest.warns(BRSWarning, match="600 of 800 rows repeat another row.*clusters"):
        light().fit(X[again], y[again], z[again])


def test_coarse_data_may_repeat_by_chance():
    rng = np.random.default_rng(0)
    X, y, z = rng.integers(3, size=(2000, 3)), *rng.integers(2, size=(2, 2000))
    assert not prepare(X, y, z).notes


def test_the_design_effect_is_kishs():
    """1 + ρ·(m − 1), on 200 data sets of 100 clusters of 6 with ρ = 0.5."""
    rng, cluster = np.random.default_rng(0), torch.arange(600).repeat(200, 1) // 6
    values = rng.normal(size=(200, 100)).repeat(6, 1) + rng.normal(size=(200, 600))
    found = design_effect(torch.ones(200, 600).double(), cluster, torch.tensor(values))
    assert abs(z_score(found[:, 0] - 3.5)) < 4


def test_few_clusters_turn_a_normal_into_welchs_t():
    z = (np.arange(20) < 4).astype(int)
    sampling = Sampling(np.ones(20), None, np.arange(20))
    arms = (stats.zscore(np.arange(size), ddof=1) for size in (4, 16))
    freedom = stats.ttest_ind(*arms, equal_var=False).df
    draws = of_one_chain(np.random.default_rng(0).standard_normal((200_000, 1)), sampling, z)[:, 0]
    assert stats.kstest(draws, stats.t(freedom).cdf).pvalue > 1e-3


def test_every_way_to_hold_out_or_resample_keeps_clusters_whole():
    X, y, z, school = schools(0)
    batch = stack([prepare(X, y, z, clusters=school)], [Stream(0)], CPU)
    task = make_task(batch, "outcome", ~held_out(batch, 3), True, "it")
    folds = inner_folds(task, 4, "tuning")[0].view(3, 60, 8)
    assert (folds == folds[..., :1]).all() and len(folds.unique()) == 4
    rows, rng = Rows(np.arange(480), None, school), np.random.default_rng(0)
    shuffled, held = split_validation(rows, 0.215, 480, rng)
    assert not set(shuffled.cluster[:held]) & set(shuffled.cluster[held:]) and held == 104
    copies = np.bincount(bootstrap_rows(rows, None, rng).places, minlength=480).reshape(60, 8)
    assert (copies == copies[:, :1]).all() and copies.max() > 1


@pytest.mark.thorough
def test_an_estimator_that_tunes_itself_holds_out_whole_clusters():
    class Watched(RidgeCV):
        def fit(self, X, y):
            trait = X.iloc[:, 0].to_numpy()
            shared.extend(len(set(trait[one]) & set(trait[other])) for one, other in self.cv)
            return super().fit(X, y)

    X, y, z, school = schools(0)
    shared = []
    light(outcome_learners=[Watched(cv=3)], folds=2).fit(X, y, z, clusters=school)
    assert shared and not any(shared)


def test_groups_and_overlap_count_clusters():
    X, y, z, school = schools(0)
    fit = light().fit(X, y, z, clusters=school)
    assert fit.overlap().effective_n.min() > 20 and fit.overlap().effective_n.sum() <= 60
    with pytest.warns(BRSWarning, match=r"group False has a small arm.*\d+ control clusters"):
        fit.group_effects(school < 30)
