"""A program written against release 0.3.0, with all that it added to 0.2.0, and what it stored.

It passes on that release too.
"""

import json
import pickle
import shlex
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.releases import program_0_3_0 as program
from tests.releases.program_0_3_0 import BOTH_LINEAR, COVARIATES, LINEAR, SHORT, STORED
from tests.releases.signatures import keeps, parameters_of
from torch_brs import (
    BRSDR,
    BRSDose,
    Policy,
    Scorer,
    learners,
    load,
    plasmode,
    pool,
    predict_file,
    read_table,
    sample_size,
    simulate,
)
from torch_brs.cli import main
from torch_brs.estimators.did import DiDResult
from torch_brs.estimators.dose import DoseResult
from torch_brs.estimators.instrument import InstrumentResult
from torch_brs.estimators.quantile import QuantileResult
from torch_brs.estimators.survival import SurvivalResult
from torch_brs.pooling import Pooled
from torch_brs.simulation.runs import Runs

SIGNATURES = json.loads(Path(__file__).with_name("signatures_0_3_0.json").read_text())
ANSWERS = json.loads((STORED / "answers.json").read_text())
INTERVAL = ["mean", "sd", "lower", "upper"]
TABLE = program.customers()
X = TABLE[COVARIATES]
#: By question, the class of its result and the truth of its first estimand.
QUESTIONS = {
    "instrument": (InstrumentResult, 2),
    "did": (DiDResult, 1),
    "survival": (SurvivalResult, 2 * (1 - np.exp(-0.75)) - (1 - np.exp(-1.5))),
    "dose": (DoseResult, 1),
    "quantile": (QuantileResult, 1),
}


@pytest.fixture(scope="module")
def fits():
    return program.fits()


def test_every_parameter_keeps_its_name_place_and_default():
    for name, then in SIGNATURES.items():
        assert keeps(then, parameters_of(name)), name


def ask_any_question(result, name, folder):
    kind, truth = QUESTIONS[name]
    effect = result.effect()
    assert isinstance(result, kind) and abs(effect.mean - truth) < 4 * effect.sd
    assert effect.probability_above(0) > 0.95 and list(result.summary(0.9))[:4] == INTERVAL
    assert result.effect(result.summary().index[0]).mean == effect.mean
    assert {*INTERVAL, "n", "note"} <= set(result.group_effects("site", None, 0.9))
    assert result.covariates_ == COVARIATES and result.left_out_ == []
    assert all(isinstance(each, str) for each in result.warnings_)
    assert "north" in result.to_text("site") and len(result.overlap())
    result.export(folder / "summary.csv", "summary")
    assert len(pd.read_csv(folder / "summary.csv")) == len(result.summary())


def ask_each_its_own(results):
    instrument, did, survival, dose, quantile = (results[name] for name in QUESTIONS)
    ((lower, upper),) = instrument.anderson_rubin(0.9)
    assert lower < instrument.effect().mean < upper and "everyone" in instrument.compliers(0.9)
    assert 0.6 < instrument.effect("compliance").mean < 0.8 and len(instrument.balance())
    assert {"treatment0", "treatment1"} <= set(instrument.nuisances())
    assert "rhat" in instrument.convergence()
    assert abs(did.event_study(0.9, simultaneous=False)["mean"][0] - 1) < 0.3
    assert len(did.cohort_effects(0.9, True, by_period=False)) == 2 and len(did.pre_trends())
    assert len(survival.curve(at=[0.5, 1], level=0.9).loc["difference"]) == 2
    assert dose.support()[0] < -1 and abs(dose.curve(1, versus=0)["mean"].item() - 1) < 0.3
    assert quantile.effect(0.8).mean > quantile.effect(0.5).mean
    assert list(quantile.curve(0.9).loc["treated"].index) == [0.5, 0.8]


@pytest.mark.thorough
def test_the_further_questions(fits, tmp_path):
    ask_each_its_own(fits)
    for name in QUESTIONS:
        fit = fits[name]
        ask_any_question(fit, name, tmp_path)
        assert fit.seed_ == 0 and fit.n_ == (150 if name == "did" else 400)
        assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())
    assert fits["instrument"].to("cpu").plot("overlap").axes and fits["did"].plot().axes
    assert "late" in fits["instrument"].to_arviz().posterior


