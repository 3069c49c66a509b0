"""Read a table from a file."""

from __future__ import annotations

import gzip
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torch_brs._support.checks import listing, one_of, optional, warn_of
from torch_brs._support.notes import CAUTION, Note, as_notes, severity_of_losing
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.columns import SCORES, as_labels
from torch_brs.data.files.grid import to_frame
from torch_brs.data.files.parquet import read_parquet
from torch_brs.data.files.stata import read_stata
from torch_brs.data.files.text import SAMPLE_ROWS, decode, split_rows
from torch_brs.data.frames import as_frame
from torch_brs.data.missing_codes import codes_to_missing
from torch_brs.data.spelling import has_headers, match_columns

#: The key in a frame's ``attrs`` of what ``read_table`` warned of.
NOTES = "torch_brs_notes"
#: How the files of Excel begin.
SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _sheet(content: bytes, sheet: str | None, expected: Sequence[str]) -> list[list[Any]]:
    optional("openpyxl" if content.startswith(b"PK") else "xlrd", "files")
    with pd.ExcelFile(io.BytesIO(content)) as book:

        def cells(name: Any, count: int | None) -> list[list[Any]]:
            options = {"header": None, "dtype": object, "na_filter": False, "nrows": count}
            return list(pd.read_excel(book, name, **options).to_numpy().tolist())

        if sheet is not None:
            return cells(one_of("sheet", sheet, book.sheet_names), None)
        tops = {name: top for name in book.sheet_names if (top := cells(name, SAMPLE_ROWS))}
        fitting = [name for name, top in tops.items() if any(has_headers(r, expected) for r in top)]
        if len(fitting) > 1:
            raise ValueError(
                f"The sheets {listing(fitting)} all fit. Name one with sheet=... (--sheet)."
            )
        return cells((fitting or list(tops) or book.sheet_names)[0], None)


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    na_values: Any = None
    verbatim: Sequence[str] = ()


def whole_table(
    path: Path,
    expected: Sequence[str],
    columns: Sequence[str] | None,
    reading: Reading,
    notes: list[Note],
) -> pd.DataFrame:
    """``expected`` names help to find the header; ``columns``, if given, are the only ones read."""
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return as_frame(read_parquet(path, columns))
    if path.suffix.lower() == ".dta":
        return read_stata(path, columns, reading.na_values, notes)
    content = path.read_bytes()
    if content.startswith(b"PAR1\x15"):
        return as_frame(read_parquet(path, columns))
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    if content.startswith(SPREADSHEETS):
        rows = enumerate(_sheet(content, reading.sheet, expected), 1)
        return to_frame(rows, expected, columns, reading.decimal, None, reading.verbatim, notes)
    lines, delimiter = split_rows(decode(content, reading.encoding, notes), list(expected))
    usual_decimal = None if delimiter == ";" else "."
    return to_frame(
        lines, expected, columns, reading.decimal, usual_decimal, reading.verbatim, notes
    )


def _named_as_asked(frame: pd.DataFrame, names: Sequence[str], notes: list[Note]) -> pd.DataFrame:
    """Give the columns that ``names`` mean those very names."""
    asked = {column: name for name, column in match_columns(names, frame.columns, notes).items()}
    frame = frame.rename(columns=asked)
    if SCORES in frame.attrs:
        frame.attrs[SCORES] = {asked.get(c, c): codes for c, codes in frame.attrs[SCORES].items()}
    return frame


def as_asked(
    table: pd.DataFrame, expected: Sequence[str], reading: Reading, notes: list[Note]
) -> pd.DataFrame:
    """With the ``expected`` names, and with missing values where it had their codes."""
    frame = _named_as_asked(table, expected, notes)
    opened = codes_to_missing(frame, reading.na_values)
    for name in frame.columns.intersection(reading.verbatim):
        opened[name] = frame[name]
    return opened


@contextmanager
def explaining(path: Path, reading: Reading) -> Iterator[None]:
    """Whatever fails within becomes an error that names the file."""
    if reading.decimal is not None:
        one_of("decimal", reading.decimal, (".", ","))
    try:
        yield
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


def _rows_with(name: str, frame: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    lacking = as_labels(frame[name]).isna().to_numpy()
    if lacking.all():
        raise ValueError(f"The column {name!r} is empty. Check its name, and the file.")
    if lacking.any():
        text = (
            f"{lacking.sum():,} of {len(frame):,} rows have no value of {name!r}, and were left "
            f"out: {listing(frame.index[lacking].tolist(), 5)}. The estimate describes the others."
        )
        notes.append(Note("rows_left_out", severity_of_losing(lacking.mean()), text))
    return frame[~lacking]


@leaving_no_trace()
def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    na_values: Any = None,
    required: Sequence[str] = (),
    verbatim: Sequence[str] = (),
    complete: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Stata or Excel file, or a folder of Parquet files.

    The encoding, delimiter, header row and decimal mark are detected. Rows of text and Excel files
    are indexed by their line.

    Parameters
    ----------
    path
        The file or the folder.
    columns
        The only columns to read; by default all.
    encoding, decimal, sheet
        These settle what a file leaves ambiguous.
    na_values
        Codes that stand for missing values: one, a list, or a dict of them by column.
    required
        Columns that must be there, when all are read. They help to find the header and the sheet,
        and get these very names if the file spells them in another case.
    verbatim
        Columns to keep as the file has them, such as identifiers: 007 does not become 7, and no
        code becomes a missing value.
    complete
        Columns in which a row must have a value, such as its cluster. Rows that lack one are left
        out, with a warning.
    """
    notes: list[Note] = []
    expected = list(dict.fromkeys([*(columns or ()), *required, *verbatim, *complete]))
    reading = Reading(encoding, decimal, sheet, na_values, verbatim)
    with explaining(Path(path), reading):
        table = whole_table(Path(path), expected, columns, reading, notes)
        frame = as_asked(table, expected, reading, notes)
    for name in complete:
        frame = _rows_with(name, frame, notes)
    frame.attrs.pop(NOTES, None)  # Parquet keeps those of an earlier reading
    if notes:
        frame.attrs[NOTES] = notes
    warn_of(notes)
    return frame


def notes_on_reading(X: Any) -> list[Note]:
    """What ``read_table`` warned of, if X came from it."""
    return as_notes(X.attrs.get(NOTES, ()), CAUTION) if isinstance(X, pd.DataFrame) else []
