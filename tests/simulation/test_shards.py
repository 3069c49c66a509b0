"""A job array fills one folder with no driver."""

import signal
import subprocess
import sys

import pandas as pd
import pytest

from torch_brs import BRSWarning, simulate
from torch_brs.cli import main
from torch_brs.simulation import locking
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.shards import Shard
from torch_brs.simulation.store import Store

STUDY = {"design": "sim1", "n": [60, 80], "replicates": 40, "methods": ["aipw", "ipw"]}
ONE_SHARD = f"""
import os, signal, sys
from torch_brs import simulate

usual = os.fsync
def die_while_writing_a_second_part(descriptor):
    if any(name.endswith(f"shard-{{sys.argv[2]}}-of-8.json") for *_, names in os.walk(sys.argv[1])
           for name in names):
        os.kill(os.getpid(), signal.SIGKILL)
    usual(descriptor)

if sys.argv[3] == "True":
    os.fsync = die_while_writing_a_second_part
simulate(**{STUDY}, out=sys.argv[1], shard=(int(sys.argv[2]), 8), batch_size=2)
"""


def assert_is_one_run(folder):
    whole, loaded = simulate(**STUDY), Runs.load(folder)
    pd.testing.assert_frame_equal(loaded.estimates, whole.estimates, rtol=1e-9)
    pd.testing.assert_frame_equal(loaded.summary(), whole.summary(), rtol=1e-7)


@pytest.mark.parametrize("first", [0, 1])
def test_shards_numbered_from_0_or_from_1_give_the_table_of_one_run(first, tmp_path):
    for number in range(first, first + 3):
        own = simulate(**STUDY, out=tmp_path, shard=(number, 3))
        assert set(own.estimates.replicate) == set(range(number % 3, 40, 3))
    assert_is_one_run(tmp_path)
    parts = list(tmp_path.glob("cells/*/parts/*"))
    simulate(**STUDY, out=tmp_path)
    simulate(**STUDY, out=tmp_path, shard=(4, 7))
    assert list(tmp_path.glob("cells/*/parts/*")) == parts


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_eight_shards_at_once_of_which_two_are_killed_and_run_again(tmp_path):
    def run(numbers, killed):
        commands = [[tmp_path, str(k), str(k in killed)] for k in numbers]
        started = [subprocess.Popen([sys.executable, "-c", ONE_SHARD, *each]) for each in commands]
        return [each.wait() for each in started]

    assert run(range(8), (2, 5)) == [-signal.SIGKILL * (k in (2, 5)) for k in range(8)]
    with pytest.warns(BRSWarning, match="lacks 6 of its 40 replicates.*shards 2, 5 of 8"):
        Runs.load(tmp_path)
    assert run((2, 5), ()) == [0, 0]
    assert_is_one_run(tmp_path)
    assert not list(tmp_path.rglob("*.partial")) and len(list(tmp_path.glob("cells/*"))) == 2


def test_a_shard_that_has_not_run_is_named(tmp_path):
    for number in (0, 2):
        simulate("sim1", 60, 9, ["aipw"], out=tmp_path, shard=(number, 3))
    with pytest.warns(BRSWarning, match="lacks 3 of its 9 replicates.*shards 1 of 3"):
        assert len(Runs.load(tmp_path).estimates) == 6


def test_no_replicate_has_two_writers_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "PATIENCE_SECONDS", 0.05)

    def run(shard):
        return simulate("sim1", 60, 4, ["aipw"], out=tmp_path, shard=shard)

    run((0, 2))
    settings = Store(tmp_path).settings()
    for writer, refused in ((Shard(0, 2), [(0, 2), (2, 2), None]), (None, [(1, 2)])):
        with Store(tmp_path, writer).writing(settings):
            for shard in refused:
                with pytest.raises(ValueError, match="Another process"):
                    run(shard)
    with Store(tmp_path, Shard(0, 2)).writing(settings):
        assert run((1, 2)).estimates.replicate.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": "3/8"}, "must be a pair"),
        ({"shard": (9, 8)}, "A shard's number"),
        ({"shard": (1, 50)}, "50 shards for 20 replicates"),
        ({"shard": (1, 2), "mcse": {"bias": 0.1}}, "cannot tell when"),
        ({"shard": (1, 2), "rerun": "aipw"}, "cannot replace a method's rows"),
    ],
)
def test_what_a_shard_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate("sim1", 60, 20, ["aipw"], **options)


def test_the_command_line_takes_a_shard_and_a_level(tmp_path):
    words = ["simulate", "sim1", "--n", "60", "--replicates", "6", "--methods", "aipw"]
    for number in (1, 2):
        shard = ["--shard", f"{number}/2", "--level", "0.8", "--out", str(tmp_path)]
        assert main(words + shard) == 0
    whole = simulate("sim1", 60, 6, ["aipw"], level=0.8)
    pd.testing.assert_frame_equal(Runs.load(tmp_path).estimates, whole.estimates)


def test_brief_batches_grow_and_leave_every_worker_some():
    queue = Queue(range(1000), 8, workers=4, largest=4096)
    batches = []
    while queue.has_waiting:
        batches.append(queue.take())
        queue.finished(batches[-1], 0.0 if len(batches) != 2 else 10.0)
    assert list(map(len, batches[:8])) == [8, 16, 16, 32, 64, 128, 250, 250]
    assert [k for batch in batches for k in batch] == list(range(1000))
