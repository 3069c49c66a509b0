"""Families of designs. Each replicate draws its own functions, so none can be tuned to."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from designs.fine_families import FINE, TOO_HARD
from designs.harder_families import HARDER
from designs.people import (
    REFERENCE,
    Generator,
    People,
    confounded,
    normal_noise,
    rules,
    standard,
    waves,
)


class Draw(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    treatment: np.ndarray
    ate: float  #: in the population
    effects: np.ndarray  #: each row's mean effect
    control: np.ndarray
    propensity: np.ndarray


def steps(n: int, rng: Generator) -> People:
    """Thresholds and their products, in six of ten covariates."""
    x = rng.standard_normal((n, 10))
    terms = rules(x[:, :6], 8, rng)
    outcome, selection = confounded(terms, rng)
    effect = 1 + 0.5 * standard(terms[:, 0])
    return People(x, selection, 2 * outcome, effect, normal_noise(1, rng))


def thin_overlap(n: int, rng: Generator) -> People:
    """Smooth functions of six covariates. A quarter of the propensities lie beyond 5% or 95%."""
    x = rng.standard_normal((n, 6))
    line, selection = confounded(x, rng)
    curve = standard(waves(x, 4, 1.0, rng) @ rng.standard_normal(4))
    control = 1.5 * line + 0.7 * curve + rng.normal(0, 0.2) * selection**2
    effect = 1 + 0.5 * standard(waves(np.column_stack([selection, x[:, 0]]), 1, 1.0, rng)[:, 0])
    logit = rng.uniform(2.2, 2.8) * selection + rng.uniform(-1, 1)
    return People(x, logit, control, effect, normal_noise(1, rng))


def weak_confounders(n: int, rng: Generator) -> People:
    """Sixty covariates, each of which confounds a little, and slightly bent."""
    x = rng.standard_normal((n, 60), np.float32)
    outcome, selection = confounded(x + rng.normal(0, 0.2, 60).astype("f") * np.abs(x), rng)
    return People(x, selection, 1.5 * outcome, 1 + 0.5 * x[:, 0], normal_noise(1, rng))


def hidden_factors(n: int, rng: Generator) -> People:
    """Twenty correlated covariates, which act only through four of their combinations."""
    loadings = rng.standard_normal((4, 20)) / 2
    x = rng.standard_normal((n, 4)) @ loadings + 0.5 * rng.standard_normal((n, 20))
    a, b, c, d = standard(x @ np.linalg.pinv(loadings)).T
    terms = [a, np.tanh(2 * b), np.abs(c), np.tanh(a * d), np.sin(1.5 * d)]
    outcome, selection = confounded(np.column_stack(terms), rng)
    return People(x, selection, 1.5 * outcome, 1 + 0.3 * b, normal_noise(0.5, rng))


def regions(n: int, rng: Generator) -> People:
    """Waves on one side of a boundary, which suit a Gaussian process, and steps on the other."""
    x = rng.standard_normal((n, 6))
    smooth = confounded(waves(x[:, 1:4], 4, 1.3, rng), rng)
    rough = confounded(rules(x[:, 1:4], 4, rng), rng)
    outcome, selection = np.where(x[:, 0] > rng.uniform(-0.3, 0.3), smooth, rough)
    return People(x, selection, 2 * outcome, np.ones(n), normal_noise(0.3, rng))


def segments(n: int, rng: Generator) -> People:
    """Three kinds of customer, whose outcomes follow a line, waves and steps."""
    x = rng.standard_normal((n, 6))
    kind = rng.choice(3, n, p=rng.dirichlet([20, 20, 20]))
    shapes = [x, waves(x[:, :3], 3, 1.2, rng), rules(x[:, 2:], 3, rng)]
    by_kind = np.array([confounded(terms, rng) for terms in shapes])
    outcome, selection = by_kind[kind, :, np.arange(n)].T
    x = np.column_stack([x, kind == 1, kind == 2])
    return People(x, selection, 2 * outcome, 1 + 0.2 * kind, normal_noise(0.4, rng))


def skewed(n: int, rng: Generator) -> People:
    """Log-normal covariates, and a gamma outcome that the treatment multiplies."""
    normal = rng.standard_normal((n, 8))
    terms = np.column_stack([normal[:, :5], waves(normal[:, :3], 2, 1.0, rng)])
    outcome, selection = confounded(terms, rng)
    control = np.exp(0.6 * outcome)
    shape = rng.uniform(1, 3)

    def observe(mean: np.ndarray) -> np.ndarray:
        return mean * rng.gamma(shape, 1 / shape, len(mean))

    return People(np.exp(0.7 * normal), 0.8 * selection - 0.4, control, 0.3 * control, observe)


def rare_events(n: int, rng: Generator) -> People:
    """A yes/no outcome that 3 to 7% have."""
    x = rng.standard_normal((n, 8))
    terms = np.column_stack([x[:, :4], rules(x[:, :6], 2, rng), waves(x[:, :3], 1, 1.0, rng)])
    outcome, selection = confounded(terms, rng)
    log_odds = outcome + rng.uniform(-4.2, -3.3)
    control = expit(log_odds)

    def observe(mean: np.ndarray) -> np.ndarray:
        return (rng.random(len(mean)) < mean).astype(int)

    return People(x, 0.8 * selection - 0.4, control, expit(log_odds + 0.5) - control, observe)


def kang_schafer(n: int, rng: Generator) -> People:
    """The paper's Simulation 1, which has no parameters to draw."""
    u1, u2, u3, u4 = rng.standard_normal((4, n))
    x = [np.exp(u1 / 2), u2 / (1 + np.exp(u1)) + 10, (u1 * u3 / 25 + 0.6) ** 3, (u2 + u4 + 20) ** 2]
    logit = -u1 + 0.5 * u2 - 0.25 * u3 - 0.1 * u4
    control = 210 + 27.4 * u1 + 13.7 * (u2 + u3 + u4)
    return People(np.column_stack(x), logit, control, np.zeros(n), normal_noise(1, rng))


FAMILIES = {
    "steps": steps,
    "thin overlap": thin_overlap,
    "weak confounders": weak_confounders,
    "hidden factors": hidden_factors,
    "regions": regions,
    "Simulation 1": kang_schafer,
    "segments": segments,
    "skewed": skewed,
    "rare events": rare_events,
    **HARDER,
}
EVERY_FAMILY = FAMILIES | FINE | TOO_HARD


def draw(family: str, rows: int, seed: int, replicate: int) -> Draw:
    rng = np.random.default_rng([seed, list(EVERY_FAMILY).index(family), rows, replicate])
    people = EVERY_FAMILY[family](rows + REFERENCE, rng)
    x, logit, control, effects = (part[:rows].astype(float) for part in people[:4])
    treatment = (rng.logistic(size=rows) < logit).astype(int)
    y = people.observe(control + treatment * effects)
    X = pd.DataFrame(x).add_prefix("x")
    for column in X.columns[list(people.categories)]:
        X[column] = X[column].astype(int).astype("category")
    for column in X.columns[list(people.dates)]:
        X[column] = pd.Timestamp("2024-01-01") + pd.to_timedelta(X[column], "D").dt.round("s")
    return Draw(X, y, treatment, float(people.effect[rows:].mean()), effects, control, expit(logit))
