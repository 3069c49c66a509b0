"""What all four curve questions share."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import t
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor
from statsmodels.regression.linear_model import OLS
from statsmodels.tools import add_constant

import torch_brs
from tests.estimators.table import fitted
from tests.helpers import z_score
from tests.questions.curves import CASES, QUICK, distance, dosing, follow_up, panel, sd_tolerance
from torch_brs import BRSDR, BRSDose, BRSWarning, Sample, learners, load, pool, simulate
from torch_brs._support.streams import Stream
from torch_brs.cli import main
from torch_brs.estimators.question import QuestionEstimator
from torch_brs.estimators.result import result_of
from torch_brs.fitting.cases import Splits
from torch_brs.questions import Question, Regression, Score

each_question = pytest.mark.parametrize("name", CASES)
STORED = Path(__file__).with_name("curves_version3")


def of_each_unit(rows, values):
    return np.asarray(values)[rows.id if "id" in rows else rows.index]


@each_question
def test_a_result_of_format_version_3_opens_with_its_answers(name):
    stored = load(STORED / f"{name}.brs")
    answers = json.loads((STORED / "answers.json").read_text())[name]
    tables = {key: make().to_numpy(float) for key, make in stored._all_tables().items()}
    for key, answer in answers.items():
        np.testing.assert_allclose(tables[key], answer, rtol=1e-3, atol=1e-5)


@each_question
def test_groups_have_their_own_effects(name):
    """Among the old, the outcome is in other units."""
    case = CASES[name]
    rows = case.table(3000)
    if name == "survival":
        rows.loc[rows.old == 1, "z"] = np.random.default_rng(1).random((rows.old == 1).sum()) < 0.5
    else:
        rows["y"] *= 1 + rows.old
    table = case.fit(rows).group_effects("old")
    truths = [case.truth, 0 if name == "survival" else 2 * case.truth]
    assert ((table["mean"] - truths).abs() < 3.5 * table.sd).all()
    assert abs(table["mean"].diff()[1]) > 3 * table.sd.max()
    with pytest.warns(BRSWarning, match="The group True has no estimate"):
        fitted(name).group_effects(np.arange(500) < 3)


@pytest.mark.thorough
@each_question
def test_weights_restore_a_population_that_was_sampled_by_its_outcome(name):
    case = CASES[name]
    rows = case.table(5000)
    unit = rows.id if name == "did" else rows.index
    last = rows.groupby(unit).last()
    is_rare = (last.y > last.y.median()) & (last.z > 0)
    weight = of_each_unit(rows, 1 + 4 * is_rare)
    kept = of_each_unit(rows, np.random.default_rng(1).random(5000)) < 1 / weight
    assert distance(case.fit(rows[kept], sample_weight=weight[kept]).effect(), case.truth) < 3
    assert distance(case.fit(rows[kept]).effect(), case.truth) > 3


@pytest.mark.thorough
@each_question
def test_other_packages_learners_see_named_columns_and_a_failing_one_is_dropped(name):
    case = CASES[name]
    outcome = LogisticRegression() if name == "survival" else LinearRegression()
    treatment = LinearRegression() if name == "dose" else LogisticRegression()
    options = {
        "outcome_learners": [learners.Sklearn(outcome, 0), learners.GLM(terms=lambda X: X.absent)],
        "propensity_learners": [learners.Sklearn(treatment, 0)],
        "metric": lambda X: X[["a"]],
        "repeats": 2,
    }
    with pytest.warns(BRSWarning, match="learner GLM was dropped"):
        fit = case.fit(case.table(500), options)
    assert distance(fit.effect(), fitted(name).effect().mean) < 0.5


@pytest.mark.parametrize("name", ["did", "survival"])  # whose cases are not the rows
def test_a_confounder_in_the_inputs_is_adjusted_for(name):
    case = CASES[name]
    rows = case.table(700)
    hidden = rows.pop("a").to_numpy()[:, None] * [1, -1, 2] + np.random.default_rng(0).normal(
        0, 0.01, (len(rows), 3)
    )
    reader = {"outcome_learners": [learners.Embeddings(), learners.GLM("ridge")]}
    reader["propensity_learners"] = reader["outcome_learners"]
    fit = case.fit(rows, reader, inputs=torch.tensor(hidden))
    assert distance(fit.effect(), case.truth) < 3 and "the inputs" in fit.to_text()


@each_question
def test_the_command_line_matches_python(name, tmp_path, capsys):
    case = CASES[name]
    rows = case.table(300).drop(columns="a")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    words = ["fit", str(tmp_path / "rows.csv"), "--outcome", "y", *case.flags, "--covariates", ""]
    assert main([*words, "--json", "--by", "old", "--save", str(tmp_path / "fit.brs")]) == 0
    document = json.loads(capsys.readouterr().out)
    expected = case.estimator(seed=0).fit(rows.drop(columns="old"), "y", "z", **case.arguments)
    assert next(iter(document["effects"].values())) == pytest.approx(
        dict(expected.summary().iloc[0])
    )
    assert len(document["groups"]) == 2 and ("curve" in document or "event_study" in document)
    assert main(words) == 0 and load(tmp_path / "fit.brs").to_text() in capsys.readouterr().out
    assert main([*words, "--scorer", "scorer.json"]) == 2
    assert "--scorer cannot be used with" in capsys.readouterr().err


@pytest.mark.thorough
@each_question
def test_a_study_stacks_its_replicates_and_gives_their_own_fits(name, tmp_path):
    case = CASES[name]
    first = str(fitted(name).summary().index[0])
    point = {"did": "event_study(1)", "quantile": "0.9"}.get(name, "curve(1)")

    def design(n, rng):
        rows = case.table(n, rng)
        arguments = {role: rows.pop(column) for role, column in case.arguments.items()}
        truth = dict.fromkeys([first, point, f"{first}[1]"], case.truth)
        return Sample(rows[["a", "old"]], rows.y, rows.z, truth, groups="old", **arguments)

    runs = simulate(
        design, 300, 3, {"it": case.estimator(**QUICK)}, 5, out=tmp_path, progress=False
    )
    assert runs.estimates.error.isna().all() and len(runs.estimates) == 9
    sample = runs.data(replicate=2)
    alone = case.estimator(**QUICK | {"seed": Stream(5).child(2).child("fit").integer()})
    effect = alone.fit(*list(sample)[:3], **sample.arguments).effect()
    found = runs.estimates.set_index(["replicate", "estimand"]).estimate[2, first]
    assert distance(effect, found) < 0.01


class Plain(Question):
    meanings = {"mean": "mean residual"}  # noqa: RUF012

    def learn(self, data):
        yield {"mu": Regression(data["outcome"])}

    def scores(self, data, fitted):
        return {"residual": Score.of(data["outcome"] - data["mu"])}

    def estimands(self, means):
        return {"mean": means["residual"][..., 0]}


class Regresses(QuestionEstimator):
    question = Plain()


def predicted(X, y, **options):
    return Regresses(**QUICK | options).fit(X, y, np.arange(len(y)) % 2).nuisances().mu.to_numpy()


@pytest.fixture
def spy(monkeypatch):
    def on(owner, name):
        results, usual = [], getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *given: results.append(usual(*given)) or results[-1]
        )
        return results

    return on


def test_the_relative_error_is_about_that_of_a_regression_on_many_weak_covariates():
    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 40))
        signal = X @ rng.normal(size=40) / 12
        y = signal + rng.normal(size=400)
        fit = Regresses(**QUICK | {"seed": seed}).fit(X, y, np.arange(400) % 2)
        mu = fit.nuisances().mu
        truth = np.mean((mu - signal) ** 2) / np.mean((mu - y) ** 2)
        ratios.append(np.log(fit._record.settings["relative error"] / truth))
    assert abs(np.mean(ratios)) < np.log(1.5)


def test_the_extrapolation_goes_on_from_the_weak_learner_through_the_blend():
    """With a learner at m, the blend μ moves by about M / (M + D) of μ − m."""
    options = QUICK | {"outcome_learners": [learners.GLM(), learners.GQM()], "fields": False}
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(600, 3))
        missed = X[:, 1] ** 2 - 1
        y = X[:, 0] + missed + rng.normal(size=600)
        fit = Regresses(**options).fit(X, y, np.arange(600) % 2)
        plain = predicted(X, y, **options, debias=False)
        error = fit._record.settings["relative error"] * np.mean((y - plain) ** 2)
        slope = np.polyfit(missed, fit.nuisances().mu - plain, 1)[0]
        ratios.append(slope / (error / (error + missed.var())))
    assert 0.5 < np.mean(ratios) < 1.5


@each_question
def test_the_interval_allows_for_the_correction_and_for_the_random_part(name):
    fit = fitted(name)
    data = fit._record.data()
    move = fit.effect().mean - fit.summary(uncorrected=True).uncorrected.iloc[0]

    def effect(**changes):
        record = replace(fit._record, settings=fit._record.settings | changes)
        return result_of(replace(record, **record.held(record.adjusted())._asdict())).effect()

    plain = effect(**{"relative error": 0, "bias SD": 0})
    doubted = effect(**{"relative error": 0, "bias SD": 2 * plain.sd / move})
    scattered = effect(**{"relative error": 3, "bias SD": 0})
    assert doubted.sd == pytest.approx(5**0.5 * plain.sd, rel=sd_tolerance(data.draws))
    assert scattered.sd == pytest.approx(2 * plain.sd, rel=0.05)
    assert doubted.mean == pytest.approx(plain.mean) == fit.effect().mean


@pytest.mark.parametrize("name", ["did", "survival", "dose"])
def test_the_uncorrected_estimate_is_that_of_a_fit_without_debias(name):
    case = CASES[name]
    usual, plain = (case.fit(case.table(200), {"debias": each}) for each in (True, False))
    uncorrected = usual.summary(uncorrected=True).uncorrected.to_numpy()
    assert uncorrected == pytest.approx(plain.summary()["mean"].to_numpy(), abs=1e-6)
    assert abs(usual.effect().mean - plain.effect().mean) > 1e-5
    assert usual.bias_check().bias["correction"] == pytest.approx(
        uncorrected[0] - usual.effect().mean
    )


def test_imputations_are_pooled():
    case = CASES["dose"]
    rows = dosing(300)
    fits = [
        case.fit(rows.assign(y=rows.y + np.random.default_rng(k).normal(size=300)))
        for k in range(3)
    ]
    assert pool(fits).summary().sd.item() > np.mean([each.effect().sd for each in fits])
    with pytest.raises(ValueError, match="differ"):
        pool([fitted("dose"), fitted("quantile")])


@pytest.mark.parametrize(
    "option",
    [
        {"preset": "paper"},
        {"folds": 1},
        {"missing": "model"},
        {"propensity_learners": [learners.KnownPropensity(0.5)]},
    ],
)
def test_options_that_make_no_sense_are_refused(option):
    with pytest.raises(ValueError, match="BRSDose does not take"):
        CASES["dose"].fit(dosing(100), option)


def test_a_missing_column_is_named():
    with pytest.raises(ValueError, match="BRSDose.fit needs 'dose'"):
        BRSDose().fit(None, [1, 2, 3])
    with pytest.raises(ValueError, match="BRSSurvival.fit needs 'event_observed'"):
        torch_brs.BRSSurvival(1).fit(None, [1, 2, 3], [0, 1, 0])


def test_brsdr_points_to_the_right_estimator():
    quick = BRSDR(**QUICK | {"draws": 20, "metric": "standardized"})
    with pytest.warns(BRSWarning, match="BRSDiD"):
        quick.fit(panel(100), "y", "z")
    with pytest.warns(BRSWarning, match="BRSSurvival"):
        quick.fit(follow_up(200).rename(columns={"y": "time", "seen": "died"}), "time", "z")
    with pytest.raises(ValueError, match="BRSDose"):
        quick.fit(dosing(100), "y", "z")


class FirstCovariate(learners.Learner):
    """It learns nothing, so only the synthesis sees the response."""

    def fit(self, task):
        return self

    def predict(self, x, wanted):
        return x.values[:, None, :, 0].expand(wanted.shape), torch.zeros(wanted.shape)


def test_no_row_is_predicted_by_a_synthesis_that_saw_its_response(spy):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 2))
    y = X[:, 0] + rng.normal(size=200)
    splits = spy(Splits, "of")
    chosen = {"outcome_learners": [FirstCovariate()], "metric": "standardized"}
    before = predicted(X, y, **chosen)
    half = splits[0].half[0].numpy() == 0
    shuffled = y.copy()
    shuffled[half] = rng.permutation(y[half])  # which keeps the response's mean and SD
    after = predicted(X, shuffled, **chosen)
    assert np.abs(after - before)[half].max() < 1e-4 and np.std((after - before)[~half]) > 0.2


def test_four_repeats_leave_a_quarter_of_the_variance_between_seeds():
    rows = dosing(300)
    noisy = {"propensity_learners": [learners.Sklearn(DecisionTreeRegressor(), 0)]}

    def squared_gaps(repeats, seeds):
        options = [noisy | {"repeats": repeats, "seed": seed} for seed in seeds]
        first, second = (CASES["dose"].fit(rows, each).nuisances().dose for each in options)
        return (first - second) ** 2

    single, pooled = squared_gaps(1, (0, 1)), squared_gaps(4, (2, 3))
    assert abs(z_score(single / 4 - pooled)) < 4 < z_score(single - pooled)


@pytest.mark.parametrize("clusters", [6, 12])
def test_with_few_clusters_the_posterior_has_the_spread_of_students_t(clusters):
    """The Bayesian bootstrap of G clusters has G/(G + 1) of the sandwich's variance."""
    rng = np.random.default_rng(0)
    cluster = np.arange(120) % clusters
    dose = np.repeat(np.linspace(-1, 1, 120 // clusters), clusters)  # alike in every cluster
    y = dose * rng.normal(size=clusters)[cluster] + 0.1 * rng.normal(size=120)
    robust = {"groups": cluster, "use_correction": False}
    sandwich = OLS(y, add_constant(dose)).fit(cov_type="cluster", cov_kwds=robust).bse[1]
    effect = BRSDose(draws=5000, seed=0).fit(None, y, dose, clusters=cluster).effect()
    expected = sandwich * np.sqrt(clusters / (clusters + 1)) * t(clusters - 1).std()
    assert effect.sd == pytest.approx(expected, rel=2 * sd_tolerance(20_000))  # t has long tails
