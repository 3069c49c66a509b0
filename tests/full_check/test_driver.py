"""The full check keeps to its budget, and loses no result."""

import json
import time

import pandas as pd
import pytest

from torch_brs import check
from torch_brs._support.process import is_running
from torch_brs.cli import main
from torch_brs.full_check import driver
from torch_brs.full_check.journal import Journal
from torch_brs.full_check.stages import STAGES, Stage


@pytest.fixture
def stages(monkeypatch):
    for name in list(STAGES):
        monkeypatch.delitem(STAGES, name)
    for name in ("killed", "hanging", "sound"):
        stage = Stage(f"tests.full_check.mock_stages:{name}", (1, 1))
        monkeypatch.setitem(STAGES, name, stage)


@pytest.mark.thorough
def test_a_killed_or_hanging_stage_loses_no_other_results(stages, tmp_path, monkeypatch):
    """The hanging stage's limit is brought forward once it hangs, however busy the machine is."""
    usual = driver._fault_in

    def at_once(processes, deadline):
        if "hanging" not in processes[0].args:
            return usual(processes, deadline)
        while not (child.exists() and child.read_text()) and time.monotonic() < deadline:
            time.sleep(0.05)
        return usual(processes, time.monotonic() + 0.2)

    child = tmp_path / "child"
    monkeypatch.setattr(driver, "_fault_in", at_once)
    table = check(full=True, rehearse=True, out=tmp_path)
    assert table.status["killed"].to_dict() == {
        "before": "ok",
        "fatal": "failed",
        "after": "ok",
        "wrong": "failed",
        "doubtful": "failed",
        "absent": "skipped",
    }
    assert "status -9" in table.detail["killed", "fatal"]
    assert table.status["hanging", "before"] == "ok" and (table.status["sound"] == "ok").all()
    assert "time limit" in table.detail["hanging", "endless"]
    assert not is_running(int(child.read_text()))
    assert Journal(tmp_path).figures("killed", "doubtful")["peak"] == 3
    assert "ArithmeticError: 2 is not 3" in (tmp_path / "log.txt").read_text()
    assert len(pd.read_csv(tmp_path / "table.csv")) == len(table)


def test_each_stage_gets_its_share_and_what_is_left_of_the_earlier_ones(
    stages, tmp_path, monkeypatch
):
    limits = {}
    monkeypatch.setitem(STAGES, "sound", STAGES["sound"]._replace(shares=(1, 2)))
    monkeypatch.setattr(driver, "_run_stage", lambda name, *more: limits.update({name: more[-1]}))
    check(full=True, rehearse=True, out=tmp_path)
    left = [deadline - time.monotonic() for deadline in limits.values()]
    assert left == pytest.approx([120, 240, 480], abs=20)


def test_a_stage_is_stopped_at_its_limit(stages, tmp_path):
    table = check(full=True, rehearse=True, out=tmp_path, only="hanging", minutes=0.001)
    assert "time limit" in table.detail["hanging", "process"]


@pytest.mark.thorough
def test_only_repeats_a_stage_and_keeps_the_others(stages, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(STAGES, "sound", STAGES["sound"]._replace(processes=2, is_counted=True))
    journal = Journal(tmp_path)
    for stage in ("hanging", "sound"):
        journal.begin(stage, True)
        journal.add(stage, "a", "failed", "earlier")
    with journal.path.open("a") as file:
        file.write('\n{"stage": "sound", "test": "cut o')
    words = ["check", "--full", "--rehearse", "--out", str(tmp_path), "--only", "sound", "--json"]
    assert main(words) == 1
    assert [list(row.values()) for row in json.loads(capsys.readouterr().out)] == [
        ["hanging", "a", "failed", "earlier"],
        ["sound", "all", "ok", "3 tests"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"full": False}, "for the full check"),
        ({"out": None}, "needs a folder"),
        ({"only": "kernel"}, "Did you mean 'kernels'"),
        ({"minutes": 0}, "minutes must be above 0"),
        ({"device": "cuda"}, "rehearsal runs on the CPU"),
        ({"rehearse": False, "device": "cuda:99"}, "torch sees none.*--rehearse"),
        ({"out": __file__}, "Cannot write in"),
        ({}, "holds a check of a GPU"),
    ],
)
def test_bad_options_are_refused_at_once(options, message, tmp_path):
    Journal(tmp_path).begin("machine", False)
    with pytest.raises(ValueError, match=message):
        check(**{"full": True, "rehearse": True, "out": tmp_path} | options)
