"""From the rows of a text file or a sheet to a frame: find the header, then the types."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import MINOR, Note
from torch_brs.data.files.numerals import Cells, choose_mark, is_missing, is_number, tidy
from torch_brs.data.files.text import SAMPLE_ROWS
from torch_brs.data.limits import check_size
from torch_brs.data.spelling import has_headers, match_columns

Row = tuple[int, Sequence[Any]]
Rows = Iterable[Row]
#: So many rows under the header may describe the columns, and the next show which hold numbers.
MOST_UNIT_ROWS = 2
UNITS_SAMPLE = 20


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(tidy(cell)) for cell in row)


def _header_position(top: list[tuple[int, Sequence[Any]]], expected: Sequence[str]) -> int:
    """The first row with the expected names, or else the first as full as those below."""
    for position, (_, row) in enumerate(top):
        if expected and has_headers(row, expected):
            return position
    fullness = [_filled(row) for _, row in top]
    usual = max(Counter(fullness).items(), key=lambda pair: pair[::-1])[0]
    nameless_first = (_filled(row) + (not tidy(row[0])) for _, row in top)
    first = next(k for k, count in enumerate(nameless_first) if count >= usual)
    if first and fullness[first - 1] == usual - 1 > 1 and any(map(is_number, top[first][1])):
        return first - 1  # a heading is missing, and the first full row is data
    return first


def _body(rows: Rows, names: list[str], notes: list[Note]) -> tuple[list[int], list[Sequence[Any]]]:
    width = len(names)
    lines = []
    kept = []
    remarks = []
    named = max(k for k, name in enumerate(names) if name) + 1
    for line, row in rows:
        first = tidy(row[0])
        if first == names[0] and [tidy(cell) for cell in row[:named]] == names[:named]:
            remarks.append(line)  # the header again, as where files were joined
        elif named > 2 and first and not any(map(tidy, row[1:])) and not is_number(first):
            remarks.append(line)
        elif len(row) < named or (len(row) > width and _filled(row[width:])):
            raise ValueError(
                f"Line {line} has {len(row)} cells and the header has {named}. Look there for a "
                "missing or an unquoted delimiter."
            )
        else:
            lines.append(line)
            kept.append(row)
    if remarks:
        text = (
            f"{len(remarks)} lines hold only a remark or repeat the header, and were skipped: "
            f"{listing(remarks)}. Check that they are not data."
        )
        notes.append(Note("lines_skipped", MINOR, text))
    return lines, kept


def _holds_units(row: Sequence[Any], below: list[Sequence[Any]]) -> bool:
    """Whether a row has mostly words where those ``below`` have numbers."""
    cells = []
    for cell, *others in zip(row, *below):
        filled = [each for each in others if not is_missing(each)]
        if filled and all(map(is_number, filled)):
            cells.append(cell)
    numbers = sum(map(is_number, cells))
    words = sum(not is_missing(cell) and not is_number(cell) for cell in cells)
    if not numbers:
        # A dash stands for "no unit". Beside a number it would be a missing value.
        words += sum(tidy(cell) in ("-", "–", "—") and is_missing(cell) for cell in cells)
    return words > 2 * numbers and (words > 1 or _filled(row) == 1)


def header_and_rest(rows: Rows, expected: Sequence[str]) -> tuple[Row, Iterator[Row]]:
    """Without the empty rows, and whatever stands above the header."""
    full = ((line, row) for line, row in rows if any(tidy(cell) for cell in row))
    if not (top := list(islice(full, SAMPLE_ROWS))):
        raise ValueError("The file is empty. Check the path, and the sheet if it has several.")
    position = _header_position(top, expected)
    return top[position], chain(top[position + 1 :], full)


def to_frame(
    rows: Rows,
    expected: Sequence[str],
    columns: Sequence[str] | None,
    decimal: str | None,
    usual_decimal: str | None,
    verbatim: Sequence[str],
    notes: list[Note],
) -> pd.DataFrame:
    """Only ``columns`` are read, if given. The index is the line number.

    The ``verbatim`` ones, which must be ``expected``, are not converted.
    """
    header, full = header_and_rest(rows, expected)
    names = [tidy(cell) for cell in header[1]]
    check_size(0, len(names if columns is None else columns))
    below = list(islice(full, SAMPLE_ROWS))
    if below and all(
        len(row) == len(names) + 1 and tidy(row[-1]) and row[0] == str(k)
        for k, (_, row) in enumerate(below, 1)
    ):
        names.insert(0, "")
        text = (
            "The rows have one cell more than the header, and start with 1, 2, 3, …; these were "
            "taken for R's row names. If they are not, look for an unquoted delimiter."
        )
        notes.append(Note("row_names", MINOR, text))
    asked = list(dict.fromkeys([*expected, *(columns or ())]))
    meant = match_columns(asked, [name for name in names if name], [])
    columns = None if columns is None else [meant[name] for name in columns]
    lines, body = _body(chain(below, full), names, notes)
    if not body:
        raise ValueError("The file has a header and no rows. Check that it was saved whole.")
    for _ in range(MOST_UNIT_ROWS):
        if not _holds_units(body[0], body[MOST_UNIT_ROWS : MOST_UNIT_ROWS + UNITS_SAMPLE]):
            break
        words = listing([tidy(cell) for cell in body.pop(0) if tidy(cell)], 5)
        text = (
            f"Line {lines.pop(0)} seems to hold the columns' units or descriptions ({words}), and "
            "was skipped. Check that it is not data."
        )
        notes.append(Note("lines_skipped", MINOR, text))
    chosen = [k for k, name in enumerate(names) if name and (columns is None or name in columns)]
    if repeated := [name for name, count in Counter(names[k] for k in chosen).items() if count > 1]:
        raise ValueError(f"More than one column is named {listing(repeated)}. Rename the copies.")
    nameless = [
        k + 1
        for k, name in enumerate(names)
        if not name and any(_filled(r[k : k + 1]) for r in body)
    ]
    if nameless and columns is None:
        notes.append(
            Note(
                "column_left_out",
                MINOR,
                f"Column {listing(nameless)} has no name and was left out. Name it to use it.",
            )
        )
    values: dict[str, Any] = {names[k]: [row[k] for row in body] for k in chosen}
    untouched = {"", *(meant[name] for name in verbatim)}
    cells = [Cells(name, column) for name, column in values.items() if name not in untouched]
    others = (
        Cells("", [row[k] for row in body[:SAMPLE_ROWS]])
        for k, name in enumerate(names)
        if name not in untouched
    )
    proven = {mark for column in chain(cells, others) for mark in column.marks()}
    values |= {c.name: c.values(decimal or choose_mark(c, proven, usual_decimal)) for c in cells}
    return pd.DataFrame(values, pd.Index(lines, name="line"))
