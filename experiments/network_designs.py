"""Designs for the networks' benchmark: regressions on tables, and confounders outside a table."""

from functools import cache

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits

Regression = tuple[pd.DataFrame, np.ndarray]
#: The first so many digits are kept for pretraining, which leaves 1,000 for a data set.
PRETRAINING = 797


def friedman(n: int, rng: np.random.Generator) -> Regression:
    """Friedman (1991): five of ten uniform covariates matter, and the noise has variance 1."""
    x = rng.random((n, 10))
    a, b, c, d, e = x[:, :5].T
    mean = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return pd.DataFrame(x), mean + rng.standard_normal(n)


def hidden_factors(n: int, rng: np.random.Generator) -> Regression:
    """Twenty noisy views of three factors, on which the outcome depends. The noise has 0.25."""
    factors = rng.standard_normal((n, 3))
    x = np.tanh(0.5 * factors @ rng.standard_normal((3, 20))) + 0.1 * rng.standard_normal((n, 20))
    a, b, c = factors.T
    return pd.DataFrame(x), a + np.sin(1.5 * b) + 0.5 * a * c + 0.5 * rng.standard_normal(n)


def customers(n: int, rng: np.random.Generator) -> Regression:
    """A long tail, a count, a flag and a category of twelve levels. The noise has variance 1."""
    log_income, age, idle = rng.standard_normal((3, n))
    visits = rng.poisson(3, n)
    member = rng.random(n) < 0.3
    region = rng.integers(12, size=n)
    level, slope = rng.standard_normal((2, 12))
    mean = (1 + 0.5 * slope[region]) * log_income + level[region] - 0.4 * age**2
    mean += np.sqrt(visits) * (1 + member)
    columns = {"income": np.exp(1.2 * log_income), "age": age, "idle": idle, "visits": visits}
    X = pd.DataFrame(columns).assign(member=member, region=pd.Categorical(region))
    return X, mean + rng.standard_normal(n)


def thresholds(n: int, rng: np.random.Generator) -> Regression:
    """Steps in four of twelve covariates, two of which interact. The noise has variance 1."""
    x = rng.standard_normal((n, 12))
    above = x[:, :4] > rng.uniform(-0.8, 0.8, 4)
    mean = 2 * above[:, 0] - 1.5 * above[:, 1] + 2.5 * (above[:, 2] & above[:, 3]) + 0.5 * x[:, 4]
    return pd.DataFrame(x), mean + rng.standard_normal(n)


def weak_signals(n: int, rng: np.random.Generator) -> Regression:
    """Thirty correlated covariates all matter a little, and noise of variance 1 dominates."""
    x = rng.standard_normal((n, 30)) + 0.5 * rng.standard_normal((n, 1))
    first, second = (x @ rng.standard_normal((30, 2)) / 6).T
    return pd.DataFrame(x), 0.6 * first + 0.5 * np.abs(second) + rng.standard_normal(n)


TABLES = {
    "friedman": friedman,
    "hidden factors": hidden_factors,
    "customers": customers,
    "thresholds": thresholds,
    "weak signals": weak_signals,
}


@cache
def digits() -> tuple[np.ndarray, np.ndarray]:
    """Alpaydin and Kaynak's handwritten digits, as scikit-learn ships them."""
    found = load_digits()
    return found.images / 16, found.target


def _confounded_by(level: np.ndarray, inputs: np.ndarray, rng: np.random.Generator) -> tuple:
    """``level`` raises both the chance of treatment and the outcome. The effect is 1."""
    z = (rng.logistic(size=len(level)) < level).astype(int)
    y = z + 2 * level + rng.standard_normal(len(level))
    return None, y, z, 1.0, torch.tensor(inputs)


def faded_picture(n: int, rng: np.random.Generator) -> tuple:
    """The confounder is how dark the ink is. Digits also differ in how much of it they have."""
    pictures = rng.permutation(digits()[0])[:n, None]
    darkness = rng.uniform(0.3, 1, n)
    return _confounded_by((darkness - 0.65) / 0.3, pictures * darkness[:, None, None, None], rng)


def digit_value(n: int, rng: np.random.Generator) -> tuple:
    """The confounder is the value of a digit, of which only a picture is seen."""
    pictures, values = digits()
    chosen = PRETRAINING + rng.permutation(len(values) - PRETRAINING)[:n]
    return _confounded_by((values[chosen] - 4.5) / 4, pictures[chosen, None], rng)


def token_order(n: int, rng: np.random.Generator) -> tuple:
    """Each row has the same eight tokens. What counts is whether 0 precedes 1, and 2 precedes 3."""
    tokens = rng.permuted(np.tile(np.arange(8), (n, 1)), axis=1)
    place = tokens.argsort(1)
    level = 1.2 * (place[:, 0] < place[:, 1]) + 0.6 * (place[:, 2] < place[:, 3]) - 0.9
    return _confounded_by(level, tokens, rng)
