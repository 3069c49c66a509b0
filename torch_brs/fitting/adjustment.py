"""Regression adjustment in an experiment: each arm's mean, plus a blend of the learners.

With a known propensity, any μ gives an unbiased estimate, and the one with the least weighted
squared error gives the least variance (Rubin and van der Laan, 2008). The blend is the best convex
one of the cross-fitted learners and a constant, so it is no worse than either.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_brs.effects.baselines import convex_shares
from torch_brs.learners.crossfit import CrossFit


def expected(crossfit: CrossFit, mean: Tensor) -> Tensor:
    """Restrained predictions on the outcome's own scale."""
    return mean if crossfit.family == "gaussian" else mean.sigmoid()


@dataclass(frozen=True)
class Adjustment:
    """μ = intercept + Σ share·prediction. Predictions are (arm, row, learner)."""

    intercept: np.ndarray  #: (arm,)
    shares: np.ndarray  #: (arm, learner); what they lack of 1 is the constant's
    is_risk: bool

    @classmethod
    def fit(
        cls,
        predictions: np.ndarray,
        y: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        inverse: np.ndarray,
        is_risk: bool,
    ) -> Adjustment:
        """``target`` is ``y`` without wild values.

        ``inverse`` (arm, row) multiplies a residual in the scores, and is 0 outside the arm.
        """
        intercepts = []
        shares = []
        for own, factor in zip(predictions, inverse):
            rows = np.flatnonzero(factor)
            own, balancing = own[rows], (weight * factor)[rows]
            balancing = balancing / balancing.sum()
            centre = balancing @ own
            candidates = np.column_stack([own - centre, np.zeros(len(rows))])
            deviation = target[rows] - balancing @ target[rows]
            shares.append(convex_shares(candidates, deviation, balancing * factor[rows])[:-1])
            intercepts.append(balancing @ y[rows] - centre @ shares[-1])
        return cls(np.array(intercepts), np.array(shares), is_risk)

    def __call__(self, predictions: np.ndarray) -> np.ndarray:
        """(arm, row)."""
        mean = self.intercept[:, None] + (predictions @ self.shares[..., None])[..., 0]
        return mean.clip(0, 1) if self.is_risk else mean

    def variance(self, predictions: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The learners' own, and their disagreement."""
        shares = self.shares[:, None]
        total = shares.sum(-1, keepdims=True).clip(1e-300)
        consensus = (shares * predictions).sum(-1, keepdims=True) / total
        return (shares * (variances + (predictions - consensus) ** 2)).sum(-1)
