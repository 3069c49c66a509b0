"""Learners that wrap scikit-learn: any estimator or pipeline, and gradient boosting."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from torch import Tensor

from torch_brs.checks import whole_number
from torch_brs.data.batch import Features
from torch_brs.learners.protocol import Learner, Task

#: Trees predict probabilities of exactly 0 and 1, which have no logit.
LEAST_PROBABILITY = 1e-3


def _table(x: Features, replicate: int, form: str) -> Any:
    if form == "matrix":
        return x.values[replicate].cpu().numpy()
    return (
        x.frames[replicate] if form == "frame" else pd.get_dummies(x.frames[replicate], dtype=float)
    )


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def _gives_std(estimator: Any) -> bool:
    predict = getattr(_last_step(estimator), "predict", None)
    return predict is not None and "return_std" in inspect.signature(predict).parameters


def _is_bagged(estimator: Any) -> bool:
    """Whether it is a forest or bag, whose members are already resamples."""
    return hasattr(_last_step(estimator), "bootstrap")


def _response(model: Any, rows: Any) -> np.ndarray:
    values = (
        model.predict_proba(rows)[:, -1] if hasattr(model, "predict_proba") else model.predict(rows)
    )
    return np.asarray(values, float).reshape(-1)


def _point(model: Any, rows: Any, family: str) -> np.ndarray:
    values = _response(model, rows)
    if family == "gaussian":
        return values
    return logit(values.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))


def _bag_variance(model: Any, rows: Any, mean: np.ndarray, family: str) -> np.ndarray:
    """A rule of thumb: a tenth of the variance between the members of a forest or bag."""
    while isinstance(model, Pipeline):
        rows, model = (model[:-1].transform(rows) if len(model) > 1 else rows), model[-1]
    rows = rows.toarray() if hasattr(rows, "toarray") else np.asarray(rows, float)
    subsets = getattr(model, "estimators_features_", [slice(None)] * len(model.estimators_))
    members = [_response(each, rows[:, used]) for each, used in zip(model.estimators_, subsets)]
    return _on_link_scale(np.var(members, 0) / 10, mean, family)


def _on_link_scale(variance: np.ndarray, mean: np.ndarray, family: str) -> np.ndarray:
    return variance if family == "gaussian" else variance * (2 + 2 * np.cosh(mean)) ** 2


@dataclass(frozen=True)
class _Model:
    """One fit, with its refits on bootstrap samples if it has no variance of its own."""

    main: Any
    resampled: list[Any]
    family: str

    def predict(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        mean = _point(self.main, rows, self.family)
        if _gives_std(self.main):
            variance = np.ravel(self.main.predict(rows, return_std=True)[1]) ** 2
            return mean, _on_link_scale(variance, mean, self.family)
        if _is_bagged(self.main):
            return mean, _bag_variance(self.main, rows, mean, self.family)
        if not self.resampled:
            return mean, np.zeros_like(mean)
        return mean, np.var([_point(each, rows, self.family) for each in self.resampled], 0, ddof=1)


@dataclass(frozen=True)
class RowwiseFits:
    """Models that live outside torch: one for each replicate and fit."""

    models: list[list[Any]]
    form: str  #: what they take: "frame", "dummies" or "matrix"

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        out, masks = np.zeros((2, *wanted.shape)), wanted.cpu().numpy()
        for r, models in enumerate(self.models):
            table = _table(x, r, self.form)
            for f, model in enumerate(models):
                if masks[r, f].any():
                    out[:, r, f, masks[r, f]] = model.predict(table[masks[r, f]])
        return x.values.new_tensor(out[0]), x.values.new_tensor(out[1])


def fit_rowwise(task: Task, form: str, fit: Any) -> RowwiseFits:
    """Call ``fit(rows, y, generator)`` for each replicate and each set of training rows."""
    models = []
    for r, (y, masks) in enumerate(zip(task.y.cpu().numpy(), task.train.cpu().numpy())):
        table, rng = _table(task.x, r, form), task.streams[r].generator()
        y = y.astype(int) if task.family == "bernoulli" else y
        models.append([fit(table[mask], y[mask], rng) for mask in masks])
    return RowwiseFits(models, form)


def _fit_copy(estimator: Any, rows: Any, y: np.ndarray, rng: np.random.Generator) -> Any:
    model = clone(estimator, safe=False)
    for name, value in (model.get_params() if hasattr(model, "get_params") else {}).items():
        if name.endswith("random_state") and value is None:
            model.set_params(**{name: int(rng.integers(2**31))})
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The optimal value found", ConvergenceWarning)
        model.fit(rows, y)
    return model


def _fit_estimator(estimator: Any, task: Task, form: str, resamples: int) -> RowwiseFits:
    if resamples != 0:
        whole_number("resamples, if not 0,", resamples, 2)
    resamples *= not (_gives_std(estimator) or _is_bagged(estimator))

    def fit(rows: Any, y: np.ndarray, rng: np.random.Generator) -> _Model:
        if task.family == "bernoulli" and y.min() == y.max():
            raise ValueError(f"its training rows all have the response {y[0]}")
        main, others = _fit_copy(estimator, rows, y, rng), []
        strata = (
            [np.flatnonzero(y == k) for k in (0, 1)] if task.family == "bernoulli" else [len(y)]
        )
        for _ in range(resamples):
            index = np.concatenate(
                [rng.choice(s, s if isinstance(s, int) else len(s)) for s in strata]
            )
            others.append(_fit_copy(estimator, rows.take(index, axis=0), y[index], rng))
        return _Model(main, others, task.family)

    return fit_rowwise(task, form, fit)


class Sklearn(Learner):
    """Any scikit-learn estimator or pipeline. Passing one to ``BRSDR`` directly wraps it in this.

    It gets the covariates as a frame in their own units, with category types; if it cannot take
    categories, they are one-hot encoded. The variance comes from ``predict(return_std=True)``,
    from a forest's members, or from ``resamples`` bootstrap refits (0 sets it to zero).
    A ``ConvergenceWarning`` counts as a failure.
    """

    def __init__(self, estimator: Any, resamples: int = 4, pooled: bool = False) -> None:
        self.estimator, self.resamples, self.pooled = estimator, resamples, pooled

    @property
    def name(self) -> str:
        return type(_last_step(self.estimator)).__name__

    def _reads_categories(self) -> bool:
        """False for what would take the level "2" for the number 2."""
        parts = [self.estimator, *getattr(self.estimator, "get_params", dict)().values()]
        return any(
            not type(part).__module__.startswith("sklearn")
            or hasattr(part, "categorical_features")
            or type(part).__name__.endswith(("Encoder", "ColumnTransformer", "FunctionTransformer"))
            for part in parts
            if hasattr(part, "fit")
        )

    def fit(self, task: Task) -> RowwiseFits:
        if task.family == "gaussian" and hasattr(self.estimator, "predict_proba"):
            raise TypeError("it is a classifier and the outcome is continuous")
        if not len(task.x.frames[0].select_dtypes("category").columns):
            return _fit_estimator(self.estimator, task, "frame", self.resamples)
        if self._reads_categories():
            try:
                return _fit_estimator(self.estimator, task, "frame", self.resamples)
            except (ValueError, TypeError):
                pass  # a failure that is not about categories recurs below, and is reported
        return _fit_estimator(self.estimator, task, "dummies", self.resamples)


class Boosting(Learner):
    """scikit-learn's histogram gradient boosting, fitted to both arms with early stopping.

    ``resamples`` is as for ``Sklearn``. ``options`` override the estimator's parameters.
    """

    def __init__(
        self, resamples: int = 2, options: dict[str, Any] | None = None, pooled: bool = True
    ) -> None:
        self.resamples, self.options, self.pooled = resamples, options, pooled

    def fit(self, task: Task) -> RowwiseFits:
        rows, binary = int(task.train.sum(-1).min()), task.family == "bernoulli"
        rarest = min(int((task.train * (task.y == k).unsqueeze(1)).sum(-1).min()) for k in (0, 1))
        stops = rows >= 100 and (rarest >= 20 or not binary)
        options = {
            "learning_rate": 0.2,
            "max_iter": min(300, max(30, rows // 20)) if stops else 20,
            "max_leaf_nodes": 4 if binary and rows < 2000 else 8,
            "min_samples_leaf": min(20 if binary else 10, max(2, rows // 10)),
            "l2_regularization": 1.0,
            "max_bins": 63,
            "early_stopping": stops,
            "n_iter_no_change": 8,
            "validation_fraction": 0.12,
        } | (self.options or {})
        kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
        return _fit_estimator(kind(**options), task, "matrix", self.resamples)
