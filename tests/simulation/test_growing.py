"""Studies of any estimand, and studies that grow."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import CPU, campaign, light
from torch_brs import BRSInstrument, BRSWarning, Sample, simulate
from torch_brs._support.streams import Stream
from torch_brs.cli import main
from torch_brs.data.study import prepare
from torch_brs.fitting import pipeline
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.stack import fit_outcomes
from torch_brs.result import Result
from torch_brs.simulation.runs import Runs

LIGHT = light(draws=40, warmup=5)


def schools(n, rng, binary=False):
    school = np.arange(n) // 5
    X = pd.DataFrame({"a": rng.normal(size=n), "young": rng.random(n) < 0.5})
    z = rng.logistic(size=n) < X.a / 2
    control, effect = X.a / 2, 1.0 * X.young
    y = control + z * effect + rng.normal(size=n) / 3 + rng.normal(size=n)[school] / 3
    truth = {"ate": 0.5, "att": 0.5, "ate[True]": 1.0, "risk_ratio": 2.0}
    known = {"potential_outcomes": (control, control + effect), "groups": "young"}
    sampling = {"clusters": school, "sample_weight": rng.uniform(1, 2, n)}
    return Sample(X, y > 1 if binary else y, z, truth, **known, **sampling, extras={"secret": 7})


@pytest.mark.parametrize("binary", [False, True])
def test_each_estimand_is_what_a_fit_of_that_replicate_gives(binary):
    names = ["ate", "att", "sample att", *["risk_ratio"] * binary]
    runs = simulate(lambda n, rng: schools(n, rng, binary), 150, 3, [LIGHT], estimands=names)
    sample = runs.data(2)
    study = prepare(*list(sample)[:3], **sample.arguments)
    analysis = Analysis.of(study, Stream(0).child(2), LIGHT.get_params(deep=False))
    record = fit_outcomes([analysis], CPU, None)["y"].record
    fit = Result(record)
    for row in runs.estimates.query("replicate == 2").itertuples():
        target = "sample" if " " in row.estimand else "population"
        effect = fit.effect(row.estimand.split()[-1], target=target)
        np.testing.assert_allclose(
            [row.estimate, row.lower, row.upper], [effect.mean, *effect.interval()], atol=1e-3
        )
    weight = sample.arguments["sample_weight"] * sample.treatment
    assert runs.estimates.truth.iloc[-1 - binary] == pytest.approx(
        np.average(sample.X.young, weights=weight)
    )


@pytest.mark.thorough
def test_groups_conditional_effects_and_regret():
    names = ["ate[True]", "pehe", "regret", "risk_ratio"]
    found = simulate(schools, 500, 1, [LIGHT], estimands=names).estimates.set_index("estimand")
    assert found.lower["ate[True]"] - 0.1 < 1 < found.upper["ate[True]"] + 0.1 < 1.4
    assert 0 < found.estimate["pehe"] < 0.25 and 0 <= found.estimate["regret"] < 0.05
    assert found.error.count() == 1 and "binary outcome" in found.error["risk_ratio"]
    with pytest.raises(ValueError, match="no truth for 'ato', only for 'ate'"):
        simulate(schools, 50, 1, [LIGHT], estimands=["ato"])


def test_another_question_and_several_arms():
    def offer(n, rng):
        x, offered = rng.normal(size=(n, 1)), rng.random(n) < 0.5
        taken = offered & (rng.random(n) < 0.7)
        return Sample(
            x,
            2 * taken + rng.normal(size=n),
            taken,
            {"late": 2, "compliance": 0.7},
            instrument=offered,
        )

    def arms(n, rng):
        truth = {"mail": 1, "call": 2}
        return Sample(*campaign(n, rng), {"ate": truth, "ato": truth})

    for design, method, rows in (
        (offer, BRSInstrument(**LIGHT.get_params(deep=False)), 2),
        (arms, LIGHT, 4),
    ):
        runs = simulate(design, 400, 1, [method])
        scores = (runs.estimates.estimate - runs.estimates.truth) / runs.details.standard_error
        assert scores.count() == rows and scores.abs().max() < 4


def test_a_method_gets_what_it_names_and_may_answer_by_estimand():
    def own(X, y, z, rng, clusters, secret, absent=3):
        return {"ate": {"estimate": secret + absent + clusters.max(), "se": 1}, "att": rng.random()}

    methods = {
        "own": own,
        "bare": lambda X, y, z, rng=None: float(rng is None),
        "lost": lambda X, y, z, what: 0,
    }
    found = (
        simulate(schools, 50, 2, methods, estimands=["ate", "att"])
        .estimates.set_index(["method", "estimand"])
        .sort_index()
    )
    assert found.upper["own", "ate"].tolist() == pytest.approx([19 + 1.96] * 2, abs=1e-3)
    assert (
        found.estimate["own", "att"].nunique() == 2 and (found.estimate["bare", "ate"] == 1).all()
    )
    assert ("bare", "att") not in found.index
    assert found.error["lost"].str.contains("needs 'what'").all()


def test_methods_with_the_same_learners_share_one_fit(monkeypatch):
    learners = {name: getattr(LIGHT, name) for name in ("outcome_learners", "propensity_learners")}
    methods = {k: light(**learners, draws=20, debias=k == "b", clip=0.1) for k in "ab"} | {
        "c": LIGHT
    }
    alone = [simulate("sim1", 100, 2, {k: each}).estimates for k, each in methods.items()]
    calls = []
    learn = pipeline.learn_in_parts
    monkeypatch.setattr(pipeline, "learn_in_parts", lambda *given: calls.append(1) or learn(*given))
    together = simulate("sim1", 100, 2, methods).estimates.sort_values(["method", "replicate"])
    assert len(calls) == 1 and together.estimate.nunique() == 6
    np.testing.assert_array_equal(together.estimate, pd.concat(alone).estimate)


@pytest.mark.thorough
def test_adding_a_method_or_an_estimand_runs_only_that_and_gives_a_fresh_study(tmp_path):
    def study(methods, estimands, replicates=3, **options):
        return simulate(schools, 60, replicates, methods, estimands=estimands, **options)

    def newest():
        rows = json.loads(
            max(tmp_path.glob("parts/*"), key=lambda path: path.stat().st_mtime_ns).read_text()
        )["rows"]
        return {(row["method"], row["estimand"]) for row in rows}

    study(["ipw"], ["ate"], out=tmp_path)
    study(["ipw", LIGHT], ["ate"], out=tmp_path)
    assert newest() == {("BRSDR", "ate")}
    study([LIGHT], ["att", "ate"], out=tmp_path)
    assert newest() == {("BRSDR", "att")} and len(list(tmp_path.glob("parts/*"))) == 3
    grown = study([LIGHT, "glm", "ipw"], ["att", "ate"], 4, out=tmp_path)
    pd.testing.assert_frame_equal(
        grown.estimates, study([LIGHT, "glm", "ipw"], ["att", "ate"], 4).estimates, atol=1e-5
    )
    assert len(Runs.load(tmp_path).estimates) == 24 and grown.details.processor_seconds.min() > 0
    assert len(study(["ipw"], ["ate"], 2, out=tmp_path).estimates) == 2
    with pytest.raises(ValueError, match="methods.ipw"):
        study({"ipw": "aipw"}, ["ate"], out=tmp_path)


@pytest.mark.parametrize("stored", ["version1", "version2", "grid1"])
def test_an_old_folder_gains_a_method_and_keeps_its_rows(stored, tmp_path):
    folder = shutil.copytree(Path(__file__).with_name(stored), tmp_path / "study")
    before = Runs.load(folder).estimates
    settings = json.loads(
        min(folder.glob("cells/*/study.json"), default=folder / "study.json").read_text()
    )["settings"]
    cell = settings.get("cell", {})
    grid = {"parameters": {k: [v] for k, v in cell.items() if k not in ("design", "n")}}
    n = [settings["n"]] if cell else settings["n"]
    added = simulate(settings["design"], n, 2, {"new": "gqm"}, settings["seed"], out=folder, **grid)
    after = Runs.load(folder).estimates
    assert added.estimates.error.isna().all() and (after.method == "new").sum() == len(
        added.estimates
    )
    pd.testing.assert_frame_equal(after[after.method != "new"].reset_index(drop=True), before)


def noisy(n, rng, noise=np.ones, scale=1.0):
    return np.ones((n, 1)), scale * noise(n) * rng.normal(size=n), np.arange(n) % 2, 0.0


def mean(X, y, z):
    return y.mean()


def test_scenarios_may_hold_any_values_and_be_added_to(tmp_path):
    scenarios = [
        {"noise": np.ones, "scale": np.array([2.0]), "n": 20},
        {"noise": np.zeros, "scale": 1, "n": 30},
    ]
    simulate(noisy, replicates=2, methods=[mean], scenarios=scenarios[:1], out=tmp_path)
    runs = simulate(
        noisy, replicates=2, methods=[mean], scenarios=pd.DataFrame(scenarios), out=tmp_path
    )
    assert [key[1:4] for key in runs.summary().index] == [("ones", "[2.0]", 20), ("zeros", 1, 30)]
    assert runs.data(1, noise="ones").y.mean() == runs.estimates.estimate[1] != 0
    assert len(list(tmp_path.glob("cells/*/parts/*"))) == 2
    with pytest.raises(ValueError, match="2 cells match"):
        runs.data(1)
    alike = [{"noise": lambda n: 1}, {"noise": lambda n: 2}]
    with pytest.raises(ValueError, match="look alike"):
        simulate(noisy, 20, 1, [mean], scenarios=alike)
    named = [each | {"scenario": name} for each, name in zip(alike, "ab")]
    first, second = simulate(noisy, 20, 1, [mean], scenarios=named).estimates.estimate
    assert second == 2 * first


@pytest.mark.thorough
def test_each_cell_runs_until_its_monte_carlo_error_is_reached():
    def study(most, **options):
        return simulate(
            noisy, 25, most, [mean], parameters={"scale": [1, 2]}, mcse={"bias": 0.01}, **options
        ).summary()

    found = study(10_000)
    assert (found.bias_se <= 0.01).all() and (found.bias_se > 0.01 / 1.2).all()
    assert found.equals(study(10_000, batch_size=70))
    with pytest.warns(BRSWarning, match="ran out before 'bias'"):
        assert study(200).replicates.tolist() == [200, 200]


def test_a_method_whose_first_replicates_all_fail_alike_is_stopped():
    calls = []

    def broken(X, y, z):
        calls.append(None)
        raise KeyError("age")

    with pytest.warns(BRSWarning, match="'broken' was stopped.*age"):
        found = simulate(noisy, 20, 500, [broken, mean], batch_size=8).summary()
    assert len(calls) == 24 and found.failed.tolist() == [20, 0] and found.replicates["mean"] == 500


def test_the_command_line_takes_a_design_and_a_method_from_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    own = tmp_path / "own.py"
    own.write_text("from tests.simulation.test_growing import mean, schools\n")
    words = ["simulate", f"{own}:schools", "--n", "50", "--replicates", "2", "--estimands", "ate"]
    assert not main(
        [*words, "--methods", f"ipw,{own}:mean", "--json", "--report", str(tmp_path / "a.html")]
    )
    expected = simulate(schools, 50, 2, ["ipw", mean], estimands="ate").summary().bias
    assert [row["bias"] for row in json.loads(capsys.readouterr().out)] == pytest.approx(
        expected.tolist()
    )
    assert (tmp_path / "a.html").exists() and main(["simulate", f"{own}:absent"]) == 2


def test_a_design_may_gain_a_truth_but_not_clusters(tmp_path):
    def study(truth, **arguments):
        def design(n, rng):
            return Sample(*noisy(n, rng)[:3], truth, **arguments)

        return simulate(design, 20, 2, ["ipw"], out=tmp_path).estimates

    before = study(0.0)
    after = study({"ate": 0.0, "att": 0.0})
    assert (
        after.estimand.tolist() == ["ate", "att"] * 2 and len(list(tmp_path.glob("parts/*"))) == 2
    )
    assert after.estimate[::2].tolist() == before.estimate.tolist()
    with pytest.raises(ValueError, match="another 'clusters'"):
        study({"ate": 0.0, "att": 0.0}, clusters=np.arange(20) // 2)


def test_a_plain_study_draws_each_data_set_once():
    tables = iter([noisy(20, np.random.default_rng(k)) for k in range(3)])
    assert simulate(lambda n, rng: next(tables), 20, 3, [mean]).estimates.error.isna().all()
