"""A study's folder: ``study.json`` with its settings, and a file in ``parts/`` for each batch.

A grid's folder has its own ``study.json``, and in ``cells/`` a study's folder for each cell.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from importlib.metadata import version as installed
from itertools import chain, count
from pathlib import Path
from typing import Any, Protocol

from torch_brs._support import faults
from torch_brs._support.atomic import PARTIAL_SUFFIX, write_atomically
from torch_brs._support.checks import listing
from torch_brs._support.version import VERSION as RELEASE
from torch_brs.simulation.differences import differences
from torch_brs.simulation.locking import Guard, lock
from torch_brs.simulation.sample import USUAL_ESTIMAND
from torch_brs.simulation.shards import WHOLE, Shard

Row = dict[str, Any]
#: What made a part that does not say.
FIRST_RELEASE = "0.1.0"
#: The packages whose versions a part records beside ours.
_RECORDED = ("torch", "numpy", "numba")
#: What Windows leaves in a folder. macOS's files, and our lock, begin with a dot.
_SYSTEM_FILES = ("Thumbs.db", "desktop.ini")


class Judge(Protocol):
    """Each says how things now differ from the stored rows, or ``None`` if those cannot tell."""

    def design(self, rows: list[Row]) -> list[str] | None: ...

    def method(self, name: str, rows: list[Row]) -> list[str] | None: ...


def _is_ours(path: Path) -> bool:
    hidden = path.name in (".lock", ".DS_Store") or path.name.startswith(("._", ".nfs", ".shard-"))
    return not (hidden or path.name in _SYSTEM_FILES or path.suffix == PARTIAL_SUFFIX)


def _as_json(row: Row) -> Row:
    """JSON has no infinity, so an unbounded interval's ends are "-inf" and "inf"."""
    row = row | {key: str(row[key]) for key in ("lower", "upper") if math.isinf(row.get(key, 0))}
    if "extras" in row:
        row["extras"] = {k: v if math.isfinite(v) else str(v) for k, v in row["extras"].items()}
    return row


def is_a_fault(row: Row) -> bool:
    """Whether its error was the machine's, so that it is no result."""
    return "error" in row and faults.of_the_machine(row["error"] or "")


def _add_new(known: dict[tuple[Any, ...], Row], row: Row) -> None:
    """Keep the first result of each kind, and a fault only while there is no result."""
    pair = int(row["replicate"]), row["method"]
    if "truth" not in row:  # no data were drawn, so it is about no estimand
        known.setdefault(pair, row)
        return
    key = (*pair, row.setdefault("estimand", USUAL_ESTIMAND), row.get("arm"))
    if key not in known or is_a_fault(known[key]):
        known[key] = row


def _with_shared_methods(stored: dict[str, Any], wanted: dict[str, Any]) -> list[dict[str, Any]]:
    """A study may gain methods, and be asked for only some. A grid has none if it has the usual."""
    shared = (stored.get("methods") or {}).keys() & (wanted.get("methods") or {}).keys()
    return [
        each | {"methods": {name: each["methods"][name] for name in sorted(shared)}}
        for each in (stored, wanted)
    ]


