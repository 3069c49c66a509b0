"""The default's average effect in plain NumPy, from docs/method.md and a fit's nuisances.

Numbers in brackets are that page's equations. Nothing here comes from the package, so a constant
that is changed in the code must be changed on the page and here. Arrays are (arm, row).
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np


class Given(NamedTuple):
    x: np.ndarray  #: (row, covariate), without ties
    y: np.ndarray
    z: np.ndarray
    clip: float
    mu: np.ndarray
    pi: np.ndarray
    draws: list  #: pairs of μ and π
    v: np.ndarray  #: μ's posterior variance
    learners: np.ndarray  #: (learner, arm, row)
    by_fold: np.ndarray  #: (fold, row): the blend of each fold's learners, in the row's own arm
    kernel: np.ndarray  #: (arm, row, row): between each row in that arm, and each in its own
    noise: np.ndarray  #: (row,)

    def own(self, by_arm):
        return by_arm[..., self.z, np.arange(len(self.z))]

    def inverse_weights(self, pi):
        return (self.z == np.arange(2)[:, None]) / np.maximum(pi, self.clip)


class Answer(NamedTuple):
    mean: float
    sd: float
    error: np.ndarray  #: h
    prior_error: np.ndarray  #: γh
    unchecked: np.ndarray  #: u
    random_variance: np.ndarray  #: by arm


def uncorrected_draws(given, rng, each=100):
    """(5) and (6), for everyone."""
    effects = []
    for mu, pi in given.draws:
        psi = mu + given.inverse_weights(pi) * (given.y - given.own(mu))
        effects.append(rng.dirichlet(np.ones(len(given.y)), each) @ (psi[1] - psi[0]))
    return np.concatenate(effects)


def imbalance(given, h):
    """(8)."""
    return np.mean(h * (1 - given.inverse_weights(given.pi)), 1)


def squared_error(given, loss):
    """(9)."""
    folds = len(given.by_fold)
    jackknife = (folds - 1) * given.by_fold.var(0, ddof=1).mean()
    return min(loss, 1.8 * max(jackknife, given.own(given.v).mean()))


def extrapolation(given, error):
    """(10)."""
    distance = np.mean(given.own(given.mu - given.learners) ** 2, 1)
    r = error / (error + distance)
    return np.tensordot(r, given.mu - given.learners, 1) / max(1, np.sum(1 - r))


def smooth(given, mu):
    """(11)."""
    among_the_rows = given.kernel[given.z, np.arange(len(given.z))]
    residual = given.y - given.own(mu)
    return given.kernel @ np.linalg.solve(among_the_rows + np.diag(given.noise), residual)


def interaction(given, mu):
    """(12), for under 8,192 rows and 24 covariates."""
    rows = len(given.y)
    e = given.y - given.own(mu)
    count = min(12, int((rows / 4) ** 0.5))
    cuts = np.sort(given.x, 0)[np.arange(1, count) * (rows - 1) // count]
    bins = (given.x[:, None] > cuts).sum(1).T

    def hat_without_diagonal(first, second):
        same = (first[:, None] == first) & (second[:, None] == second)
        return (same - np.eye(rows)) / same.sum(1, keepdims=True)

    hats = [hat_without_diagonal(*pair) for pair in combinations_with_replacement(bins, 2)]
    hat = max(hats, key=lambda each: e @ each @ e)
    a = np.diff(given.inverse_weights(given.pi), axis=0)[0]
    variance = max(np.sum((a * (hat @ e)) ** 2), np.sum((e * (hat @ a)) ** 2))
    return max(0, 1 - variance / (a @ hat @ e) ** 2) * hat @ e


def average_effect(given, rng):
    draws = uncorrected_draws(given, rng)
    loss = np.mean((given.y - given.own(given.mu)) ** 2)
    error = squared_error(given, loss)
    extrapolated = extrapolation(given, error)
    h = extrapolated + smooth(given, given.mu + extrapolated)
    found = interaction(given, given.mu + h)
    h = h + found
    uncertain = extrapolated + found
    t, t_uncertain = (np.diff(imbalance(given, each)).item() for each in (h, uncertain))
    v = given.v * min(1, loss / given.own(given.v).mean())
    u = 2 * np.sqrt(v) * (given.pi < max(given.clip, 1 / len(given.y)))  # (13)
    random = error * np.mean((1 - given.inverse_weights(given.pi)) ** 2, 1) / len(given.y)
    added = (0.5 * t_uncertain) ** 2 + np.sum(imbalance(given, u) ** 2 + random)  # (14)
    return Answer(draws.mean() + t, (draws.var() + added) ** 0.5, h, 0.5 * uncertain, u, random)
