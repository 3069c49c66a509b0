"""Run the stages within the budget. Whatever befalls one, the others' results are kept."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

import pandas as pd
import psutil
import torch
from joblib import cpu_count

from torch_brs._support.atomic import write_atomically
from torch_brs.full_check.journal import RUNNING, Journal, Line
from torch_brs.full_check.stages import STAGES

#: The line of a stage that says how its processes ended.
PROCESS = "process"


def _start(
    name: str, journal: Journal, device: torch.device, log: IO[bytes]
) -> list[subprocess.Popen[bytes]]:
    stage = STAGES[name]
    parts = min(stage.processes, cpu_count())
    variables = {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(each) for each in sys.path),
        "PYTHONUNBUFFERED": "1",
        "TRITON_INTERPRET": str(int(stage.is_interpreted and device.type == "cpu")),
    }
    if parts > 1:
        variables["OMP_NUM_THREADS"] = str(cpu_count() // parts)
    command = [sys.executable, "-P", "-m", __package__, name, stage.function]
    return [
        subprocess.Popen(
            [*command, os.fspath(journal.folder), str(device), str(part), str(parts)],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        for part in range(parts)
    ]


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With its workers and compilers, which would disturb the next stage's timings."""
    if process.poll() is not None:
        return
    with suppress(psutil.NoSuchProcess):
        for each in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.kill()
    with suppress(subprocess.TimeoutExpired):  # a driver may hold on to it
        process.wait(5)


def _fault_in(processes: list[subprocess.Popen[bytes]], deadline: float) -> str | None:
    try:
        statuses = [each.wait(max(0, deadline - time.monotonic())) for each in processes]
    except subprocess.TimeoutExpired:
        return "it was stopped at the stage's time limit"
    finally:
        for each in processes:
            _kill(each)
    if status := next(filter(None, statuses), None):
        return f"its process ended with status {status}; see log.txt"
    return None


def _run_stage(name: str, journal: Journal, device: torch.device, deadline: float) -> None:
    """If a test takes its process down, a new one goes on with the next test."""
    began = time.monotonic()
    journal.begin(name, device.type == "cpu")
    journal.add(name, PROCESS, RUNNING)
    with (journal.folder / "log.txt").open("ab", buffering=0) as log:
        log.write(f"=== {name}\n".encode())
        while True:
            tried = len(journal.read()[name])
            fault = _fault_in(_start(name, journal, device, log), deadline)
            lines = journal.read()[name]
            for test, line in lines.items():
                if line["status"] == RUNNING and test != PROCESS:
                    journal.add(name, test, "failed", fault or "its result was not written")
            if not fault or len(lines) == tried or time.monotonic() >= deadline:
                break
    status = "failed" if fault else "ok"
    journal.add(name, PROCESS, status, fault or "", seconds=time.monotonic() - began)


def _shown(name: str, lines: dict[str, Line]) -> list[tuple[str, str, str, str]]:
    """A stage's rows of the closing table."""
    rows = []
    passed = 0
    for test, line in lines.items():
        if line["status"] == RUNNING:
            rows.append((name, test, "failed", "the check was interrupted"))
        elif line["status"] != "ok" or not (test == PROCESS or STAGES[name].is_counted):
            rows.append((name, test, line["status"], line["detail"]))
        elif test != PROCESS:
            passed += 1
    if passed:
        rows.append((name, "the others" if rows else "all", "ok", f"{passed} tests"))
    return rows


def table_of(journal: Journal) -> pd.DataFrame:
    stages = journal.read()
    rows = [row for name in STAGES if name in stages for row in _shown(name, stages[name])]
    table = pd.DataFrame(rows, columns=["part", "test", "status", "detail"])
    return table.set_index(["part", "test"])


def _open(folder: str | os.PathLike[str], is_rehearsal: bool) -> Journal:
    journal = Journal(folder)
    try:
        journal.folder.mkdir(parents=True, exist_ok=True)
        journal.path.touch()
    except OSError as error:
        raise ValueError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from None
    if journal.holds_a_rehearsal() not in (None, is_rehearsal):
        held = "a check of a GPU" if is_rehearsal else "a rehearsal"
        raise ValueError(f"{folder} holds {held}. Choose another folder.")
    return journal


def run(
    names: Sequence[str],
    device: torch.device,
    folder: str | os.PathLike[str],
    seconds: float,
    progress: bool,
) -> pd.DataFrame:
    """The table of all that the folder then holds. On the CPU, this is a rehearsal."""
    is_rehearsal = device.type == "cpu"
    journal = _open(folder, is_rehearsal)
    shares = {name: STAGES[name].shares[is_rehearsal] for name in names}
    began = deadline = time.monotonic()
    for name, share in shares.items():
        if progress:
            print(f"{time.monotonic() - began:4.0f} s: {name}", file=sys.stderr, flush=True)
        deadline += seconds * share / sum(shares.values())
        _run_stage(name, journal, device, deadline)
        write_atomically(journal.folder / "table.csv", table_of(journal).to_csv().encode())
    return table_of(journal)
