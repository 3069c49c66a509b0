"""A table with every kind of column, and names that need quoting."""

from functools import cache

import numpy as np
import pandas as pd

from torch_brs import BRSDR
from torch_brs.learners import GLM

SITES = ["O'Hare", 'say "hi"', "Öst", "007", "x'); DROP TABLE t; --"]
NUMBER, SITE = 'age "now"', "site's"


def customers(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({NUMBER: rng.normal(size=n), SITE: rng.choice(SITES, n)})
    X["joined"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D")
    X["member"] = rng.random(n) < 0.5
    X["plan"] = pd.Categorical(rng.choice([1, 2, 3], n))
    effect = X[NUMBER] + X[SITE].isin(SITES[:2]) + 1.0 * X.member - 1
    X[NUMBER] = X[NUMBER].mask(rng.random(n) < 0.1)
    X[SITE] = X[SITE].mask(rng.random(n) < 0.1)
    z = rng.random(n) < 0.5
    return X, z * effect + 0.3 * rng.normal(size=n), np.where(z, "it's on", "off")


def experiment(X, y, z):
    estimator = BRSDR(outcome_learners=[GLM("ridge")], draws=100, seed=0)
    return estimator.fit(X, y, z, control="off", propensity=0.5)


@cache
def fitted():
    return experiment(*customers(1000, 0))
