"""How strongly some covariates confound, as a yardstick for a confounder that was not measured.

Without them, the regression and the Riesz representer would be their own means given the rest. So
each is learned again from the covariates, with and without those, and nothing is refitted to the
outcomes. The shares are the gain statistics of Chernozhukov et al. (2022).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.spelling import match_columns
from torch_brs.effects.question import Representer
from torch_brs.effects.record import Record

MOST_ROWS = 10_000
FOLDS = 3
#: The linear part has a slope in each arm, if that takes no more columns than this.
MOST_PRODUCTS = 300


def _error(x: np.ndarray, given: np.ndarray, target: np.ndarray, weight: np.ndarray) -> float:
    """Out of fold, of a linear model and of trees on what that leaves. The rows are shuffled."""
    plain = linear = np.hstack([given, x])
    if x.shape[1] * given.shape[1] <= MOST_PRODUCTS:
        linear = np.hstack([plain, (x[:, None] * given[:, :, None]).reshape(len(x), -1)])
    residual = np.zeros(len(target))
    for held in np.arange(len(x)) % FOLDS == np.arange(FOLDS)[:, None]:
        line = Ridge().fit(linear[~held], target[~held], weight[~held]).predict(linear)
        inputs = np.column_stack([plain, line])
        trees = HistGradientBoostingRegressor(
            max_iter=60, max_leaf_nodes=8, early_stopping=False, random_state=0
        )
        trees.fit(inputs[~held], (target - line)[~held], weight[~held])
        residual[held] = (target - line)[held] - trees.predict(inputs[held])
    return float(np.average(residual**2, weights=weight))


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.asarray(
        (values - values.mean(0)) / np.where(np.ptp(values, axis=0), values.std(0), 1)
    )


def _features_of(record: Record, like: Any) -> np.ndarray:
    """Which of the record's features belong to the covariates that ``like`` names."""
    names = [like] if isinstance(like, str) else list(like)
    found = list(match_columns(list(map(str, names)), record.covariate_names, []).values())
    columns = record.covariates.filter([*found, *(f"{name} {MISSING_LEVEL}" for name in found)])
    own = pd.get_dummies(columns, prefix_sep="=").columns if found else []
    if not (is_named := record.features.columns.isin(own)).any():
        raise ValueError("like must name a covariate that is a number, or has few enough levels.")
    return np.asarray(is_named)


def shares_of(record: Record, term: Representer, like: Any) -> tuple[float, float]:
    """Of the outcome's residual variance, and of the representer's second moment."""
    is_named = _features_of(record, like)
    alpha, residual, fitted = (each[0].numpy() for each in term[:3])
    rows = record.stream("benchmark").generator().permutation(np.flatnonzero(~np.isnan(residual)))
    rows = rows[:MOST_ROWS]
    given = np.eye(len(record.arms))[record.z, 1:] if term.given is None else term.given.T.numpy()
    x, given = (_standardised(each[rows]) for each in (record.features.to_numpy(float), given))
    weight = record.weight[rows] / record.weight[rows].mean()

    def gain(target: np.ndarray) -> float:
        without, with_them = (_error(k, given, target[rows], weight) for k in (x[:, ~is_named], x))
        return max(0.0, without - with_them)

    noise, moment = (np.average(each[rows] ** 2, weights=weight) for each in (residual, alpha))
    in_alpha = gain(alpha)
    return gain(fitted) / noise, in_alpha / max(moment - in_alpha, 1e-300)
