"""Processes on this machine, which need no Dask."""

import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

from tests.helpers import process_state
from torch_brs import simulate
from torch_brs._support.process import is_running
from torch_brs.simulation import local_workers
from torch_brs.simulation.worker import own_device

UNGUARDED_SCRIPT = """
import os, pathlib, signal, sys, time
from torch_brs import simulate

driver = os.getpid()

def kill_the_driver(X, y, z):
    pathlib.Path(sys.argv[1]).write_text(str(os.getpid()))
    os.kill(driver, signal.SIGKILL)
    time.sleep(600)

simulate("sim1", 60, 1, [kill_the_driver], workers=1)
"""


@pytest.mark.thorough
def test_they_give_the_same_replicates_without_dask_and_leave_no_trace(tmp_path, monkeypatch):
    def process(X, y, z):
        return os.getpid()

    for name in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    expected = simulate("sim1", 60, 4, ["glm"]).estimates
    before = process_state()
    found = simulate("sim1", 60, 4, ["glm", process], out=tmp_path, workers=2).estimates
    assert process_state() == before
    pd.testing.assert_frame_equal(found[found.method == "glm"].reset_index(drop=True), expected)
    workers = set(found.estimate[found.method == "process"].astype(int))
    assert len(workers - {os.getpid()}) == 2 and not any(map(is_running, workers))


@pytest.mark.thorough
def test_only_the_replicate_that_always_kills_its_worker_fails(tmp_path):
    def first_outcome(X, y, z):
        return y[0]

    def lethal(X, y, z):
        if y[0] == outcomes[0] or (y[0] == outcomes[3] and not fuse.exists()):
            if y[0] == outcomes[3]:
                fuse.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return y[0]

    fuse = tmp_path / "fuse"
    outcomes = simulate("sim1", 60, 4, [first_outcome]).estimates.estimate.tolist()
    found = simulate("sim1", 60, 4, [lethal], workers=2).estimates
    assert fuse.exists() and "KilledWorker" in found.error[0]
    assert found.estimate[1:].tolist() == outcomes[1:]


def test_workers_that_cannot_start_stop_the_study(monkeypatch):
    monkeypatch.setattr(local_workers, "_end_with", os._exit)
    with pytest.raises(RuntimeError, match="could not be started"):
        simulate("sim1", 60, 40, ["glm"], workers=1)


@pytest.mark.thorough
def test_a_script_needs_no_guard_and_its_workers_end_with_it(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    command = [sys.executable, tmp_path / "script.py", tmp_path / "worker"]
    assert subprocess.run(command, stderr=subprocess.DEVNULL).returncode == -signal.SIGKILL
    worker = int((tmp_path / "worker").read_text())
    patience = time.monotonic() + 60
    while is_running(worker) and time.monotonic() < patience:
        time.sleep(0.1)
    assert not is_running(worker)


def test_workers_share_out_the_gpus():
    assert [own_device("auto", rank, 2) for rank in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert own_device("cpu", 1, 2) == "cpu" and own_device("auto", 1, 0) == "auto"
