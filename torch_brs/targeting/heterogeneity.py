"""Whether the rows that are predicted to gain more do gain more.

Each fold's cases are ranked by the model that has not seen their outcomes. A case's place u is the
share of its fold that is ranked above it. The targeting curve is the mean effect at places up to
q, less that of all. Its area (AUTOC), and that of q times it (Qini), are averages of the scores
with weights that depend on u (Yadlowsky, Fleming, Shah, Brunskill and Wager, 2025).

Folds train each other's models, so the part of a measure that is noise has twice its apparent
variance. Each variance is multiplied by 1 plus the share of the ranking that is noise, which a
jackknife over the folds' models gives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from torch_brs.targeting.averages import Averages
from torch_brs.targeting.cases import FOLDS, Cases

MEASURES = ("calibration", "autoc", "qini")
#: Predictions that differ by less than this share of the largest are taken to be alike.
RESOLUTION = 1e-9

Curve = Callable[[np.ndarray], np.ndarray]


def _grain(predicted: np.ndarray) -> float:
    return max(RESOLUTION * float(np.abs(predicted).max()), 1e-150)


@dataclass(frozen=True)
class Ranking:
    """Tied cases share the places from ``start`` to ``end``."""

    cases: Cases
    predicted: np.ndarray  #: (fold, case): by each fold's model
    tie: np.ndarray  #: numbered down the ranking, one fold after another
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, cases: Cases, predicted: np.ndarray) -> Ranking:
        own = predicted[cases.fold, np.arange(len(cases.fold))]
        keys = np.column_stack([cases.fold, -np.round(own / _grain(predicted))])
        tie = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        width = np.bincount(tie, cases.share_of_fold)
        earlier_folds = np.unique(cases.fold, return_inverse=True)[1]
        end = (width.cumsum()[tie] - earlier_folds).clip(0, 1)
        return cls(cases, predicted, tie, (end - width[tie]).clip(0, 1), end)

    def _mean_over_places(self, integral: Curve) -> np.ndarray:
        """Of the function that has this ``integral``."""
        return (integral(self.end) - integral(self.start)) / (self.end - self.start).clip(1e-300)

    def _sum_below(self, values: np.ndarray) -> np.ndarray:
        """Weighted, over the fold's cases that are ranked lower, and half of those tied."""
        fold = self.cases.fold
        weighted = self.cases.share_of_fold * values
        by_tie = np.bincount(self.tie, weighted)
        return np.bincount(fold, weighted).cumsum()[fold] - (by_tie.cumsum() - by_tie / 2)[self.tie]

    def _area(self, scores: np.ndarray, integral: Curve, slope: Curve) -> Averages:
        """The scores' weight is a function of the place, with that ``integral`` and ``slope``."""
        cases = self.cases
        weight = self._mean_over_places(integral)
        deviation = cases.centred_in_folds(scores[0])
        # A case also pushes those below it to later places.
        pushed = self._sum_below(slope(((self.start + self.end) / 2).clip(1e-12)) * deviation)
        influence = cases.centred_in_folds(weight * deviation + pushed)
        return Averages(scores @ (cases.share * weight), influence)

    def _calibration(self, scores: np.ndarray) -> Averages:
        """The slope of the scores on the predictions."""
        cases = self.cases
        own = cases.centred_in_folds(self.predicted[cases.fold, np.arange(len(cases.fold))])
        weight = own / max(cases.share @ own**2, _grain(self.predicted) ** 2)
        slope = scores @ (cases.share * weight)
        return Averages(slope, weight * (cases.centred_in_folds(scores[0]) - slope[0] * own))

    @property
    def instability(self) -> float:
        """The share of the ranking that is noise from its training rows, by the jackknife."""
        share = self.cases.share
        centred = self.predicted - (self.predicted @ share)[:, None]
        standardised = centred / np.sqrt(centred**2 @ share).clip(_grain(self.predicted))[:, None]
        return min(1.0, (FOLDS - 1) * float(standardised.var(0, ddof=1) @ share))

    def measures(self, scores: np.ndarray) -> Averages:
        """The ``MEASURES``, from the effect's scores (layer, case).

        Folds train each other's models, so what one's noise adds to another's measure comes back to
        its own. That doubles the variance of the part that is noise.
        """
        found = [
            self._calibration(scores),
            self._area(scores, lambda u: -xlogy(u, u), lambda u: -1 / u),
            self._area(scores, lambda u: u * (1 - u) / 2, lambda u: -np.ones_like(u)),
        ]
        by_layer, influence = map(np.stack, zip(*(each[:2] for each in found)))
        return Averages(by_layer, influence * np.sqrt(1 + self.instability))

    def among_the_top(self, scores: np.ndarray, shares: np.ndarray) -> Averages:
        """The mean effect in each of these ``shares`` of the cases, from the top."""
        top = shares[:, None]
        weight = self._mean_over_places(lambda u: np.minimum(u, top) / top)
        by_layer = (self.cases.share * weight) @ scores.T
        return Averages(by_layer, weight * (scores[0] - by_layer[:, :1]))
