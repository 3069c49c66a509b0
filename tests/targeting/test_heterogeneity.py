"""The measures of heterogeneity, and the linear summary."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm

from tests.helpers import confounded, light, z_score
from torch_brs import BRSWarning, load
from torch_brs.targeting import projection
from torch_brs.targeting.averages import DRAWS
from torch_brs.targeting.findings import Findings
from torch_brs.targeting.heterogeneity import Ranking

#: The relative Monte Carlo error of an SD.
SD_ERROR = (2 * DRAWS) ** -0.5


@pytest.mark.thorough
def test_the_measures_of_a_normal_effect_are_its_closed_forms(fitted):
    """The effect is 1 + b, for a standard normal b."""
    shares = (np.arange(10_000) + 0.5) / 10_000
    curve = norm.pdf(norm.ppf(shares)) / shares
    truth = pd.Series({"calibration": 1, "autoc": curve.mean(), "qini": (shares * curve).mean()})
    table = fitted.heterogeneity()
    assert list(table) == ["mean", "sd", "lower", "upper"] and list(table.index) == list(
        truth.index
    )
    assert ((table["mean"] - truth).abs() < 3 * table.sd).all() and (table.sd < 0.1 * truth).all()
    importance = fitted.importance()
    assert importance.index[0] == "b" and abs(importance.b - 1) < 0.15 > importance.iloc[1]


@pytest.mark.thorough
def test_no_row_is_ranked_by_a_model_that_saw_its_outcome(fitted):
    findings = fitted._findings
    record = findings.record
    spoiled = np.where(findings.cases.fold == 2, 5 * record.z * record.covariates.a, record.y)
    blank = record.means._replace(outcome=0 * record.means.outcome)
    found = Findings(replace(record, y=spoiled, means=blank, directions=None)).held_out
    unchanged = [np.array_equal(new, old) for new, old in zip(found, findings.held_out)]
    assert unchanged == [False, False, True, False, False]


def test_the_areas_are_those_of_the_curve_and_ties_share_their_places(fitted):
    cases = fitted._findings.cases
    rng = np.random.default_rng(0)
    predicted = rng.integers(0, 4, 400)
    scores = predicted + rng.normal(size=400)
    found = Ranking.of(cases, np.tile(predicted, (5, 1))).measures(scores[None]).by_layer[:, 0]

    shares = (np.arange(80_000) + 0.5) / 80_000
    areas = []
    for _, fold in pd.DataFrame({"rank": -predicted, "score": scores}).groupby(cases.fold):
        ordered = fold.groupby("rank").score.transform("mean").iloc[fold["rank"].argsort()]
        sums = np.interp(shares, np.linspace(0, 1, len(fold) + 1), [0, *ordered.cumsum()])
        curve = sums / len(fold) / shares - ordered.mean()
        areas.append(len(fold) / 400 * np.array([curve.mean(), (shares * curve).mean()]))
    np.testing.assert_allclose(found[1:], np.sum(areas, 0), rtol=1e-4)


@pytest.mark.parametrize("noise", [0.1, 2.0])
def test_the_measures_vary_as_their_influences_say(fitted, noise):
    cases = fitted._findings.cases
    rng = np.random.default_rng(0)
    found = []
    for effect in rng.normal(size=(600, 400)):
        scores = effect + noise * rng.normal(size=400)
        found.append(Ranking.of(cases, np.tile(effect, (5, 1))).measures(scores[None])[:2])
    estimates, influences = map(np.stack, zip(*found))
    squares = (estimates[..., 0] - estimates[..., 0].mean(0)) ** 2
    assert np.abs(z_score(squares - influences.var(-1) / 400)).max() < 3.5


def test_rankings_of_pure_luck_get_the_variance_that_they_have(fitted):
    """Each fold is ranked by the other folds' own regression of scores that are all noise."""
    cases = fitted._findings.cases
    others = cases.fold != np.arange(5)[:, None]
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 400))
    standardised = []
    for scores in rng.normal(size=(400, 400)):
        qini = Ranking.of(cases, (others * scores) @ x.T @ x).measures(scores[None])
        standardised.append(qini.by_layer[2, 0] / qini.influence[2].std() * 20)
    assert abs(z_score(np.square(standardised) - 1)) < 3


