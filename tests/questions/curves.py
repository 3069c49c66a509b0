"""Small tables for the four curve questions, each with the estimator and the arguments it needs."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier, DummyRegressor

from torch_brs import BRSDiD, BRSDose, BRSQuantile, BRSSurvival
from torch_brs.learners import GLM, Sklearn

QUICK = {
    "outcome_learners": [GLM("ridge")],
    "propensity_learners": [GLM("ridge")],
    "chains": 1,
    "draws": 1000,
    "seed": 0,
}
#: Models that are as wrong as can be.
NO_REGRESSION = [Sklearn(DummyRegressor(), resamples=0)]
NO_CLASSIFIER = [Sklearn(DummyClassifier(), resamples=0)]


def _people(n, seed):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"a": rng.uniform(-1.7, 1.7, n), "old": rng.integers(2, size=n)})
    return people, rng


def panel(n, seed=0):
    """Cohorts begin in 2002 and 2003. The effect is 1 in their first period, and then 2."""
    people, rng = _people(n, seed)
    utility = np.outer(people.a, [0.8, 0.8, 0]) + rng.gumbel(size=(n, 3))
    people = people.assign(start=np.array([2002, 2003, 9999])[utility.argmax(1)], id=range(n))
    rows = people.assign(level=rng.normal(size=n)).merge(
        pd.Series(range(2000, 2004), name="year"), "cross"
    )
    since = rows.year - rows.pop("start")
    y = rows.pop("level") + rows.a * (rows.year - 2000) + (since + 1).clip(0)
    return rows.assign(y=y + rng.normal(size=len(rows)), z=since >= 0)


def follow_up(n, seed=0):
    """The treatment halves an exponential hazard. The frail get it more, and drop out more."""
    people, rng = _people(n, seed)
    z = rng.logistic(size=n) < 0.8 * people.a
    event = rng.exponential(size=n) / np.exp(0.8 * people.a) * (1 + z)
    censoring = 3 * rng.exponential(size=n) / np.exp(0.7 * people.a)
    return people.assign(y=np.minimum(event, censoring), z=z, seen=event <= censoring)


def true_rmsts(horizon):
    rates = np.outer([1, 0.5], np.exp(0.8 * np.linspace(-1.7, 1.7, 2001)))
    return ((1 - np.exp(-rates * horizon)) / rates).mean(1)


def _rates(a, z):
    """Of two causes. The treatment halves the first."""
    return np.exp(0.8 * a) / (2 + 2 * z), np.exp(-0.3 * a) / 3


def statuses(n, seed=0):
    """Two competing causes. Half of the rows are followed from the start, and the rest later."""
    people, rng = _people(2 * n, seed)
    z = rng.logistic(size=2 * n) < 0.8 * people.a
    first, second = (rng.exponential(size=2 * n) / rate for rate in _rates(people.a, z))
    entry = rng.uniform(-0.4, 0.4, 2 * n).clip(0)
    censoring = entry + 4 * rng.exponential(size=2 * n) / np.exp(0.5 * people.a)
    times = np.stack([censoring, first, second])
    rows = people.assign(y=times.min(0), z=z, status=times.argmin(0), entry=entry)
    return rows[rows.y > entry].head(n).reset_index(drop=True)


def true_risks(horizon):
    """Of the first cause, by arm, for the covariates of those who enter."""
    a = statuses(200_000).a.to_numpy()
    first, second = _rates(a, np.array([[0], [1]]))
    return (first / (first + second) * -np.expm1(-horizon * (first + second))).mean(1)


def schooling(n, seed=0):
    """An offer raises a dose that a hidden cause confounds. The slope is 1."""
    people, rng = _people(n, seed)
    offer, hidden = rng.logistic(size=n) < 0.8 * people.a, rng.normal(size=n)
    z = 1.5 * offer + people.a + hidden + rng.normal(size=n)
    return people.assign(offer=offer, z=z, y=z + 2 * people.a + 2 * hidden)


def surveys(n, seed=0):
    """Other people in each of two years. The trend depends on a, and the effect is 1."""
    people, rng = _people(n, seed)
    year = rng.integers(2, size=n)
    is_east = rng.logistic(size=n) < (0.5 + 0.3 * year) * people.a
    z = is_east & (year == 1)
    y = is_east + people.a * (1 + year) + z + rng.normal(size=n)
    return people.assign(region=np.where(is_east, "east", "west"), year=2000 + year, z=z, y=y)


def dosing(n, seed=0):
    """The curve is z, so the slope is 1."""
    people, rng = _people(n, seed)
    z = 0.5 * people.a + rng.normal(size=n)
    return people.assign(z=z, y=z + 2 * people.a + rng.normal(size=n))


def shifted(n, seed=0):
    """The treatment adds 1 to every quantile."""
    people, rng = _people(n, seed)
    z = rng.logistic(size=n) < 0.8 * people.a
    return people.assign(z=z, y=z + people.a + rng.normal(size=n))


class Case(NamedTuple):
    estimator: type
    table: object
    arguments: dict
    flags: list
    truth: float

    def fit(self, rows, options=None, **arguments):
        estimator = self.estimator(**QUICK | (options or {}))
        return estimator.fit(rows, "y", "z", **self.arguments | arguments)


CASES = {
    "did": Case(
        BRSDiD,
        panel,
        {"unit": "id", "time": "year"},
        ["--treatment", "z", "--unit", "id", "--time", "year"],
        4 / 3,
    ),
    "survival": Case(
        partial(BRSSurvival, 1.5),
        follow_up,
        {"event_observed": "seen"},
        ["--treatment", "z", "--event-observed", "seen", "--horizon", "1.5"],
        np.diff(true_rmsts(1.5)).item(),
    ),
    "dose": Case(BRSDose, dosing, {}, ["--dose", "z"], 1),
    "quantile": Case(
        partial(BRSQuantile, [0.5, 0.9]),
        shifted,
        {},
        ["--treatment", "z", "--quantiles", "0.5,0.9"],
        1,
    ),
}


def distance(effect, truth):
    """In the posterior's SDs."""
    return abs(effect.mean - truth) / effect.sd


def sd_tolerance(draws):
    """Four Monte Carlo standard errors of an SD, relative to it."""
    return 4 / (2 * draws) ** 0.5
