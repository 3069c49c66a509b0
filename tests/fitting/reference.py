"""The default's average effect in plain NumPy, from docs/method.md and a fit's nuisances.

Numbers in brackets are that page's equations. Nothing here comes from the package, so a constant
that is changed in the code must be changed on the page and here. Arrays are (arm, row).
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
    kernel: np.ndarray  #: (arm, row, row): between each row in that arm, and each in its own
    noise: np.ndarray  #: (row,)
    kernel_is_a_learner: bool

    def own(self, by_arm):
        return by_arm[..., self.z, np.arange(len(self.z))]

    def inverse_weights(self, pi):
        return (self.z == np.arange(2)[:, None]) / np.maximum(pi, self.clip)


class Answer(NamedTuple):
    mean: float
    sd: float
    damping: float
    error: np.ndarray  #: h
    prior_error: np.ndarray  #: γh
    unchecked: np.ndarray  #: u
    random_variance: np.ndarray  #: V, by arm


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


def extrapolation(given, v):
    """(9)."""
    error = 2.5 * given.own(v).mean()
    distance = np.mean(given.own(given.mu - given.learners) ** 2, 1)
    r = error / (error + distance)
    return np.tensordot(r, given.mu - given.learners, 1) / max(1, np.sum(1 - r))


def smooth(given, mu):
    """(10)."""
    among_the_rows = given.kernel[given.z, np.arange(len(given.z))]
    residual = given.y - given.own(mu)
    return given.kernel @ np.linalg.solve(among_the_rows + np.diag(0.3 * given.noise), residual)


def average_effect(given, rng):
    n = len(given.y)
    draws = uncorrected_draws(given, rng)
    v = given.v * min(1, np.sum((given.y - given.own(given.mu)) ** 2) / given.own(given.v).sum())
    h = extrapolation(given, v)
    if given.kernel_is_a_learner:
        h, gamma = h + 0.7 * smooth(given, given.mu), 0.5
    else:
        h, gamma = h + smooth(given, given.mu + h), 0.25
    t = np.diff(imbalance(given, h)).item()
    damping = t**2 / (t**2 + (0.4 * draws.std()) ** 2)  # (11)
    u = 2 * np.sqrt(v) * (given.pi < max(given.clip, 10 / n))  # (12)
    random = 1.5 * np.sum(v * (1 - given.inverse_weights(given.pi)) ** 2, 1) / n**2  # (13)
    variance = draws.var() + (gamma * t) ** 2 + np.sum(imbalance(given, u) ** 2 + random)  # (14)
    return Answer(draws.mean() + damping * t, variance**0.5, damping, h, gamma * h, u, random)
