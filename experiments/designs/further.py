"""Designs for functionals, slopes from instruments, cross-sections, and competing events.

Each has a published design, or one that is built on a published one, and a non-linear one that
draws its own functions for every replicate.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr

from designs.curves import POPULATION, random_functions
from torch_brs import Sample
from torch_brs.simulation.designs import sim1

SHIFT = 0.5


def _frame(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def kang_schafer(n: int, rng: Generator) -> Sample:
    return Sample(*sim1(n, rng)[:3], {"effect": 0.0})


def two_arms(n: int, rng: Generator) -> Sample:
    X, (baseline, selection, effect) = random_functions(n, rng)
    z = 1 * (rng.logistic(size=n) < (0.7 * baseline + 0.5 * selection)[:n])
    y = 1.5 * baseline[:n] + z * (1 + effect[:n] / 2) + rng.normal(size=n)
    return Sample(_frame(X), y, z, {"effect": 1.0})


def _of_a_dose(X: np.ndarray, dose: np.ndarray, mean: Callable, rng: Generator) -> Sample:
    """The ``dose`` and its ``mean`` outcome are of the population, whose first rows are X's."""
    n, step = len(X), 1e-4
    truth = {
        "shift": np.mean(mean(dose + SHIFT) - mean(dose)),
        "derivative": np.mean(mean(dose + step) - mean(dose - step)) / (2 * step),
    }
    return Sample(_frame(X), mean(dose)[:n] + rng.normal(size=n), dose[:n], truth)


def colangelo_lee(n: int, rng: Generator) -> Sample:
    """With 20 of their 100 covariates, as the others' coefficients are below 1/400."""
    covariance = np.eye(20) + 0.5 * (np.eye(20, k=1) + np.eye(20, k=-1))
    x = rng.standard_normal((n + POPULATION, 20)) @ np.linalg.cholesky(covariance).T
    index = x @ (1 / np.arange(1, 21) ** 2)
    dose = ndtr(3 * index) + 0.75 * rng.normal(size=len(x)) - 0.5
    return _of_a_dose(x[:n], dose, lambda a: 1.2 * a + a**2 + a * x[:, 0] + 1.2 * index, rng)


def doses(n: int, rng: Generator) -> Sample:
    X, (baseline, selection, effect) = random_functions(n, rng)
    noise = 0.9 * np.exp(0.15 * effect) * rng.normal(size=len(baseline))
    frequency, phase = rng.uniform(1, 2), rng.uniform(0, 6.3)

    def mean(a: np.ndarray) -> np.ndarray:
        return 0.5 * a + 0.6 * np.sin(frequency * a + phase) + 1.5 * baseline + 0.3 * a * effect

    return _of_a_dose(X, 0.6 * baseline + 0.4 * selection + noise, mean, rng)


def _transported(X: np.ndarray, logit: np.ndarray, means: np.ndarray, rng: Generator) -> Sample:
    """A trial, and rows without outcomes. The arms' ``means`` are of the population."""
    n = len(X)
    is_new = rng.logistic(size=n) < logit[:n]
    z = rng.integers(2, size=n)
    y = means[z, np.arange(n)] + rng.normal(size=n)
    truth = {"effect": np.average(means[1] - means[0], weights=expit(logit))}
    return Sample(_frame(X, new=is_new), *(np.where(is_new, np.nan, k) for k in (y, z)), truth)


def trial(n: int, rng: Generator) -> Sample:
    """After Dahabreh et al. (2020): three normal covariates, which decide who is in the trial."""
    x = rng.standard_normal((n + POPULATION, 3))
    total = x.sum(1)
    return _transported(x[:n], -0.5 * total, np.stack([total, 1 + total + x[:, 0]]), rng)


def populations(n: int, rng: Generator) -> Sample:
    X, (baseline, selection, effect) = random_functions(n, rng)
    means = np.stack([baseline, baseline + 1 + effect])
    return _transported(X, 0.6 * effect + 0.4 * selection, means, rng)


def chernozhukov(n: int, rng: Generator) -> Sample:
    """That of Chernozhukov, Hansen and Spindler (2015), with 20 covariates, 3 instruments."""
    from doubleml.plm.datasets import make_pliv_CHS2015

    np.random.seed(rng.integers(2**32))
    X, y, a, instruments = make_pliv_CHS2015(n, 1.0, 20, 3, return_type="array")
    return Sample(X, y, a, {"slope": 1.0}, instrument=instruments)


def instrumented(n: int, rng: Generator) -> Sample:
    """One instrument, with a bent first stage."""
    X, functions = random_functions(n, rng)
    baseline, selection, other = functions[:, :n]
    hidden, w = rng.normal(size=n), 0.5 * baseline + 0.5 * selection + rng.normal(size=n)
    a = 0.6 * w + 0.6 * np.abs(w) + baseline + other / 2 + 0.7 * (hidden + rng.normal(size=n))
    y = a + 2 * baseline + 0.7 * (hidden + rng.normal(size=n))
    return Sample(X, y, a, {"slope": 1.0}, instrument=w)


