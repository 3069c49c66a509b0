"""Fit one copy of a scikit-learn-style estimator, with its rows' weights and clusters."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from torch_brs._support.global_seed import seeded
from torch_brs.learners.adapters import packages
from torch_brs.learners.adapters.rowwise import Training
from torch_brs.learners.folds import assign_folds, resample_by_weight

INNER_FOLDS = 5
CALIBRATION_FOLDS = 3


def _weight_argument(model: Any) -> str | None:
    """The argument of ``fit`` that takes weights, if there is one."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    # An ensemble may accept weights only to pass them on to members that do not.
    members = [each for each in packages.parameters(model).values() if hasattr(each, "predict")]
    takes = all(has_fit_parameter(each, "sample_weight") for each in (model, *members))
    return "sample_weight" if takes else None


def _splits(
    data: Training, folds: int, binary: bool, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    fold = assign_folds(data.y * binary, data.rows.cluster, folds, rng)
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]


def _tune_by_cluster(model: Any, data: Training, rng: np.random.Generator) -> None:
    """Have a model that cross-validates itself, as ``LassoCV`` does, hold out whole clusters."""
    step = packages.last_step(model)
    folds = packages.parameters(step).get("cv", "absent")
    if folds is None or isinstance(folds, int):
        binary = packages.classifies(step)
        step.set_params(cv=_splits(data, folds or INNER_FOLDS, binary, rng))


def fit_copy(estimator: Any, data: Training, rng: np.random.Generator, **arguments: Any) -> Any:
    """An estimator that cannot take weights gets its rows resampled by them.

    The rows come shuffled, because many estimators tune themselves on consecutive ones.
    """
    data = data.take(rng.permutation(len(data.rows.places)))
    model = packages.fresh_copy(estimator)
    for name, value in packages.parameters(model).items():
        if name.endswith("random_state") and value is None:
            model.set_params(**{name: int(rng.integers(2**31))})
    if data.rows.weight is not None and (argument := _weight_argument(model)):
        arguments[argument] = data.rows.weight / data.rows.weight.mean()
    else:
        data = data._replace(rows=resample_by_weight(data.rows, rng))
    if data.rows.cluster is not None:
        _tune_by_cluster(model, data, rng)
    network = packages.uses(model, {"skorch"})
    with (
        seeded(int(rng.integers(2**31)), torch.device("cpu")) if network else nullcontext(),
        config_context(enable_metadata_routing=False),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The optimal value found", ConvergenceWarning)
        model.fit(data.X, packages.as_target(model, data.y), **arguments)
    return model


def response(model: Any, table: Any) -> np.ndarray:
    """The predicted mean or, from a classifier, what it gives as the probability of a 1."""
    if packages.classifies(model) and hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(table), float).reshape(table.shape[0], -1)[:, -1]
    return packages.predicted_mean(model, table)


def _score(model: Any, table: Any) -> np.ndarray:
    if hasattr(model, "decision_function"):
        return np.asarray(model.decision_function(table), float).reshape(-1, 1)
    return response(model, table).reshape(-1, 1)


@dataclass(frozen=True)
class Calibrated:
    """Platt's scaling: a logistic regression on a classifier's held-out scores or labels."""

    model: Any
    link: LogisticRegression

    def predict_proba(self, table: Any) -> np.ndarray:
        return self.link.predict_proba(_score(self.model, table))


def _gives_probabilities(model: Any, data: Training) -> bool:
    """Labels are no probabilities, whichever method returns them, and nor are raw scores."""
    classifier = packages.classifies(model)
    if classifier and not hasattr(model, "predict_proba"):
        return False
    values = response(model, data.take(np.arange(min(len(data.y), 1000))).X)
    if np.isin(values, (0, 1)).all():
        return False
    return not classifier or bool(((values >= 0) & (values <= 1)).all())


def fit_for_probabilities(estimator: Any, data: Training, rng: np.random.Generator) -> Any:
    model = fit_copy(estimator, data, rng)
    if _gives_probabilities(model, data):
        return model
    scores = np.zeros((len(data.y), 1))
    for inside, outside in _splits(data, CALIBRATION_FOLDS, True, rng):
        scores[outside] = _score(fit_copy(estimator, data.take(inside), rng), data.take(outside).X)
    return Calibrated(model, LogisticRegression().fit(scores, data.y, data.rows.weight))
