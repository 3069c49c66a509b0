"""All that is kept of a fit of a ``CurveQuestion``, as plain arrays and tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.data.weights import Sampling
from torch_brs.effects.curves import CurveQuestion, Rows
from torch_brs.effects.record import ReadTable


@dataclass(frozen=True)
class CurveRecord(ReadTable):
    """The fields that a ``Record`` has too mean the same."""

    question: CurveQuestion
    settings: dict[str, Any]
    arms: Arms
    notes: list[Note]
    covariates: pd.DataFrame
    kept: pd.DataFrame
    reading: dict[str, Any]
    origin: np.ndarray
    learners: pd.DataFrame
    #: These are as in ``Rows``.
    columns: dict[str, np.ndarray]
    shared: dict[str, Any]
    sampling: dict[str, np.ndarray | None]
    has_inputs: bool

    def rows(self) -> Rows:
        settings = self.settings
        rows = Rows(
            self.columns,
            self.shared,
            Sampling(**self.sampling),  # type: ignore[arg-type]
            settings["clip"],
            bool(self.covariate_names or self.text_names or self.has_inputs),
            Stream(settings["seed"]),
            settings["chains"],
            settings["draws"],
        )
        return self.question.with_bias(rows, settings["bias ratio"])
