"""Experiments, against closed forms, statsmodels and repeated sampling."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

import torch_brs
from tests.helpers import light, z_score
from torch_brs import BRSDR, Sample, learners, simulate
from torch_brs.learners import GLM


def trial(n, seed=0, share=0.3):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    z = rng.random(n) < share
    return X, 10 + 2 * X.a + z * (1 + X.b) + rng.normal(size=n), z


def linear(**options):
    return BRSDR(**{"outcome_learners": [GLM()], "draws": 250, "seed": 0} | options)


def sandwich(y, z, weight=None, cluster=None):
    model = sm.WLS(np.asarray(y), sm.add_constant(1.0 * z), 1.0 if weight is None else weight)
    if cluster is None:
        return model.fit(cov_type="HC0")
    return model.fit(cov_type="cluster", cov_kwds={"groups": cluster, "use_correction": False})


@pytest.mark.parametrize("n", [800, 5000])
@pytest.mark.parametrize("sampling", ["plain", "weights", "clusters"])
def test_without_covariates_it_is_the_difference_of_means_with_its_sandwich_error(n, sampling):
    _, y, z = trial(n)
    rng = np.random.default_rng(1)
    weight = rng.uniform(1, 3, n) if sampling == "weights" else None
    cluster = np.arange(n) // 2 if sampling == "clusters" else None
    y = y + np.repeat(rng.normal(0, 3, n // 2), 2)
    fit = BRSDR(seed=0).fit(None, y, z, propensity=0.3, sample_weight=weight, clusters=cluster)
    expected = sandwich(y, z, weight, cluster)
    assert fit.effect().mean == pytest.approx(expected.params[1], rel=1e-5)
    assert fit.effect().sd == pytest.approx(expected.bse[1], rel=0.01)
    # A quantile of 8,000 draws has a Monte Carlo error of 0.03 SDs.
    assert fit.effect().interval() == pytest.approx(
        expected.conf_int()[1], abs=0.1 * expected.bse[1]
    )
    assert not fit.warnings_


def test_a_small_experiment_gets_the_interval_of_a_t():
    y, z = np.random.default_rng(0).normal(size=12), np.arange(12) % 2
    effect = BRSDR(seed=0).fit(None, y, z, propensity=0.5).effect()
    welch = stats.ttest_ind(y[z == 1], y[z == 0], equal_var=False).confidence_interval()
    assert np.ptp(effect.interval()) == pytest.approx(welch.high - welch.low, rel=0.05)


def test_a_table_of_counts_gives_the_two_proportions():
    cells = pd.DataFrame({"y": [0, 1, 0, 1], "z": [0, 0, 1, 1], "n": [9000, 1000, 8800, 1200]})
    fit = BRSDR(seed=0).fit(cells, "y", "z", frequency_weight="n", propensity=0.5)
    error = np.sqrt((0.1 * 0.9 + 0.12 * 0.88) / 10_000)
    assert (fit.effect().mean, fit.effect().sd) == pytest.approx((0.02, error), rel=2e-3)
    assert fit.effect().interval() == pytest.approx(
        0.02 + error * np.array([-1.96, 1.96]), abs=error / 10
    )


def test_lift_has_the_delta_methods_error():
    _, y, z = trial(4000)
    fit = BRSDR(seed=0).fit(None, y, z, propensity=0.3)
    ratio = y[z].mean() / y[~z].mean()
    error = ratio * np.hypot(y[z].sem() / y[z].mean(), y[~z].sem() / y[~z].mean())
    assert (fit.effect("lift").mean, fit.effect("lift").sd) == pytest.approx(
        (ratio - 1, error), rel=0.01
    )
    assert "lift" in fit.summary().index
    above = fit.effect().probability_above(fit.effect().mean + fit.effect().sd)
    assert above == pytest.approx(stats.norm.sf(1), abs=4 * (0.16 * 0.84 / 8000) ** 0.5)


def test_lift_is_unbounded_or_refused_where_the_control_may_have_no_positive_mean():
    _, y, z = trial(500)
    y = y - y[~z].mean()
    near = BRSDR(seed=0).fit(None, y + 0.01, z, propensity=0.3)
    assert near.effect("lift").interval() == (-np.inf, np.inf)
    below = BRSDR(seed=0).fit(None, y - 5, z, propensity=0.3)
    with pytest.raises(ValueError, match="not positive. Report 'ate'"):
        below.effect("lift")
    assert "lift" not in below.summary().index and not below.warnings_


def test_a_linear_learner_matches_lins_regression_and_a_useless_one_costs_nothing():
    X, y, z = trial(4000)
    centred = (X - X.mean()).to_numpy()
    design = sm.add_constant(np.column_stack([z, centred, z[:, None] * centred]))
    lin = sm.OLS(y.to_numpy(), design).fit(cov_type="HC0")
    effect = linear().fit(X, y, z, propensity=0.3).effect(target="sample")
    assert effect.mean == pytest.approx(lin.params[1], abs=0.15 * lin.bse[1])
    assert effect.sd == pytest.approx(lin.bse[1], rel=0.01)
    noise = np.random.default_rng(1).normal(size=(4000, 200))
    useless = linear().fit(noise, y, z, propensity=0.3)
    assert useless.effect().sd == pytest.approx(sandwich(y, z).bse[1], rel=0.003)
    assert useless.learner_table().weight["treated", "unadjusted"] > 0.7


def strata(n, rng):
    """Each is split in its own exact share."""
    stratum = np.arange(n) % 4
    share = np.array([0.2, 0.4, 0.5, 0.8])[stratum]
    z = pd.Series(rng.random(n)).groupby(stratum).rank(pct=True).to_numpy() <= share
    y = 3 * stratum + z * stratum + rng.normal(size=n)
    X = pd.DataFrame({"stratum": pd.Categorical(stratum)})
    return Sample(X, y, z, {"sample ate": 1.5}, propensity=share)


def schools(n, rng):
    school = np.arange(n) // 10
    z = (rng.random(n // 10) < 0.5)[school]
    x = rng.normal(size=(n, 1))
    y = x[:, 0] + z + rng.normal(size=n // 10)[school] + rng.normal(size=n)
    return Sample(x, y, z, 1.0, propensity=0.5, clusters=school)


def dropouts(n, rng):
    X, y, z = trial(n, rng, 0.5)
    return Sample(X, y.mask(rng.logistic(size=n) < z * X.a - 1.5), z, 1.0, propensity=0.5)


@pytest.mark.thorough
@pytest.mark.parametrize("design", [strata, schools, dropouts])
def test_errors_match_the_stated_sd(design):
    method = linear(missing="model", observation_learners=[learners.GQM("ridge")], draws=50)
    runs = simulate(design, 400, 80, [method])
    rows = runs.estimates
    standardised = (rows.estimate - rows.truth) / runs.details.standard_error
    assert rows.error.isna().all()
    assert abs(z_score(standardised)) < 3.5 and abs(z_score(standardised**2 - 1)) < 3.5


def test_each_way_to_declare_a_design_gives_the_same_fit():
    X, y, z = trial(300)
    ways = [
        (X, np.full(300, 0.3)),
        (X, [0.7, 0.3]),
        (X, {True: 0.3, False: 0.7}),
        (X, np.tile([0.7, 0.3], (300, 1))),
        (X.assign(share=0.3), "share"),
    ]
    usual = linear().fit(X, y, z, propensity=0.3)
    for table, given in ways:
        fit = linear().fit(table, y, z, propensity=given)
        assert fit.effect().draws == pytest.approx(usual.effect().draws)
        assert fit.nuisances().propensity.to_numpy() == pytest.approx(0.3)


def test_several_arms_get_their_own_shares_and_a_mismatch_is_named():
    rng = np.random.default_rng(0)
    z = rng.choice(["none", "mail", "call"], 3000, p=[0.2, 0.5, 0.3])
    y = rng.normal(size=3000) + (z == "call")
    shares = {"mail": 0.5, "none": 0.2, "call": 0.3}
    fit = BRSDR(seed=0).fit(None, y, z, control="none", propensity=shares)
    assert fit.effect(arm="call").mean == pytest.approx(
        y[z == "call"].mean() - y[z == "none"].mean()
    )
    assert fit.nuisances()["propensity[none]"].iloc[0] == pytest.approx(0.2) and not fit.warnings_
    listed = BRSDR(seed=0).fit(
        None, y, z, control="none", propensity=[shares[k] for k in fit.arms_]
    )
    assert not listed.warnings_
    with pytest.warns(torch_brs.BRSWarning, match="sample ratio mismatch"):
        BRSDR(seed=0).fit(None, y, z, control="none", propensity=1 / 3)

    def design(n, rng):
        return Sample(None, y, z, {"ate": {"mail": 0, "call": 1}}, propensity=shares)

    estimates = simulate(design, 3000, 1, ["brs"]).estimates.set_index("arm").estimate
    assert estimates["call"] == pytest.approx(fit.effect(arm="call").mean)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (50, "not percentages"),
        (0.0, "strictly between"),
        ([0.5, 0.6], "add up to 1"),
        ([0.2, 0.3, 0.5], "a row for each of the 300"),
        ({True: 0.3}, "one key for each"),
        (np.r_[np.nan, np.full(299, 0.3)], "missing"),
        ("share", "no column 'share'"),
        (["a", "b"], "must be probabilities"),
    ],
)
def test_a_design_that_cannot_be_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        linear().fit(*trial(300), propensity=given)


def test_what_needs_covariates_or_a_design_says_so(tmp_path):
    X, y, z = trial(300)
    with pytest.raises(ValueError, match="say so with propensity="):
        BRSDR().fit(None, y, z)
    with pytest.raises(ValueError, match="nothing is left for propensity_learners"):
        light().fit(X, y, z, propensity=0.3)
    fit = BRSDR(seed=0).fit(None, y, z, propensity=0.3)
    for ask in (fit.policy, fit.heterogeneity, fit.scorer, lambda: fit.predict(X)):
        with pytest.raises(ValueError, match="had no covariates"):
            ask()
    fit.export(tmp_path / "all.xlsx")
    assert fit.group_effects(X.b > 0)["mean"].diff().iloc[1] > 1


@pytest.mark.parametrize("options", [{}, {"repeats": 2}, {"folds": 1, "warmup": 20}])
def test_an_experiment_answers_what_any_fit_does(options, tmp_path):
    X, y, z = trial(600)
    fit = linear(chains=1, **options).fit(X, y, z, propensity=0.3)
    assert abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 0.4
    assert ("mcse" in fit.summary()) == ("repeats" in options)
    assert np.sqrt(np.mean((fit.predict(X) - 1 - X.b) ** 2)) < 0.3
    arms = fit.predict(X, outcomes=True)
    assert (arms[True] - arms[False]).to_numpy() == pytest.approx(fit.predict(X).to_numpy())
    assert np.sqrt(np.mean((arms[False] - 10 - 2 * X.a) ** 2)) < 0.25
    fit.save(tmp_path / "fit.brs")
    loaded = torch_brs.load(tmp_path / "fit.brs")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.projection(["b"]).loc["b", "lower"] > 0.6


def test_if_every_learner_fails_the_raw_difference_stands():
    class Broken(learners.Learner):
        def fit(self, task):
            raise ArithmeticError("no")

    X, y, z = trial(300)
    fit = linear(outcome_learners=[Broken()]).fit(X, y, z, propensity=0.3)
    assert fit.effect().mean == pytest.approx(y[z].mean() - y[~z].mean())
    assert "not adjusted for anything" in fit.warnings_[0]


@pytest.mark.parametrize("clustered", [False, True])
def test_learners_that_see_a_subsample_adjust_every_row_without_seeing_it(clustered):
    X, y, z = trial(6000)
    given = {"propensity": 0.3, "clusters": np.arange(6000) // 2 if clustered else None}
    whole = linear().fit(X, y, z, **given).effect()
    # One neighbour would give back a row's own outcome, and shorten the interval, had it seen it.
    fit = linear(outcome_learners=[GLM(), KNeighborsRegressor(1)], subset=1500).fit(
        X, y, z, **given
    )
    assert fit._fit.crossfit.mean.shape[2] < 1700
    assert fit.effect().sd == pytest.approx(whole.sd, rel=0.02)
    assert fit.effect().mean == pytest.approx(whole.mean, abs=0.3 * whole.sd)


def test_a_large_purchase_does_not_skew_the_interval_away_from_zero():
    """With the sample's skew, 7% of such A/A tests excluded 0. The reference is Welch's t."""
    rng = np.random.default_rng(0)
    z = np.arange(10_000) % 2
    y = (rng.random(10_000) < 0.02) * rng.lognormal(size=10_000)
    y[1] = 100
    welch = stats.ttest_ind(y[z == 1], y[z == 0], equal_var=False).confidence_interval()
    effect = BRSDR(seed=0).fit(None, y, z, propensity=0.5).effect()
    error = 0.03  # of a 2.5% quantile of 8,000 draws, in SDs
    np.testing.assert_allclose(effect.interval(), welch, atol=4 * error * effect.sd)
