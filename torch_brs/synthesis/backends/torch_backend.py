"""The ``torch`` back end: the steps of ``steps`` and ``moves``, in order, on any device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import torch
from torch import Tensor

from torch_brs.synthesis import steps
from torch_brs.synthesis.moves import MOVES
from torch_brs.synthesis.noise import NoiseSource
from torch_brs.synthesis.plan import Plan, make_plan
from torch_brs.synthesis.state import Block, Noise, Problem, State, empty_block, place_rows


def iterate(problem: Problem, plan: Plan, state: State, move: int, noise: Noise) -> State:
    like = steps.augment(problem, state, noise)
    state = steps.draw_weights(problem, plan, state, like, noise)
    state = steps.draw_ranges(problem, state, noise.scalars)
    state = steps.draw_latent(problem, state, like, noise)
    if move in MOVES:
        state = MOVES[move](problem, plan, state, like, noise.scalars)
    return state if problem.bernoulli else steps.draw_noise_variance(problem, state, noise.scalars)


def record(problem: Problem, state: State, noise: Noise) -> tuple[Tensor, Tensor]:
    """η at every row, (replicate, chain, row), and the trace, (replicate, chain, 4, field)."""
    eta = place_rows(problem, state.eta, steps.predict(problem, state, noise))
    noise_variance = state.noise_variance.unsqueeze(-1).expand_as(state.level)
    rows = state.level, state.field_variance, state.range_index.float(), noise_variance
    return eta.mT, torch.stack(rows, 2)


class TorchSampler:
    def __init__(self, problem: Problem, state: State) -> None:
        self.problem = problem
        self.current = state
        self.chains = state.level.shape[1]
        self.plan = make_plan(problem.graph)
        self.source = NoiseSource(problem, self.chains)
        self.done = 0

    def start(self, moves: Sequence[int], keep: bool, pool: Executor) -> Callable[[], Block]:
        block = empty_block(self.problem, self.chains, len(moves) if keep else 0)
        scalars = self.source.scalars(self.done, len(moves))
        for t, move in enumerate(moves):
            noise = self.source.iteration(self.done + t, scalars[t], keep)
            self.current = iterate(self.problem, self.plan, self.current, move, noise)
            if keep:
                block.eta[:, :, t], block.trace[:, :, t] = record(self.problem, self.current, noise)
        self.done += len(moves)
        return lambda: block

    def step(self, move: int, noise: Noise) -> Block:
        self.current = iterate(self.problem, self.plan, self.current, move, noise)
        return Block(*(t.unsqueeze(2) for t in record(self.problem, self.current, noise)))

    def state(self) -> State:
        return self.current

    def weights(self) -> Tensor:
        return self.current.weights.clone()
