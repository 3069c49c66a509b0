"""A program written against release 0.2.0, with all that it added to 0.1.0, and what it stored.

It passes on that release too.
"""

import json
import pickle
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.releases import program_0_2_0 as program
from tests.releases.program_0_2_0 import SHORT, STORED, campaign, cures
from tests.releases.signatures import keeps, parameters_of
from torch_brs import BRSDR, BRSRegressor, Policy, checkup, learners, load, read_table, simulate
from torch_brs.cli import main
from torch_brs.effects.estimands import ESTIMANDS, Estimand, Tilt, ratio, those_in_arm
from torch_brs.simulation.runs import Runs

SIGNATURES = json.loads(Path(__file__).with_name("signatures_0_2_0.json").read_text())
ANSWERS = json.loads((STORED / "answers.json").read_text())
GLMS = {"outcome_learners": [learners.GLM()], "propensity_learners": [learners.GLM()]}
INTERVAL = ["mean", "sd", "lower", "upper"]
TABLE = campaign()
X = TABLE[["a", "site", "joined"]]
TWO_ARMS = TABLE.dropna().query("channel != 'call'")


def test_every_parameter_keeps_its_name_place_and_default():
    for name, then in SIGNATURES.items():
        assert keeps(then, parameters_of(name)), name


def ask_about_the_arms(result, folder):
    call = result.effect("att", arm="call", versus="none", target="sample")
    assert abs(call.mean - 2) < 0.4 and call.mcse < call.sd and "mcse" in call.row(0.9)
    assert result.arms_ == ["none", "call", "mail"] and result.effect("mean", arm="none").sd > 0
    assert list(result.summary(0.9, target="sample")) == [*INTERVAL, "rhat", "ess", "mcse"]
    pair = {"arm": "mail", "versus": "call"}
    assert len(result.group_effects("site", "ate", 0.9, target="sample", **pair)) == 2
    assert {"mu[mail]", "propensity[call]", "observation"} <= set(result.nuisances())
    assert len(result.overlap("att", **pair)) == 3 and "BRS" in result.comparators(**pair).index
    assert len(result.balance(**pair)) == 4 and result.sensitivity().shape == (2, 2)
    assert "north" in result.to_text("site", target="sample")
    result.export(folder / "own.xlsx", result.group_effects("site"), target="sample")
    result.report(folder / "page.html", "site", target="sample", policy=False)


def ask_who_benefits(result):
    assert result.heterogeneity(0.9, arm="mail").lower["autoc"] > 0
    assert abs(result.projection(["a"], 0.9, arm="mail")["mean"]["a"] - 1) < 0.3
    assert result.importance(arm="mail", versus="none").index[0] == "a"
    policy = result.policy(1, {"mail": 0, "call": 1}, 0.9, minimize=False, columns=["a"])
    assert policy.gain("none").mean > 0.5 and policy.treated_share <= 0.9
    assert policy.summary(0.9).index[1] == "gain over none for all" and policy.value.sd > 0
    assert Policy.from_dict(policy.to_dict()).predict(X).equals(policy.predict(X))
    assert policy.arms == result.arms_ and policy.settings["depth"] == 1

    def veterans(rows):
        return np.where(rows.joined < pd.Timestamp("2021"), "call", "none")

    gain = result.policy_value(veterans, 0.0, versus="none", minimize=False)
    assert abs(gain.mean - 2 * (X.joined < "2021").mean()) < 0.3


@pytest.mark.thorough
def test_several_arms_missing_outcomes_and_who_benefits(tmp_path):
    est = BRSDR(**GLMS, observation_learners=[learners.GLM()], missing="model", **SHORT)
    est.set_params(repeats=2, debias=True, subset=250, metric="standardized")
    est.fit(X, TABLE.spent, TABLE.channel, control="none", clusters=TABLE.shop).to("cpu")
    ask_about_the_arms(est, tmp_path)
    ask_who_benefits(est)
    assert list(est.predict(X, 0.9)["mail"]) == INTERVAL
    assert pickle.loads(pickle.dumps(est)).predict(X).equals(est.predict(X))
    for kind in ("effect", "targeting"):
        assert est.plot(kind, covariate="a", arm="mail", versus="none").axes
    assert est.to_arviz().posterior.ate.sel(ate_arm="mail").shape == (2, 40)