@pytest.mark.thorough
def test_an_experiment_with_several_outcomes_and_its_scorer(fits, tmp_path):
    est = fits["experiment"]
    assert est.outcomes_ == ["spent", "visits"]
    assert abs(est.effect("lift", outcome="spent").mean - 0.1) < 0.03
    assert est.effect(outcome="spent", per="visits").mean < 0
    assert len(est.summary(estimands="lift", simultaneous=True)) == 2
    spending = est.for_outcome("spent")
    arms = spending.predict(X, outcomes=True)
    np.testing.assert_allclose(arms.diff(axis=1).iloc[:, 1], spending.predict(X), atol=1e-6)
    scorer = Scorer.from_dict(spending.scorer(columns=["a"]).to_dict())
    assert abs(scorer.predict({"a": 1}) - 2) < 0.4 and len(scorer.fidelity)
    shares = {False: 0.5, True: 0.5}
    raw = BRSDR(seed=0).fit(None, {"spent": TABLE.spent}, TABLE.coupon, propensity=shares)
    assert raw.effect().sd > spending.effect().sd


@pytest.mark.thorough
def test_the_check_of_bias_imputations_and_plasmodes():
    noise = np.random.default_rng(0).normal(0, 0.1, (2, len(X)))
    imputed = [BRSDR(**BOTH_LINEAR).fit(X, TABLE.spent + each, TABLE.coupon) for each in noise]
    assert {"bias", "se", "in_sds", "doubtful"} <= set(imputed[0].bias_check())
    assert imputed[0].summary(bias_check=True).shape[1] > imputed[0].summary().shape[1]
    pooled = pool(imputed)
    assert isinstance(pooled, Pooled) and abs(pooled.effect("ate").mean - 1) < 0.3
    assert len(pooled.summary(0.9)) and len(pooled.group_effects("site")) == 2
    like_it = plasmode(X, TABLE.spent, TABLE.coupon, 0.5, estimator=BRSDR(**BOTH_LINEAR), seed=1)
    assert 20 < sample_size(like_it, power=0.8, method="aipw", replicates=30, start=100) < 300


def test_the_new_learners():
    from tests.learners import probabilistic  # late, as Pyro is slow to load

    table = TABLE.head(150)
    wide = table[["a"]].assign(b=table.weight, note=np.where(table.a > 0, "came early", "was late"))
    chosen = [
        learners.FastMLP(members=1, steps=50),
        learners.Text("note"),
        learners.Embeddings(["a", "b"]),
        learners.GPyTorch(probabilistic.Exact, steps=2, pooled=True),
        learners.Pyro(probabilistic.regression, steps=5, draws=10, pooled=True),
    ]
    options = BOTH_LINEAR | {"outcome_learners": chosen, "folds": 2, "representation": False}
    est = BRSDR(**options).fit(wide, table.spent, table.coupon)
    assert len(est.learner_table().loc["treated"]) == 5
    assert abs(est.effect().mean - 1) < 4 * est.effect().sd


def test_the_laboratory(tmp_path):
    methods = ["aipw", "ipw", "regression", "tmle", "oracle-aipw", "oracle-ipw"]
    runs = simulate(program.design, 200, 400, methods, estimands="ate", mcse={"bias": 0.1})
    summary = runs.summary(["bias", "coverage", "se_ratio"])
    assert summary.replicates.max() < 400 and (summary.bias.abs() < 0.2).all()
    assert "rmse_ratio" in runs.compare("aipw", "ipw") and len(runs.data(replicate=1).y) == 200
    assert "tmle" in runs.to_latex(["bias"]) and "tmle" in runs.to_markdown(["bias"])
    assert runs.plot("zip").axes
    asked = ["sample att", "pehe"]
    ours = simulate(program.design, 200, 1, {"brs": BRSDR(**BOTH_LINEAR)}, estimands=asked)
    assert ours.estimates.estimand.tolist() == asked and ours.estimates.error.isna().all()
    assert simulate("sim2-batched", 100, 2, ["aipw"]).estimates.error.isna().all()

    def prices(n, rng):
        dose = rng.normal(size=n)
        truth = {"slope": 1, "curve(0.5)": 0.5}
        return program.Sample(None, dose + rng.normal(size=n), dose=dose, truth=truth)

    curves = simulate(prices, 200, 1, {"dose": BRSDose(**LINEAR)}).estimates
    assert ((curves.estimate - curves.truth).abs() < curves.upper - curves.lower).all()


