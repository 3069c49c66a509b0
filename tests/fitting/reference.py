"""The default's average effect in plain NumPy, from docs/method.md and a fit's nuisances.

Numbers in brackets are that page's equations. Nothing here comes from the package, so a constant
that is changed in the code must be changed on the page and here. Arrays are (arm, row).
The neighbours' part is in test_fine_fields.py.
"""

from typing import NamedTuple

import numpy as np


class Given(NamedTuple):
    y: np.ndarray
    z: np.ndarray
    clip: float
    mu: np.ndarray
    pi: np.ndarray
    draws: list  #: pairs of μ and π
    v: np.ndarray  #: μ's posterior variance
    learners: np.ndarray  #: (learner, arm, row)
    by_fold: np.ndarray  #: (fold, row): the blend of each fold's learners, in the row's own arm

    def own(self, by_arm):
        return by_arm[..., self.z, np.arange(len(self.z))]

    def inverse_weights(self, pi):
        weights = (self.z == np.arange(2)[:, None]) / np.maximum(pi, self.clip)
        return weights / weights.mean(1, keepdims=True)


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


def average_effect(given, rng):
    draws = uncorrected_draws(given, rng)
    loss = np.mean((given.y - given.own(given.mu)) ** 2)
    error = squared_error(given, loss)
    h = extrapolation(given, error)
    t = np.diff(imbalance(given, h)).item()
    v = given.v * min(1, loss / given.own(given.v).mean())
    u = 2 * np.sqrt(v) * (given.pi < max(given.clip, 1 / len(given.y)))  # (11)
    random = 2 * error * np.mean(given.inverse_weights(given.pi) ** 2, 1) / len(given.y)
    added = (0.6 * t) ** 2 + np.sum(imbalance(given, u) ** 2 + random)  # (14)
    return Answer(draws.mean() + t, (draws.var() + added) ** 0.5, h, 0.6 * h, u, random)
