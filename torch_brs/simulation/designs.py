"""The paper's four designs, and one with several arms. Each maps (n, generator) to a sample."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

#: The standard deviation of |X| for a standard normal X.
FOLDED_SD = float(np.sqrt(1 - 2 / np.pi))


class Sample(NamedTuple):
    """One simulated data set and its true average effect, or a dict of those by arm."""

    X: Any
    y: Any
    treatment: Any
    truth: Any


def _frame(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"X{j + 1}" for j in range(x.shape[1])])


def _assign(logit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(len(logit)) < expit(logit)).astype(np.int64)


def _observe(x: np.ndarray, q: int, omit_x3: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Add the irrelevant covariates last, so that all variants share their other columns."""
    frame = _frame(np.hstack([x, rng.standard_normal((len(x), q - x.shape[1]))]))
    return frame.drop(columns="X3") if omit_x3 else frame


def sim1(n: int, rng: np.random.Generator) -> Sample:
    """Kang and Schafer's design: the confounders are seen only through non-linear maps."""
    u1, u2, u3, u4 = rng.standard_normal((4, n))
    z = _assign(-u1 + 0.5 * u2 - 0.25 * u3 - 0.1 * u4, rng)
    y = 210 + 27.4 * u1 + 13.7 * (u2 + u3 + u4) + rng.standard_normal(n)
    x = [np.exp(u1 / 2), u2 / (1 + np.exp(u1)) + 10, (u1 * u3 / 25 + 0.6) ** 3, (u2 + u4 + 20) ** 2]
    return Sample(_frame(np.column_stack(x)), y, z, 0.0)


def sim2(n: int, rng: np.random.Generator, q: int = 4, omit_x3: bool = False) -> Sample:
    """A varying effect, interactions and weak overlap."""
    x = rng.standard_normal((n, 4)) + np.array([1, 1, -1, -1])
    x1, x2, x3, x4 = x.T
    z = _assign(0.3 * x1 + 0.9 * x2 - 1.25 * x3 + 1.5 * x4, rng)
    mean = z * (1 + 2 * x1) + x.sum(1) + 0.25 * x1**2 + 0.75 * (x2 + x3) * x4
    y = mean + rng.standard_normal(n)
    return Sample(_observe(x, q, omit_x3, rng), y, z, 3.0)


def sim3(n: int, rng: np.random.Generator) -> Sample:
    """Confounding through |X1|. The four scenarios differ in their learners, not their data."""
    x = rng.standard_normal((n, 4))
    u1 = np.abs(x[:, 0]) / FOLDED_SD
    z = _assign(0.4 * u1 + 0.4 * x[:, 1] + 0.8 * x[:, 2], rng)
    y = z - u1 - x[:, 1] - x[:, 3] + rng.standard_normal(n)
    return Sample(_frame(x), y, z, 1.0)


def sim4(n: int, rng: np.random.Generator, q: int = 5, omit_x3: bool = False) -> Sample:
    """Three subgroups, each with its own functional form.

    The paper draws the probabilities of X4 and X5 at random. Drawn anew for each unit, as here,
    they make X4 a fair coin and X5 a fair three-sided die.
    """
    x1, x2, x3 = rng.standard_normal((3, n))
    x4 = rng.integers(2, size=n)
    group = rng.integers(3, size=n)
    slopes = [0.3 * x1 + 0.6 * x3, 0.3 * x1**2 + 0.6 * x3**2, 0.3 * np.exp(x1) + 0.6 * np.abs(x3)]
    z = _assign(-0.5 + 0.5 * x2 * x4 + np.choose(group, slopes), rng)
    base = np.choose(group, [-7 + 6 * x3, 2 + 2 * x3**2, 2 + 2 * np.sin(3 * x3)])
    y = base + z * (1 + 2 * x2 * (group + 1) + x3**2 / 2) + rng.standard_normal(n)
    frame = _observe(np.column_stack([x1, x2, x3, x4, group + 1]), q, omit_x3, rng)
    frame["X5"] = pd.Categorical(group + 1, categories=[1, 2, 3])
    return Sample(frame, y, z, 1.5)


def several_arms(n: int, rng: np.random.Generator, arms: int = 3) -> Sample:
    """A multinomial logit, in which each arm attracts its own direction of X1 and X2.

    The outcome is linear in each arm, and arm k's average effect is k/2.
    """
    x = rng.standard_normal((n, 4))
    angle = 2 * np.pi * np.arange(arms) / arms
    logits = 0.5 * x[:, :2] @ np.array([np.cos(angle), np.sin(angle)]) - 0.1 * np.arange(arms)
    z = (softmax(logits, 1).cumsum(1)[:, :-1] < rng.random((n, 1))).sum(1)
    y = x @ [1.0, 1.0, 0.5, 0.0] + z * (0.5 + 0.2 * x[:, 0]) + rng.standard_normal(n)
    return Sample(_frame(x), y, z, {arm: arm / 2 for arm in range(1, arms)})