def test_counts_and_an_estimand_of_ones_own():
    def matched(assignment, focus):
        least = assignment.propensity.amin(1, keepdim=True)
        return Tilt((assignment.own == least).to(least), least / assignment.own)

    own = {
        "atm": Estimand("effect on those who can be matched", matched),
        "att_ratio": Estimand("ratio", those_in_arm, ratio, focus="arm", null=1.0, binary=True),
    }
    with mock.patch.dict(ESTIMANDS, own):
        est = BRSDR(**GLMS, **SHORT).fit(cures(), "cured", "drug", frequency_weight="people")
        assert abs(est.effect("atm").mean - 0.1) < 0.04 and est.effect("att_ratio").mean > 1
    assert est.n_ == len(est.nuisances()) == 8 and est.overlap().n.sum() == 500
    assert est.group_effects(cures().old).n.tolist() == [250, 250]


def test_functions_of_the_frame_that_count_on_its_numbers_and_text():
    """Dates came as days, digits as numbers, and a category's numbers as text."""
    high = TWO_ARMS.a > 0
    table = TWO_ARMS[["joined"]].assign(
        digits=np.where(high, "1", "2"), code=pd.Categorical(np.where(high, 1, 2))
    )
    y = 3 * high + 0.2 * TWO_ARMS.a
    for terms in (
        lambda f: np.column_stack([f.joined / 365, f.digits]),
        lambda f: f.digits == 1,
        lambda f: f.code == "1",
    ):
        est = BRSDR(**GLMS | {"outcome_learners": [learners.GLM(terms=terms)]}, **SHORT)
        est.set_params(metric=terms).fit(table, y, TWO_ARMS.channel, treated="mail")
        assert est.learner_table().loc["treated"].loss.iloc[0] < 0.05
        assert est.predict(table).abs().max() < 0.2


class Weighted(learners.Learner):
    takes_weights = True

    def fit(self, task):
        assert task.role == "outcome" and task.known is None and task.cluster is None
        assert task.x.frames[0].index.equals(TWO_ARMS.index) and task.weight is not None
        weight = task.train_weight
        self.mean = (weight * task.y.unsqueeze(1)).sum(-1, True) / weight.sum(-1, True)
        return self

    def predict(self, x, wanted):
        return self.mean.expand(wanted.shape), torch.zeros(wanted.shape)


@pytest.mark.thorough
def test_inputs_and_the_new_learners():
    inputs = torch.tensor(TWO_ARMS[["a"]].to_numpy()).float()
    reader = learners.TorchModule(
        nn.Linear(1, 2),
        reads="inputs",
        pooled=True,
        max_steps=100,
        learning_rate=0.1,
        optimizer=torch.optim.Adam,
        loss=nn.HuberLoss(),
        mixed_precision=False,
    )
    chosen = [reader, learners.Dragonnet(max_steps=20), learners.Boosting(splines=True), Weighted()]
    known = [learners.KnownPropensity(0.5)]
    est = BRSDR("neural", outcome_learners=chosen, propensity_learners=known, folds=2, **SHORT)
    sampling = {"inputs": inputs, "sample_weight": TWO_ARMS.weight, "control": "none"}
    est.fit(TWO_ARMS[["site"]], TWO_ARMS.spent, TWO_ARMS.channel, **sampling)
    assert len(est.learner_table().loc["treated"]) == 4 and abs(est.effect().mean - 1) < 0.4
    assert len(est.training_curves()) and est.plot("training").axes
    assert est.predict(TWO_ARMS[["site"]], inputs=inputs).corr(TWO_ARMS.a) > 0.8
    regressor = BRSRegressor([learners.GLM()], metric="standardized", **SHORT)
    assert regressor.fit(TWO_ARMS[["a"]], TWO_ARMS.a).to("cpu").predict(X[["a"]]).shape == (300,)


