"""Several outcomes in one fit, and several imputations in one answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torch_brs
from tests.helpers import confounded, light
from torch_brs import BRSDR, BRSWarning, pool
from torch_brs.learners import GLM


def shop(n=3000, seed=0, arms=2):
    rng = np.random.default_rng(seed)
    z = rng.integers(arms, size=n)
    visits = rng.poisson(rng.gamma(2, 1 + 0.2 * z))
    spend = visits * rng.gamma(20, 0.5 + 0.02 * z)
    return pd.DataFrame({"spend": spend, "visits": visits, "z": z, "age": rng.normal(size=n)})


def experiment(table, outcomes=("spend", "visits"), **arguments):
    share = 1 / table.z.nunique()
    return BRSDR(seed=0).fit(None, table[list(outcomes)], table.z, propensity=share, **arguments)


def delta_method(rows):
    ratio = rows.spend.mean() / rows.visits.mean()
    return ratio, (rows.spend - ratio * rows.visits).sem() / rows.visits.mean()


@pytest.mark.parametrize("n", [900, 6000])
def test_a_ratio_metric_has_the_delta_methods_error(n):
    table = shop(n)
    (control, control_error), (treated, error) = (delta_method(table[table.z == k]) for k in (0, 1))
    fit = experiment(table)
    effect = fit.effect(outcome="spend", per="visits")
    assert effect.mean == pytest.approx(treated - control, abs=0.02 * effect.sd)
    # The Monte Carlo error of an SD from 4,096 buckets and 8,000 draws is 1.4%.
    assert effect.sd == pytest.approx(np.hypot(error, control_error), rel=3 * 0.014)
    lift = fit.effect("lift", outcome="spend", per="visits")
    assert lift.mean == pytest.approx(treated / control - 1, abs=0.02 * lift.sd)
    assert fit.summary(per="visits").loc[("spend", "ate"), "sd"] == effect.sd


@pytest.fixture(scope="module")
def observed():
    X, y, z = confounded(600)
    noise = np.random.default_rng(1).normal(0, 0.1, 600)
    outcomes = pd.DataFrame({"y": y + 10, "twin": y + 10 + noise, "high": y > 1})
    outcomes.loc[::20, "twin"] = np.nan
    return X, outcomes, z, light().fit(X, outcomes, z)


def test_each_outcome_gets_the_fit_that_it_would_get_alone(observed):
    X, outcomes, z, fit = observed
    for name in outcomes:
        alone = light().fit(X, outcomes[name], z)
        own = fit.for_outcome(name)
        assert own.n_ == alone.n_ and own.warnings_ == alone.warnings_
        error = np.hypot(own.effect().mcse, alone.effect().mcse)
        assert own.effect().mean == pytest.approx(alone.effect().mean, abs=4 * error)
    assert fit.n_ == 600 and fit.outcomes_ == ["y", "twin", "high"]
    assert [note[:30] for note in fit.warnings_ if "no outcome" in note] == [
        "For 'twin': 30 rows have no ou"
    ]


def test_outcomes_on_the_same_rows_share_the_propensitys_learners(observed):
    learned = {name: each.learned.by_name["propensity"] for name, each in observed[3]._fits.items()}
    assert learned["y"] is learned["high"] and learned["y"] is not learned["twin"]


def test_draws_are_joint_though_an_outcome_lacks_some_rows(observed):
    fit = observed[3]
    assert np.corrcoef(*(fit.effect(outcome=name).draws for name in ("y", "twin")))[0, 1] > 0.85
    with pytest.warns(BRSWarning, match="means of different people"):
        fit.effect(outcome="y", per="twin")


@pytest.mark.parametrize("sampling", [None, "clusters", "frequency_weight"])
def test_the_correlation_of_two_outcomes_is_that_of_their_shared_rows(sampling):
    table = shop(4000).assign(label=np.arange(4000) // 4, count=1 + np.arange(4000) % 3)
    table["half"] = table.spend.where(table.label % 2 == 0)
    given = {sampling: table["label" if sampling == "clusters" else "count"]} if sampling else {}
    fit = BRSDR(seed=0, draws=1000).fit(
        None, table[["spend", "half"]], table.z, propensity=0.5, **given
    )
    correlation = np.corrcoef(*(fit.effect(outcome=name).draws for name in fit.outcomes_))[0, 1]
    assert correlation == pytest.approx(0.5**0.5, abs=0.06)


@pytest.mark.thorough
def test_simultaneous_intervals_of_independent_outcomes_are_sidaks_and_of_copies_no_wider():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2000, 8))).assign(z=rng.integers(2, size=2000))

    def critical(table):
        rows = experiment(table, range(8)).summary(estimands="ate", simultaneous=True)
        return ((rows.upper - rows.lower) / rows.sd / 2).to_numpy()

    assert critical(table) == pytest.approx(stats.norm.isf((1 - 0.95 ** (1 / 8)) / 2), abs=0.07)
    table[list(range(8))] = table[[0]].to_numpy() * np.arange(1, 9)
    assert critical(table) == pytest.approx(1.96, abs=0.07)


def test_simultaneous_intervals_over_arms_are_dunnetts():
    table = shop(4000, arms=4).assign(spend=np.random.default_rng(1).normal(size=4000))
    rows = experiment(table, ["spend"]).summary(estimands="ate", simultaneous=True)
    control, *others = (table.spend[table.z == k] for k in range(4))
    expected = stats.dunnett(*others, control=control, rng=0).confidence_interval()
    assert (rows.upper - rows.lower).to_numpy() == pytest.approx(
        expected.high - expected.low, rel=0.06
    )


def test_a_ratio_metric_pairs_the_arms_by_label_where_their_sizes_differ_by_outcome():
    table = shop(3000, arms=3)
    table.loc[table.index[table.z == table.z.mode()[0]][:300], "visits"] = np.nan
    fit = experiment(table)
    means = table.groupby("z").mean()
    ratios = means.spend / means.visits
    effect = fit.effect(arm=2, outcome="spend", per="visits")
    assert effect.mean == pytest.approx(ratios[2] - ratios[0], abs=0.05 * effect.sd)


def test_outcomes_may_be_named_and_are_saved_together(tmp_path):
    table = shop(500)
    fit = BRSDR(outcome_learners=[GLM()], seed=0).fit(
        table, ["spend", "visits"], "z", propensity=0.5
    )
    assert fit.covariates_ == ["age"]
    fit.save(tmp_path / "fit.brs")
    loaded = torch_brs.load(tmp_path / "fit.brs")
    pd.testing.assert_frame_equal(loaded.summary(per="visits"), fit.summary(per="visits"))
    assert loaded.for_outcome("visits").effect().mean == fit.effect(outcome="visits").mean
    fit.export(tmp_path / "summary.csv")
    assert set(pd.read_csv(tmp_path / "summary.csv").outcome) == {"spend", "visits"}
    assert "on visits" in fit.to_text() and "on spend" in repr(fit)


def test_a_question_that_names_no_outcome_or_a_wrong_one_is_refused():
    table = shop(300).assign(net=lambda rows: rows.age, flat=1)
    fit = experiment(table, ["spend", "net"])
    for ask, message in (
        (fit.effect, "outcome=...: one of 'spend', 'net'"),
        (fit.policy, r"for_outcome\('spend'\)"),
        (lambda: fit.effect(outcome="spent"), "Did you mean 'spend'"),
        (lambda: fit.effect(outcome="spend", per="spend"), "always 1"),
        (lambda: fit.effect(outcome="spend", per="net"), "may be 0 or less"),
        (lambda: fit.for_outcome("spend").effect(per="net"), "this fit has one"),
        (lambda: experiment(table, ["spend", "flat"]), "'flat' is constant"),
        (lambda: BRSDR().fit(table, ["spend", "spend"], "z"), "named twice"),
    ):
        with pytest.raises(ValueError, match=message):
            ask()


@pytest.fixture(scope="module")
def imputations():
    table = shop(600)
    rng = np.random.default_rng(0)
    lost = rng.random(600) < 0.4
    completed = [
        table.assign(spend=table.spend.mask(lost, rng.choice(table.spend, 600))) for _ in range(8)
    ]
    return completed, [experiment(each, ["spend"]) for each in completed]


def test_pooling_follows_rubins_rules(imputations):
    completed, fits = imputations
    by_arm = [each.groupby("z").spend for each in completed]
    estimates = np.array([each.mean().diff().iloc[1] for each in by_arm])
    within = np.mean([(each.sem() ** 2).sum() for each in by_arm])
    between = (1 + 1 / 8) * estimates.var(ddof=1)
    freedom = 7 * (1 + within / between) ** 2
    expected = stats.t.interval(0.95, freedom, estimates.mean(), np.sqrt(within + between))
    pooled = pool(fits)
    assert between > 0.2 * within
    assert pooled.effect().mean == pytest.approx(estimates.mean())
    assert pooled.effect().interval() == pytest.approx(expected, abs=0.06 * pooled.effect().sd)
    row = pooled.summary().loc["ate"]
    assert (row.lower, row.upper) == pooled.effect().interval()
    assert row.missing_information == pytest.approx(between / (within + between), abs=0.01)
    old = completed[0].age > 0
    groups = pooled.group_effects(old)
    assert (groups.sd > np.mean([fit.group_effects(old).sd for fit in fits], 0)).all()
    assert "Pooled over 8" in repr(pooled)
    with pytest.raises(ValueError, match="debias=False"):
        pooled.summary(uncorrected=True)


def test_pooling_refuses_other_tables_and_warns_of_the_same_one(imputations):
    fits = imputations[1]
    with pytest.raises(ValueError, match="two or more fits"):
        pool(fits[:1])
    with pytest.raises(ValueError, match="not of one table"):
        pool([fits[0], experiment(shop(500), ["spend"])])
    with pytest.warns(BRSWarning, match="same data"):
        pool([fits[0], fits[0]])


def test_each_yes_or_no_outcome_gets_its_own_event():
    table = shop(300)
    table["deal"] = np.where(table.visits > 1, "won", "lost")
    table["plan"] = np.where(table.visits > 1, "paid", "free")
    table["came"] = np.where(table.visits > 1, "yes", "no")
    for names, event in (
        (["deal", "came"], "won"),
        (["deal", "plan"], {"deal": "won", "plan": "paid"}),
    ):
        fit = experiment(table, [*names, "spend"], event=event)
        assert fit.effect(outcome=names[0]).mean == pytest.approx(fit.effect(outcome=names[1]).mean)


@pytest.mark.thorough
def test_a_groups_ratio_metric_is_the_delta_methods_and_stands_in_the_report(tmp_path):
    rng = np.random.default_rng(0)
    z, old = rng.random((2, 4000)) < 0.5
    visits = 1 + rng.poisson(rng.gamma(2, 2, 4000))
    outcomes = pd.DataFrame({"spend": rng.gamma(20 * visits, 1 + 0.2 * z), "visits": visits})
    fit = BRSDR(seed=0).fit(None, outcomes, z, propensity=0.5)
    table = fit.group_effects(old, outcome="spend", per="visits")
    for group, row in table.iterrows():
        ratios, variances = [], []
        for arm in (False, True):
            spend, count = outcomes[(old == group) & (z == arm)].to_numpy().T
            ratios.append(spend.mean() / count.mean())
            variances.append(np.var(spend - ratios[-1] * count) / count.mean() ** 2 / len(count))
        assert abs(row["mean"] - np.diff(ratios).item()) < 4 * row.sd / np.sqrt(1000)
        assert row.sd == pytest.approx(np.sqrt(sum(variances)), rel=4 / np.sqrt(2000))
    assert fit.group_effects(old, outcome="visits").equals(
        fit.for_outcome("visits").group_effects(old)
    )
    fit.report(tmp_path / "page.html", old, outcome="spend", per="visits")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Effect on spend per visits, by group" in page and "The detail on visits" not in page
    assert f"{table['mean'][True]:.4g}" in page
    outcomes.loc[0, "spend"] = np.nan
    with pytest.raises(ValueError, match="missing in different rows"):
        fit.fit(None, outcomes, z, propensity=0.5).group_effects(old, outcome="spend", per="visits")
