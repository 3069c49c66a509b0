"""A group that is both a covariate and the clusters is adjusted for, whatever the question."""

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import QUICK, distance
from torch_brs import BRSDR, BRSDose, BRSInstrument, BRSQuantile, BRSSurvival


def states(size, seed=0):
    """A state's level raises the treatment, the dose and the outcome."""
    rng = np.random.default_rng(seed)
    state = np.arange(1200) // size
    level = rng.normal(size=1200 // size)[state]
    X = pd.DataFrame({"x": rng.normal(size=1200), "state": [f"s{k}" for k in state]})
    z = rng.logistic(size=1200) < 0.8 * level
    return X, level + rng.normal(size=1200), z, 2 * level + X.x + 0.5 * rng.normal(size=1200)


@pytest.mark.parametrize("size", [4, 30])
def test_the_slope_is_that_of_least_squares_within_the_states(size):
    X, dose, _, noise = states(size)
    y = noise - 0.5 * dose
    rows = pd.DataFrame({"dose": dose, "x": X.x, "y": y})
    rows -= rows.groupby(X.state).transform("mean")
    within = np.linalg.lstsq(rows[["dose", "x"]], rows.y)[0][0]
    fit = BRSDose(**QUICK).fit(X, y, dose, clusters=X.state)
    assert distance(fit.effect(), within) < 1 and fit.effect().sd < 0.03
    assert "state" in fit.covariates_


ASKED = {
    "arms": lambda X, y, z, **k: BRSDR(**QUICK).fit(X, y, z, **k),
    "instrument": lambda X, y, z, **k: BRSInstrument(**QUICK).fit(X, y, z, instrument=z, **k),
    "quantile": lambda X, y, z, **k: BRSQuantile([0.5], **QUICK).fit(X, y, z, **k),
    "survival": lambda X, y, z, **k: BRSSurvival(2, **QUICK).fit(
        X, np.exp(y / 2), z, event_observed=np.arange(len(y)) % 9 > 0, **k
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("question", ASKED)
def test_a_treatment_that_does_nothing_shows_nothing(question):
    X, _, z, y = states(20)
    adjusted = ASKED[question](X, y, z, clusters=X.state).effect()
    pooled = ASKED[question](X[["x"]], y, z, clusters=X.state).effect()
    assert distance(adjusted, 0) < 3 and pooled.mean > 5 * adjusted.sd


def test_indicators_of_the_states_serve_as_their_label_does():
    X, dose, _, y = states(30)
    fit = BRSDose(**QUICK).fit(pd.get_dummies(X, drop_first=True), y, dose, clusters=X.state)
    assert distance(fit.effect(), 0) < 3 and fit.effect().sd < 0.03


@pytest.mark.parametrize(("name", "step"), [("place", 1), ("fips", 1000)])
def test_so_do_their_numbers_in_another_coding(name, step):
    X, dose, _, y = states(30)
    codes = pd.DataFrame({"x": X.x, name: step * (np.arange(1200) // 30 * 7 % 41)})
    fit = BRSDose(**QUICK).fit(codes, y, dose, clusters=X.state)
    assert distance(fit.effect(), 0) < 3 and fit.effect().sd < 0.03


def test_a_state_that_is_treated_whole_is_not_listed_as_adjusted_for():
    X, _, _, y = states(20)
    fit = ASKED["arms"](X, y, np.arange(1200) // 20 % 2, clusters=X.state)
    assert fit.covariates_ == ["x"]
    assert any("never varies within a level of 'state'" in note for note in fit.notes_)
