"""A study's folder: ``study.json`` with its settings, and a file in ``parts/`` for each batch.

A grid's folder has its own ``study.json``, and in ``cells/`` a study's folder for each cell.
"""

from __future__ import annotations

import json
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version as installed
from itertools import count
from pathlib import Path
from typing import Any

from torch_brs._support import faults
from torch_brs._support.atomic import PARTIAL_SUFFIX, write_atomically
from torch_brs.simulation.differences import differences
from torch_brs.simulation.locking import lock

Row = dict[str, Any]
#: What made a part that does not say.
FIRST_RELEASE = "0.1.0"
#: What Windows leaves in a folder. macOS's files, and our lock, begin with a dot.
_SYSTEM_FILES = ("Thumbs.db", "desktop.ini")
#: From the stored rows to how the design's data differ from theirs, or ``None`` if they cannot say.
Judge = Callable[[list[Row]], list[str] | None]


def _is_ours(path: Path) -> bool:
    hidden = path.name in (".lock", ".DS_Store") or path.name.startswith(("._", ".nfs"))
    return not (hidden or path.name in _SYSTEM_FILES or path.suffix == PARTIAL_SUFFIX)


def _as_json(row: Row) -> Row:
    """JSON has no infinity, so an unbounded interval's ends are "-inf" and "inf"."""
    return row | {key: str(row[key]) for key in ("lower", "upper") if math.isinf(row.get(key, 0))}


def hit_by_faults(rows: list[Row]) -> set[int]:
    """The replicates for which some error was the machine's."""
    return {row["replicate"] for row in rows if faults.of_the_machine(row.get("error") or "")}


class Store:
    FORMAT = "torch-brs-study"
    #: Version 2 allows several rows for a replicate and a method, which differ in their "arm".
    #: Version 3 adds "checksums" of each replicate's data, and unbounded intervals.
    VERSION = 3

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.header = self.folder / "study.json"
        self.parts = self.folder / "parts"
        self.release = installed("torch-brs")
        #: The releases that made the parts which were read.
        self.releases: set[str] = set()

    def settings(self) -> dict[str, Any]:
        try:
            header = json.loads(self.header.read_bytes())
            kind = header["format"]
            version = int(header["version"])
            settings = header["settings"]
        except (OSError, ValueError, KeyError, TypeError):
            kind = None
        if kind != self.FORMAT and kind in (Store.FORMAT, GridStore.FORMAT):
            held = "a grid" if kind == GridStore.FORMAT else "a single design and size"
            raise ValueError(
                f"{self.folder} holds a study of {held}. Call it as before, or choose a new folder."
            )
        if kind != self.FORMAT:
            raise ValueError(
                f"{self.folder} is not a study's folder, or its study.json is damaged. "
                "Restore that file, or choose a new or empty folder."
            )
        if version > self.VERSION:
            raise ValueError(
                f"{self.folder} has format version {version}, and this torch-brs reads up to "
                f"{self.VERSION}. Upgrade torch-brs."
            )
        return dict(settings)

    def read(self) -> tuple[list[Row], float]:
        """Every replicate's rows, and the processor seconds that they took.

        If a fault of the machine made it run twice, they are those of the run without one.
        """
        replicates: dict[int, list[Row]] = {}
        seconds = 0.0
        for path in sorted(filter(_is_ours, self.parts.glob("*.json"))):
            try:
                part = json.loads(path.read_bytes())
                found: dict[int, dict[Any, Row]] = defaultdict(dict)
                for row in part["rows"]:
                    found[int(row["replicate"])][row["method"], row.get("arm")] = row
                for replicate, rows in found.items():
                    if replicate not in replicates or hit_by_faults(replicates[replicate]):
                        replicates[replicate] = list(rows.values())
                seconds += part["seconds"]
                self.releases.add(str(part.get("torch-brs", FIRST_RELEASE)))
            except (ValueError, KeyError, TypeError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its replicates will be run again."
                ) from None
        return [row for rows in replicates.values() for row in rows], seconds

    def mixing_notes(self) -> list[str]:
        """What to warn of before adding to parts that another release made."""
        if others := sorted(self.releases - {self.release}):
            return [
                f"{self.folder} holds replicates made by torch-brs {', '.join(others)}, and this "
                f"is {self.release}. If a method changed in between, the summary mixes the two. "
                "To keep them apart, use a new folder."
            ]
        return []

    def add(self, rows: list[Row], seconds: float) -> None:
        first = min(row["replicate"] for row in rows)
        part = {"torch-brs": self.release, "seconds": seconds, "rows": list(map(_as_json, rows))}
        content = json.dumps(part, allow_nan=False)
        names = (f"{first:09d}_{again}" if again else f"{first:09d}" for again in count())
        paths = (self.parts / f"{name}.json" for name in names)
        write_atomically(next(path for path in paths if not path.exists()), content.encode())

    def _changes(self, wanted: dict[str, Any], judge: Judge | None) -> list[str]:
        """A design of the user's is judged by its data, and only failing that by its text."""
        stored = self.settings()
        design = stored.pop("design", None)
        in_text = list(differences(design, wanted.get("design"), "design"))
        others = list(differences(stored, {k: v for k, v in wanted.items() if k != "design"}))
        by_name = isinstance(design, str) or isinstance(wanted.get("design"), str)
        if others or by_name or judge is None or (in_data := judge(self.read()[0])) is None:
            return in_text + others
        return in_data and in_data + in_text

    def claim(self, settings: dict[str, Any], judge: Judge | None = None) -> None:
        if not any(map(_is_ours, self.folder.iterdir())):
            header = {"format": self.FORMAT, "version": self.VERSION, "settings": settings}
            write_atomically(self.header, json.dumps(header, indent=1).encode())
        if changes := self._changes(settings, judge):
            raise ValueError(
                f"{self.folder} holds a study with other settings: {'; '.join(changes)}. "
                "Use those settings, or another folder."
            )
        self.parts.mkdir(exist_ok=True)
        for leftover in self.parts.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)  # macOS removes a "._" file with its owner

    @contextmanager
    def writing(self, settings: dict[str, Any], judge: Judge | None = None) -> Iterator[None]:
        """Create or reopen the folder, as its only writer."""
        with lock(self.folder):
            self.claim(settings, judge)
            yield


class GridStore(Store):
    """Its settings are those that the cells share. Its lock guards them all."""

    FORMAT = "torch-brs-grid"
    VERSION = 1

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(folder)
        self.parts = self.folder / "cells"

    def cells(self) -> list[Store]:
        return [Store(header.parent) for header in sorted(self.parts.glob("*/study.json"))]

    def open_cells(self, wanted: list[tuple[dict[str, Any], Judge]]) -> list[Store]:
        """The folder of each cell with these settings. New ones are made last, if all else fits."""

        def key(settings: dict[str, Any]) -> frozenset[Any]:
            return frozenset(settings["cell"].items())

        stores = {key(store.settings()): store for store in self.cells()}
        free = (Store(self.parts / f"{number:04d}") for number in count(1))
        for settings, judge in sorted(wanted, key=lambda each: key(each[0]) not in stores):
            if key(settings) not in stores:
                stores[key(settings)] = next(store for store in free if not store.header.exists())
                stores[key(settings)].folder.mkdir(exist_ok=True)
            stores[key(settings)].claim(settings, judge)
        return [stores[key(settings)] for settings, _ in wanted]