def sant_anna_zhao(n: int, rng: Generator) -> Sample:
    """Their fourth design, in which no linear model is right, as cross-sections."""
    from doubleml.did.datasets import make_did_SZ2020

    np.random.seed(rng.integers(2**32))
    X, y, treated, time = make_did_SZ2020(n, 4, cross_sectional_data=True, return_type="array")
    return Sample(X, y, treated * time, {"att": 0.0}, group=treated, time=time)


def surveys(n: int, rng: Generator) -> Sample:
    """Three periods, two cohorts and six groups. The first cohort's composition drifts."""
    X, (trend, selection, effect) = random_functions(n, rng)
    index = 0.4 * trend + 0.3 * selection
    cohorts, periods = (each.flatten() for each in np.meshgrid([1, 2, 3], range(3)))
    logits = np.outer(index, (3 - cohorts) / 2) + np.outer(trend, (cohorts == 1) * periods / 5)
    chances = np.exp(logits) / np.exp(logits).sum(1, keepdims=True)
    cell = (logits[:n] + rng.gumbel(size=(n, 9))).argmax(1)
    cohort, time = cohorts[cell], periods[cell]
    group = 2 * cohort + rng.integers(2, size=n)
    effects = (periods >= cohorts) * (1 + (periods - cohorts) / 2 + effect[:, None] / 2)
    y = selection[:n] + rng.normal(size=8)[group] + trend[:n] * (1 + time / 2)
    y += effects[np.arange(n), cell] + rng.normal(size=n)
    truth = np.average(effects, weights=chances * (periods >= cohorts))
    return Sample(X, y, 1 * (time >= cohort), {"att": truth}, group=group, time=time)


def fine_gray(n: int, rng: Generator) -> Sample:
    """Fine and Gray's (1999) subdistribution model, with a confounded treatment as a covariate."""
    x = rng.standard_normal((n + POPULATION, 2))
    z = 1 * (rng.logistic(size=n) < 0.7 * x[:n, 0])
    powers = np.exp(0.5 * x.sum(1) - [[0], [0.5]])
    own, uniform = powers[z, np.arange(n)], rng.random(n)
    is_first = uniform < 1 - 0.7**own
    first = -np.log1p(-((1 - (1 - uniform) ** (1 / own)) / 0.3).clip(max=1 - 1e-12))
    time = np.where(is_first, first, rng.exponential(size=n) / np.exp(0.5 * np.diff(x[:n])[:, 0]))
    censoring = rng.uniform(0.5, 3, n)
    control, treated = (1 - (1 - 0.3 * -np.expm1(-1.5)) ** powers).mean(1)
    status = (time <= censoring) * (2 - is_first)
    truth = {"risk": treated - control, "risk_ratio": treated / control}
    labels = {"event_observed": status, "event": 1, "censored": 0}
    return Sample(x[:n], np.minimum(time, censoring), z, truth, **labels)


def competing(n: int, rng: Generator) -> Sample:
    """Three arms, two causes and late entry, all of which depend on the covariates.

    The truth is in the population of those who entered.
    """
    X, (frailty, selection, effect) = random_functions(2 * n, rng)
    size = len(frailty)
    utility = np.column_stack([0 * frailty, 0.6 * frailty, 0.5 * selection])
    z = (utility + rng.gumbel(size=(size, 3))).argmax(1)
    first = np.exp(0.6 * frailty - 0.9 + np.outer([0, -0.5, 0.3], 1 + effect / 2))
    total = first + np.exp(0.5 * selection - 1.4)
    own = z, np.arange(size)
    time = rng.exponential(size=size) / total[own]
    entry = rng.random(size) * (rng.logistic(size=size) < 0.5 * frailty)
    censoring = entry + rng.exponential(size=size) / np.exp(0.3 * frailty - 1.4)
    status = (time <= censoring) * (2 - (rng.random(size) < (first / total)[own]))
    control, *others = (first / total * -np.expm1(-1.5 * total))[:, entry < time].mean(1)
    rows = np.flatnonzero(entry < time)[:n]
    truth = {
        "risk": {arm: each - control for arm, each in enumerate(others, 1)},
        "risk_ratio": {arm: each / control for arm, each in enumerate(others, 1)},
    }
    labels = {"event_observed": status[rows], "event": 1, "censored": 0, "entry": entry[rows]}
    return Sample(X[rows], np.minimum(time, censoring)[rows], z[rows], truth, **labels)


def on_the_treated(n: int, rng: Generator) -> Sample:
    X, (frailty, selection, effect) = random_functions(n, rng)
    propensity = expit(0.7 * frailty + 0.5 * effect)
    z = 1 * (rng.random(n) < propensity[:n])
    rates = np.exp([0.8 * frailty - 0.3, 0.8 * frailty + 0.4 * effect - 0.7])
    time = rng.exponential(size=n) / rates[z, np.arange(n)]
    censoring = rng.exponential(size=n) / np.exp(0.4 * selection[:n] - 1.3)
    rmst = np.average(np.diff(-np.expm1(-1.5 * rates) / rates, axis=0)[0], weights=propensity)
    return Sample(
        X, np.minimum(time, censoring), z, {"rmst": rmst}, event_observed=time <= censoring
    )
