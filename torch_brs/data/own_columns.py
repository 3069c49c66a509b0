"""The user's functions get the user's columns, in their own types.

Up to release 0.2.0 they got the encoded ones: dates as days, booleans and digits as numbers, and
levels as text. A function that works only with those still gets them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_brs._support.tensors import to_numpy
from torch_brs.data.columns import label


def not_plain(frame: pd.DataFrame, in_use: Collection[str]) -> pd.DataFrame:
    """The columns that the encoded ones cannot give back: all but those of float64 in use."""
    return frame[[k for k, dtype in frame.dtypes.items() if dtype != np.float64 or k not in in_use]]


def _is_number(dtype: Any) -> bool:
    return types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype)


def _as_fitted(values: pd.Series, dtype: Any) -> pd.Series:
    """New rows may lack a category's order, or have numbers for its digits."""
    if isinstance(dtype, pd.CategoricalDtype) and values.dtype != dtype:
        levels = pd.Index(list(map(label, dtype.categories)))
        codes = levels.get_indexer(values.astype(object).map(label))
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    if types.is_string_dtype(dtype) and _is_number(values.dtype):
        return values.map(label, na_action="ignore")
    return values


class FrameFunction:
    """A function from the covariates' frame to numbers, for a learner's terms or for the metric.

    Those must be finite, so columns of numbers come as floats, with their missing values filled.
    """

    def __init__(
        self, function: Callable[[pd.DataFrame], Any], frame: pd.DataFrame, own: pd.DataFrame | None
    ) -> None:
        """``frame`` is a fit's encoded one, and ``own`` has the user's columns at the same rows."""
        self.function = function
        dtypes = {} if own is None else own.dtypes.to_dict()
        self.dtypes = {k: each for k, each in dtypes.items() if k in frame and not _is_number(each)}
        if self.dtypes and self._needs_the_encoded(frame, own):
            self.dtypes = {}

    def _restored(self, frame: pd.DataFrame, own: Any) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name, dtype in self.dtypes.items():
            frame[name] = _as_fitted(own[name], dtype).array
        return frame

    def _varying_columns(self, frame: pd.DataFrame) -> tuple[int, int]:
        """How many of the function's columns vary, and how many it has. −1 if it fails."""
        with suppress(Exception):  # if it fails on both frames, it will again when it is used
            values = np.asarray(to_numpy(self.function(frame)), float).reshape(len(frame), -1)
            if np.isfinite(values).all():
                return int((np.ptp(values, axis=0) > 0).sum()), values.shape[1]
        return -1, 0

    def _needs_the_encoded(self, frame: pd.DataFrame, own: pd.DataFrame | None) -> bool:
        """A comparison with a value of the wrong type does not fail, but is false at every row."""
        varying, columns = self._varying_columns(self._restored(frame, own))
        return varying < columns and self._varying_columns(frame)[0] > varying

    def __call__(
        self, frames: Sequence[pd.DataFrame], owns: Sequence[pd.DataFrame] | None
    ) -> list[np.ndarray]:
        """Its values for each replicate."""
        if self.dtypes and owns is not None:
            frames = list(map(self._restored, frames, owns))
        return [np.asarray(to_numpy(self.function(frame)), float) for frame in frames]
