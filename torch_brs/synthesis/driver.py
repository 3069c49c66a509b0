"""Run samplers side by side, and hand their draws over a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.threads import InTurn, own_threads
from torch_brs.synthesis.backends.choice import choose_backend
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.model import Model, Settings
from torch_brs.synthesis.state import Block, Sampler, initial_state

#: Draws × chains × rows in one data set's block. No result depends on it.
BLOCK_ELEMENTS = 2**18


class Stretch(NamedTuple):
    """Consecutive kept draws of each model."""

    blocks: list[Block]
    weights: list[Tensor] | None  #: each model's fields at the last draw, if it is a snapshot


def block_length(rows: int, chains: int) -> int:
    return max(8, min(250, BLOCK_ELEMENTS // (rows * chains)))


@contextmanager
def _threads_for(backend: type[Sampler]) -> Iterator[Executor]:
    """Lend torch's threads to the CPU kernel: idle, they would spin on the cores that it needs."""
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(threads) if threads > 1 else InTurn()
    try:
        with own_threads(1 if backend is NumbaSampler else threads):
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def snapshot_ends(draws: int, snapshots: int) -> list[int]:
    """After how many kept draws each of the evenly spaced snapshots is taken."""
    snapshots = min(snapshots, draws)
    return [(k + 1) * draws // snapshots for k in range(snapshots)]


def sample(models: Sequence[Model], settings: Settings, snapshots: int = 0) -> Iterator[Stretch]:
    """Warm up, then yield the kept draws. ``snapshots`` evenly spaced ones carry the fields."""
    problems = [model.problem for model in models]
    backend = choose_backend(settings.backend, problems, settings.chains)
    samplers = [backend(problem, initial_state(problem, settings.chains)) for problem in problems]
    warmup = settings.warmup
    total = settings.warmup + settings.draws
    marks = {warmup + end for end in snapshot_ends(settings.draws, snapshots)}
    length = block_length(problems[0].rows, settings.chains)
    ends = sorted(
        {*range(length, warmup, length), *range(warmup, total, length), total, *marks} - {0}
    )
    with _threads_for(backend) as pool:

        def start(begin: int, end: int) -> list[Callable[[], Block]]:
            moves = [[m.moves[t % len(m.moves)] for t in range(begin, end)] for m in models]
            return [each.start(own, begin >= warmup, pool) for each, own in zip(samplers, moves)]

        running = start(0, ends[0])
        for begin, end, following in zip([0, *ends], ends, [*ends[1:], None]):
            blocks = [wait() for wait in running]
            weights = [sampler.weights() for sampler in samplers] if end in marks else None
            if following:  # the next block is sampled while the caller works on this one
                running = start(end, following)
            progress.reach(end / total)
            if begin >= warmup:
                yield Stretch(blocks, weights)


def snapshot_count(rows: int, chains: int) -> int:
    """How many draws of each chain keep their fields: about 200 in all, fewer for large data."""
    return max(1, max(8, min(200, 2**22 // rows)) // chains)


def footprint(rows: int, width: int, learners: int, settings: Settings, fused: bool) -> float:
    """About the peak bytes of one synthesis with ``rows`` fitted or predicted rows."""
    entries = settings.neighbors + 1
    lanes = settings.chains * max(4, learners + 2)
    tables = 2 * entries * (4 * len(settings.prior.ranges) + 12)
    state = 4 * lanes * (14 if fused else 40 + 6 * entries)
    block = 20 * settings.chains * block_length(rows, settings.chains)
    snapshots = 8 * lanes * snapshot_count(rows, settings.chains)
    return rows * (tables + state + block + snapshots + 24 * width)