@pytest.mark.thorough
def test_counted_people_are_dealt_to_the_folds_at_random():
    """Were each fold a copy of the table, the table's own luck would pass for heterogeneity."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(0, [40, 2, 2], (40_000, 3)), columns=["cell", "z", "y"])
    table = people.value_counts().reset_index().astype({"cell": "category"})
    fit = light(draws=20).fit(table, "y", "z", frequency_weight="count")
    found = fit.heterogeneity()
    assert (found["mean"].abs() < 3 * found.sd).all() and found.sd["qini"] < 0.003
    cases = fit._findings.cases
    in_fold = np.bincount(5 * fit._record.source + cases.fold, cases.study.sampling.count)
    people = table["count"].to_numpy().repeat(5)
    assert abs(z_score((in_fold - people / 5) ** 2 - people * 4 / 25)) < 4


def test_the_projection_is_doublemls_best_linear_predictor(data):
    from doubleml.utils import DoubleMLBLP

    X, y, z = data
    X = X.assign(b=50 + 10 * X.b)
    fit = light(debias=False, clip=0.0, draws=20).fit(X, y, z)
    mu0, mu1, chance = fit.nuisances().to_numpy().T
    treated, control = (each / each.mean() for each in (z / chance, (1 - z) / (1 - chance)))
    scores = mu1 - mu0 + treated * (y - mu1) - control * (y - mu0)
    basis = sm.add_constant(pd.get_dummies(X[["b", "site"]], drop_first=True, dtype=float))
    theirs = DoubleMLBLP(scores.to_numpy(), basis).fit().summary
    ours = fit.projection(["b", "site"])
    assert list(ours.index) == ["intercept", "b", "site=south", "site=west"]
    np.testing.assert_allclose(ours["mean"], theirs.coef, atol=1e-5)
    np.testing.assert_allclose(ours.sd, theirs["std err"], rtol=4 * SD_ERROR)


def test_the_projection_allows_for_weights_and_clusters():
    rng = np.random.default_rng(0)
    X, y, z = confounded(1200)
    cluster = np.arange(1200) // 4
    weight = rng.uniform(1, 3, 1200)
    y = y + 3 * z * rng.normal(size=300)[cluster]
    fit = light(debias=False, draws=20).fit(X, y, z, sample_weight=weight, clusters=cluster)
    scores = np.diff(fit._findings.scores[:, 0], axis=0)[0]
    theirs = sm.WLS(scores, sm.add_constant(X.b), weight).fit(
        cov_type="cluster", cov_kwds={"groups": cluster}
    )
    ours = fit.projection("b")
    np.testing.assert_allclose(ours["mean"], theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.sd, theirs.bse, rtol=4 * SD_ERROR)
    cases = fit._findings.cases
    assert (pd.Series(cases.fold).groupby(cluster).nunique() == 1).all()


@pytest.mark.parametrize("size", [1, 10])
def test_a_slopes_influence_is_the_change_on_leaving_a_row_or_a_cluster_out(size):
    X, y, z = confounded(200)
    cluster = np.arange(200) // size
    X = X.assign(b=X.b.to_numpy()[cluster])
    findings = light(draws=20).fit(X, y, z, clusters=cluster if size > 1 else None)._findings
    scores = np.diff(findings.scores, axis=0)[0]
    found = projection.least_squares(findings.cases, projection.terms_of(X[["b"]]), scores, [1, 0])
    without = [np.polyfit(X.b[cluster != k], scores[0, cluster != k], 1)[0] for k in set(cluster)]
    change = np.bincount(cluster, found.influence[1]) / 200
    np.testing.assert_allclose(change, found.by_layer[1, 0] - without, atol=1e-9)


def test_an_intercept_alone_is_the_average_effect_with_its_correction(fitted):
    record = fitted._record
    shifted = replace(record, directions=record.directions + (record.z == 0))
    effect = fitted.effect()
    found = fitted.projection([]).loc["intercept"]
    assert abs(found["mean"] - effect.mean) < 4 * effect.mcse
    assert abs(found.sd / effect.sd - 1) < 4 * np.hypot(SD_ERROR, (2 * effect.ess) ** -0.5)
    question = fitted._contrasts("ate", None, None)
    assert Findings(shifted).projection([], question, 0.95, [])["mean"].item() > effect.mean + 1


def test_columns_that_cannot_be_used_are_named(data):
    X, y, z = data
    X = X.assign(sum=X.a + X.b, rare=X.index < 12)
    fit = light(draws=20).fit(X, y, z)
    for columns, message in (
        (["a", "b", "sum"], "'a', 'b', 'sum' determine each other"),
        (["sight"], "no column 'sight'"),
        ([0], "must list covariates by name"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.projection(columns)
    with pytest.warns(BRSWarning, match="Under 30 rows of an arm lie on one side of 'rare'"):
        fit.projection(["rare"])


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_answers_what_it_can_and_says_what_it_lacks(version):
    result = load(Path(__file__).parents[1] / "report" / f"version{version}.brs")
    assert result.projection("b", arm=result.arms_[1]).sd["b"] > 0
    control = result.policy_value(result.arms_[0])
    assert abs(control.mean - result.effect("mean", arm=result.arms_[0]).mean) < control.sd
    with pytest.raises(ValueError, match="saved before policies existed.*Fit again"):
        result.policy()


@pytest.mark.thorough
def test_too_few_rows_are_refused_and_the_report_says_so(tmp_path):
    result = load(Path(__file__).parents[1] / "report" / "version1.brs")
    message = "The treated arm has only 8 rows with an outcome, and checking who benefits needs 10"
    with pytest.raises(ValueError, match=message):
        result.heterogeneity()
    result.report(tmp_path / "r.html")
    assert message in (tmp_path / "r.html").read_text("utf-8")
