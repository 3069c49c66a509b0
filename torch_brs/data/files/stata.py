"""Stata files, whose value labels may name categories, the steps of a scale, or a few numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.columns import SCORES, label
from torch_brs.data.limits import check_size
from torch_brs.data.missing_codes import codes_to_missing
from torch_brs.data.spelling import match_columns

_NO_ANSWER = re.compile(
    r"refus|n.t know|missing|unknown|no answer|not (applicable|ascertained|stated)|^(dk|n/?a)$",
    re.IGNORECASE,
)


def _categories(codes: np.ndarray, labels: dict[Any, str]) -> dict[str, float] | None:
    """Each code by its label, or ``None`` if most of the codes are plain numbers."""
    texts = [labels.get(code, "").strip() or label(code) for code in codes]
    worded = [text for code, text in zip(codes, texts) if text != label(code)]
    if 2 * sum(not _NO_ANSWER.search(text) for text in worded) <= len(codes) and len(codes) > 2:
        return None
    uses = Counter(texts)
    return {
        text if uses[text] == 1 else f"{text} ({label(code)})": float(code)
        for code, text in zip(codes, texts)
    }


def _report_no_answer(name: str, labels: dict[Any, str], notes: list[Note]) -> None:
    if codes := [
        f"{label(code)} = {text}" for code, text in labels.items() if _NO_ANSWER.search(text)
    ]:
        text = (
            f"The column {name!r} has codes whose labels suggest a missing value: "
            f"{listing(codes)}. They were kept as values. If they are missing ones, name them with "
            "na_values=... (--na)."
        )
        notes.append(Note("missing_codes", GRAVE, text))


def read_stata(
    path: Path, columns: Sequence[str] | None, na_values: Any, notes: list[Note]
) -> pd.DataFrame:
    """A column with labels for most of its values becomes an ordered category.

    Its codes are kept in the frame's ``attrs``, so that it can still serve as an outcome.
    """
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        chosen = names if columns is None else list(match_columns(columns, names, []).values())
        check_size(reader._nobs, len(chosen))
        # pandas has no public way to tell which set of labels belongs to which variable.
        label_set = dict(zip(names, reader._lbllist))
        frame = codes_to_missing(reader.read(columns=chosen), na_values)
        label_sets = reader.value_labels()
    scores = {}
    for name in chosen:
        if label_set[name] not in label_sets or frame[name].dtype.kind not in "iuf":
            continue
        codes = np.unique(frame[name].dropna())
        labels = {k: text for k, text in label_sets[label_set[name]].items() if k in codes}
        _report_no_answer(name, labels, notes)
        if labels and (categories := _categories(codes, labels)):
            places = pd.Index(codes).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(places, list(categories), ordered=True)
            scores[name] = categories
    frame.attrs[SCORES] = scores
    return frame
