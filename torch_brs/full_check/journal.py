"""The results of a full check: one file, to which each line of JSON is added as it is known."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

Line = dict[str, Any]

FORMAT = "torch-brs-check"
VERSION = 1
#: The status of a test that has begun. It stays the last word if its process is killed.
RUNNING = "running"


class Journal:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.path = self.folder / "results.jsonl"

    def _append(self, line: Line) -> None:
        """In one write, as processes share the file. It also ends any line that was cut off."""
        with self.path.open("ab", buffering=0) as file:
            file.write(b"\n" + json.dumps(line).encode())
            os.fsync(file.fileno())

    def _lines(self) -> list[Line]:
        lines = []
        for text in self.path.read_bytes().splitlines() if self.path.exists() else []:
            with suppress(ValueError):  # its writer was killed, and its test stays "running"
                lines.append(json.loads(text))
        return lines

    def begin(self, stage: str, is_rehearsal: bool) -> None:
        """What an earlier run of the ``stage`` found stays in the file, but no longer counts."""
        heading = {"format": FORMAT, "version": VERSION, "rehearsal": is_rehearsal}
        self._append(heading | {"stage": stage})

    def add(self, stage: str, test: str, status: str, detail: str = "", **figures: Any) -> None:
        line = {"stage": stage, "test": test, "status": status, "detail": detail}
        self._append(line | {"figures": figures})

    def holds_a_rehearsal(self) -> bool | None:
        """``None`` if it holds nothing."""
        return next((line["rehearsal"] for line in self._lines() if "format" in line), None)

    def read(self) -> dict[str, dict[str, Line]]:
        """By stage and test, the last word of the stage's last run."""
        stages: dict[str, dict[str, Line]] = {}
        for line in self._lines():
            if "format" not in line:
                stages[line["stage"]][line["test"]] = line
            elif line["version"] > VERSION:
                raise ValueError(f"{self.path} is of a newer torch-brs. Upgrade this one.")
            else:
                stages[line["stage"]] = {}
        return stages

    def figures(self, stage: str, test: str) -> dict[str, Any]:
        """Empty if the test has not given any."""
        return self.read().get(stage, {}).get(test, {}).get("figures", {})
