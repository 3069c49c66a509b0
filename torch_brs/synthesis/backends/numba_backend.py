"""The ``numba`` back end: one fused call for each data set and group of chains, on threads.

Every task has its own random streams, so the number of threads cannot change a result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
import torch
from joblib import cpu_count
from torch import Tensor

from brs_kernels.cpu import ahead
from torch_brs._support.tensors import map_tensors
from torch_brs.nngp.graph import level_tables
from torch_brs.synthesis.backends.numba_task import Packed, Task, lane_shape
from torch_brs.synthesis.state import Block, Noise, Problem, State, empty_block


def compile_ahead(learners: int, chains: int) -> None:
    """If a sampler of this shape is still to be compiled, let a spare processor begin on it."""
    if cpu_count() > 1:
        ahead.begin(*lane_shape(learners + 1, chains))


class NumbaSampler:
    def __init__(self, problem: Problem, state: State, order: Tensor | None = None) -> None:
        """``order`` (replicate, site) overrides the order of the sweep."""
        self.problem = problem
        self.chains = state.level.shape[1]
        self.like = {name: (t.shape, t.numpy().dtype) for name, t in state._asdict().items()}
        self.shapes = torch.stack(problem.gamma_shapes(), 1).numpy()
        self.tasks: list[Task] = []
        tables, arrays, start = map_tensors(
            Tensor.numpy, (level_tables(problem.graph), problem, state)
        )
        for r in range(len(problem.streams)):
            own = None if order is None else order[r].numpy()
            packed = Packed(arrays, r, self.chains, tables, own)
            firsts = range(0, self.chains, packed.group)
            self.tasks += [Task(packed, arrays, start, first) for first in firsts]
        ahead.wait(*lane_shape(len(problem.level_mean), self.chains))

    def start(self, moves: Sequence[int], keep: bool, pool: Executor) -> Callable[[], Block]:
        block = empty_block(self.problem, self.chains, len(moves) if keep else 0)
        arguments = np.array(moves, np.int64), self.shapes, block.eta.numpy(), block.trace.numpy()
        futures = [pool.submit(task.run, *arguments, None) for task in self.tasks]

        def wait() -> Block:
            for future in futures:
                future.result()
            return block

        return wait

    def step(self, move: int, noise: Noise) -> Block:
        block = empty_block(self.problem, self.chains, 1)
        (eta, trace), given = map_tensors(Tensor.numpy, (block, noise))
        for task in self.tasks:
            task.run(np.array([move], np.int64), self.shapes, eta, trace, given)
        return block

    def _part(self, name: str) -> Tensor:
        out = np.zeros(*self.like[name])
        for task in self.tasks:
            task.unpack(name, out)
        return torch.from_numpy(out)

    def state(self) -> State:
        return State._make(self._part(name) for name in State._fields)

    def weights(self) -> Tensor:
        return self._part("weights")
