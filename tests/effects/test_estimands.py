import doubleml
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import expit

from tests.helpers import light
from torch_brs import BRSWarning
from torch_brs._support.streams import Stream
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.draws import estimands_anywhere, estimands_on_cpu
from torch_brs.effects.scores import SCORED, Nuisance, score
from torch_brs.learners import Predictions


@pytest.mark.parametrize(("estimand", "name"), [("ate", "ATE"), ("att", "ATTE")])
def test_plug_in_estimates_and_robustness_values_match_doubleml(data, estimand, name):
    X, y, z = data
    means, chance = np.column_stack([1.8 * X.a, 2.1 * X.a + 1]), expit(0.6 * X.a.to_numpy())
    options = {
        "outcome_learners": [Predictions(means)],
        "propensity_learners": [Predictions(chance)],
    }
    ours = light(**options).fit(*data).comparators(estimand).loc["Predictions"]
    dummies = doubleml.utils.DMLDummyRegressor(), doubleml.utils.DMLDummyClassifier()
    study = doubleml.DoubleMLData.from_arrays(X[["a", "b"]].to_numpy(), y.to_numpy(), z.to_numpy())
    theirs = doubleml.DoubleMLIRM(study, *dummies, score=name)
    given = {"ml_g0": means[:, :1], "ml_g1": means[:, 1:], "ml_m": chance[:, None]}
    theirs.fit(external_predictions={"d": given}).sensitivity_analysis()
    assert ours["mean"] == pytest.approx(theirs.coef[0], abs=1e-6)
    assert ours.robustness_value == pytest.approx(theirs.sensitivity_params["rv"][0], abs=1e-3)
    assert ours.sd == pytest.approx(theirs.se[0], rel=4 / (2 * 1500) ** 0.5)


@pytest.mark.parametrize("estimand", SCORED)
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_scores_survive_one_wrong_model(estimand, wrong):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(100_000)
    chance, control, treated = expit(x + 0.8), x, 1 + 3 * x
    z = (rng.random(len(x)) < chance) * 1.0
    y = np.where(z, treated, control) + rng.standard_normal(len(x))
    tilt = {"att": chance, "atc": 1 - chance, "ato": chance * (1 - chance)}.get(estimand)
    truth = np.average(
        {"mean1": treated, "mean0": control}.get(estimand, treated - control), weights=tilt
    )
    if wrong == "outcome":
        control, treated = control - x + 1, treated + x
    else:  # the overlap weights define their own population, so there only small errors cancel
        chance = expit((1.05 if estimand == "ato" else 0.5) * x + 0.8)
    nuisance = Nuisance(*map(torch.tensor, (control, treated, chance)))
    top, bottom = score(estimand, nuisance, torch.tensor(y), torch.tensor(z))
    assert abs(stats.ttest_1samp(top - truth * bottom, 0).statistic) < 4


@pytest.mark.parametrize("source", ["_exponentials", "_exponentials_anywhere"])
def test_bootstrap_weights_are_dirichlet_and_ignore_the_blocks(monkeypatch, source):
    monkeypatch.setattr(Bootstrap, "_exponentials", getattr(Bootstrap, source))

    def bootstrap():
        return Bootstrap([Stream(0)], 2, torch.ones(1, 6), torch.tensor([[0, 0, 1, 2, 3, 4]]))

    whole, pieces = bootstrap().next(5000), bootstrap()
    assert torch.equal(whole, torch.cat([pieces.next(7), pieces.next(4993)], 2))
    assert torch.equal(whole[..., 0], whole[..., 1])
    share = (whole[..., 1] / whole[..., 1:].sum(-1)).flatten()
    assert stats.kstest(share, stats.beta(1, 4).cdf).pvalue > 1e-4


@pytest.mark.parametrize("units", [5, 4096 + 21])
def test_the_fused_scores_match_the_tensor_ones(units):
    control, treated, chance, weight = torch.rand(4, 2, 3, 2, units, generator=torch.Generator())
    y, z = control[:, 0, 0].square(), (torch.arange(units) % 2).float().repeat(2, 1)
    arguments = Nuisance(control, treated, chance), y, z, weight, 0.1
    fused, plain = (reduce(*arguments) for reduce in (estimands_on_cpu, estimands_anywhere))
    torch.testing.assert_close(fused, plain, rtol=1e-5, atol=1e-5)


def test_effects_by_group(data, fitted):
    X = data[0]
    groups = fitted.group_effects(X.b > 0)
    truth = 1 + X.b.groupby(X.b > 0).mean()
    assert ((groups["mean"] - truth).abs() < 3.5 * groups.sd).all() and groups.n.sum() == 400
    whole = fitted.group_effects(np.zeros(400), "att").iloc[0]
    att = fitted.effect("att")
    assert whole["mean"] == pytest.approx(att.mean, abs=4 * att.sd * (1 / 200 + 1 / att.ess) ** 0.5)
    assert whole.sd == pytest.approx(att.sd, rel=0.2)
    with pytest.raises(ValueError, match="too many to compare"):
        fitted.group_effects("a")


def test_a_group_with_a_handful_of_treated_rows_is_named(data, fitted):
    z = data[2]
    rare = (z.cumsum() <= 8) & (z == 1) | ((1 - z).cumsum() <= 60) & (z == 0)
    with pytest.warns(BRSWarning, match="group rare has a small arm. It has 8 treated and 60"):
        table = fitted.group_effects(rare.map({True: "rare", False: "usual"}))
    assert table.note["rare"] and not table.note["usual"]


def test_sample_weights_choose_the_population(data):
    X, y, z = data
    weight = 1 + 4 * (X.b > 0)
    fit = light().fit(X, y, z, sample_weight=weight)
    assert abs(fit.effect().mean - np.average(1 + X.b, weights=weight)) < 3 * fit.effect().sd < 0.4


def test_binary_outcomes(data, fitted):
    X, y, z = data
    fit = light().fit(X, (y > 1).map({True: "died", False: "lived"}), z, event="died")
    treated, control = fit.effect("mean1").draws, fit.effect("mean0").draws
    np.testing.assert_allclose(fit.effect("risk_difference").draws, treated - control, atol=1e-5)
    odds = treated / (1 - treated) / (control / (1 - control))
    np.testing.assert_allclose(fit.effect("odds_ratio").draws, odds)
    ratio = fit.effect("risk_ratio").mean
    assert fit.sensitivity("risk_ratio").e_value == pytest.approx(ratio + (ratio**2 - ratio) ** 0.5)
    assert (
        fit.predict(X).between(-1, 1).all()
        and len(fit.group_effects("site", "risk_ratio").dropna()) == 3
    )
    with pytest.raises(ValueError, match="needs a binary outcome"):
        fitted.effect("risk_ratio")


def test_a_ratio_without_events_says_why_it_is_missing(data):
    X, y, z = data
    with pytest.warns(BRSWarning, match="risk ratio is undefined"):
        fit = light().fit(X, pd.Series((y > 2) & (z == 1)), z)
    assert "risk_ratio" not in fit.summary().index