FLAGS = {
    "--outcome spent --outcome visits --treatment coupon --propensity 1/2": "simultaneous",
    "--outcome spent --per visits --treatment coupon --propensity 0.5": "per",
    "--outcome months --treatment coupon --event-observed left --horizon 1.5 --at 1": "curve",
    "--outcome revenue --dose price --at=-1,1": "support",
    "--outcome spent --treatment coupon --quantiles 0.5,0.8": "curve",
    "--outcome sales --treatment policy --unit shop --time year --anticipation 0 "
    "--control-group not_yet_treated": "event_study",
}


@pytest.mark.parametrize(("flags", "key"), FLAGS.items(), ids=range(len(FLAGS)))
def test_the_new_questions_of_fit(flags, key, tmp_path, capsys):
    (program.shops() if "--unit" in flags else TABLE).to_csv(tmp_path / "t.csv", index=False)
    words = ["fit", str(tmp_path / "t.csv"), *shlex.split(flags), "--covariates", "", "--json"]
    assert main(words) == 0 and key in json.loads(capsys.readouterr().out)


@pytest.mark.thorough
def test_the_other_new_flags(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that what the command adds is taken out again
    table = TABLE.head(200)
    table.assign(note=np.where(table.a > 0, "came early", "was late")).to_csv("t.csv", index=False)
    assert len(read_table("t.csv", complete=["shop"])) == 200
    short = " ".join(f"--{name} {value}" for name, value in SHORT.items()) + " --folds 2"
    instrument = "--outcome score --treatment used --instrument coupon --offered True"
    assert main(shlex.split(f"fit t.csv {instrument} --covariates a --json {short}")) == 0
    assert {"anderson_rubin", "compliers"} <= set(json.loads(capsys.readouterr().out))
    experiment = f"fit t.csv --outcome spent --treatment coupon --propensity 0.5 {short}"
    assert main(shlex.split(f"{experiment} --covariates site --text note")) == 0
    assert main(shlex.split(f"{experiment} --covariates a --scorer scorer.json")) == 0
    assert main(shlex.split("predict scorer.json t.csv --id shop --out scores.csv --na=-99")) == 0
    assert pd.read_csv("scores.csv").effect.corr(table.a) > 0.9
    shutil.copy(program.__file__, "mine.py")
    study = "mine.py:design --n 80 --replicates 2 --methods aipw,mine.py:naive --estimands att"
    assert main(shlex.split(f"simulate {study} --report study.html")) == 0
    assert "naive" in Path("study.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["experiment", *QUESTIONS])
def test_a_stored_result_says_what_it_said_also_when_it_is_saved_again(name, tmp_path):
    load(STORED / f"{name}.brs").save(tmp_path / "again.brs")
    for path in (STORED / f"{name}.brs", tmp_path / "again.brs"):
        for now, then in zip(program.answers(name, load(path)), ANSWERS[name], strict=True):
            np.testing.assert_allclose(now, then, rtol=1e-4, atol=1e-6)


@pytest.mark.thorough
def test_stored_results_answer_new_questions(tmp_path):
    results = {name: load(STORED / f"{name}.brs") for name in QUESTIONS}
    ask_each_its_own(results)
    for name, result in results.items():
        ask_any_question(result, name, tmp_path)
    for name in ("instrument", "dose"):
        results[name].report(tmp_path / "page.html", "site")
        assert "north" in (tmp_path / "page.html").read_text("utf-8")


def test_a_stored_policy_and_a_stored_scorer_give_what_they_gave(tmp_path):
    rows = TABLE.head(20)
    policy = Policy.load(STORED / "policy.json")
    assert str(policy) == ANSWERS["rules"]
    assert policy.predict(rows).tolist() == ANSWERS["recommended"]
    database = sqlite3.connect(":memory:")
    rows.to_sql("customers", database)
    by_sql = pd.read_sql(f"SELECT {policy.to_sql()} FROM customers", database).iloc[:, 0]
    assert by_sql.tolist() == ANSWERS["recommended"]
    np.testing.assert_allclose(Scorer.load(STORED / "scorer.json").predict(rows), ANSWERS["scores"])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    predict_file(STORED / "scorer.json", tmp_path / "rows.csv", tmp_path / "out.csv", id="shop")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").effect, ANSWERS["scores"], 1e-5)


@pytest.mark.parametrize("run", [program.study, program.grid, program.batched_study])
def test_a_stored_study_extends(run, tmp_path):
    folder = shutil.copytree(STORED / run.__name__, tmp_path / "folder")
    assert Runs.load(folder).estimates.replicate.max() == 1
    numbers = ["replicate", "truth", "estimate", "lower", "upper"]
    np.testing.assert_allclose(run(3, folder).estimates[numbers], run(3, None).estimates[numbers])
