"""pandas, NumPy, torch and polars inputs as pandas objects that line up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torch_brs._support.checks import is_tensor, listing
from torch_brs._support.notes import Note
from torch_brs.data.limits import check_size
from torch_brs.data.spelling import match_columns


def _is_polars(values: Any) -> bool:
    return type(values).__module__.startswith("polars")


def _is_arrow(values: Any) -> bool:
    return type(values).__module__.startswith("pyarrow")


def _from_polars(column: Any) -> pd.Series:
    values = pd.Series(column.to_numpy() if column.dtype.is_float() else column.to_list())
    categorical = str(column.dtype).startswith(("Categorical", "Enum"))
    return (values.astype("category") if categorical else values).rename(column.name)


def _array(name: str, values: Any) -> np.ndarray:
    if is_tensor(values):
        values = values.detach().cpu()
        is_short = values.is_floating_point() and values.element_size() < 4
        return (values.double() if is_short else values).numpy()
    if sparse.issparse(values):
        check_size(values.shape[0], values.shape[-1])
        return np.asarray(values.toarray())
    if isinstance(values, np.ma.MaskedArray):
        return np.array(values.tolist(), dtype=object)  # masked entries become None
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. Pass a rectangular table."
        ) from None
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def as_frame(X: Any) -> pd.DataFrame:
    """A frame with distinct column names, which are text. An array's are x0, x1, …"""
    if _is_polars(X):
        X = X.collect() if hasattr(X, "collect") else X
        columns = X.get_columns() if hasattr(X, "get_columns") else [X]
        frame = pd.DataFrame({column.name: _from_polars(column) for column in columns})
    elif _is_arrow(X):
        frame = pd.DataFrame(X.to_pandas())
    elif isinstance(X, pd.DataFrame | pd.Series | Mapping):
        frame = pd.DataFrame(X)
    else:
        array = _array("X", X)
        if array.ndim not in (1, 2):
            raise ValueError(f"X must have a row for each unit; its shape is {array.shape}.")
        array = array[:, None] if array.ndim == 1 else array
        check_size(*array.shape)
        frame = pd.DataFrame(array, columns=[f"x{j}" for j in range(array.shape[1])])
    check_size(*frame.shape)
    names = pd.Index([str(name) for name in frame.columns], dtype=object)
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        raise ValueError(f"More than one column is named {repeated}. Rename or remove the copies.")
    return frame.set_axis(names, axis=1)


def as_series(name: str, values: Any) -> pd.Series:
    if _is_polars(values) and hasattr(values, "get_columns"):
        values = as_frame(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if _is_polars(values):
        return _from_polars(values)
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Categorical | pd.Index):
        return pd.Series(values)
    array = _array(name, values)
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{name} must hold one value for each row; its shape is {array.shape}.")
    return pd.Series(array.reshape(-1))


def rows_named(index: pd.Index, wrong: np.ndarray) -> str:
    """Such as "rows 3, 8 and 2 more"."""
    labels = index[wrong].unique()
    more = f" and {len(labels) - 5:,} more" * (len(labels) > 5)
    return f"{index.name or 'row'}{'s' * (len(labels) > 1)} {listing(labels[:5].tolist())}{more}"


def check_index(name: str, index: pd.Index, other: str, expected: pd.Index) -> None:
    if not index.equals(expected):
        raise ValueError(
            f"{name} and {other} have different pandas indexes, so their rows may not correspond. "
            "Align them, or pass .to_numpy() if their order is right."
        )


def align(
    X: Any, vectors: Mapping[str, Any], notes: list[Note], source: str = "X"
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Put the covariates and the vectors on one index. A text names a column to take out of X.

    ``source`` is the argument that set the number of rows.
    """
    frame = as_frame(X)
    series = {}
    owner = "X" if isinstance(X, pd.DataFrame | pd.Series) else None
    named = match_columns([v for v in vectors.values() if isinstance(v, str)], frame.columns, notes)
    for name, values in vectors.items():
        if values is None:
            continue
        series[name] = frame[named[values]] if isinstance(values, str) else as_series(name, values)
        if len(series[name]) != len(frame):
            raise ValueError(
                f"{source} has {len(frame):,} rows but {name} has {len(series[name]):,}. "
                "Pass one value for each row."
            )
        if isinstance(values, pd.Series | pd.DataFrame):
            if owner:
                check_index(name, values.index, owner, frame.index)
            else:
                frame = frame.set_axis(values.index)
                owner = name
    aligned = {name: values.set_axis(frame.index) for name, values in series.items()}
    return frame.drop(columns=list(named.values())), aligned


def align_to_outcome(
    X: Any, vectors: Mapping[str, Any], notes: list[Note]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """As ``align``, where X may be ``None``. The ``vectors`` include "y"."""
    if X is None:
        return align(np.empty((len(as_series("y", vectors["y"])), 0)), vectors, notes, "y")
    return align(X, vectors, notes)


def take_named(X: Any, given: Any) -> tuple[Any, Any]:
    """If what is ``given`` names a column of X: the other columns, and that one."""
    if not isinstance(given, str) or X is None:
        return X, given
    frame = as_frame(X)
    column = match_columns([given], frame.columns, [])[given]
    rest = frame.drop(columns=column)
    if not isinstance(X, pd.DataFrame):  # whose rows have no index to be matched by
        rest = {name: each.array for name, each in rest.items()} or np.empty((len(frame), 0))
    return rest, frame[column].to_numpy()
