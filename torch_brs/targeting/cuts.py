"""The covariates as ordered codes for the tree search, and its tree in the user's own terms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Decimal
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.data.arms import Arms
from torch_brs.targeting.search import Split, Tree

#: The search is over so many covariates: those along which the gains vary most.
MOST_COLUMNS = 20
#: It weighs about so many pairs of cuts, which sets how many each covariate gets.
PAIRS = 2**20
FEWEST_CUTS = 32
MOST_CUTS = 256
#: A covariate is cut into so many parts to see whether the gains vary with it.
SCREENING_CUTS = 8


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from ``low`` up to, but not including, ``high``."""
    exact = Decimal(repr(low))
    for place in range(math.ceil(math.log10(max(abs(low), abs(high)))), -330, -1):
        rounded = float(exact.scaleb(-place).to_integral_value(ROUND_CEILING).scaleb(place))
        if rounded < high:
            return rounded + 0.0
    return low


@dataclass(frozen=True)
class Numbers:
    """Cut k lies between ``below[k]`` and ``above[k]``, which are neighbouring values."""

    name: str
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def fit(cls, values: pd.Series, weight: np.ndarray, most: int) -> Numbers:
        distinct, place = np.unique(values.to_numpy(float), return_inverse=True)
        cuts = np.arange(len(distinct) - 1)
        if len(distinct) > most:
            shares = np.bincount(place, weight).cumsum() / weight.sum()
            at_quantiles = np.searchsorted(shares, np.arange(1, most) / most)
            cuts = np.unique(at_quantiles.clip(0, cuts[-1]))
        return cls(str(values.name), distinct[cuts], distinct[cuts + 1])

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        return np.searchsorted(self.below, frame[self.name].to_numpy(float))

    def condition(self, cut: int) -> dict[str, Any]:
        threshold = _roundest(float(self.below[cut]), float(self.above[cut]))
        return {"column": self.name, "at_most": threshold}


@dataclass(frozen=True)
class Levels:
    """A category's levels in the order of their gains, so that a cut parts low from high."""

    name: str
    levels: np.ndarray
    code: np.ndarray  #: of each level

    @classmethod
    def fit(cls, values: pd.Series, gain: np.ndarray, weight: np.ndarray, most: int) -> Levels:
        """With several arms, the order is along the gains' first principal component."""
        levels = values.cat.categories.to_numpy()
        level = values.cat.codes.to_numpy()
        size = np.bincount(level, weight, len(levels))
        centred = gain - np.average(gain, 1, weight)[:, None]
        centred -= centred.mean(0)
        sums = np.stack([np.bincount(level, weight * each, len(levels)) for each in centred], 1)
        means = sums / size.clip(1e-300)[:, None]
        direction = np.linalg.eigh(means.T @ sums).eigenvectors[:, -1]
        rank = np.argsort(np.argsort(means @ direction, kind="stable"))
        return cls(str(values.name), levels, rank * min(most, len(levels)) // len(levels))

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        return self.code[frame[self.name].cat.codes.to_numpy()]

    def condition(self, cut: int) -> dict[str, Any]:
        return {"column": self.name, "among": self.levels[self.code <= cut].tolist()}


def _cuts_of(
    values: pd.Series, gain: np.ndarray, weight: np.ndarray, most: int
) -> Numbers | Levels:
    if values.dtype == "category":
        return Levels.fit(values, gain, weight, most)
    return Numbers.fit(values, weight, most)


def choose_cuts(
    frame: pd.DataFrame, gain: np.ndarray, weight: np.ndarray
) -> list[Numbers | Levels]:
    """``gain`` (arm, case) is for a person, and ``weight`` adds up to 1."""

    def explained(name: str) -> float:
        part = _cuts_of(frame[name], gain, weight, SCREENING_CUTS).codes(frame)
        size = np.bincount(part, weight).clip(1e-300)
        return sum((np.bincount(part, weight * each) ** 2 / size).sum() for each in gain)

    names = list(frame)
    if len(names) > MOST_COLUMNS:
        names = sorted(names, key=explained, reverse=True)[:MOST_COLUMNS]
    most = int(
        np.clip(math.sqrt(PAIRS * 2 / len(gain)) / max(1, len(names)), FEWEST_CUTS, MOST_CUTS)
    )
    return [_cuts_of(frame[name], gain, weight, most) for name in names]


def codes_of(cuts: list[Numbers | Levels], frame: pd.DataFrame) -> np.ndarray:
    """(feature, case)."""
    return np.array([each.codes(frame) for each in cuts], np.int64).reshape(len(cuts), len(frame))


def as_rules(tree: Tree, cuts: list[Numbers | Levels], arms: Arms) -> dict[str, Any]:
    """The tree as plain data."""
    if not isinstance(tree, Split):
        return {"arm": arms.labels[tree]}
    return {
        "if": cuts[tree.feature].condition(tree.cut),
        "then": as_rules(tree.left, cuts, arms),
        "else": as_rules(tree.right, cuts, arms),
    }
