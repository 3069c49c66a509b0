"""Experiments: false alarms at many looks, and how far covariates shorten the interval."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from study import Found, Options, Run, answered, by_answer, seed_of
from torch_brs import BRSDR, Sample

LOOKS, PLANNED = 20, 4000
OF_LOOKS = (
    "A/A: the usual interval excludes 0 at the last look",
    "A/A: it does at any look",
    "A/A: the sequential one does at any look",
    "A/A: its length over the usual one's, at the last",
)
OF_COVARIATES = "MLRATE: length over the raw difference's", "MLRATE: a regression's, likewise"


def _no_effect(n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """Half of the tests are of a conversion of 10%, and half of a skewed amount."""
    y = (rng.random(n) < 0.1) * (rng.lognormal(size=n) if replicate % 2 else 1.0)
    return Sample(np.zeros((n, 1)), y, rng.integers(2, size=n), 0.0)


def _looks(X: Any, y: Any, z: Any, rng: Any) -> dict[str, float]:
    ever = np.zeros(2, bool)
    for rows in PLANNED * np.arange(1, LOOKS + 1) // LOOKS:
        fit = BRSDR(seed=seed_of(rng), chains=1, draws=500)
        effect = fit.fit(None, y[:rows], z[:rows], propensity=0.5).effect()
        ends = np.array([effect.interval(), effect.interval(sequential=PLANNED)])
        ever |= ends.prod(1) > 0
    fixed, sequential = np.diff(ends)[:, 0]
    return dict(zip(OF_LOOKS, map(float, (ends[0].prod() > 0, *ever, sequential / fixed))))


def _mlrate(n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """Guo et al.'s (2021) design. Only lengths are measured, so it needs no truth."""
    x = rng.standard_normal((n, 100))
    a, b, c, d, e = x[:, :5].T
    z = rng.integers(2, size=n)
    baseline = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return Sample(x, baseline + z * (a + np.logaddexp(0, b)) + rng.normal(0, 25, n), z, 0.0)


def _lengths(X: Any, y: Any, z: Any, rng: Any) -> dict[str, float]:
    import statsmodels.api as sm

    own = np.ptp(BRSDR(seed=seed_of(rng)).fit(X, y, z, propensity=0.5).effect().interval())
    raw, regression = (
        np.ptp(sm.OLS(y, sm.add_constant(each)).fit(cov_type="HC1").conf_int()[1])
        for each in (z, np.column_stack([z, X]))
    )
    return dict(zip(OF_COVARIATES, (own / raw, regression / raw)))


def runs(options: Options) -> dict[str, Run]:
    return {
        "looks": Run(partial(answered, _no_effect, OF_LOOKS), [_looks], 1000, PLANNED),
        "MLRATE": Run(partial(answered, _mlrate, OF_COVARIATES), [_lengths], 10, 10_000),
    }


def tables(found: Found) -> Iterator[tuple[str, pd.DataFrame]]:
    answers = by_answer(pd.concat(found.values()))
    table = {k: answers[k].estimate.agg(["size", "mean", "sem"]) for k in OF_LOOKS + OF_COVARIATES}
    table = pd.DataFrame(table).T.set_axis(["replicates", "mean", "its error"], axis=1)
    yield "experiments", table.round(3).rename_axis("measure")
