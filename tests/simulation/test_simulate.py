import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import CPU, confounded, light
from torch_brs import BRSWarning, learners, simulate
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe
from torch_brs.simulation import designs
from torch_brs.simulation.catalog import DESIGNS
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.store import Store

METHODS = ["gam", "bma", "brs-paper"]


def difference(X, y, z):
    return y[z == 1].mean() - y[z == 0].mean()


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=1e-5, atol=1e-6)


def test_a_replicate_is_the_same_alone_in_any_batch_and_after_a_resume(tmp_path):
    whole = simulate("sim4", 80, 5, METHODS).estimates
    assert whole.error.isna().all()
    assert_same(simulate("sim4", 80, 2, METHODS, batch_size=1, out=tmp_path).estimates, whole[:6])
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("parts/*")}
    assert_same(simulate("sim4", 80, 5, METHODS, out=tmp_path).estimates, whole)
    assert_same(simulate("sim4", 80, 1, METHODS, out=tmp_path).estimates, whole[:3])
    assert all(path.stat().st_mtime_ns == time for path, time in stored.items())
    assert_same(Runs.load(tmp_path).estimates, whole)


def test_the_default_preset_does_not_feel_its_batch():
    assert_same(*(simulate("sim2", 100, 2, ["brs"], batch_size=size).estimates for size in (1, 2)))


def test_seeds_share_no_replicate():
    first, second = (
        set(simulate("sim1", 50, 30, [difference], seed).estimates.estimate) for seed in (0, 1)
    )
    assert len(first | second) == 60


@pytest.mark.parametrize("name", [name for name in DESIGNS if not DESIGNS[name].is_batched])
def test_designs_have_their_covariates(name):
    X = DESIGNS[name].draw(50, np.random.default_rng(0)).X
    full = 100 if "q100" in name else 5 if "sim4" in name else 4
    assert X.shape == (50, full - ("omit" in name)) and ("X3" in X) != ("omit" in name)


@pytest.mark.parametrize("name", ["sim2", "sim4"])
def test_true_effects(name, monkeypatch):
    outcomes = []
    for arm in (0, 1):
        monkeypatch.setattr(
            "torch_brs.simulation.designs._assign", lambda logit, _, z=arm: z + 0 * logit
        )
        outcomes.append(DESIGNS[name].draw(100_000, np.random.default_rng(0)))
    effects = outcomes[1].y - outcomes[0].y
    assert abs(effects.mean() - outcomes[0].truth) < 4 * effects.std() / 100_000**0.5


@pytest.mark.thorough
def test_the_papers_figures_for_single_learners():
    """The printed length is rounded to 0.01, which its limit allows for."""
    m3 = simulate("sim3-s1", 1000, 60, ["m3"]).summary().loc["m3"]
    assert abs(m3.bias) < 4 * m3.bias_se and abs(m3.length - 0.30) < 0.005 + 4 * m3.length_se
    gam = simulate("sim1", 1000, 60, ["gam"]).summary().loc["gam"]
    assert abs(gam.bias + 4) < 4 * gam.bias_se < 1


def test_simulation_3_keeps_its_own_learners_apart():
    """Scenario 4's M3 is the plain GLM. Scenario 1's is not."""
    for scenario in (1, 4):
        m3, glm = simulate(f"sim3-s{scenario}", 100, 1, ["m3", "glm"]).estimates.estimate
        assert (m3 == pytest.approx(glm)) == (scenario == 4)


def test_the_summary_by_hand():
    values = [(1, 0.5, 1.5), (-1, -2, 2), (3, -1, 4)]
    rows = [
        dict(zip(("estimate", "lower", "upper"), v), replicate=k, method="m", truth=0)
        for k, v in enumerate(values)
    ]
    row = Runs([*rows, {"replicate": 3, "method": "m", "error": "x"}], ["m"], 0).summary().loc["m"]
    expected = {
        "replicates": 3,
        "failed": 1,
        "bias": 1,
        "bias_se": 2 / 3**0.5,
        "rmse": (11 / 3) ** 0.5,
    }
    expected |= {"coverage": 2 / 3, "coverage_se": (2 / 27) ** 0.5, "length": 10 / 3}
    assert row[list(expected)].to_dict() == pytest.approx(expected)


