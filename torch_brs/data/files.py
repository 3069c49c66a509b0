"""Read a table from a file."""

from __future__ import annotations

import gzip
import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torch_brs.checks import listing, one_of, optional, warn_of
from torch_brs.data.columns import FEW_NUMBERS
from torch_brs.data.frames import as_frame, require_columns
from torch_brs.data.grid import to_frame
from torch_brs.data.limits import check_size
from torch_brs.data.numerals import tidy
from torch_brs.data.text import SAMPLE_ROWS, decode, split_rows


def _parquet(path: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    description = optional("pyarrow.parquet", "files").ParquetFile(path)
    require_columns(columns or (), description.schema_arrow.names)
    check_size(description.metadata.num_rows, len(columns or description.schema_arrow.names))
    return pd.read_parquet(path, columns=None if columns is None else list(columns))


def _stata(path: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    """Labelled values become categories, unless the labels only mark special numbers."""
    with pd.read_stata(path, iterator=True) as reader:
        require_columns(columns or (), reader.variable_labels())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = pd.read_stata(path, columns=None if columns is None else list(columns))
    for name, column in frame.select_dtypes("category").items():
        if sum(not isinstance(level, str) for level in column.cat.categories) > FEW_NUMBERS:
            frame[name] = column.astype(object)
    return frame


def _sheet(content: bytes, sheet: str | None, expected: Sequence[str]) -> list[list[Any]]:
    optional("openpyxl" if content.startswith(b"PK") else "xlrd", "files")
    with pd.ExcelFile(io.BytesIO(content)) as book:

        def cells(name: Any, count: int | None) -> list[list[Any]]:
            options = {"header": None, "dtype": object, "na_filter": False, "nrows": count}
            return list(pd.read_excel(book, name, **options).to_numpy().tolist())

        if sheet is not None:
            return cells(one_of("sheet", sheet, book.sheet_names), None)
        tops = {name: top for name in book.sheet_names if (top := cells(name, SAMPLE_ROWS))}
        fitting = [
            n for n, top in tops.items() if any(set(expected) <= set(map(tidy, r)) for r in top)
        ]
        if len(fitting) > 1:
            raise ValueError(
                f"The sheets {listing(fitting)} all fit. Name one with sheet=... (--sheet)."
            )
        return cells((fitting or list(tops) or book.sheet_names)[0], None)


def read(
    path: Path,
    expected: Sequence[str],
    columns: Sequence[str] | None,
    notes: list[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """``expected`` names help to find the header; ``columns``, if given, are the only ones read."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    try:
        if path.suffix.lower() == ".dta":
            return as_frame(_stata(path, columns))
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
            return as_frame(_parquet(path, columns))
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            rows = enumerate(_sheet(content, sheet, expected), 1)
            return to_frame(rows, expected, columns, decimal, None, notes)
        lines, delimiter = split_rows(decode(content, encoding, notes), list(expected))
        return to_frame(lines, expected, columns, decimal, None if delimiter == ";" else ".", notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise ValueError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise ValueError(
            f"{path} is damaged or not a table ({type(error).__name__}: {error}). Save it again."
        ) from None


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Stata or Excel file as ``torch-brs fit`` does.

    The encoding, delimiter, header row and decimal mark are detected. ``encoding``, ``decimal``
    and ``sheet`` settle what a file leaves ambiguous. Text and Excel rows are indexed by line.
    """
    notes: list[str] = []
    frame = read(Path(path), columns or (), columns, notes, encoding, decimal, sheet)
    warn_of(notes)
    return frame
