"""``predict_file``: a scorer or a policy applied to a file of any length. It needs no torch."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import warn_of
from torch_brs._support.documents import read_json
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.files import writing
from torch_brs.data.files.numerals import MISSING_MARKS, tidy
from torch_brs.data.files.pieces import pieces
from torch_brs.data.files.reading import Reading
from torch_brs.data.missing_codes import codes_by_column, is_code
from torch_brs.targeting import policy
from torch_brs.targeting.policy import Policy
from torch_brs.targeting.scorer import Scorer


def _loaded(model: Any) -> Scorer | Policy:
    if isinstance(model, Scorer | Policy):
        return model
    if not isinstance(model, str | os.PathLike):
        raise ValueError(f"model must be a Scorer, a Policy or the path of one; got {model!r:.60}.")
    document = read_json(model, "a scorer or a policy")
    is_policy = isinstance(document, dict) and document.get("format") == policy.FORMAT
    return (Policy if is_policy else Scorer).from_dict(document)


def _rules(model: Scorer | Policy) -> list[dict[str, Any]]:
    return list(
        model._reading["rules"] if isinstance(model, Policy) else model._document["covariates"]
    )


def _has_text(rule: dict[str, Any]) -> bool:
    return any(isinstance(each, str) and each != MISSING_LEVEL for each in rule["values"] or ())


def _labels(values: pd.Series, rule: dict[str, Any], codes: list[Any]) -> pd.Series:
    """Cells that were kept as text, so that 007 stays a label in a piece that has only digits."""
    known = set(rule["levels"])

    def read(cell: Any) -> Any:
        if not isinstance(cell, str) or (text := tidy(cell)) in known:
            return cell
        if text in MISSING_MARKS:
            return None
        # Among other labels, a fit reads the digits of a file as a number.
        return number if text.isdecimal() and (number := str(int(text))) in known else text

    labels = values.astype(object).map({each: read(each) for each in values.dropna().unique()})
    return labels.mask(is_code(labels, codes)) if codes else labels


def _scores(model: Scorer | Policy, rows: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    if isinstance(model, Policy):
        return model._arms_for(rows, notes).to_frame()
    effects = model._predict(rows, notes)
    return effects.to_frame() if effects.ndim == 1 else effects.rename(columns="effect [{}]".format)


def _once_each(notes: Sequence[Note], count: int) -> list[str]:
    """Of the notes on so many pieces, the first of each kind."""
    kinds: dict[str, str] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"(?<![\w'])[\d,]+ ", "", note.partition(":")[0]), note)
    suffix = " The counts are of the first part of the file that had any." * (count > 1)
    return [note + suffix for note in kinds.values()]


@leaving_no_trace()
def predict_file(
    model: Any,
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    id: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    na_values: Any = None,
) -> int:
    """Score each row of a file, and return how many there were.

    Text and Parquet files are read in pieces, so their length does not matter.

    Parameters
    ----------
    model
        A ``Scorer``, a ``Policy``, or the path that one was saved to.
    path
        Any table that ``read_table`` reads.
    out
        A .csv to write, with each row's line or number and its effect or arm. It appears when it
        is whole.
    id
        A column to copy there, as it is written.
    encoding, decimal, sheet, na_values
        As for ``read_table``.
    """
    if Path(out).suffix.lower() != ".csv":
        raise ValueError(f"The scores are written as a .csv, and {out} is none. Rename it.")
    sources = [path, model] if isinstance(model, str | os.PathLike) else [path]
    if any(Path(out).resolve() == Path(each).resolve() for each in sources):
        raise ValueError(f"{out} is an input. Choose another name for the scores.")
    model = _loaded(model)
    rules = _rules(model)
    ids = [] if id is None else [id]
    columns = list(dict.fromkeys([*(rule["name"] for rule in rules), *ids]))
    if not columns:
        raise ValueError(f"This policy reads no column ({model}). Name one as id=... (--id).")
    texts = list(filter(_has_text, rules))
    dates = [rule["name"] for rule in rules if rule["time"] == "date"]  # which its rules read
    own = [name for name in ids if name not in (rule["name"] for rule in rules)]
    as_text = [*(rule["name"] for rule in texts), *dates, *own]
    how = Reading(encoding, decimal, sheet, na_values, as_text)
    codes = codes_by_column(na_values, columns)
    notes: list[Note] = []
    sizes: list[int] = []

    def content() -> Iterator[bytes]:
        for rows in pieces(Path(path), columns, how, notes):
            if rows.index.name != "line":
                rows.index = pd.RangeIndex(sum(sizes), sum(sizes) + len(rows), name="row")
            named = rows[ids]
            for rule in texts:
                rows[rule["name"]] = _labels(rows[rule["name"]], rule, codes.get(rule["name"], []))
            for name in dates:
                rows[name] = rows[name].mask(rows[name].isin(MISSING_MARKS))
            table = pd.concat([named, _scores(model, rows, notes)], axis=1)
            yield writing.as_csv(table, with_headings=not sizes)
            sizes.append(len(rows))

    write_atomically(out, content())
    warn_of(_once_each(notes, len(sizes)))
    return sum(sizes)
