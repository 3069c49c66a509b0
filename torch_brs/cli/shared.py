"""What the commands have in common."""

from __future__ import annotations

import argparse
import csv
import json
import math
import os
import sys
import unicodedata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

#: The exit status when the machine, or a test of it, has failed.
FAILED = 1
BACKENDS = ("auto", "numba", "torch", "triton")


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:1, ...")
    group.add_argument("--backend", default="auto", choices=BACKENDS)
    group.add_argument("--strict", action="store_true", help="stop if a GPU kernel fails its check")
    group.add_argument("--memory-gb", type=float, help="default: most of the free memory")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty(),
        help="default: on in a terminal",
    )


def require(package: str, extra: str) -> None:
    if find_spec(package) is None:
        raise ValueError(
            f"This needs {package}. Install torch-brs with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a clone.'
        )


def check_writable(path: Path) -> None:
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")


def run_options(options: argparse.Namespace) -> dict[str, Any]:
    names = ("seed", "device", "backend", "strict", "memory_gb", "progress")
    return {name: getattr(options, name) for name in names}


def column_name(text: str) -> str:
    """As a file's header is read: without stray spaces, and with accents composed."""
    return unicodedata.normalize("NFC", text).strip()


def _nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_nulls(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: Any) -> None:
    """Strict JSON: a number that is undefined is null."""
    print(json.dumps(_nulls(document), indent=2, allow_nan=False, default=str))


def names_in(text: str) -> list[str]:
    return [
        name
        for name in map(column_name, next(csv.reader([text], skipinitialspace=True), []))
        if name
    ]


def missing_codes(texts: list[str]) -> dict[str | None, list[str]]:
    """The codes of ``--na`` by column, and under ``None`` those for every column."""
    codes: dict[str | None, list[str]] = {}
    for item in (item for text in texts for item in names_in(text)):
        column, _, code = item.rpartition("=")
        codes.setdefault(column.strip() or None, []).append(code.strip())
    return codes


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--na", action="append", default=[], help="codes for missing values: -99,refused or age=99")
    add("--encoding", help="such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--sheet")
