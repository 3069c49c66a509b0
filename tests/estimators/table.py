"""Every estimator, with a small table for it. Each has the covariates "a" and "old"."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from tests.estimators.outside import Net, Robinson
from tests.questions.curves import CASES, QUICK, schooling, shifted, statuses, surveys, true_risks
from torch_brs import BRSDR, BRSDiD, BRSFunctional, BRSInstrument, BRSSurvival

HOSTILE = "=<script>$x$"


def _offers(n, seed=0):
    rows = shifted(n, seed).rename(columns={"z": "offer"})
    taken = rows.offer & (np.arange(n) % 4 > 0)
    return rows.assign(z=taken, y=rows.y - rows.offer + taken)


def _randomised(n, seed=0):
    rows = shifted(n, seed)
    coin = np.arange(n) % 2 == 0
    return rows.assign(y=rows.y - rows.z + coin, z=coin)


def _with_hours(n, seed=0):
    rows = shifted(n, seed)
    return rows.assign(hours=500 + 30 * rows.a + 50 * rows.z + 20 * np.sin(np.arange(n)))


def _experiment(**options):
    return BRSDR(**options | {"propensity_learners": None})


def _average_effect(mu, W):
    return mu(W | {"treatment": 1}) - mu(W | {"treatment": 0})


class Case(NamedTuple):
    estimator: object
    rows: object
    arguments: dict  #: of ``fit``, as columns' names or as values
    estimand: str
    truth: float
    points: tuple = ()  #: that a study may ask for
    lacks: tuple = ()  #: the features that have no meaning for it

    def table(self, n, seed=0):
        rows = self.rows(n, seed)
        return rows if "id" in rows else rows.assign(id=range(n))

    def columns(self, rows):
        return {k: rows[v] if isinstance(v, str) else v for k, v in self.arguments.items()}

    def fit(self, rows, X="ours", options=None, **arguments):
        X = rows[["a", "old"]] if isinstance(X, str) else X
        estimator = self.estimator(**QUICK | {"warmup": None} | (options or {}))
        return estimator.fit(X, rows.y, rows.z, **self.columns(rows) | arguments)


def _curve(name, estimand, *points, lacks=()):
    case = CASES[name]
    return Case(case.estimator, case.table, case.arguments, estimand, case.truth, points, lacks)


ESTIMATORS = {
    "arms": Case(BRSDR, shifted, {}, "ate", 1, lacks=("X=None",)),
    "experiment": Case(
        _experiment, _randomised, {"propensity": 0.5}, "ate", 1, lacks=("weights", "bias_check")
    ),
    "instrument": Case(BRSInstrument, _offers, {"instrument": "offer"}, "late", 1),
    "did": _curve("did", "att", "event_study(1)", lacks=("propensity",)),
    "survival": _curve("survival", "rmst", "curve(1)"),
    "dose": _curve("dose", "slope", "curve(0.5)", lacks=("propensity", "control")),
    "quantile": _curve("quantile", "0.5", "0.9"),
    "functional": Case(
        partial(BRSFunctional, _average_effect),
        shifted,
        {},
        "effect",
        1,
        lacks=("propensity", "control"),
    ),
    "slope": Case(
        BRSInstrument, schooling, {"instrument": "offer"}, "slope", 1, lacks=("control",)
    ),
    "cross-sections": Case(
        BRSDiD,
        surveys,
        {"group": "region", "time": "year"},
        "att",
        1,
        ("event_study(0)",),
        ("propensity",),
    ),
    "competing events": Case(
        partial(BRSSurvival, 1.5),
        statuses,
        {"event_observed": "status", "event": 1, "censored": 0, "entry": "entry"},
        "risk",
        np.diff(true_risks(1.5)).item(),
        ("curve(1)",),
    ),
    "outside, by arm": Case(Net, _with_hours, {"hours": "hours"}, "net", 0.5),
    "outside, in rounds": Case(Robinson, shifted, {}, "coefficient", 1, lacks=("balance",)),
}


@cache
def fitted(name):
    """One fit that many tests share. None may change it."""
    case = ESTIMATORS[name]
    rows = case.table(500)
    return case.fit(rows, rows[["a", "old"]].rename(columns={"old": HOSTILE}))
