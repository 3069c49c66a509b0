"""What the full check concludes from its measurements, and the GPU's own branches of it."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from torch_brs.full_check import profile, studies
from torch_brs.full_check.journal import Journal
from torch_brs.full_check.mock_gpu import GPU
from torch_brs.full_check.profile import Event
from torch_brs.full_check.setting import Setting


def answers(estimates, sd=1.0):
    table = {"truth": 0.0, "estimate": estimates}
    table |= {"lower": estimates - 1.96 * sd, "upper": estimates + 1.96 * sd}
    return pd.DataFrame(table).rename_axis("replicate")


ERRORS, OTHERS = np.random.default_rng(0).normal(size=(2, 512))


def test_a_study_fails_if_its_intervals_miss():
    sound = studies.judged(answers(ERRORS), 4)
    assert not sound.faults and sound.figures["replicates_a_second"] == 128
    assert studies.judged(answers(ERRORS, 0.8), 4).faults == ["the intervals cover too seldom"]


@pytest.mark.parametrize(
    ("found", "fault"),
    [
        (answers(ERRORS + 0.05 * OTHERS), None),
        (answers(ERRORS + 0.05 * OTHERS + 0.02), "the estimates differ on average"),
        (answers(ERRORS + 2 * (np.arange(512) == 510)), "the estimates of replicate 510 differ"),
        (answers(ERRORS + 0.4 * np.sign(OTHERS)), "more than chains and rounding explain"),
        (answers(ERRORS, 1.02 + 0.03 * OTHERS), "the lengths differ on average"),
        (answers(np.where(np.arange(512) == 4, np.nan, ERRORS)), "replicate 4 differ"),
    ],
)
def test_agreement_with_the_cpu(found, fault):
    on_cpu = answers(ERRORS, 1 + 1e-3 * OTHERS[::-1]).iloc[::2]
    faults = studies.agreement(found, on_cpu).faults
    assert fault in faults[0] if fault else not faults


def test_streams_that_overlap_are_busy_once():
    events = [Event(5, 1, "c"), Event(0, 2, "a"), Event(1, 2, "b"), Event(1.5, 0.5, "d")]
    assert profile.busy_seconds(events) == 4


@pytest.fixture
def on_a_card(tmp_path, monkeypatch):
    """A study takes 2 seconds there."""
    for module in (studies, profile):
        monkeypatch.setattr(module, "timed_study", lambda *_: (answers(ERRORS), 2.0))
        monkeypatch.setattr(module, "warm_up", lambda _: None)
    return Setting(GPU, Journal(tmp_path))


def test_the_peak_of_memory_is_held_against_the_estimate(on_a_card, monkeypatch):
    memory = {"memory_allocated": 0, "memory_reserved": 0, "reset_peak_memory_stats": None}
    for name, value in (memory | {"mem_get_info": (2**33, 2**33)}).items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda _: 2**32)
    findings = {name: test() for name, test in studies.in_batches(on_a_card)}
    assert findings["batches of 1"].faults == ["the peak of memory is above its estimate"]
    largest = findings["batches of 512"]
    assert not largest.faults and largest.figures["batch"] < 512 and "fit at once" in largest.detail
    assert json.loads(json.dumps(largest.figures))["peak_gb"] == 4


def test_the_hosts_share_is_the_time_without_work_on_the_device(on_a_card, monkeypatch):
    def export(path):
        kinds = {"kernel": 4e5, "gpu_memcpy": 1e5, "cuda_runtime": 9e5}
        trace = [
            {"ph": "X", "cat": kind, "name": kind, "ts": 5e5 * k, "dur": length}
            for k, (kind, length) in enumerate(kinds.items())
        ]
        with open(path, "w") as file:
            json.dump({"traceEvents": [*trace, {"ph": "M", "name": "labels"}]}, file)

    monkeypatch.setattr(profile.profile, "__init__", lambda *_, **__: None)
    monkeypatch.setattr(
        profile.profile, "__enter__", lambda _: SimpleNamespace(export_chrome_trace=export)
    )
    monkeypatch.setattr(profile.profile, "__exit__", lambda *_: None)
    figures = dict(profile.tests(on_a_card))["batches of 64"]().figures
    assert figures["host_share"] == pytest.approx(0.75) and figures["launches"] == 2
    assert figures["kernels"][0] == {"name": "kernel", "seconds": 0.4, "launches": 1}
