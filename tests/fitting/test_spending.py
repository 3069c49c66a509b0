"""The costly learners are fitted where the cheap ones' residuals call for them."""

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import CASES
from torch_brs import BRSDR, BRSWarning, Sample, learners, simulate
from torch_brs.fitting import spending
from torch_brs.learners.fast_mlp.learner import FastMLP

BRIEF = {"chains": 1, "warmup": 5, "draws": 40}
CHEAP = {"Boosting", "GLM"}


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr(FastMLP, "_steps", lambda *_: 40)


def table(kind, rng, n=600):
    x = rng.normal(size=(n, 5))
    wave = 2 * np.cos(2 * x.sum(1) / 5**0.5) * (kind == "wave")
    z = rng.logistic(size=n) < 0.5 * x[:, 0]
    return x, x[:, 0] + wave + z + (0.02 if kind == "exact" else 1) * rng.normal(size=n), z


def fitted_learners(fit, synthesis):
    return set(fit.learner_table().loc[synthesis].index)


@pytest.mark.parametrize(
    ("kind", "costly"), [("line", set()), ("wave", {"FastMLP"}), ("exact", {"GaussianProcess"})]
)
def test_each_is_brought_in_by_its_own_sign(kind, costly):
    fit = BRSDR(**BRIEF, seed=0).fit(*table(kind, np.random.default_rng(0)))
    assert fitted_learners(fit, "treated") == CHEAP | costly
    assert fitted_learners(fit, "propensity") == CHEAP


@pytest.mark.parametrize("has_a_long_covariate", [False, True])
def test_long_tails_bring_in_the_process_only_if_a_covariate_has_one_too(has_a_long_covariate):
    rng = np.random.default_rng(0)
    x, y, z = table("line", rng)
    x[:, 1] = np.exp(1.5 * x[:, 1]) if has_a_long_covariate else x[:, 1]
    fit = BRSDR(**BRIEF, seed=0).fit(x, y + rng.lognormal(0, 1.2, len(y)), z)
    assert ("GaussianProcess" in fitted_learners(fit, "treated")) == has_a_long_covariate


def test_with_a_learner_of_ones_own_all_are_fitted():
    fit = BRSDR(**BRIEF, propensity_learners=[learners.GLM()], seed=0)
    fit.fit(*table("line", np.random.default_rng(0)))
    assert fitted_learners(fit, "treated") == CHEAP | {"FastMLP", "GaussianProcess"}


@pytest.mark.parametrize(
    "method",
    [
        BRSDR(**BRIEF),
        pytest.param(BRSDR(**BRIEF, repeats=2), marks=pytest.mark.thorough),
        pytest.param(CASES["dose"].estimator(**BRIEF), marks=pytest.mark.thorough),
    ],
)
def test_a_batch_regroups_and_each_replicate_gets_what_it_would_alone(method, monkeypatch):
    def design(n, rng, replicate):
        x, y, z = table(["wave", "line", "exact", "line"][replicate], rng, n)
        if isinstance(method, BRSDR):
            return Sample(x, y, z, 1.0, clusters=np.arange(n) // 2)
        return Sample(x, y, z + rng.normal(size=n), {"slope": 0})

    groups = []
    usual = spending.Group
    monkeypatch.setattr(spending, "Group", lambda *parts: groups.append(parts[0]) or usual(*parts))
    together = simulate(design, 500, 4, [method]).estimates
    assert together.error.isna().all() and any(1 < len(each) < 4 for each in groups)
    alone = simulate(design, 500, 4, [method], batch_size=1).estimates
    pd.testing.assert_frame_equal(together, alone, rtol=1e-4)


def test_quick_has_the_cheap_learners_alone_and_says_when_they_do_not_suffice():
    rng = np.random.default_rng(0)
    plain = BRSDR("quick", seed=0).fit(*table("line", rng))
    with pytest.warns(BRSWarning, match="quick preset's learners leave clear structure"):
        wavy = BRSDR("quick", seed=0).fit(*table("wave", rng))
    assert fitted_learners(wavy, "treated") == CHEAP
    assert "too_quick" not in [note.code for note in plain.notes_]
    assert [plain._record.settings[name] for name in ("folds", "neighbors")] == [3, 4]
    named = BRSDR("quick", neighbors=10, seed=0).fit(*table("line", rng, 100))
    assert named._record.settings["neighbors"] == 10
