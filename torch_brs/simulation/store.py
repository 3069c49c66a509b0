"""A study's folder: ``study.json`` with its settings, and a file in ``parts/`` for each batch."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version as installed
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torch_brs._support.atomic import PARTIAL_SUFFIX, write_atomically
from torch_brs.simulation.fingerprint import differences
from torch_brs.simulation.methods import Row

FORMAT = "torch-brs-study"
#: Version 2 allows several rows for a replicate and a method, which differ in their "arm".
VERSION = 2
#: What made a part that does not say.
FIRST_RELEASE = "0.1.0"


class Store:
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
        if kind != FORMAT:
            raise ValueError(
                f"{self.folder} is not a study's folder, or its study.json is damaged. "
                "Restore that file, or choose a new or empty folder."
            )
        if version > VERSION:
            raise ValueError(
                f"{self.folder} has format version {version}, and this torch-brs reads up to "
                f"{VERSION}. Upgrade torch-brs."
            )
        return dict(settings)

    def read(self) -> tuple[list[Row], float]:
        """Every stored row once, and the processor seconds that they took."""
        rows: dict[tuple[int, str, Any], Row] = {}
        seconds = 0.0
        for path in sorted(self.parts.glob("*.json")):
            try:
                part = json.loads(path.read_bytes())
                for row in part["rows"]:
                    rows[int(row["replicate"]), row["method"], row.get("arm")] = row
                seconds += part["seconds"]
                self.releases.add(str(part.get("torch-brs", FIRST_RELEASE)))
            except (ValueError, KeyError, TypeError):
                raise ValueError(
                    f"{path} is damaged. Delete it, and its replicates will be run again."
                ) from None
        return list(rows.values()), seconds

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
        part = {"torch-brs": self.release, "seconds": seconds, "rows": rows}
        content = json.dumps(part, allow_nan=False)
        write_atomically(self.parts / f"{first:09d}.json", content.encode())

    def _claim(self, settings: dict[str, Any]) -> None:
        names = {path.name for path in self.folder.iterdir() if path.suffix != PARTIAL_SUFFIX}
        if not names - {".lock"}:
            header = {"format": FORMAT, "version": VERSION, "settings": settings}
            write_atomically(self.header, json.dumps(header, indent=1).encode())
        if changes := list(differences(self.settings(), settings)):
            raise ValueError(
                f"{self.folder} holds a study with other settings: {'; '.join(changes)}. "
                "Use those settings, or another folder."
            )
        self.parts.mkdir(exist_ok=True)
        for leftover in self.parts.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    @contextmanager
    def writing(self, settings: dict[str, Any]) -> Iterator[None]:
        """Create or reopen the folder, as its only writer. The lock dies with the process."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / ".lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"Another process is writing to {self.folder}. Wait for it, or stop it."
            ) from None
        except OSError as error:
            raise ValueError(f"Cannot use {self.folder} as a folder: {error.strerror}.") from None
        with lock:
            self._claim(settings)
            yield