@pytest.mark.thorough
def test_grids_and_the_new_flags_of_simulate_and_check(tmp_path, capsys, monkeypatch):
    runs = simulate({"own": program.design}, [60, 80], 2, ["glm"], parameters={"strength": [1]})
    assert runs.summary().index.names == ["design", "strength", "n", "method"] and runs.plot().axes
    assert simulate("arms3", 90, 1, ["glm"]).estimates.arm.tolist() == [1, 2]
    flags = shlex.split("sim2 sim4 --n 60,80 --vary q=5 --replicates 2 --methods glm --json")
    assert main(["simulate", *flags, "--plot", str(tmp_path / "grid.png")]) == 0
    assert len(json.loads(capsys.readouterr().out)) == 4 and (tmp_path / "grid.png").exists()
    monkeypatch.setattr(checkup, "ROWS", 100)
    assert main(["check", "--device", "cpu", "--json"]) == 0


@pytest.mark.thorough
def test_the_new_flags_of_fit(tmp_path, capsys):
    table = TABLE.assign(id=[f"{k:04d}" for k in TABLE.index], people=1 + TABLE.index % 2)
    table.fillna({"spent": -99}).to_csv(tmp_path / "t.csv", index=False)
    read = read_table(tmp_path / "t.csv", na_values={"spent": -99}, required=["a"], verbatim=["id"])
    assert read.id.iloc[7] == "0007" and read.spent.isna().sum() == TABLE.spent.isna().sum()
    flags = shlex.split(
        "--outcome spent --treatment channel --control none --covariates a,site --counts people "
        "--id id --na=-99 --missing model --repeats 2 --subset 400 --target sample --brief "
        "--depth 1 --cost mail=1,call=1 --budget 0.5 --lower-is-better --preset paper --chains 1 "
        "--warmup 30 --draws 40 --json"
    )
    outputs = {"--effects": "rows.csv", "--policy": "rules.json", "--report": "page.html"}
    for flag, name in outputs.items():
        flags += [flag, str(tmp_path / name)]
    assert main(["fit", str(tmp_path / "t.csv"), *flags]) == 0
    document = json.loads(capsys.readouterr().out)
    assert {"arms", "target", "heterogeneity", "policy"} <= set(document)
    assert {"rules", "treated_share", "values"} <= set(document["policy"])
    assert {"line", "id", "effect [mail]", "recommended"} <= set(pd.read_csv(tmp_path / "rows.csv"))
    assert Policy.load(tmp_path / "rules.json").settings["minimize"]


@pytest.mark.parametrize("name", ["arms", "counts"])
def test_a_stored_result_says_what_it_said(name):
    for now, then in zip(program.answers(load(STORED / f"{name}.brs")), ANSWERS[name], strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-5, atol=1e-9)


@pytest.mark.thorough
def test_stored_results_answer_new_questions_and_can_be_saved_again(tmp_path):
    load(STORED / "arms.brs").save(tmp_path / "again.brs")
    ask_about_the_arms(load(tmp_path / "again.brs"), tmp_path)
    ask_who_benefits(load(STORED / "arms.brs"))
    counts = load(STORED / "counts.brs")
    assert counts.group_effects(cures().old).n.tolist() == [250, 250]
    assert abs(counts.policy_value(lambda rows: rows.old == 1, versus=0).mean - 0.05) < 0.02


def test_a_stored_policy_gives_its_arms_and_knows_its_rows():
    policy = Policy.load(STORED / "policy.json")
    assert str(policy) == ANSWERS["rules"]
    assert policy.predict(pd.DataFrame({"a": [-2, 2]})).tolist() == ["call", "mail"]
    with pytest.warns(UserWarning, match="learned from these very rows"):
        load(STORED / "arms.brs").policy_value(policy)


@pytest.mark.parametrize("run", [program.study, program.grid])
def test_a_stored_study_extends(run, tmp_path):
    folder = shutil.copytree(STORED / run.__name__, tmp_path / "folder")
    assert Runs.load(folder).estimates.replicate.max() == 1
    numbers = ["replicate", "truth", "estimate", "lower", "upper"]
    np.testing.assert_allclose(run(3, folder).estimates[numbers], run(3, None).estimates[numbers])
