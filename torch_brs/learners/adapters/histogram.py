"""scikit-learn's histogram boosting, for the options that the batched trees do not have."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_brs.learners.adapters.rowwise import RowwiseFits, Training, as_matrix, fit_rowwise
from torch_brs.learners.adapters.training import fit_copy
from torch_brs.learners.adapters.variance import WithVariance
from torch_brs.learners.folds import split_validation
from torch_brs.learners.protocol import Task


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


def fit_with_sklearn(task: Task, options: dict[str, Any], resamples: int) -> RowwiseFits:
    """An option that is a tensor has a value for each replicate."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    binary = task.family == "bernoulli"
    kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    varying = {name: each.tolist() for name, each in options.items() if isinstance(each, Tensor)}
    estimators = [
        kind(**options | {name: values[r] for name, values in varying.items()})
        for r in range(len(task.y))
    ]
    fit = partial(WithVariance.fit, partial(_train, estimators), task.family, resamples)
    return fit_rowwise(task, as_matrix, fit)
