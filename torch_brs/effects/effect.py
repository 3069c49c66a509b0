"""An estimand's posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri

from torch_brs._support.mcmc import effective_size, rhat
from torch_brs.effects import sequential as every_look

COLUMNS = ("mean", "sd", "lower", "upper")
#: The ratios whose SD is the delta method's, since a few small denominators would rule the draws'.
LINEARISED = "lift", "slope", "risk_ratio"
#: Beyond the last so many draws of a tail, a p-value goes on as a normal's does.
TAIL_DRAWS = 20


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
    _size: int | None = None  #: how many people it is of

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

        That of a lift, or of a slope from instruments, is the delta method's.
        """
        if self.estimand in LINEARISED and self._denominator is not None:
            return float(self._against(self.mean).std())
        return float(self.by_chain.std())

    def _against(self, null: float) -> np.ndarray:
        """Draws of the distance from ``null``. A ratio's are those of Fieller's pivot."""
        if self._denominator is None:
            return self.draws - null
        return (self.draws - null) * self._denominator.flatten() / self._denominator.mean()

    def _z(self, null: float) -> float:
        """In the SDs of the side that faces ``null``, so that any skew counts."""
        distance = self.mean - null
        lower, upper = np.quantile(self._against(null), tails(0.95))
        reach = distance - lower if distance > 0 else upper - distance
        return abs(distance) * ndtri(0.975) / max(reach, 1e-300)

    def _at_every_look(self, level: float, planned: int) -> tuple[float, float]:
        tails(level)
        critical = every_look.critical_value(level, self._size, planned)
        divisor = self._denominator
        if divisor is not None and abs(divisor.mean()) <= critical * divisor.std():
            return -math.inf, math.inf

        def end(step: float) -> float:
            """The null whose z is critical, by bisection."""
            near, far = 0.0, critical
            while self._z(self.mean + far * step) < critical and far < 1e6:
                near, far = far, 2 * far
            for _ in range(30):
                middle = (near + far) / 2
                near, far = (
                    (middle, far)
                    if self._z(self.mean + middle * step) < critical
                    else (near, middle)
                )
            return self.mean + far * step if far < 1e6 else math.copysign(math.inf, step)

        return (end(-self.sd), end(self.sd)) if self.sd else (self.mean, self.mean)

    def interval(self, level: float = 0.95, sequential: int | None = None) -> tuple[float, float]:
        """The equal-tailed credible interval, which holds the estimand with probability ``level``.

        That of a lift or of the local effect spans Fieller's set, and may be unbounded.

        With ``sequential``, the number of rows that an experiment is planned to reach, it is wider
        and holds at every look at once. You may then fit again as rows come in, and stop at any
        time, also beyond that size. Keep the number the same.
        """
        if sequential is not None:
            return self._at_every_look(level, sequential)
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

    def p_value(self, null: float = 0.0, sequential: int | None = None) -> float:
        """Two-sided: 1 less the highest level at which ``interval`` excludes ``null``.

        ``sequential`` is as for ``interval``.
        """
        if not (isinstance(null, Real) and math.isfinite(null)):
            raise ValueError(f"The null must be a number; got {null!r}.")
        if sequential is not None:
            return every_look.p_value(self._z(null), self._size, sequential)
        draws = self._against(null)
        beyond = min((draws <= 0).sum(), (draws >= 0).sum())
        if beyond >= TAIL_DRAWS:
            return min(1.0, 2 * float(beyond) / len(draws))
        return 2 * min(TAIL_DRAWS / len(draws), float(ndtr(-self._z(null))))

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

    def row(self, level: float = 0.95, sequential: int | None = None) -> dict[str, float]:
        """All of these numbers by name, as in ``summary(level, sequential=...)``.

        ``mcse`` needs ``repeats``.
        """
        numbers = (self.mean, self.sd, *self.interval(level, sequential), self.rhat, self.ess)
        row = dict(zip((*COLUMNS, "rhat", "ess"), numbers))
        return row if self._by_repeat is None else row | {"mcse": self.mcse}

    def __repr__(self) -> str:
        lower, upper = self.interval()
        name = f"{self.estimand} of {self._which_arms}" if self._which_arms else self.estimand
        return (
            f"Effect({name}: {self.mean:.4g}, SD {self.sd:.3g}, "
            f"95% interval {lower:.4g} to {upper:.4g}{'; lower is better' * self._lower_is_better})"
        )
