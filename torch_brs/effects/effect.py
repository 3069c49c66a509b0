"""An estimand's posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torch_brs._support.checks import one_of
from torch_brs._support.mcmc import effective_size, rhat

MEANINGS = {
    "ate": "average effect",
    "att": "average effect on the treated",
    "atc": "average effect on the controls",
    "ato": "overlap-weighted effect",
    "mean1": "mean outcome if all were treated",
    "mean0": "mean outcome if none were treated",
    "risk_ratio": "risk ratio",
    "odds_ratio": "odds ratio",
}
RATIOS = ("risk_ratio", "odds_ratio")
COLUMNS = ("mean", "sd", "lower", "upper")


def tails(level: float) -> list[float]:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise ValueError(f"An interval's level must lie between 0 and 1, like 0.95; got {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def describe(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed interval along the last axis."""
    bounds = np.quantile(draws, tails(level), axis=-1)
    return dict(zip(COLUMNS, (draws.mean(-1), draws.std(-1), *bounds)))


def resolve(estimand: str, family: str) -> str:
    one_of("The estimand", estimand, [*MEANINGS, "risk_difference"])
    if family != "bernoulli" and (estimand in RATIOS or estimand == "risk_difference"):
        raise ValueError(f"The {estimand} needs a binary outcome, and this is not one. Use 'ate'.")
    return "ate" if estimand == "risk_difference" else estimand


def ratio(estimand: str, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """A ratio's draws from those of the two mean outcomes."""
    treated = draws["mean1"]
    control = draws["mean0"]
    highest = max(treated.max(), control.max()) if estimand == "odds_ratio" else 0
    if min(treated.min(), control.min()) <= 0 or highest >= 1:
        raise ValueError(
            f"The {MEANINGS[estimand]} is undefined here: some draws of an arm's risk fall outside "
            "(0, 1), because events are too few or propensities too extreme. Report the risk "
            "difference, 'ate'."
        )
    odds = (1 - control) / (1 - treated) if estimand == "odds_ratio" else 1
    return treated / control * odds


@dataclass(frozen=True, eq=False)
class Effect:
    """The posterior of one estimand."""

    estimand: str
    by_chain: np.ndarray  #: (chain, draw)

    @property
    def draws(self) -> np.ndarray:
        """All chains' draws, one after another."""
        return self.by_chain.flatten()

    @property
    def mean(self) -> float:
        return float(self.by_chain.mean())

    @property
    def sd(self) -> float:
        return float(self.by_chain.std())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed credible interval."""
        lower, upper = np.quantile(self.by_chain, tails(level))
        return float(lower), float(upper)

    @property
    def rhat(self) -> float:
        return rhat(self.by_chain)

    @property
    def ess(self) -> float:
        return effective_size(self.by_chain)

    def row(self, level: float = 0.95) -> dict[str, float]:
        numbers = (self.mean, self.sd, *self.interval(level), self.rhat, self.ess)
        return dict(zip((*COLUMNS, "rhat", "ess"), numbers))

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return (
            f"Effect({self.estimand}: {self.mean:.4g}, SD {self.sd:.3g}, "
            f"95% interval {lower:.4g} to {upper:.4g})"
        )
