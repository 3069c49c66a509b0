"""Survival, against Kaplan–Meier as statsmodels has it, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.duration.survfunc import SurvfuncRight

from tests.questions.curves import (
    CASES,
    NO_CLASSIFIER,
    distance,
    follow_up,
    sd_tolerance,
    true_rmsts,
)
from torch_brs import BRSSurvival, BRSWarning
from torch_brs.learners import GLM
from torch_brs.questions import Data
from torch_brs.questions.hazards import Times
from torch_brs.questions.intervals import Intervals

CASE = CASES["survival"]


def plain(rows, horizon=1.5, **arguments):
    return BRSSurvival(horizon, seed=0).fit(None, rows.y, rows.z, rows.seen, **arguments)


def kaplan_meier(rows, at):
    """Survival and Greenwood's SE at those times, and the area up to the last."""
    fit = SurvfuncRight(rows.y, rows.seen, freq_weights=rows.get("count"))
    place = np.searchsorted(fit.surv_times, at, "right") - 1
    edges = np.concatenate([[0], fit.surv_times[: place[-1] + 1], at[-1:]])
    area = np.diff(edges) @ np.append(1, fit.surv_prob[: place[-1] + 1])
    return fit.surv_prob[place], fit.surv_prob_se[place], area


@pytest.mark.parametrize("step", [1e-9, 0.25])
def test_without_covariates_it_is_kaplan_meier(step):
    rows = follow_up(1200)
    rows["y"] = np.floor(rows.y / step) * step  # which ties events with censorings, and some at 0
    at = np.array([0.3, 1.0, 1.5])
    fit = plain(rows)
    for arm, name in enumerate(["control", "treated"]):
        survival, error, area = kaplan_meier(rows[rows.z == arm], at)
        curve = fit.curve(at).loc[name]
        np.testing.assert_allclose(curve["mean"], survival)
        np.testing.assert_allclose(curve.sd, error, rtol=sd_tolerance(2000))
        assert fit.effect(f"rmst{arm}").mean == pytest.approx(area)


@pytest.mark.thorough
def test_few_steps_and_counts_change_next_to_nothing(monkeypatch):
    monkeypatch.setattr("torch_brs.questions.survival_scores.MOST_EXACT", 0)
    rows = follow_up(3000).assign(count=lambda rows: 1 + 50 * rows.old)
    effect = plain(rows, frequency_weight=rows["count"]).effect("rmst1")
    assert distance(effect, kaplan_meier(rows[rows.z], np.array([1.5]))[2]) < 0.1


RIGHT = {"observation_learners": [GLM("ridge")]}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "wrong",
    [{}, {"outcome_learners": NO_CLASSIFIER} | RIGHT, {"propensity_learners": NO_CLASSIFIER}],
)
def test_a_right_hazard_or_right_weights_remove_confounding_and_dropout(wrong):
    fit = CASE.fit(follow_up(8000), wrong)
    for arm, truth in enumerate(true_rmsts(1.5)):
        assert distance(fit.effect(f"rmst{arm}"), truth) < 3
    rates = 0.5 * np.exp(0.8 * np.linspace(-1.7, 1.7, 2001))
    assert distance(fit.effect("survival1"), np.exp(-1.5 * rates).mean()) < 3


def test_in_a_trial_the_censoring_model_alone_mends_kaplan_meier():
    rng = np.random.default_rng(0)
    old, z = rng.integers(2, size=(2, 6000))
    event, censoring = rng.exponential(size=(2, 6000)) / [0.2 + 2 * old, 0.05 + 1.2 * old]
    rows = pd.DataFrame(
        {"old": old, "z": z, "y": np.minimum(event, censoring), "seen": event < censoring}
    )
    options = {"outcome_learners": NO_CLASSIFIER, "propensity_learners": None} | RIGHT
    truth = np.exp(-1.5 * np.array([0.2, 2.2])).mean()
    assert distance(CASE.fit(rows, options, propensity=0.5).effect("survival0"), truth) < 3
    assert distance(plain(rows).effect("survival0"), truth) > 4


def test_durations_labels_and_no_censoring():
    rows = follow_up(400)
    written = rows.assign(
        y=pd.to_timedelta(rows.y, "D"), seen=rows.seen.map({True: "died", False: "left"})
    )
    fit = plain(written, pd.Timedelta(hours=36), event="died")
    assert fit.effect().mean == pytest.approx(plain(rows).effect().mean)
    complete = plain(rows.assign(seen=1), 100).effect("rmst1")
    assert complete.mean == pytest.approx(rows.y[rows.z].mean())


def test_it_warns_when_few_are_followed_to_the_horizon():
    rows = follow_up(600)
    assert not CASE.fit(rows).warnings_
    with pytest.warns(BRSWarning, match="Few are followed to the horizon of 4"):
        plain(rows, 4)
    cut = 0.6 + 5 * rows.old  # the young joined late
    with pytest.warns(BRSWarning, match="Few of some kinds of rows"):
        CASE.fit(
            rows.assign(seen=rows.seen & (rows.y < cut), y=rows.y.clip(upper=cut)), {"draws": 50}
        )


@pytest.mark.parametrize(
    ("change", "horizon", "message"),
    [
        ({"y": lambda rows: rows.y.mask(rows.index == 7, -1)}, 1, "negative in row 7"),
        ({"y": lambda rows: pd.Timestamp(0) + pd.to_timedelta(rows.y, "D")}, 1, "holds dates"),
        ({"seen": lambda rows: rows.index % 3}, 1, "exactly two values"),
        ({"seen": lambda rows: rows.y < 1}, 99, "Nobody in the control arm is followed"),
        ({}, 1e-9, "No event comes"),
        ({}, None, "horizon must be one positive"),
        ({}, -1, "horizon must be one positive"),
    ],
)
def test_refusals(change, horizon, message):
    with pytest.raises(ValueError, match=message):
        plain(follow_up(100).assign(**change), horizon)


@pytest.mark.parametrize(("rows", "intervals"), [(2000, 5), (10_000, 7), (100_000, 11)])
def test_a_hazards_intervals_grow_with_the_rows(rows, intervals):
    time = torch.tensor(np.random.default_rng(0).exponential(size=(1, rows)))
    ones = torch.ones_like(time)
    data = Data({"treated": time > 1}, ones, None, None, ones[:, :1], [], 1, True)
    ends = Intervals(Times(time, ones > 0), data, 5).ends
    assert ends.isfinite().sum() == intervals
