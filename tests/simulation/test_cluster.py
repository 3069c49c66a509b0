"""On a real cluster of processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from torch_brs import simulate
from torch_brs.simulation import designs
from torch_brs.simulation.cluster import seats

METHODS = ["glm", "brs-paper"]
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
DRIVER = """
import os, signal, sys
from torch_brs import simulate

writes = []
def die_at_the_third_part(descriptor):
    writes.append(descriptor)
    if len(writes) == 4:
        os.ftruncate(descriptor, 40)
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync = die_at_the_third_part
simulate("sim1", 60, 8, ["glm", "brs-paper"], out=sys.argv[1], scheduler=sys.argv[2], batch_size=2)
"""


@pytest.fixture(scope="module")
def expected():
    return simulate("sim1", 60, 8, METHODS).estimates


def assert_complete(runs, expected, folder):
    pd.testing.assert_frame_equal(runs.estimates, expected, rtol=1e-5)
    rows = [row for path in folder.glob("parts/*") for row in json.loads(path.read_text())["rows"]]
    assert len(rows) == len(expected)


@pytest.mark.thorough
def test_killing_a_worker_and_then_the_driver_loses_and_doubles_nothing(expected, tmp_path):
    fuse, draw = tmp_path / "fuse", designs.sim1

    def lethal(n, rng):
        if os.getpid() != driver and not fuse.exists():
            fuse.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return draw(n, rng)

    driver = os.getpid()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        runs = simulate(lethal, 60, 8, METHODS, out=tmp_path / "a", client=client, batch_size=2)
        assert fuse.exists()
        assert_complete(runs, expected, tmp_path / "a")

        folder, address = tmp_path / "b", cluster.scheduler_address
        killed = subprocess.run([sys.executable, "-c", DRIVER, folder, address], timeout=300)
        assert killed.returncode == -signal.SIGKILL
        assert len(list(folder.glob("parts/*.json"))) == 2 and list(folder.glob("parts/.*.partial"))
        assert_complete(
            simulate("sim1", 60, 8, METHODS, out=folder, scheduler=address), expected, folder
        )


@pytest.mark.thorough
def test_only_the_replicate_that_kills_its_worker_fails():
    def first_outcome(X, y, z):
        return y[0]

    def lethal_once(X, y, z):
        if y[0] == fatal:
            time.sleep(0.5)  # for the next replicate to queue behind it
            os.kill(os.getpid(), signal.SIGKILL)
        return y[0]

    fatal = simulate("sim1", 60, 1, [first_outcome]).estimates.estimate[0]
    impatient = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": each for name, each in impatient.items()}),
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        runs = simulate("sim1", 60, 3, [lethal_once], client=client, batch_size=1)
    assert runs.estimates.error.notna().tolist() == [True, False, False]
    assert "KilledWorker" in runs.estimates.error[0]


def test_a_study_says_that_it_waits_for_a_worker_and_counts_each_second_once(monkeypatch):
    def start_a_worker(notes):
        said.extend(notes)
        cluster.scale(1)

    def busy(X, y, z):
        began = time.thread_time()
        while time.thread_time() < began + 0.2:
            pass
        return 0.0

    said = []
    monkeypatch.setattr("torch_brs.simulation.cluster.PATIENCE_SECONDS", 0)
    monkeypatch.setattr("torch_brs.simulation.cluster.warn_of", start_a_worker)
    threads = {"n_workers": 0, "threads_per_worker": 2, "processes": False, "protocol": "tcp"}
    with LocalCluster(**threads, **LOOPBACK) as cluster:
        address, began = cluster.scheduler_address, time.process_time()
        runs = simulate("sim1", 60, 4, [busy], scheduler=address, batch_size=1)
        assert 0.8 <= runs.seconds <= time.process_time() - began
    assert (
        len(said) == 1
        and f"waiting for a worker, because the Dask scheduler at {address}" in said[0]
    )


def test_workers_know_their_rank_and_how_many_share_their_host():
    hosts = {"a": "one", "b": "one", "c": "two"}
    workers = {name: {"name": name, "host": host, "nthreads": 2} for name, host in hosts.items()}
    assert seats(workers) == {"a": (0, 4), "b": (1, 4), "c": (0, 2)}
