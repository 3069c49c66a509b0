"""New rows, read by the rules of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.encoder import Column, Encoder, report_missing
from torch_brs.data.frames import as_frame
from torch_brs.data.spelling import match_columns


def named_columns(given: list[str], X: Any) -> pd.DataFrame:
    """A frame has its own names, and an array those that were ``given``."""
    frame = as_frame(X)
    if not (hasattr(X, "columns") or isinstance(X, dict)):
        if frame.shape[1] != len(given):
            raise ValueError(
                f"X has {frame.shape[1]} columns and the fit had {len(given)}. Pass the same ones."
            )
        frame = frame.set_axis(given, axis=1)
    return frame


def new_columns(encoder: Encoder, given: list[str], X: Any, notes: list[Note]) -> pd.DataFrame:
    """New rows' covariates. A frame is read by name, and an array in the order of ``given``."""
    frame = named_columns(given, X)
    found = match_columns(encoder.names, frame.columns, notes)
    if not len(frame):
        raise ValueError("X has no rows to predict.")
    return frame[[found[name] for name in encoder.names]].set_axis(encoder.names, axis=1)


def read_new(
    encoder: Encoder, given: list[str], X: Any, strict: bool, notes: list[Note]
) -> tuple[dict[str, Column], pd.Index]:
    frame = new_columns(encoder, given, X, notes)
    columns = {rule.name: rule.read(frame[rule.name], notes) for rule in encoder.rules}
    report_missing(columns, strict, notes)
    return columns, frame.index


def encode_new(
    encoder: Encoder, given: list[str], X: Any, strict: bool, notes: list[Note]
) -> tuple[pd.DataFrame, np.ndarray]:
    """New rows as the frame that learners see, and as the standardised matrix."""
    return encoder.transform(*read_new(encoder, given, X, strict, notes), notes)
