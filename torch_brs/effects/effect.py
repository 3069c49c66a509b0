"""An estimand's posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass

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

    @property
    def draws(self) -> np.ndarray:
        """All chains' draws, one after another."""
        return self.by_chain.flatten()

    @property
    def mean(self) -> float:
        """The estimate."""
        return float(self.by_chain.mean())

    @property
    def sd(self) -> float:
        """The posterior standard deviation, which plays the part of a standard error."""
        return float(self.by_chain.std())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed credible interval."""
        lower, upper = np.quantile(self.by_chain, tails(level))
        return float(lower), float(upper)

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
        """All of these numbers by name, as in a row of ``summary``. ``mcse`` needs ``repeats``."""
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
