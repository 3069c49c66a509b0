"""``BRSInstrument``, against DoubleML's score, closed forms and known effects."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from tests.helpers import light, z_score
from torch_brs import BRSInstrument, BRSWarning, load, simulate
from torch_brs.cli import main
from torch_brs.effects.effect import fieller_set
from torch_brs.effects.question import Data, Question
from torch_brs.effects.scores import Units
from torch_brs.learners import GLM, KnownPropensity, Predictions
from torch_brs.questions.instrument import Instrument


def offers(n, seed=0, strength=1.6, one_sided=False):
    """Motivation is not measured, and confounds. Those with a large ``a`` comply more often.

    The effect is 1 + b, and b has nothing to do with complying, so the local effect is 1.
    """
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    w = rng.logistic(size=n) < 0.7 * X.a
    motivation = rng.normal(size=n)
    without = (motivation > 1) & (not one_sided)
    complier = (motivation + strength * (0.6 + 0.6 * (X.a > 0)) > 1) & ~without
    z = without | (complier & w)
    y = X.a + motivation + z * (1 + X.b) + 0.3 * rng.normal(size=n)
    return X.assign(y=y, z=1 * z, w=1 * w), complier


def fit_to(table, options=None, **given):
    estimator = BRSInstrument(**light(**options or {}).get_params(deep=False))
    return estimator.fit(table, "y", treatment="z", instrument="w", **given)


TABLE = offers(1500)[0]
MEANS = ["outcome", "treatment"]


@pytest.fixture(scope="module")
def fit():
    return fit_to(TABLE, {"draws": 2000})


def test_the_estimate_and_its_sd_are_doublemls_given_the_nuisances(fit):
    from doubleml import DoubleMLData, DoubleMLIIVM

    own = fit.nuisances()
    columns = {"ml_g0": "mu0", "ml_g1": "mu1", "ml_m": "propensity"}
    columns |= {"ml_r0": "treatment0", "ml_r1": "treatment1"}
    data = DoubleMLData(TABLE, "y", "z", z_cols="w")
    peer = DoubleMLIIVM(data, DummyRegressor(), DummyClassifier(), DummyClassifier())
    peer.fit(external_predictions={"z": {k: own[[v]].to_numpy(float) for k, v in columns.items()}})
    late = fit.effect()
    assert abs(late.mean - peer.coef[0]) < 4 * late.sd / np.sqrt(late.ess)
    assert abs(late.sd / peer.se[0] - 1) < 4 / np.sqrt(2 * late.ess)
    assert late.mean == pytest.approx(fit.effect("itt").mean / fit.effect("compliance").mean)
    assert not fit.warnings_


@pytest.mark.thorough
@pytest.mark.parametrize("wrong", ["nothing", "the outcome", "the offer", "no always-takers"])
def test_it_finds_the_local_effect_though_one_model_is_wrong(wrong):
    options = {
        "the outcome": {"outcome_learners": [Predictions(np.zeros((600, 2)))]},
        "the offer": {"propensity_learners": [KnownPropensity(0.5)]},
    }.get(wrong, {})
    errors = []
    for seed in range(4 if wrong == "the offer" else 10):
        table, complier = offers(600, seed, one_sided=wrong == "no always-takers")
        found = fit_to(table, options | {"seed": seed, "draws": 100}).summary()
        errors.append((found["mean"][["late", "compliance"]] - [1, complier.mean()]) / found.sd)
        assert found.sd["late"] < 0.6
    standardised = pd.DataFrame(errors)[["late", "compliance"]]
    assert (standardised.mean().abs() * np.sqrt(len(errors)) < 3).all()


@pytest.mark.parametrize("wrong", [[], MEANS, ["propensity"], [*MEANS, "propensity"]])
def test_on_known_nuisances_the_score_needs_only_one_of_them_right(wrong):
    """Half are compliers and a fifth always take it. The effect is 1."""
    rng = np.random.default_rng(0)
    x, kind, noise = rng.normal(size=50_000), rng.random(50_000), rng.normal(size=50_000)
    offer = rng.logistic(size=50_000) < x
    taken = np.where(offer, kind < 0.7, kind < 0.2)
    y = x + (kind < 0.2) + taken + noise
    right = {"propensity": expit([-x, x]), "treatment": np.outer([0.2, 0.7], np.ones_like(x))}
    right["outcome"] = x + 0.2 + right["treatment"]
    given = right | {name: np.full_like(right[name], 0.5) for name in wrong}
    fitted = {name: torch.tensor(each)[None, :, None] for name, each in given.items()}
    units = Units.of(torch.tensor(y[None]), torch.tensor(1 * offer[None]), 2, None)
    columns = {"treatment": torch.tensor(1.0 * taken)[None, None, None]}
    data = Data({}, torch.ones(1, len(y)), None, None, 1e-6, [], 0, True, {}, units, columns)
    scores = Instrument().scores(data, fitted)
    late = Instrument().estimands(
        {k: each.numerator[0, :, 0].T.numpy() for k, each in scores.items()}
    )
    error = z_score(late["late"].numerator - late["late"].denominator)
    assert abs(error) < 4 if len(wrong) < 3 else error > 20


def test_a_known_probability_of_the_offer_is_used_and_checked():
    table = offers(400)[0]
    fit = fit_to(table, {"draws": 40}, propensity=expit(0.7 * table.a))
    np.testing.assert_allclose(fit.nuisances().propensity, expit(0.7 * table.a), atol=1e-6)
    assert list(fit.learner_table().loc["treatment offered"].index) == ["GLM"]
    wrong = fit_to(table, {"draws": 40}, propensity=0.5)
    assert ["arms_not_random" in {n.code for n in each.notes_} for each in (fit, wrong)] == [
        False,
        True,
    ]


def test_one_sided_compliance_learns_nothing_where_nobody_is_treated():
    fit = fit_to(offers(600, one_sided=True)[0])
    assert (fit.nuisances().treatment0 == 0).all() and not fit.warnings_
    syntheses = list(fit.learner_table().index.unique("synthesis"))
    assert syntheses == ["unoffered", "offered", "propensity", "treatment offered"]


def test_with_full_compliance_the_local_effect_is_that_of_the_offer():
    summary = fit_to(TABLE.assign(z=TABLE.w)).summary()
    assert summary.loc["compliance", ["mean", "sd"]].tolist() == pytest.approx([1, 0], abs=1e-6)
    np.testing.assert_allclose(summary.loc["late"][:4], summary.loc["itt"][:4], atol=1e-5)


@pytest.mark.thorough
def test_the_profile_is_that_of_the_true_compliers():
    errors = []
    for seed in range(8):
        table, complier = offers(1500, seed)
        profile = fit_to(table, {"warmup": 20, "draws": 40, "seed": seed}).compliers()
        assert profile.everyone["a"] == pytest.approx(table.a.mean())
        truth = table[complier][["a", "b"]].mean()
        errors.append((profile[["mean", "everyone"]].T - truth) / profile.sd)
    ours, everyones = np.mean(errors, 0) * np.sqrt(len(errors))
    assert np.abs(ours).max() < 3 and everyones[0] < -8


def test_groups_have_their_own_local_effects(fit):
    groups = fit.group_effects(TABLE.b > 0)
    assert (abs(groups["mean"] - 1 - np.array([-1, 1]) * np.sqrt(2 / np.pi)) < 3 * groups.sd).all()
    assert groups.upper[False] < groups.lower[True] and groups.offered.sum() == TABLE.w.sum()
    whole, late = fit.group_effects(np.zeros(1500)).iloc[0], fit.effect()
    assert abs(whole["mean"] - late.mean) < 4 * late.sd * np.hypot(1000**-0.5, late.ess**-0.5)


@pytest.mark.parametrize(
    ("means", "pieces"), [((2, 5), 1), ((2, -5), 1), ((4, 1), 2), ((-4, -1), 2), ((0.5, 0.5), 0)]
)
def test_the_set_is_fiellers_for_normal_draws(means, pieces):
    covariance = np.array([[1, 0.5], [0.5, 1]])
    top, bottom = np.random.default_rng(0).multivariate_normal(means, covariance, 40_000).T
    found = fieller_set(top / bottom, bottom, 0.95)
    ends = np.array([end for piece in found for end in piece if np.isfinite(end)])
    assert len(found) == max(pieces, 1) and len(ends) == 2 * bool(pieces)
    below = norm.cdf(-abs(means[0] - ends * means[1]) / np.sqrt(1 - ends + ends**2))
    assert (abs(below - 0.025) < 4 * np.sqrt(0.025 * 0.975 / 40_000)).all()
    assert any(lower < means[0] / means[1] < upper for lower, upper in found)


@pytest.mark.thorough
def test_a_weak_instrument_is_named_and_its_interval_is_unbounded(tmp_path):
    table = TABLE[:400].assign(w=np.random.default_rng(0).random(400) < 0.5)
    with pytest.warns(BRSWarning, match="instrument is weak.*Anderson–Rubin"):
        fit = fit_to(table)
    assert fit.effect().interval() == (-np.inf, np.inf) and len(fit.warnings_) == 1
    with pytest.warns(BRSWarning, match="too little data.*unbounded"):
        fit.group_effects(table.a > 0)
    fit.report(tmp_path / "page.html")
    fit.export(tmp_path / "tables.xlsx")
    assert "from -inf to inf" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.thorough
def test_labels_units_order_and_counts_do_not_matter():
    table = TABLE.round({"a": 0, "b": 0, "y": 0})
    plain = fit_to(table).summary()
    words = table.assign(y=100 * table.y, z=table.z.map({0: "z", 1: "a"}), w=1 - table.w)
    with pytest.warns(BRSWarning, match="offer lowers the share treated"):
        turned = fit_to(words, treated="a")
    assert abs(turned.effect().mean / 100 - plain["mean"]["late"]) < 0.3 * plain.sd["late"]
    others = [
        fit_to(words.assign(y=table.y), treated="a", offered=0),
        fit_to(table.sort_values(["y", "z"])),
        fit_to(table.value_counts().reset_index(), frequency_weight="count"),
        fit_to(table, {"repeats": 2, "subset": 300}),
    ]
    for other in (each.summary() for each in others):
        # 250 draws leave an error of 0.06 SDs in a mean, and of 4.5% in an SD.
        assert (abs(other["mean"] - plain["mean"]) < 4 * 0.09 * plain.sd).all()
        assert (abs(other.sd / plain.sd - 1) < 4 * 0.063).all()


@pytest.mark.thorough
def test_clusters_widen_the_interval_and_weights_change_the_population():
    copies = pd.concat(4 * [TABLE.assign(person=range(1500))], ignore_index=True)
    clustered = fit_to(copies, {"draws": 1000, "debias": False}, clusters="person").summary()
    plain = fit_to(TABLE, {"draws": 2000, "debias": False}).summary()
    assert (abs(clustered.sd / plain.sd - 1) < 4 * np.hypot(2000**-0.5, 4000**-0.5)).all()
    weight = np.where(TABLE.b > 0, 9, 1)
    late = fit_to(TABLE, sample_weight=weight).effect()
    assert abs(late.mean - 1 - np.average(TABLE.b, weights=weight)) < 3 * late.sd < late.mean - 1


@pytest.mark.thorough
def test_missing_outcomes_and_a_yes_no_outcome():
    errors = []
    for seed in range(6):
        table = offers(800, seed)[0]
        absent = np.random.default_rng(seed).logistic(size=800) < table.b - 1
        table = table.assign(y=table.y.mask(absent))
        errors.append(fit_to(table, {"missing": "model", "draws": 100}).effect().mean - 1)
    assert abs(z_score(errors)) < 4 and np.std(errors) < 0.4
    rare = fit_to(TABLE.assign(y=(TABLE.y > 5.5) & (TABLE.w == 1)))
    assert "of the unoffered arm" in " ".join(rare.warnings_).replace("Few events: ", "")


def test_a_saved_result_answers_alike(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.brs")
    result = load(tmp_path / "fit.brs")
    for method in ("summary", "compliers", "nuisances", "overlap", "balance", "convergence"):
        pd.testing.assert_frame_equal(getattr(result, method)(), getattr(fit, method)())
    assert result.to_text(TABLE.a > 0) == fit.to_text(TABLE.a > 0)
    assert result.anderson_rubin() == [fit.effect().interval()]
    monkeypatch.delitem(Question.known, "Instrument")
    with pytest.raises(ValueError, match="question 'Instrument', which is not defined"):
        load(tmp_path / "fit.brs")


def test_format_version_3_still_opens():
    result = load(Path(__file__).with_name("version3.brs"))
    expected = json.loads(Path(__file__).with_name("version3.json").read_text())
    assert result.summary()["mean"].to_dict() == pytest.approx(expected)
    assert list(result.compliers().index) == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": 0}, "treatment 'z' must take exactly two values"),
        ({"w": TABLE.w.map({0: "u", 1: "v"})}, "offered=.*--offered"),
        ({"z": TABLE.z.map({0: "u", 1: "v"})}, "treated=.*--treated"),
        ({"copy": 1 - TABLE.z}, "treatment can be read off the covariate 'copy'"),
        ({"copy": 2 * TABLE.w}, "instrument can be read off the covariate 'copy'"),
    ],
)
def test_bad_columns_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fit_to(TABLE.assign(**change))


def test_what_makes_no_sense_is_refused(fit):
    with pytest.raises(ValueError, match="needs 'instrument'"):
        BRSInstrument().fit(TABLE, "y", treatment="z")
    with pytest.raises(ValueError, match="'late', 'itt'.*got 'ate'"):
        fit.effect("ate")
    with pytest.raises(ValueError, match="which BRSInstrument does not"):
        simulate("sim1", 100, 2, [clone(fit)])
    with pytest.warns(BRSWarning, match="3 rows have no treatment"):
        table = TABLE.assign(z=TABLE.z.mask(TABLE.index < 3))
        assert fit_to(table, {"outcome_learners": [GLM()], "draws": 20}).n_ == 1497


@pytest.mark.thorough
def test_the_command_line_matches_python(tmp_path, capsys):
    table = TABLE[:500].assign(site=["<b>", "south"] * 250).round(4)
    table.to_csv(tmp_path / "t.csv", index=False)
    command = ["fit", str(tmp_path / "t.csv"), "--outcome", "y", "--treatment", "z"]
    command += ["--instrument", "w", "--preset", "paper", "--warmup", "30", "--draws", "100"]
    outputs = ["--report", str(tmp_path / "r.html"), "--save", str(tmp_path / "r.brs")]
    assert main([*command, "--seed", "0", "--by", "site", "--json", *outputs]) == 0
    document = json.loads(capsys.readouterr().out)
    fit = BRSInstrument("paper", warmup=30, draws=100, seed=0).fit(table, "y", "z", "w")
    assert document["effects"]["late"]["mean"] == pytest.approx(fit.effect().mean)
    assert document["anderson_rubin"] == [pytest.approx(fit.effect().interval())]
    assert len(document["groups"]) == 2 and "site=south" in document["compliers"]
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<h2>Compliers</h2>" in page and "site=&lt;b&gt;" in page and "robustness" in page
    assert main(command) == 0 and "Anderson-Rubin 95% set" in capsys.readouterr().out
    assert main([*command, "--depth", "0"]) != 0
    assert "--depth cannot be used with --instrument" in capsys.readouterr().err
