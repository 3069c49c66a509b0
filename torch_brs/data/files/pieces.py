"""Read a table of any length, some rows at a time."""

from __future__ import annotations

import gzip
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.files import reading
from torch_brs.data.files.grid import header_and_rest, to_frame
from torch_brs.data.files.parquet import parquet_pieces
from torch_brs.data.files.reading import Reading
from torch_brs.data.files.text import stream_rows
from torch_brs.data.frames import as_frame

#: A piece of a text file has at least so many rows, from which to tell its decimal mark and dates.
ROWS = 50_000


def _groups(rows: Iterator[Any]) -> Iterator[list[Any]]:
    """A short last one joins the one before it."""
    group = list(islice(rows, ROWS))
    while len(following := list(islice(rows, ROWS))) == ROWS:
        yield group
        group = following
    yield group + following


def _tables(
    path: Path, columns: Sequence[str], how: Reading, notes: list[Note]
) -> Iterator[pd.DataFrame]:
    start = b"PAR1"
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(4)
    if start == b"PAR1":
        yield from map(as_frame, parquet_pieces(path, columns, ROWS))
    elif path.suffix.lower() == ".dta" or start in reading.SPREADSHEETS:
        yield reading.whole_table(path, columns, columns, how, notes)
    else:
        with gzip.open(path) if start.startswith(b"\x1f\x8b") else path.open("rb") as content:
            rows, delimiter = stream_rows(content, how.encoding, list(columns), notes)
            header, rest = header_and_rest(rows, columns)
            marks = how.decimal, None if delimiter == ";" else "."
            for group in _groups(rest):
                yield to_frame(
                    chain([header], group), columns, columns, *marks, how.verbatim, notes
                )


def pieces(
    path: Path, columns: Sequence[str], how: Reading, notes: list[Note]
) -> Iterator[pd.DataFrame]:
    """Text and Parquet are streamed. A sheet or a Stata file is one piece."""
    with reading.explaining(path, how):
        for table in _tables(path, columns, how, notes):
            yield reading.as_asked(table, columns, how, notes)
