"""Learners that learn nothing: predictions made elsewhere, and a known propensity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Features
from torch_brs.data.frames import check_index
from torch_brs.learners.protocol import Learner, Task


def on_kept_rows(name: str, values: Any, x: Features, columns: int | None) -> Tensor:
    """The user's values, one row for each of theirs, as (row, column) on the rows in use."""
    if x.kept is None:
        raise ValueError(
            f"{name} exists only for the fitted rows, so new rows cannot be predicted."
        )
    array = np.asarray(to_numpy(values), float)
    if array.ndim == 0:
        array = np.full((len(x.kept), columns or 1), array)
    array = array.reshape(len(array), -1)
    if len(array) != len(x.kept) or (columns and array.shape[1] != columns):
        wanted = "two columns (control, treated) and " if columns == 2 else ""
        raise ValueError(
            f"{name} needs {wanted}a row for each of the {len(x.kept):,} rows of X; "
            f"its shape is {array.shape}."
        )
    if isinstance(values, pd.Series | pd.DataFrame):
        check_index(name, values.index, "X", x.kept.index)
    array = array[x.kept.to_numpy()]
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values. Correct them.")
    return x.values.new_tensor(array if x.origin is None else array[x.origin])


@dataclass(frozen=True)
class _Lookup:
    mean: Tensor  #: (replicate, row, arm)
    var: Tensor

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        if x.kept is None:
            raise ValueError(
                "A learner's predictions were made elsewhere, for the fitted rows only, so new "
                "rows cannot be predicted. Fit without that learner."
            )
        arm = torch.zeros_like(x.values[..., 0]) if x.treatment is None else x.treatment
        mean, var = (t.gather(-1, arm.long().unsqueeze(-1)).mT for t in (self.mean, self.var))
        return mean.expand(wanted.shape), var.expand(wanted.shape)


class Predictions(Learner):
    """Predictions made elsewhere, best out of fold, with a row for each row of X.

    For the outcome, ``mean`` has two columns, under control and under treatment, in the
    outcome's units. For the propensity or a binary outcome it holds probabilities. ``var`` is the
    variance of those numbers.
    """

    pooled = True
    takes_weights = True  # whoever made the predictions did

    def __init__(self, mean: Any, var: Any = 0.0) -> None:
        self.mean = mean
        self.var = var

    def fit(self, task: Task) -> _Lookup:
        arms = 1 if task.x.treatment is None else 2
        mean = on_kept_rows(f"{self.name}' mean", self.mean, task.x, arms)
        var = on_kept_rows(f"{self.name}' var", self.var, task.x, arms)
        if (var < 0).any():
            raise ValueError(f"{self.name}' var has negative values. Pass variances.")
        centre = task.centre.unsqueeze(-1)
        scale = task.scale.unsqueeze(-1)
        mean = (mean - centre) / scale
        var = var / scale.square()
        if task.family == "gaussian":
            return _Lookup(mean, var)
        if not ((mean > 0) & (mean < 1)).all():
            raise ValueError(f"{self.name} needs probabilities strictly between 0 and 1.")
        return _Lookup(mean.logit(), var / (mean * (1 - mean)).square())


class KnownPropensity(Predictions):
    """The probability of treatment as designed, as in a trial: one number, or one for each row.

    It must be the only propensity learner, and it is used as it is, without synthesis or clipping.
    """

    def __init__(self, probability: Any) -> None:
        self.probability = probability

    def fit(self, task: Task) -> _Lookup:
        if task.x.treatment is not None:
            raise ValueError("KnownPropensity is not an outcome learner. Move it.")
        values = on_kept_rows("The known propensity", self.probability, task.x, 1)
        if not ((values > 0) & (values < 1)).all():
            raise ValueError("The known propensity must lie strictly between 0 and 1.")
        logit = values.logit().expand(len(task.y), -1, -1)
        return _Lookup(logit, torch.zeros_like(logit))
