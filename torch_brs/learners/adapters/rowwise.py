"""Models that live outside torch: one for each data set and each set of training rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.process import SHARED_STATE
from torch_brs.data.batch import Features
from torch_brs.data.limits import MAX_LEVELS
from torch_brs.learners.folds import Rows, training_rows
from torch_brs.learners.protocol import Task

#: One data set's covariates as some model wants them.
Form = Callable[[Features, int], Any]


def as_matrix(x: Features, replicate: int) -> np.ndarray:
    return x.values[replicate].cpu().numpy()


def as_frame(x: Features, replicate: int) -> pd.DataFrame:
    return x.frames[replicate]


def as_dummies(x: Features, replicate: int) -> pd.DataFrame:
    """A category with too many levels for that gives their numbers."""
    frame = x.frames[replicate]
    codes = [
        name
        for name in frame.select_dtypes("category")
        if frame[name].cat.categories.size > MAX_LEVELS + 1
    ]
    return pd.get_dummies(frame.assign(**{k: frame[k].cat.codes for k in codes}), dtype=float)


class Training(NamedTuple):
    """What one model learns from."""

    table: Any  #: a frame or a matrix of all the rows
    response: np.ndarray  #: of all the rows
    rows: Rows  #: those to use
    replicate: int

    @property
    def X(self) -> Any:
        return self.table.take(self.rows.places, axis=0)

    @property
    def y(self) -> np.ndarray:
        return self.response[self.rows.places]

    def take(self, places: np.ndarray) -> Training:
        return self._replace(rows=self.rows.take(places))


@dataclass(frozen=True)
class RowwiseFits:
    models: list[list[Any]]  #: by replicate and fit; their ``predict`` gives a mean and a variance
    form: Form
    #: The outcome's centre and scale, if the models predict it in the user's units.
    units: tuple[Tensor, Tensor] | None = None

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        out = np.zeros((2, *wanted.shape))
        masks = wanted.cpu().numpy()
        for r, models in enumerate(self.models):
            table = self.form(x, r)
            for f, model in enumerate(models):
                if masks[r, f].any():
                    with SHARED_STATE:
                        out[:, r, f, masks[r, f]] = model.predict(table[masks[r, f]])
        mean, var = x.values.new_tensor(out)
        if self.units is None:
            return mean, var
        centre, scale = (each.unsqueeze(-1) for each in self.units)
        return (mean - centre) / scale, var / scale.square()


def fit_rowwise(
    task: Task,
    form: Form,
    fit: Callable[[Training, np.random.Generator], Any],
    standardize: bool = True,
) -> RowwiseFits:
    """Call ``fit`` for each replicate and each set of training rows."""
    response = task.y
    if not standardize:
        response = task.centre + task.scale * task.y if task.unscaled is None else task.unscaled
    models = []
    for r, (y, fits) in enumerate(zip(response.cpu().numpy(), training_rows(task))):
        table = form(task.x, r)
        rng = task.streams[r].generator()
        y = y.astype(int) if task.family == "bernoulli" else y
        with SHARED_STATE:
            models.append([fit(Training(table, y, rows, r), rng) for rows in progress.steps(fits)])
    return RowwiseFits(models, form, None if standardize else (task.centre, task.scale))
