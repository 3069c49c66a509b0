"""An estimand's posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from torch_brs._support.mcmc import effective_size, rhat

COLUMNS = ("mean", "sd", "lower", "upper")


def tails(level: float) -> list[float]:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"An interval's level must lie between 0 and 1, like 0.95; got {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def describe(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed interval along the last axis."""
    bounds = np.quantile(draws, tails(level), axis=-1)
    return dict(zip(COLUMNS, (draws.mean(-1), draws.std(-1), *bounds)))


def fieller_set(
    ratios: np.ndarray, denominator: np.ndarray, level: float
) -> list[tuple[float, float]]:
    """The θ at which the interval of numerator − θ·denominator holds 0 (Fieller, 1954).

    If the denominator's own interval excludes 0, that is one interval. Otherwise it is two rays or
    the whole line.
    """
    low, high = tails(level)
    order = ratios.argsort()
    usual_sign = denominator[order] * np.sign(denominator.mean()) > 0
    other_share = 1 - usual_sign.mean()
    if not other_share:
        lower, upper = np.quantile(ratios, [low, high]).tolist()
        return [(lower, upper)]
    # As θ passes a draw's ratio, that draw of numerator − θ·denominator changes its sign.
    below = other_share + np.cumsum(np.where(usual_sign, 1, -1)) / len(ratios)
    ends = ratios[order].tolist()
    if other_share < low:
        accepted = np.flatnonzero(below < high).max(initial=-1)
        return [(ends[np.argmax(below >= low)], ends[min(accepted + 1, len(ends) - 1)])]
    rejected = np.flatnonzero((below < low) | (below > high))
    if not len(rejected):
        return [(-math.inf, math.inf)]
    return [(-math.inf, ends[rejected[0]]), (ends[min(rejected[-1] + 1, len(ends) - 1)], math.inf)]


@dataclass(frozen=True, eq=False)
class Effect:
    """The posterior of one estimand.

    Attributes
    ----------
    estimand
        Its name, such as ``"ate"``.
    by_chain
        Its draws, shaped (chain, draw).
    """

    estimand: str
    by_chain: np.ndarray
    _which_arms: str = ""
    _by_repeat: np.ndarray | None = None  #: the estimate from each split into folds
    _lower_is_better: bool = False
    _denominator: np.ndarray | None = None  #: its draws, if this is a ratio and they may be near 0
    _estimate: float | None = None  #: if it has been worked out apart from the draws

    @property
    def draws(self) -> np.ndarray:
        """All chains' draws, one after another."""
        return self.by_chain.flatten()

    @property
    def mean(self) -> float:
        """The estimate: the posterior mean or, for a lift or the local effect, the ratio of two."""
        if self._estimate is not None:
            return self._estimate
        return float(np.average(self.by_chain, weights=self._denominator))

    @property
    def sd(self) -> float:
        """The posterior standard deviation, which plays the part of a standard error.

        That of a lift is the delta method's, since a few small denominators would rule its draws'.
        """
        if self.estimand == "lift" and self._denominator is not None:
            linearised = (self.by_chain - self.mean) * self._denominator / self._denominator.mean()
            return float(linearised.std())
        return float(self.by_chain.std())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed credible interval, which holds the estimand with probability ``level``.

        That of a lift or of the local effect spans Fieller's set, and may be unbounded.
        """
        if self._denominator is not None:
            pieces = fieller_set(self.draws, self._denominator.flatten(), level)
            return pieces[0][0], pieces[-1][1]
        lower, upper = np.quantile(self.by_chain, tails(level)).tolist()
        if self._estimate is None:
            return lower, upper
        return min(lower, self._estimate), max(upper, self._estimate)

    def probability_above(self, threshold: float = 0.0) -> float:
        """The posterior probability that the estimand exceeds ``threshold``."""
        if not (isinstance(threshold, Real) and not math.isnan(threshold)):
            raise ValueError(f"The threshold must be a number; got {threshold!r}.")
        return float(np.mean(self.by_chain > threshold))

    @property
    def rhat(self) -> float:
        """How far the chains disagree. It is 1 if they agree, and above 1.05 is too far."""
        return rhat(self.by_chain)

    @property
    def ess(self) -> float:
        """The effective sample size of the draws."""
        return effective_size(self.by_chain)

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error of ``mean``.

        With ``repeats`` it is how far another seed would move the estimate. Without, it is only the
        sampler's part of that, and leaves out the randomness of the split into folds.
        """
        sampling = self.sd / math.sqrt(self.ess)
        if self._by_repeat is None:
            return sampling
        return max(sampling, float(self._by_repeat.std(ddof=1)) / math.sqrt(len(self._by_repeat)))

    def row(self, level: float = 0.95) -> dict[str, float]:
        """All of these numbers by name, as in ``summary(level)``. ``mcse`` needs ``repeats``."""
        numbers = (self.mean, self.sd, *self.interval(level), self.rhat, self.ess)
        row = dict(zip((*COLUMNS, "rhat", "ess"), numbers))
        return row if self._by_repeat is None else row | {"mcse": self.mcse}

    def __repr__(self) -> str:
        lower, upper = self.interval()
        name = f"{self.estimand} of {self._which_arms}" if self._which_arms else self.estimand
        return (
            f"Effect({name}: {self.mean:.4g}, SD {self.sd:.3g}, "
            f"95% interval {lower:.4g} to {upper:.4g}{'; lower is better' * self._lower_is_better})"
        )
