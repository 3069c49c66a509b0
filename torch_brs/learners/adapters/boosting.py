"""Gradient boosting, with settings that follow the amount of evidence."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from torch_brs.learners.adapters.rowwise import RowwiseFits, Training, as_matrix, fit_rowwise
from torch_brs.learners.adapters.training import fit_copy
from torch_brs.learners.adapters.variance import WithVariance
from torch_brs.learners.folds import split_validation
from torch_brs.learners.protocol import Learner, Task


def _train(estimators: list[Any], data: Training, rng: np.random.Generator) -> Any:
    """With clusters, early stopping watches whole ones that are held out."""
    estimator = estimators[data.replicate]
    share = estimator.validation_fraction
    if data.rows.cluster is None or not estimator.early_stopping or share is None:
        return fit_copy(estimator, data, rng)
    size = len(data.rows.places)
    rows, held = split_validation(data.rows, share if share < 1 else share / size, size, rng)
    watched, learned = (data._replace(rows=rows).take(p) for p in np.split(np.arange(size), [held]))
    if not np.isin(watched.y, learned.y).all() and data.y.dtype.kind == "i":
        return fit_copy(estimator, data, rng)  # one class would be left to learn from
    weight = watched.rows.weight
    return fit_copy(
        estimator, learned, rng, X_val=watched.X, y_val=watched.y, sample_weight_val=weight
    )


class Boosting(Learner):
    """scikit-learn's histogram gradient boosting, fitted to all arms with early stopping.

    ``resamples`` is as for ``Sklearn``. ``options`` override the estimator's parameters.
    """

    takes_weights = True

    def __init__(
        self, resamples: int = 2, options: dict[str, Any] | None = None, pooled: bool = True
    ) -> None:
        self.resamples = resamples
        self.options = options
        self.pooled = pooled

    def _options(self, task: Task, replicate: int) -> dict[str, Any]:
        train = task.train[replicate]
        rows = int(train.sum(-1).min())
        binary = task.family == "bernoulli"
        rarest = min(int((train & (task.y[replicate] == k)).sum(-1).min()) for k in (0, 1))
        stops = rows >= 100 and (rarest >= 20 or not binary)
        # A leaf and the penalty are sized in independent rows, each worth so many of these.
        worth = max(1.0, rows / float(task.train_weight[replicate].sum(-1).min()))
        leaf = round(worth * (20 if binary else 10))
        return {
            "learning_rate": 0.2,
            "max_iter": min(300, max(30, rows // 20)) if stops else 20,
            "max_leaf_nodes": 4 if binary and rows < 2000 * worth else 8,
            "min_samples_leaf": min(leaf, max(2, rows // 10)),
            "l2_regularization": worth,
            "max_bins": 63,
            "early_stopping": stops,
            "n_iter_no_change": 8,
            "validation_fraction": 0.12 if task.cluster is None else 0.2,
        } | (self.options or {})

    def fit(self, task: Task) -> RowwiseFits:
        binary = task.family == "bernoulli"
        kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
        estimators = [kind(**self._options(task, r)) for r in range(len(task.y))]
        train = partial(_train, estimators)
        fit = partial(WithVariance.fit, train, task.family, self.resamples)
        return fit_rowwise(task, as_matrix, fit)
