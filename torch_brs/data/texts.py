"""Columns of free text that a learner reads. They travel with the inputs, and not in the table."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_brs._support.notes import MINOR, Note
from torch_brs.data.columns import label
from torch_brs.data.inputs import Inputs
from torch_brs.data.spelling import match_columns

#: A longer text is refused, as it would hold up a fit for minutes.
MAX_CHARACTERS = 1_000_000


def _as_texts(name: str, values: pd.Series) -> np.ndarray:
    """Stripped strings, and ``None`` where one is missing."""
    texts = np.full(len(values), None, object)
    for row, (value, is_missing) in enumerate(zip(values.tolist(), values.isna())):
        if isinstance(value, bytes | list | tuple | dict | np.ndarray):
            raise ValueError(
                f"The column {name!r} should hold text, but row {values.index[row]} holds "
                f"{type(value).__name__}. Decode or join it into one string."
            )
        if not is_missing:
            texts[row] = label(value).encode(errors="replace").decode()
            if len(texts[row]) > MAX_CHARACTERS:
                raise ValueError(
                    f"The column {name!r} has a text of {len(texts[row]):,} characters in row "
                    f"{values.index[row]}, and the limit is {MAX_CHARACTERS:,}. Shorten it."
                )
    return texts


def with_texts(
    inputs: Inputs | None, frame: pd.DataFrame, names: Collection[str], notes: list[Note]
) -> tuple[Inputs | None, list[str]]:
    """The inputs with those columns of the ``frame``, and the names that they have there."""
    if not names:
        return inputs, []
    found = match_columns(list(names), frame.columns, notes)
    texts = {name: _as_texts(name, frame[own]) for name, own in found.items()}
    bare = Inputs({}, np.arange(len(frame)))
    return replace(bare if inputs is None else inputs, texts=texts), list(found.values())


def report_texts(inputs: Inputs, strict: bool, notes: list[Note]) -> None:
    for name, texts in inputs.texts.items():
        missing = int(pd.isna(texts).sum())
        empty = int((texts == "").sum())
        found = f"The column {name!r} has {missing:,} missing and {empty:,} empty texts."
        if missing and strict:
            raise ValueError(f"{found} Fill them in, or use missing='impute'.")
        if missing or empty:
            notes.append(
                Note(
                    "empty_texts",
                    MINOR,
                    f"{found} Those rows were kept, and each kind counts as a text of its own.",
                )
            )


def refuse_no_text(inputs: Inputs) -> None:
    for name, texts in inputs.texts.items():
        if not any(texts):
            raise ValueError(f"The column {name!r} holds no text at all. Name another for Text.")
