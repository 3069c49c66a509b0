"""A mean and a variance from estimators that were made to give only a prediction."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit
from sklearn.pipeline import Pipeline

from torch_brs._support.checks import whole_number
from torch_brs.learners.adapters.packages import last_step
from torch_brs.learners.adapters.rowwise import Training
from torch_brs.learners.adapters.training import response
from torch_brs.learners.folds import bootstrap_rows

#: Trees predict probabilities of exactly 0 and 1, which have no logit.
LEAST_PROBABILITY = 1e-3

Trainer = Callable[[Training, np.random.Generator], Any]


def _gives_std(estimator: Any) -> bool:
    predict = getattr(last_step(estimator), "predict", None)
    return predict is not None and "return_std" in inspect.signature(predict).parameters


def _is_bagged(estimator: Any) -> bool:
    """Whether it is a forest or bag, whose members are already resamples."""
    return hasattr(last_step(estimator), "bootstrap")


def _point(model: Any, table: Any, family: str) -> np.ndarray:
    values = response(model, table)
    if family == "gaussian":
        return values
    return logit(values.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))


def _bag_variance(model: Any, table: Any) -> np.ndarray:
    """A rule of thumb: a tenth of the variance between the members of a forest or bag."""
    while isinstance(model, Pipeline):
        table = model[:-1].transform(table) if len(model) > 1 else table
        model = model[-1]
    table = table.toarray() if hasattr(table, "toarray") else np.asarray(table, float)
    subsets = getattr(model, "estimators_features_", [slice(None)] * len(model.estimators_))
    members = [response(each, table[:, used]) for each, used in zip(model.estimators_, subsets)]
    return np.var(members, 0) / 10


def _on_link_scale(variance: np.ndarray, mean: np.ndarray, family: str) -> np.ndarray:
    return variance if family == "gaussian" else variance * (2 + 2 * np.cosh(mean)) ** 2


@dataclass(frozen=True)
class WithVariance:
    """One fit, with its refits on bootstrap samples if it has no variance of its own."""

    main: Any
    resampled: list[Any]
    family: str

    @classmethod
    def fit(
        cls, train: Trainer, family: str, resamples: int, data: Training, rng: np.random.Generator
    ) -> WithVariance:
        if resamples != 0:
            whole_number("resamples, if not 0,", resamples, 2)
        strata = data.y if family == "bernoulli" else None
        if strata is not None and strata.min() == strata.max():
            raise ValueError(f"its training rows all have the response {strata[0]}")
        main = train(data, rng)
        if _gives_std(main) or _is_bagged(main):
            return cls(main, [], family)
        samples = (bootstrap_rows(data.rows, strata, rng) for _ in range(resamples))
        return cls(main, [train(data._replace(rows=rows), rng) for rows in samples], family)

    def predict(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        mean = _point(self.main, table, self.family)
        if _gives_std(self.main):
            variance = np.ravel(self.main.predict(table, return_std=True)[1]) ** 2
            return mean, _on_link_scale(variance, mean, self.family)
        if _is_bagged(self.main):
            return mean, _on_link_scale(_bag_variance(self.main, table), mean, self.family)
        if not self.resampled:
            return mean, np.zeros_like(mean)
        refits = [_point(each, table, self.family) for each in self.resampled]
        return mean, np.var(refits, 0, ddof=1)
