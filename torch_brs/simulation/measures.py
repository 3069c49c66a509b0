"""Measures of a method's performance, with their Monte Carlo errors.

They follow table 6 of Morris, White and Crowther (2019). Where the truth differs between
replicates, the error takes the place of the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

USUAL_LEVEL = 0.95
NORMAL_QUANTILE = 1.959963984540054
#: A value, and its Monte Carlo standard error.
Measured = tuple[float, float]
#: The value of an estimand if the arms are alike, where that is not 0.
NULLS = {"risk_ratio": 1.0, "odds_ratio": 1.0} | dict.fromkeys(("mean", "mean0", "mean1"), math.nan)
#: A normal's interquartile range, in SDs.
NORMAL_IQR = 1.3489795003921634


@cache
def critical_value(level: float) -> float:
    """Of a normal interval."""
    return NormalDist().inv_cdf((1 + level) / 2)


class Replicates:
    """The rows of one method, estimand and arm in one cell."""

    def __init__(self, rows: pd.DataFrame, estimand: str, level: float = USUAL_LEVEL) -> None:
        self.rows = rows
        self.level = level
        self.done = rows[rows["error"].isna()]
        self.error = self.done.estimate - self.done.truth
        self.bounded = self.done.dropna(subset=["lower", "upper"])
        self.length = self.bounded.upper - self.bounded.lower
        self.null = NULLS.get(estimand.removeprefix("sample ").partition("[")[0], 0.0)

    def holds(self, value: pd.Series | float) -> pd.Series:
        return ((self.bounded.lower <= value) & (value <= self.bounded.upper)).astype(float)

    @cached_property
    def variances(self) -> pd.Series:
        """A method that gives only an interval is taken to mean a normal one."""
        implied = self.length / 2 / critical_value(self.level)
        return self.done.standard_error.fillna(implied).dropna() ** 2


def _mean(values: pd.Series) -> Measured:
    return values.mean(), values.sem() if np.isfinite(values).all() else math.nan


def _share(values: pd.Series) -> Measured:
    return values.mean(), values.sem(ddof=0)


def _root(square: Measured) -> Measured:
    """By the delta method."""
    root = math.sqrt(square[0])
    return root, square[1] / (2 * root) if root else 0.0


def _empirical_se(own: Replicates) -> Measured:
    sd = own.error.std()
    return sd, sd / math.sqrt(2 * max(1, len(own.error) - 1))


def _se_ratio(own: Replicates) -> Measured:
    (model, model_error), (real, real_error) = _root(_mean(own.variances)), _empirical_se(own)
    if not (model > 0 and real > 0):
        return math.nan, math.nan
    return model / real, model / real * math.hypot(model_error / model, real_error / real)


def _power(own: Replicates) -> Measured:
    return (math.nan, math.nan) if math.isnan(own.null) else _share(1 - own.holds(own.null))


def _quantile(values: pd.Series, share: float) -> Measured:
    """Its error is from the order statistics that bound it (McKean and Schrader, 1984)."""
    if len(values) < 2:
        return math.nan, math.nan
    reach = NORMAL_QUANTILE * math.sqrt(share * (1 - share) / len(values))
    shares = np.clip([share - reach, share, share + reach], 0, 1)
    method = "linear" if np.isfinite(values).all() else "inverted_cdf"
    low, middle, high = np.quantile(values, shares, method=method).tolist()  # type: ignore[call-overload]
    return middle, (high - low) / 2 / NORMAL_QUANTILE


def _robust_se(own: Replicates) -> Measured:
    """The two quartiles' errors have a correlation of a third."""
    (low, low_error), (high, high_error) = (_quantile(own.error, share) for share in (0.25, 0.75))
    error = math.sqrt(low_error**2 + high_error**2 - 2 / 3 * low_error * high_error)
    return (high - low) / NORMAL_IQR, error / NORMAL_IQR


MEASURES: dict[str, Callable[[Replicates], Measured]] = {
    "bias": lambda own: _mean(own.error),
    "rmse": lambda own: _root(_mean(own.error**2)),
    "coverage": lambda own: _share(own.holds(own.bounded.truth)),
    "length": lambda own: _mean(own.length),
    "mse": lambda own: _mean(own.error**2),
    "empirical_se": _empirical_se,
    "model_se": lambda own: _root(_mean(own.variances)),
    "se_ratio": _se_ratio,
    "bias_eliminated_coverage": lambda own: _share(own.holds(own.bounded.truth + own.error.mean())),
    "power": _power,
    "failure_rate": lambda own: _share(own.rows["error"].notna().astype(float)),
    "seconds": lambda own: _mean(own.rows.processor_seconds.dropna()),
    "median_bias": lambda own: _quantile(own.error, 0.5),
    "median_absolute_error": lambda own: _quantile(own.error.abs(), 0.5),
    "robust_se": _robust_se,
    "median_length": lambda own: _quantile(own.length, 0.5),
}
USUAL = ("bias", "rmse", "coverage", "length")


def _flat(measured: dict[str, Measured]) -> dict[str, float]:
    pairs = ({name: value, f"{name}_se": error} for name, (value, error) in measured.items())
    return {key: value for pair in pairs for key, value in pair.items()}


def summarise(own: Replicates, names: list[str]) -> dict[str, float]:
    counts = {"replicates": len(own.done), "failed": len(own.rows) - len(own.done)}
    return counts | _flat({name: MEASURES[name](own) for name in names})


def _ratio_of_roots(first: pd.Series, second: pd.Series) -> Measured:
    """Of the means of paired squares, by the delta method."""
    if not (first.mean() > 0 and second.mean() > 0):
        return math.nan, math.nan
    ratio = math.sqrt(first.mean() / second.mean())
    return ratio, ratio / 2 * (first / first.mean() - second / second.mean()).sem()


def contrast(first: Replicates, second: Replicates) -> dict[str, float]:
    """The first less the second, or over it. Both are indexed by the replicates that they share."""

    def difference(values: Callable[[Replicates], pd.Series]) -> Measured:
        return _mean((values(first) - values(second)).dropna())

    measured = {
        "bias": difference(lambda own: own.error),
        "mse": difference(lambda own: own.error**2),
        "rmse_ratio": _ratio_of_roots(first.error**2, second.error**2),
        "empirical_se_ratio": _ratio_of_roots(
            *((own.error - own.error.mean()) ** 2 for own in (first, second))
        ),
        "coverage": difference(lambda own: own.holds(own.bounded.truth)),
        "length": difference(lambda own: own.length),
        "power": difference(lambda own: 1 - own.holds(own.null) + 0 * own.null),
    }
    return {"replicates": len(first.done)} | _flat(measured)