class Store:
    FORMAT = "torch-brs-study"
    #: Version 2 allows several rows for a replicate and a method, which differ in their "arm".
    #: Version 3 adds "checksums" of the data, unbounded intervals, an "estimand", a
    #: "standard_error" and "processor_seconds". A part may have only some methods and estimands.
    #: Version 4 adds rows that say that a method leaves an estimand "unanswered", a method's
    #: "extras", a "level" among the settings, and parts that a "shard" wrote.
    VERSION = 4

    def __init__(
        self,
        folder: str | os.PathLike[str],
        shard: Shard | None = None,
        guard: Guard = nullcontext,
    ) -> None:
        self.folder = Path(folder)
        self.shard = shard  #: that which writes here, if other shards may too
        self.guard = guard
        self.suffix = f"_{shard.name}.json" if shard else ".json"  #: of its own parts
        self.header = self.folder / "study.json"
        self.parts = self.folder / "parts"
        self.release = RELEASE
        self.versions = {"torch-brs": self.release} | {name: installed(name) for name in _RECORDED}
        #: The releases that made the parts which were read.
        self.releases: set[str] = set()
        #: Of those that shards made, the number of shards and the replicates that were asked for.
        self.arrays: set[tuple[int, int]] = set()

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

    def read(self, shard: Shard = WHOLE) -> tuple[list[Row], float]:
        """The rows of the ``shard``'s replicates, and the processor seconds that they took.

        If a fault of the machine made it run twice, they are those of the run without one.
        """
        known: dict[tuple[Any, ...], Row] = {}
        seconds = 0.0
        for path in sorted(filter(_is_ours, self.parts.glob("*.json"))):
            try:
                part = json.loads(path.read_bytes())
                own = [row for row in part["rows"] if shard.place(row["replicate"]) is not None]
                for row in own:
                    _add_new(known, row)
                seconds += part["seconds"] * len(own) / max(1, len(part["rows"]))
                self.releases.add(str(part.get("torch-brs", FIRST_RELEASE)))
                if "shard" in part:
                    self.arrays.add((int(part["shard"]["of"]), int(part["shard"]["replicates"])))
            except (ValueError, KeyError, TypeError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its replicates will be run again."
                ) from None
        answered = {key[:2] for key in known if len(key) > 2 and key[:2] in known}
        return [row for key, row in known.items() if key not in answered], seconds

    def mixing_notes(self) -> list[str]:
        """What to warn of before adding to parts that another release made."""
        if others := sorted(self.releases - {self.release}):
            return [
                f"{self.folder} holds replicates made by torch-brs {', '.join(others)}, and this "
                f"is {self.release}. If a method changed in between, the summary mixes the two. "
                "To keep them apart, use a new folder."
            ]
        return []

    def missing_notes(self, rows: list[Row], arrays: Collection[tuple[int, int]]) -> list[str]:
        """What to warn of if the ``rows`` that were read lack some of a job array's."""
        present = {row["replicate"] for row in rows}
        parts, replicates = max(arrays, key=lambda each: each[::-1], default=(1, 0))
        absent = [k for k in range(replicates) if k not in present]
        shards = listing(sorted({k % parts for k in absent}))
        text = (
            f"{self.folder} lacks {len(absent):,} of its {replicates:,} replicates, which are of "
            f"the shards {shards} of {parts}. If those have ended, run them again."
        )
        return [text] if absent else []

    def add(self, rows: list[Row], seconds: float, replicates: int) -> None:
        """``replicates`` is how many the whole study is to have."""
        first = min(row["replicate"] for row in rows)
        part = {**self.versions, "seconds": seconds, "rows": list(map(_as_json, rows))}
        if self.shard:
            part["shard"] = {"of": self.shard.parts, "replicates": replicates}
        content = json.dumps(part, allow_nan=False)
        names = (f"{first:09d}_{again}" if again else f"{first:09d}" for again in count())
        paths = (self.parts / f"{name}{self.suffix}" for name in names)
        write_atomically(next(path for path in paths if not path.exists()), content.encode())

    def _changes(self, wanted: dict[str, Any], judge: Judge | None) -> list[str]:
        """The user's code is judged by running it again, and only failing that by its text."""
        stored, wanted = _with_shared_methods(self.settings(), wanted)
        design, methods = stored.pop("design", None), stored.pop("methods")
        in_text = {
            name: list(differences(each, wanted["methods"][name], f"methods.{name}"))
            for name, each in methods.items()
        }
        of_the_design = list(differences(design, wanted.get("design"), "design"))
        the_rest = {k: each for k, each in wanted.items() if k not in ("design", "methods")}
        others = list(differences(stored, the_rest))
        if others or judge is None:
            return [*of_the_design, *others, *chain(*in_text.values())]
        rows = self.read()[0]
        by_name = isinstance(design, str) or isinstance(wanted.get("design"), str)
        if not by_name and (in_data := judge.design(rows)) is not None:
            of_the_design = in_data and in_data + of_the_design
        if of_the_design:
            return of_the_design
        for name, own in in_text.items():
            if (in_answers := judge.method(name, rows)) is not None:
                in_text[name] = in_answers and in_answers + own
        return list(chain(*in_text.values()))

    def forget(self, methods: Collection[str], described: dict[str, Any]) -> None:
        """Remove their rows, and then record them as they are ``described`` now."""
        for path in filter(_is_ours, list(self.parts.glob("*.json"))):
            part = json.loads(path.read_bytes())
            kept = [row for row in part["rows"] if row["method"] not in methods]
            if len(kept) == len(part["rows"]):
                continue
            for row in part["rows"]:  # a replicate's checksums stay, with any of its rows
                heirs = (each for each in kept if each["replicate"] == row["replicate"])
                if "checksums" in row and (heir := next(heirs, None)):
                    heir["checksums"] = row["checksums"]
            seconds = part["seconds"] * len(kept) / len(part["rows"])
            write_atomically(path, json.dumps(part | {"rows": kept, "seconds": seconds}).encode())
        stored = self.settings()
        if stored["methods"] is not None:
            anew = {name: described[name] for name in methods}
            self._write_header(stored | {"methods": stored["methods"] | anew})

    def _write_header(self, settings: dict[str, Any]) -> None:
        header = {"format": self.FORMAT, "version": self.VERSION, "settings": settings}
        content = json.dumps(header, indent=1).encode()
        if not self.header.exists() or self.header.read_bytes() != content:
            write_atomically(self.header, content)

    def grow(self, methods: dict[str, Any]) -> None:
        """Record any new ones. The version rises too, so that no older release misreads them."""
        with self.guard():
            stored = self.settings()
            new = {name: each for name, each in methods.items() if name not in stored["methods"]}
            self._write_header(stored | {"methods": stored["methods"] | new})

    def begin(self, settings: dict[str, Any]) -> None:
        """Unless the folder holds something already."""
        if not self.header.exists():
            with self.guard():
                if not any(map(_is_ours, self.folder.iterdir())):
                    self._write_header(settings)

    def claim(self, settings: dict[str, Any], judge: Judge | None = None) -> None:
        self.begin(settings)
        if changes := self._changes(settings, judge):
            raise ValueError(
                f"{self.folder} holds a study with other settings: {'; '.join(changes)}. "
                "Use those settings, or another folder. To replace the rows of a method that you "
                "have mended, pass rerun= with its name."
            )
        self.parts.mkdir(exist_ok=True)
        for leftover in self.parts.glob(f".*{self.suffix}.*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)  # macOS removes a "._" file with its owner

    @contextmanager
    def writing(self, settings: dict[str, Any], judge: Judge | None = None) -> Iterator[None]:
        """Create or reopen the folder, as the only writer of its shard or of it all."""
        with lock(self.folder, self.shard) as self.guard:
            self.claim(settings, judge)
            yield


class GridStore(Store):
    """Its settings are those that the cells share. Its lock guards them all."""

    FORMAT = "torch-brs-grid"
    VERSION = 1

    def __init__(self, folder: str | os.PathLike[str], shard: Shard | None = None) -> None:
        super().__init__(folder, shard)
        self.parts = self.folder / "cells"

    def _changes(self, wanted: dict[str, Any], judge: Judge | None) -> list[str]:
        """Each cell judges the methods for itself."""
        return super()._changes(wanted | {"methods": None}, judge)

    def _cell(self, folder: Path) -> Store:
        return Store(folder, self.shard, self.guard)

    def cells(self) -> list[Store]:
        return [self._cell(header.parent) for header in sorted(self.parts.glob("*/study.json"))]

    def open_cells(self, wanted: list[tuple[dict[str, Any], Judge]]) -> list[Store]:
        """The folder of each cell with these settings. New ones are made last, if all else fits.

        Another shard may take a free folder first, for this cell or for another.
        """

        def key(settings: dict[str, Any]) -> frozenset[Any]:
            return frozenset(settings["cell"].items())

        stores = {key(store.settings()): store for store in self.cells()}
        folders = (self._cell(self.parts / f"{number:04d}") for number in count(1))
        for settings, judge in sorted(wanted, key=lambda each: key(each[0]) not in stores):
            while key(settings) not in stores:
                store = next(folders)
                store.folder.mkdir(exist_ok=True)
                store.begin(settings)
                stores[key(store.settings())] = store
            stores[key(settings)].claim(settings, judge)
        return [stores[key(settings)] for settings, _ in wanted]
