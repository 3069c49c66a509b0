"""Designs for instruments, panels, survival, doses and quantiles.

The non-linear ones draw their own functions for every replicate: smooth ones, or steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from torch_brs import Sample

Function = Callable[[np.ndarray], np.ndarray]
COVARIATES = 6
#: The truths are means over so many rows.
POPULATION = 200_000
LEVELS = [0.5, 0.9]


def _smooth(rng: np.random.Generator) -> Function:
    a, b, c, d = rng.permutation(COVARIATES)[:4]
    frequency, phase, size = rng.uniform(1, 2, 2), rng.uniform(0, 6.3, 2), rng.normal(size=4)
    size += np.sign(size) / 2

    def function(x: np.ndarray) -> np.ndarray:
        waves = np.sin(frequency * x[:, [a, b]] + phase) @ size[:2]
        return waves + size[2] * np.tanh(x[:, a] * x[:, c]) + size[3] * x[:, d] / 2

    return function


def _steps(rng: np.random.Generator) -> Function:
    columns = rng.permutation(COVARIATES)[:4]
    cuts, size = rng.uniform(-0.7, 0.7, 4), rng.normal(size=4)
    size += np.sign(size) / 2

    def function(x: np.ndarray) -> np.ndarray:
        above = x[:, columns] > cuts
        return np.column_stack([above[:, :3], above[:, 0] & above[:, 3]]) @ size

    return function


def random_functions(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The covariates of n rows, and three standardised functions at them and at the population."""
    x = rng.standard_normal((n + POPULATION, COVARIATES))
    kind = _smooth if rng.random() < 0.5 else _steps
    values = np.stack([kind(rng)(x) for _ in range(3)])
    return x[:n], (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def offers(n: int, rng: np.random.Generator) -> Sample:
    """The offer shares a wave with the outcome. Complying has nothing to do with the effect."""
    X = rng.normal(size=(n, 5))
    wave = np.cos(2 * X[:, 0])
    offered = rng.random(n) < expit(wave + 0.5 * X[:, 2])
    motivation = rng.normal(size=n)  # which is not measured
    z = motivation + 0.5 * np.abs(X[:, 2]) + 0.3 * wave + 1.6 * offered > 1.2
    baseline = 2 * wave + X[:, 2] * X[:, 3] + np.abs(X[:, 2]) + 0.7 * motivation
    y = baseline + z * (1 + X[:, 1]) + 0.5 * rng.normal(size=n)
    return Sample(X, y, 1 * z, {"late": 1.0}, instrument=1 * offered)


def _long(X: np.ndarray, outcome: np.ndarray, cohort: np.ndarray, truth: float) -> Sample:
    """``outcome`` is (unit, period), and NaN where the unit is absent."""
    unit, time = np.nonzero(~np.isnan(outcome))
    is_on = time >= cohort[unit]
    return Sample(X[unit], outcome[unit, time], 1 * is_on, {"att": truth}, unit=unit, time=time)


def sant_anna_zhao(n: int, rng: np.random.Generator) -> Sample:
    """Their fourth design, in which no linear model is right."""
    from doubleml.did.datasets import make_did_SZ2020

    np.random.seed(rng.integers(2**32))
    X, change, treated, _ = make_did_SZ2020(n, 4, return_type="array")
    return _long(X, np.column_stack([0 * change, change]), 2 - treated, 0.0)


def staggered(n: int, rng: np.random.Generator) -> Sample:
    """Three periods and two cohorts. A tenth of the rows are absent."""
    X, (trend, selection, effect) = random_functions(n, rng)
    index = 0.5 * trend + 0.4 * selection
    odds = np.exp(np.column_stack([index - 0.7, 0.5 * index - 0.7, 0 * index]))
    cohort = 1 + (np.log(odds[:n]) + rng.gumbel(size=(n, 3))).argmax(1)
    since = np.arange(3) - cohort[:, None]
    outcome = (selection[:n] + cohort + rng.normal(size=n))[:, None] + np.outer(trend[:n], range(3))
    outcome += (since >= 0) * (1 + since / 2 + effect[:n, None] / 2) + rng.normal(size=(n, 3))
    outcome[rng.random((n, 3)) < 0.1] = np.nan
    early, late, _ = (odds / odds.sum(1, keepdims=True)).T
    first = np.average(1 + effect / 2, weights=early + late)
    second = np.average(1.5 + effect / 2, weights=early)
    att = np.average([first, second], weights=[(early + late).mean(), early.mean()])
    return _long(X, outcome, cohort, att)


def doses(n: int, rng: np.random.Generator) -> Sample:
    """A curve with a wave in it."""
    X, (baseline, selection, effect) = random_functions(n, rng)
    expected = 0.4 * baseline + 0.3 * selection
    residual = 0.9 * np.exp(0.15 * effect) * rng.normal(size=len(baseline))
    dose = expected + residual
    frequency, phase = rng.uniform(1, 2), rng.uniform(0, 6.3)

    def curve(a: Any) -> Any:
        return 0.5 * a + 0.6 * np.sin(frequency * a + phase)

    varying = curve(dose) + 0.3 * dose * effect
    slope = residual @ (varying - curve(expected)) / (residual @ residual)
    y = (varying + 1.5 * baseline)[:n] + rng.normal(size=n)
    return Sample(X, y, dose[:n], {"slope": slope, "curve(0.5)": curve(0.5)})


def latency(n: int, rng: np.random.Generator) -> Sample:
    """A log-normal outcome, whose spread varies with the covariates and shrinks when treated."""
    X, (baseline, selection, spread) = random_functions(n, rng)
    z = 1 * (rng.random(n) < expit(0.7 * baseline + 0.5 * selection)[:n])
    locations = np.stack([0.6 * baseline, 0.6 * baseline + 0.15 * selection - 0.2])
    scales = np.outer([0.6, 0.45], np.exp(0.25 * spread))

    def quantile(arm: int, level: float) -> float:
        def excess(q: float) -> float:
            return ndtr((q - locations[arm]) / scales[arm]).mean() - level

        return np.exp(brentq(excess, -9, 9, xtol=1e-4))

    y = np.exp(locations[z, np.arange(n)] + scales[z, np.arange(n)] * rng.normal(size=n))
    return Sample(X, y, z, {level: quantile(1, level) - quantile(0, level) for level in LEVELS})