class Picky(learners.GLM):
    def fit(self, task):
        if any(frame.a.iloc[0] > 50 for frame in task.x.frames):
            raise ArithmeticError("too large")
        return super().fit(task)


@pytest.mark.thorough
def test_failures_are_recorded_and_spoil_nothing():
    def design(n, rng, faulty=True):
        (X, y, z), fault = confounded(n, rng), int(rng.integers(5)) * faulty
        if fault == 1:
            raise KeyError("no data")
        return X.assign(a=X.a + 99 * (fault == 2)), y, z * (fault != 3), 1.0

    methods = {"picky": light(outcome_learners=[Picky()]), "glm": "glm"}
    with pytest.warns(BRSWarning, match="estimates failed"):
        runs = simulate(design, 100, 16, methods)
    causes, good = (
        runs.estimates.error.dropna(),
        runs.estimates.query("error.isna() and method == 'picky'"),
    )
    assert all(
        causes.str.contains(text).any() for text in ("no data", "too large", "groups is empty")
    )
    assert runs.summary().failed.sum() == len(causes) and runs.summary().failed.diff().iloc[1] < 0
    clean = simulate(lambda n, rng: design(n, rng, False), 100, 16, methods).estimates
    assert len(good) and np.allclose(good.estimate, clean.estimate[good.index], atol=1e-6)


def shifted(amount):
    return lambda n, rng: (*confounded(n, rng), amount)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 70}, "n is 60 there and 70 here"),
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"design": shifted(2)}, "design.uses.amount is 1 there and 2 here"),
        ({"methods": [light(draws=9)]}, "methods.BRSDR.draws is 250 there and 9 here"),
    ],
)
def test_a_folder_with_other_settings_is_refused(tmp_path, change, message):
    settings = {
        "design": shifted(1),
        "n": 60,
        "replicates": 1,
        "methods": [light()],
        "out": tmp_path,
    }
    simulate(**settings)
    with pytest.raises(ValueError, match=message):
        simulate(**settings | change)


def test_foreign_busy_damaged_and_newer_folders(tmp_path):
    def run(folder):
        return simulate("sim1", 50, 1, [difference], out=folder)

    run(study := tmp_path / "study")
    with pytest.raises(ValueError, match="not a study's folder"):
        run(tmp_path)
    with (
        Store(study).writing(Store(study).settings()),
        pytest.raises(ValueError, match="Another process"),
    ):
        run(study)
    next(study.glob("parts/*")).write_text("{")
    with pytest.raises(ValueError, match="damaged. Delete it"):
        run(study)
    header = study / "study.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"version": 5}))
    with pytest.raises(ValueError, match="version 5.*Upgrade"):
        run(study)


@pytest.mark.filterwarnings("error::torch_brs.BRSWarning")
def test_extending_another_releases_study_warns(tmp_path, monkeypatch):
    def run(replicates):
        return simulate("sim1", 50, replicates, [difference], out=tmp_path).estimates

    with monkeypatch.context() as earlier:
        earlier.setattr("torch_brs.simulation.store.RELEASE", "0.0.1")
        first = run(1)
    assert_same(run(1), first)
    with pytest.warns(BRSWarning, match="made by torch-brs 0.0.1.*new folder"):
        assert_same(run(2)[:1], first)


