"""Where a batch's time goes: to the host or the device, to which stage, and to which kernel."""

from __future__ import annotations

import json
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch.profiler import ProfilerActivity, profile

from torch_brs._support import progress
from torch_brs._support.threads import all_threads
from torch_brs.full_check.setting import Finding, Setting, Tests
from torch_brs.full_check.studies import batch_name, timed_study, warm_up

#: The categories of a trace's events in which a GPU is at work.
ON_THE_GPU = "kernel", "gpu_memcpy", "gpu_memset"
#: So many kernels are stored, and so many kernels or stages are shown.
STORED = 60
SHOWN = 4


class Event(NamedTuple):
    start: float  #: in seconds
    seconds: float
    name: str


def events_in(trace: Path, categories: Iterable[str]) -> list[Event]:
    return [
        Event(float(each["ts"]) / 1e6, float(each["dur"]) / 1e6, each["name"])
        for each in json.loads(trace.read_bytes())["traceEvents"]
        if each.get("ph") == "X" and each.get("cat") in categories
    ]


def busy_seconds(events: Iterable[Event]) -> float:
    """The time in which any of them is running. Those on different streams overlap."""
    busy = 0.0
    until = -float("inf")
    for start, seconds, _ in sorted(events):
        busy += max(0.0, start + seconds - max(start, until))
        until = max(until, start + seconds)
    return busy


def _largest(seconds: Mapping[str, float], total: float) -> str:
    top = Counter(seconds).most_common(SHOWN)
    return ", ".join(f"{name[:40]} {each / total:.0%}" for name, each in top)


def _one_batch_at_a_time(setting: Setting) -> AbstractContextManager[None]:
    """A CPU's threads would each take a part of it."""
    return all_threads(1) if setting.is_rehearsal else nullcontext()


def _by_kernel(setting: Setting, batch_size: int) -> Finding:
    """In a rehearsal, torch's operations stand for the kernels."""
    warm_up(setting)
    activity = ProfilerActivity.CPU if setting.is_rehearsal else ProfilerActivity.CUDA
    with _one_batch_at_a_time(setting), profile(activities=[activity]) as profiler:
        _, seconds = timed_study(setting, batch_size, batch_size)
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.json")
        profiler.export_chrome_trace(str(trace))
        events = events_in(trace, ["cpu_op"] if setting.is_rehearsal else ON_THE_GPU)
    if not events:
        raise RuntimeError("torch's profiler recorded no work on the device")
    spent: Counter[str] = Counter()
    for event in events:
        spent[event.name] += event.seconds  # type: ignore[assignment]
    launches = Counter(event.name for event in events)
    host_share = 1 - busy_seconds(events) / seconds
    figures = {
        "seconds": seconds,
        "host_share": host_share,
        "launches": len(events),
        "kernels": [
            {"name": name[:300], "seconds": each, "launches": launches[name]}
            for name, each in spent.most_common(STORED)
        ],
    }
    waiting = f"the device waits for the host {host_share:.0%} of {seconds:.3g} s"
    return Finding(f"{waiting}; {len(events):,} launches; {_largest(spent, seconds)}", figures)


def _by_stage(setting: Setting, batch_size: int) -> Finding:
    warm_up(setting)
    with _one_batch_at_a_time(setting), progress.timing(setting.wait) as spent:
        _, seconds = timed_study(setting, batch_size, batch_size)
    spent["Data, checks and results"] = seconds - sum(spent.values())
    detail = f"a batch of {batch_size} in {seconds:.3g} s: {_largest(spent, seconds)}"
    return Finding(detail, {"batch": batch_size, "seconds": seconds, "stages": spent})


def tests(setting: Setting) -> Tests:
    """The largest batch takes longest, and comes last."""
    smallest, middle, largest = setting.sizes.replicates
    yield "by stage", partial(_by_stage, setting, middle)
    for size in (middle, smallest, largest):
        yield batch_name(size), partial(_by_kernel, setting, size)
