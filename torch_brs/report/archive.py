"""Saved results: a zip of one JSON document and the NumPy arrays that it names. No pickle."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.atomic import write_atomically
from torch_brs._support.notes import Note
from torch_brs.data.arms import Arms
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances
from torch_brs.report.version1 import upgrade
from torch_brs.report.version3 import as_note, curve_record

FORMAT = "torch-brs-result"
VERSION = 4
DOCUMENT = "result.json"
_NULLABLE = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


class UnknownQuestion(ValueError):
    """The file is whole, and cannot be read."""


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _pack_column(values: pd.Index | pd.Series) -> dict[str, Any]:
    """Numbers and times keep their type. Labels are stored once each, as JSON values or as text."""
    column: dict[str, Any] = {"name": _plain(values.name)}
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return column | {"values": utc, "zone": str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        starts = pd.PeriodIndex(values).to_timestamp().to_numpy()
        return column | {"values": starts, "period": pd.PeriodIndex(values).freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_pack_column(each) for each in (values.array.left, values.array.right)]
        return column | {"ends": ends, "closed": dtype.closed}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column | {"values": values.to_numpy()}
    labels = pd.Categorical(values)
    column |= {"codes": labels.codes, "category": isinstance(dtype, pd.CategoricalDtype)}
    if column["category"] and labels.categories.dtype != object:
        return column | {"categories": _pack_column(labels.categories), "ordered": labels.ordered}
    if isinstance(values.array, _NULLABLE):
        column["nullable"] = str(dtype)
    levels = [_plain(level) for level in labels.categories]
    return column | {"levels": levels, "ordered": labels.ordered}


def _unpack_values(column: dict[str, Any]) -> pd.Index:
    if "ends" in column:
        return pd.IntervalIndex.from_arrays(*map(_unpack_values, column["ends"]), column["closed"])
    if "zone" in column:
        return pd.Index(column["values"]).tz_localize("UTC").tz_convert(column["zone"])
    if "period" in column:
        return pd.Index(column["values"]).to_period(column["period"])
    if "values" in column:
        return pd.Index(column["values"])
    if "categories" in column:
        levels = _unpack_values(column["categories"])
    else:
        levels = pd.Index(column["levels"], dtype=object)
    labels = pd.Categorical.from_codes(column["codes"], levels, column.get("ordered", False))
    return pd.Index(labels if column["category"] else list(labels), column.get("nullable"))


def _unpack_column(column: dict[str, Any]) -> pd.Index:
    return _unpack_values(column).rename(column["name"])


class _Writer(zipfile.ZipFile):
    def __init__(self, content: io.BytesIO) -> None:
        super().__init__(content, "w")
        self.frames: dict[int, tuple[pd.DataFrame, Any]] = {}


def _pack(value: Any, archive: _Writer) -> Any:
    if isinstance(value, pd.DataFrame) and id(value) in archive.frames:  # which outcomes share
        return archive.frames[id(value)][1]
    if isinstance(value, pd.DataFrame):
        index = [_pack_column(value.index.get_level_values(k)) for k in range(value.index.nlevels)]
        columns = [_pack_column(column) for _, column in value.items()]
        archive.frames[id(value)] = value, {"frame": _pack([index, columns], archive)}
        return archive.frames[id(value)][1]
    if isinstance(value, Note):
        return {"note": [value.code, value.severity, value.text]}
    if isinstance(value, Arms):
        return {"arms": vars(value)}
    if isinstance(value, Question):
        return {"question": type(value).__name__, "attributes": vars(value)}
    if isinstance(value, Nuisances):
        arrays = [None if part is None else part[0].numpy() for part in value]
        return {"nuisance": _pack(arrays, archive)}
    if isinstance(value, np.ndarray):
        name = f"{len(archive.namelist())}.npy"
        with archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, value, allow_pickle=False)
        return {"array": name}
    if isinstance(value, dict):
        return {"mapping": {key: _pack(each, archive) for key, each in value.items()}}
    return [_pack(each, archive) for each in value] if isinstance(value, list) else _plain(value)


def _question(name: str, attributes: dict[str, Any]) -> Question:
    known = Question.known
    if name not in known:
        raise UnknownQuestion(
            f"This result answers the question {name!r}, which is not defined here. Import the "
            "module that defines it, or upgrade torch-brs."
        )
    question = object.__new__(known[name])
    vars(question).update(attributes)
    return question


def _unpack(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_unpack(each, archive) for each in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:  # reading a member whole checks its CRC
        return np.lib.format.read_array(
            io.BytesIO(archive.read(value["array"])), allow_pickle=False
        )
    if "note" in value:
        return Note(*value["note"])
    if "arms" in value:
        return Arms(**value["arms"])
    if "question" in value:
        return _question(value["question"], value["attributes"])
    if "nuisance" in value:
        arrays = _unpack(value["nuisance"], archive)
        return Nuisances._make(
            None if part is None else torch.tensor(part[None]) for part in arrays
        )
    if "mapping" in value:
        return {key: _unpack(each, archive) for key, each in value["mapping"].items()}
    levels, columns = (
        [_unpack_column(c) for c in part] for part in _unpack(value["frame"], archive)
    )
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({column.name: column.array for column in columns}, index)


def _stored(record: Record) -> dict[str, Any]:
    """Columns that were left out, which are mostly IDs and free text, are not stored."""
    if record.own_columns is not None and record.left_out:
        record = replace(record, own_columns=record.own_columns.drop(columns=record.left_out))
    stored = dict(vars(record))
    if not record.question.meanings:  # the arms' own, whose populations name its draws
        del stored["question"]
    return stored


def save(records: Sequence[Record], path: str | os.PathLike[str]) -> None:
    content = io.BytesIO()
    with _Writer(content) as archive:
        first, *others = (_pack(_stored(record), archive) for record in records)
        document = {"format": FORMAT, "version": VERSION, "record": first}
        document |= {"further outcomes": others} if others else {}
        archive.writestr(DOCUMENT, json.dumps(document))
    write_atomically(path, content.getvalue())


def _record(fields: dict[str, Any], version: int) -> Record:
    if version == 1:
        fields = upgrade(fields)
    if version <= 3:
        fields = fields | {"notes": list(map(as_note, fields["notes"]))}
    if "sampling" in fields:
        return curve_record(fields)
    return Record(
        **{
            name: each
            for name, each in fields.items()
            if (name, each is None) != ("question", True)
        }
    )


def load(path: str | os.PathLike[str]) -> list[Any]:
    """A record for each outcome."""
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            document = json.loads(archive.read(DOCUMENT))
            if document["format"] != FORMAT:
                raise ValueError("another format")
            if (version := document["version"]) <= VERSION:
                stored = [document["record"], *document.get("further outcomes", [])]
                return [_record(fields, version) for fields in _unpack(stored, archive)]
    except UnknownQuestion:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved torch-brs result ({error}). Restore it from a "
            "copy, or fit and save again."
        ) from None
    raise ValueError(
        f"{path} has format version {version}, from a newer torch-brs; this one reads up to "
        f"{VERSION}. Upgrade torch-brs."
    )
