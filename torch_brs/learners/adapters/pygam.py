"""pygam as a learner, for the user's own terms."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import norm

from torch_brs._support.checks import optional
from torch_brs.learners.adapters.rowwise import RowwiseFits, Training, as_frame, fit_rowwise
from torch_brs.learners.protocol import Learner, NotConverged, Task


def _matrix(frame: pd.DataFrame) -> np.ndarray:
    columns = [c.cat.codes if c.dtype == "category" else c for _, c in frame.items()]
    return np.column_stack(columns).astype(float)


@dataclass(frozen=True)
class _Model:
    gam: Any
    binary: bool

    def predict(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """pygam has no public standard error, so it is read off a confidence interval."""
        rows = _matrix(frame)
        bounds = self.gam.confidence_intervals(rows, quantiles=norm.cdf([-1, 1]))
        lower, upper = (logit(bounds.clip(1e-12, 1 - 1e-12)) if self.binary else bounds).T
        return (lower + upper) / 2, ((upper - lower) / 2) ** 2


class PyGAM(Learner):
    """A pygam model with the given ``terms``, such as ``s(0) + f(1) + te(2, 3)``.

    Terms number the covariates in the order of X, in their own units, with a category as its
    codes. A number column with missing values is followed by its indicator. ``options`` go to
    pygam.
    """

    takes_weights = True

    def __init__(
        self, terms: Any = "auto", options: dict[str, Any] | None = None, pooled: bool = False
    ) -> None:
        self.terms = terms
        self.options = options
        self.pooled = pooled

    def fit(self, task: Task) -> RowwiseFits:
        pygam = optional("pygam", "gam")
        binary = task.family == "bernoulli"
        kind = pygam.LogisticGAM if binary else pygam.LinearGAM

        def fit(data: Training, _: np.random.Generator) -> _Model:
            gam = kind(copy.deepcopy(self.terms), **(self.options or {}))
            gam.fit(_matrix(data.X), data.y, weights=data.rows.weight)
            if not gam.logs_["diffs"][-1] < gam.tol:
                raise NotConverged(f"pygam did not converge in {gam.max_iter} iterations")
            return _Model(gam, binary)

        return fit_rowwise(task, as_frame, fit)
