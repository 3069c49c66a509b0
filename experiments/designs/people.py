"""What a family of designs returns, and the pieces from which the families are built."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Generator = np.random.Generator
#: So many further people, who are never sampled, give the population's effect.
REFERENCE = 200_000


class People(NamedTuple):
    x: np.ndarray
    logit: np.ndarray  #: of the propensity
    control: np.ndarray  #: the mean outcome without treatment
    effect: np.ndarray
    #: Draws outcomes around their means.
    observe: Callable[[np.ndarray], np.ndarray]
    categories: tuple[int, ...] = ()  #: the columns that are given as such
    dates: tuple[int, ...] = ()  #: those that are days, and are given as timestamps


def standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / values.std(0)


def normal_noise(sd: float, rng: Generator) -> Callable[[np.ndarray], np.ndarray]:
    return lambda mean: mean + sd * rng.standard_normal(len(mean))


def confounded(terms: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two standardised sums of the ``terms``, whose coefficients have a correlation of 0.7."""
    own, other = rng.standard_normal((2, terms.shape[1]))
    terms = standard(terms)
    return standard(terms @ own), standard(terms @ (0.7 * own + 0.71 * other))


def rules(x: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Indicators that one covariate, or each of two, lies on some side of a threshold."""

    def condition(column: int) -> np.ndarray:
        return rng.choice([-1, 1]) * x[:, column] > rng.uniform(-0.8, 0.6)

    columns = [rng.choice(x.shape[1], 1 + k % 2, replace=False) for k in range(count)]
    return np.column_stack([np.prod([condition(j) for j in each], 0) for each in columns])


def waves(x: np.ndarray, count: int, frequency: float, rng: Generator) -> np.ndarray:
    directions = rng.standard_normal((x.shape[1], count))
    directions /= np.linalg.norm(directions, axis=0)
    return np.sin(frequency * x @ directions + rng.uniform(0, 2 * np.pi, count))
