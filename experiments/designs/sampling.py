"""Simulated data with clusters, weights and long tails. Each has a size of its own."""

import numpy as np
from scipy.special import expit

from torch_brs import Sample

#: Gauss-Hermite points for expectations over one standard normal.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def _assign(logit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(len(logit)) < expit(logit)).astype(int)


def mean_risk(intercept: float, sd: float) -> float:
    """The mean of expit(intercept + sd·u) over a standard normal u."""
    return float(np.average(expit(intercept + sd * NODES), weights=NODE_WEIGHTS))


def schools(n: int, rng: np.random.Generator) -> Sample:
    """Forty schools are treated whole. Two covariates describe the school, and two the pupil."""
    sizes = np.ceil(rng.lognormal(2.7, 0.7, 40)).astype(int)
    school = np.repeat(np.arange(len(sizes)), sizes)
    traits = rng.standard_normal((len(sizes), 2))
    z = _assign(0.5 * traits[:, 0] - 0.3 * traits[:, 1], rng)[school]
    X = np.column_stack([traits[school], rng.standard_normal((len(school), 2))])
    luck = 0.8 * rng.standard_normal(len(sizes))[school]
    y = X[:, 0] + 0.5 * X[:, 1] + X[:, 2] + z + luck + rng.standard_normal(len(school))
    return Sample(X, y, z, 1.0, clusters=school)


def clinics(n: int, rng: np.random.Generator) -> Sample:
    """Patients are treated within 50 clinics, which differ in their outcomes and their effects."""
    clinic = np.repeat(np.arange(50), rng.integers(5, 25, 50))
    trait, luck, gain, habit = rng.standard_normal((4, 50))[:, clinic]
    X = np.column_stack([trait, rng.standard_normal((len(clinic), 2))])
    z = _assign(0.4 * trait + 0.5 * X[:, 1] + 0.5 * habit, rng)
    y = trait + X[:, 1] + 0.5 * X[:, 2] + z * (1 + 0.6 * gain) + luck
    return Sample(X, y + rng.standard_normal(len(clinic)), z, 1.0, clusters=clinic)


def binary_panel(n: int, rng: np.random.Generator) -> Sample:
    """150 people in five waves. Their treatment is persistent, and so is their frailty."""
    person = np.repeat(np.arange(150), 5)
    trait, frailty, habit = rng.standard_normal((3, 150))[:, person]
    X = np.column_stack([trait, rng.standard_normal(750), np.tile(np.arange(5), 150)])
    z = _assign(0.6 * trait + 0.4 * X[:, 1] + 2 * habit, rng)
    y = _assign(-0.6 + 0.7 * trait + 0.5 * X[:, 1] + frailty + 0.8 * z, rng)
    sd = np.linalg.norm([0.7, 0.5, 1.0])
    return Sample(X, y, z, mean_risk(0.2, sd) - mean_risk(-0.6, sd), clusters=person)


def case_control(n: int, rng: np.random.Generator) -> Sample:
    """All the cases among 6,000 people and a tenth of the others, weighted back."""
    X = rng.standard_normal((6000, 3))
    z = _assign(0.6 * X[:, 0], rng)
    y = _assign(-3.2 + 0.7 * X[:, 0] + 0.4 * X[:, 1] + 0.6 * z, rng)
    chance = np.where(y == 1, 1.0, 0.1)
    kept = rng.random(6000) < chance
    sd = np.hypot(0.7, 0.4)
    truth = mean_risk(-2.6, sd) - mean_risk(-3.2, sd)
    return Sample(X[kept], y[kept], z[kept], truth, sample_weight=1 / chance[kept])


def high_outcomes_oversampled(n: int, rng: np.random.Generator) -> Sample:
    """A survey that reaches people with high outcomes up to six times as often."""
    X = rng.standard_normal((2500, 3))
    z = _assign(0.6 * X[:, 0], rng)
    y = X[:, 0] + 0.5 * X[:, 1] + z + rng.standard_normal(2500)
    chance = 0.1 + 0.5 * expit(y - 1)
    kept = rng.random(2500) < chance
    return Sample(X[kept], y[kept], z[kept], 1.0, sample_weight=1 / chance[kept])


def rare_buyers(n: int, rng: np.random.Generator) -> Sample:
    """Three in four buy nothing. The treatment raises the chance of buying by a tenth."""
    X = rng.lognormal(0, 1, (1000, 4))
    z = _assign(0.6 * np.log(X[:, 0]), rng)
    basket = X[:, 0] ** 0.5 * X[:, 1] ** 0.3 * rng.lognormal(-0.5, 1, 1000)
    y = (rng.random(1000) < 0.2 + 0.1 * z) * basket
    return Sample(X, y, z, 0.1 * np.exp((0.5**2 + 0.3**2) / 2))


def dropout(n: int, rng: np.random.Generator) -> Sample:
    """Those who gain most lose their outcomes most often."""
    X = rng.standard_normal((1000, 4))
    z = _assign(0.6 * X[:, 0], rng)
    y = X[:, 0] + np.sin(2 * X[:, 2]) + z * (1 + X[:, 1]) + rng.standard_normal(1000)
    is_lost = _assign(0.8 * X[:, 1] + 0.4 * z - 1.2, rng) == 1
    return Sample(X, np.where(is_lost, np.nan, y), z, 1.0)
