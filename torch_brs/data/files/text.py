"""Delimited text as people save it: find its encoding and its delimiter, and split it into rows."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from torch_brs._support.notes import MINOR, Note
from torch_brs.data.limits import check_size
from torch_brs.data.spelling import has_headers

DELIMITERS = ("\t", ";", ",", "|")
SAMPLE_ROWS = 300
#: The delimiter is told from so many characters, and a stream is decoded so many at a time.
BLOCK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even = content[:2000:2]
    odd = content[1:2000:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else None


def _as_windows(stray: re.Match[str]) -> str:
    byte = ord(stray[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


def decode(content: bytes, encoding: str | None, notes: list[Note]) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(
                f"The file is not valid {encoding} ({error}). Name its encoding."
            ) from None
        # What is valid UTF-8 stays so. Undefined bytes stay distinct, so that no labels merge.
        text = re.sub("[\udc80-\udcff]", _as_windows, content.decode("utf-8", "surrogateescape"))
        guess = (
            "The file is not UTF-8 and was read as Windows-1252. Numbers are not affected; if "
            "names look wrong, give its code page with encoding=... (--encoding)."
        )
        notes.append(Note("encoding_guessed", MINOR, guess))
    text = re.sub('\x00+(?=[,;|\t\r\n"]|$)', "", text.lstrip("\ufeff").rstrip("\x1a"))  # padding
    if "\x00" in text:
        raise ValueError("The file is not text. Save it as CSV, Parquet, Stata or Excel.")
    return text


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _fitness(sample: str, delimiter: str, expected: list[str]) -> tuple[bool, int, int]:
    """Whether it sets the expected names apart, how many rows agree on a width, and that width."""
    try:
        rows = list(islice(_reader(sample, delimiter), SAMPLE_ROWS))
    except csv.Error:
        return False, 0, 0
    widths = Counter(len(row) for row in rows if len(row) > 1).most_common(1) or [(0, 0)]
    named = any(has_headers(row, expected) for row in rows)
    return named, widths[0][1], widths[0][0]


def _delimiter(start: str, expected: list[str]) -> tuple[str, int]:
    """From the ``start`` of a file: its delimiter, and the length of any declaration of that."""
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', start):
        return declared[1], declared.end()
    scores = {each: _fitness(start, each, expected) for each in DELIMITERS}
    delimiter = max(scores, key=scores.__getitem__)
    return delimiter if scores[delimiter][1] else " ", 0


def _numbered(texts: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each of the ``texts`` ends where a line does."""
    if delimiter == " ":
        texts = (re.sub(r" +(?=[\r\n]|$)", "", text) for text in texts)
    lines = chain.from_iterable(io.StringIO(text, newline=None) for text in texts)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            yield line + 1, row
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {line + 1} cannot be read ({error}). Look for an open quote."
        ) from None


def split_rows(text: str, expected: list[str]) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """Each row with its line number, and the delimiter."""
    check_size(max(text.count("\n"), text.count("\r")) - SAMPLE_ROWS, 0)
    delimiter, declaration = _delimiter(text[:BLOCK], expected)
    return _numbered([text[declaration:]], delimiter), delimiter


def _blocks(content: Any, encoding: str | None, notes: list[Note]) -> Iterator[str]:
    """The text of a binary file, in blocks of whole lines."""
    encoding = encoding or _marked_encoding(content.read(2000))
    content.seek(0)
    errors = "strict" if encoding else "surrogateescape"
    try:
        with io.TextIOWrapper(content, encoding or "utf-8", errors) as lines:
            while block := "".join(lines.readlines(BLOCK)):
                yield decode(block.encode("utf-8", "surrogateescape"), encoding and "utf-8", notes)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"The file is not in {encoding} ({error}). Name its encoding.") from None


def stream_rows(
    content: Any, encoding: str | None, expected: list[str], notes: list[Note]
) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """As ``split_rows``, from a binary file of any length."""
    blocks = _blocks(content, encoding, notes)
    start = next(blocks, "")
    delimiter, declaration = _delimiter(start, expected)
    return _numbered(chain([start[declaration:]], blocks), delimiter), delimiter