def test_an_option_newer_than_a_folder_locks_it_only_if_it_is_set(tmp_path):
    def run(learner):
        return simulate("sim1", 60, 1, [light(outcome_learners=[learner])], out=tmp_path)

    first, header = run(learners.GLM()), json.loads((tmp_path / "study.json").read_text())
    del header["settings"]["methods"]["BRSDR"]["outcome_learners"][0]["compress_tails"]
    (tmp_path / "study.json").write_text(json.dumps(header))
    assert_same(run(learners.GLM()).estimates, first.estimates)
    with pytest.raises(ValueError, match="compress_tails is absent there and True here"):
        run(learners.GLM(compress_tails=True))


def test_the_tighter_of_batch_size_and_memory_holds(tmp_path):
    recipe = make_recipe({"preset": "paper", "chains": 1}, 60, 4)
    room = 2.5 * memory_needed(recipe, (60, 4), CPU) / 2**30
    for batch_size, parts in ((100, 3), (1, 6)):
        folder = tmp_path / str(batch_size)
        simulate("sim1", 60, 6, ["glm"], batch_size=batch_size, memory_gb=room, out=folder)
        assert len(list(folder.glob("parts/*"))) == parts


def test_local_workers_share_the_machines_memory(monkeypatch):
    recipe = make_recipe({"preset": "paper", "chains": 1}, 60, 4)
    monkeypatch.setattr(
        "torch_brs._support.memory.budget", lambda *_: 2 * memory_needed(recipe, (60, 4), CPU)
    )
    assert simulate("sim1", 60, 1, ["glm"]).estimates.error.isna().all()
    with pytest.raises(ValueError, match="for each of 4 workers. Use fewer workers"):
        simulate("sim1", 60, 8, ["glm"], workers=4)


def test_format_version_1_still_extends(tmp_path):
    shutil.copytree(Path(__file__).with_name("version1"), tmp_path / "study")
    with pytest.warns(BRSWarning, match="made by torch-brs 0.1.0"):
        extended = simulate("sim1", 100, 3, ["glm", "sa"], out=tmp_path / "study")
    assert_same(extended.estimates, simulate("sim1", 100, 3, ["glm", "sa"]).estimates)


@pytest.mark.parametrize("version", [2, 3])
def test_later_format_versions_still_extend(tmp_path, version):
    shutil.copytree(Path(__file__).with_name(f"version{version}"), tmp_path / "study")
    assert Runs.load(tmp_path / "study").estimates.arm.tolist() == [1, 2] * 2
    extended = simulate("arms3", 200, 3, ["glm"], out=tmp_path / "study")
    assert_same(extended.estimates, simulate("arms3", 200, 3, ["glm"]).estimates)


def test_several_arms_get_a_row_each_whatever_their_batch():
    def design(n, rng):
        X, y, z, truth = designs.several_arms(n, rng)
        if rng.random() < 0.2:
            raise KeyError("no data")
        names = np.array(["none", "mail", "call"])
        y = np.where(rng.random(n) < 0.25, np.nan, y)
        return X, y, names[z], {names[arm]: effect for arm, effect in truth.items()}

    def own(X, y, z):
        return {"call": (1, 0, 2), "mail": 7}

    learners_ = [learners.GLM(), learners.Boosting(resamples=0)]
    estimator = light(missing="model", propensity_learners=learners_, folds=2, draws=50)
    methods = {"brs": estimator, "own": own}
    alone, together = (simulate(design, 240, 5, methods, batch_size=size) for size in (1, 5))
    assert_same(alone.estimates, together.estimates)
    summary = together.summary()
    assert list(summary.index) == [(name, arm) for name in methods for arm in ("mail", "call")]
    assert summary.bias["own"].tolist() == [6.5, 0] and summary.rmse["brs"].max() < 0.5
    assert summary.failed.nunique() == 1 and 0 < summary.failed.iloc[0] < 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "sim5"}, "design"),
        ({"methods": ["gml"]}, "Did you mean"),
        ({"methods": ["glm", "glm"]}, "Two methods"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one of"),
        ({"n": 10**7, "memory_gb": 1}, "needs about"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"design": "sim1"} | options)
