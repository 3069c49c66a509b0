"""Compare a fused back end with the torch one, on a small case and the same noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch

from brs_kernels import layout
from torch_brs._support.devices import copied
from torch_brs._support.kernels import Arguments, Kernel
from torch_brs._support.streams import Stream
from torch_brs._support.threads import InTurn
from torch_brs.nngp.schedule import colour
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.model import Settings, build_model
from torch_brs.synthesis.noise import NoiseSource
from torch_brs.synthesis.state import Problem, Sampler, State, initial_state

ALL_MOVES = (layout.NO_MOVE, layout.LEVEL, layout.RESCALE, layout.RERANGE)
TOLERANCE: dict[str, Any] = {"rtol": 1e-3, "atol": 1e-3}

Backend = Callable[[Problem, State], Sampler]


class Variant(NamedTuple):
    """All that decides which compiled kernels a problem runs."""

    family: str
    learners: int
    at_means: bool  #: whether targets are evaluated without a draw from the learners
    tempered: bool
    in_parts: bool = False  #: whether its rows are so many that programs share a chain

    def __str__(self) -> str:
        tempering = " tempered" * self.tempered
        return (
            f"{self.family}{tempering} with {self.learners} learners{', in parts' * self.in_parts}"
        )

    @classmethod
    def of(cls, problem: Problem) -> Variant:
        family = "bernoulli" if problem.bernoulli else "gaussian"
        learners, at_means = len(problem.level_mean) - 1, problem.targets.sd is None
        return cls(
            family, learners, at_means, problem.tempered, problem.rows > layout.ROWS_PER_PART
        )


#: Those of default fits. A nuisance has two cheap learners, and up to two costly ones.
DEFAULT_VARIANTS = tuple(
    Variant(family, learners, True, tempered, in_parts)
    for in_parts in (False, True)
    for learners in (2, 3, 4)
    for family in ("bernoulli", "gaussian")
    for tempered in (False, True)
)


def small_problem(
    family: str,
    device: torch.device,
    rows: int = 300,
    learners: int = 3,
    at_means: bool = False,
    tempered: bool = False,
) -> Problem:
    """Two data sets of unequal size, with repeated rows and rows to predict."""
    rng = Stream(0).generator()
    x = rng.standard_normal((2, rows, 2))
    x[:, : rows // 5] = x[:, : rows // 5].round()
    mean = x[..., :1] + 0.5 * rng.standard_normal((2, rows, learners))
    y = x[..., 0] + rng.standard_normal((2, rows))
    mask = rng.random((2, rows)) < [[0.8], [0.5]]
    arrays = x, (y > 0) * 1.0 if family == "bernoulli" else y, mean, 0.1 * rng.random(mean.shape)
    points, response, means, variances = (torch.as_tensor(a, device=device) for a in arrays)
    fitted = torch.as_tensor(mask, device=device)
    streams = [Stream(0).child(r) for r in range(2)]
    settings = Settings(neighbors=4, at_means=at_means, anchored=at_means)
    tempering = points.new_tensor(rng.lognormal(size=y.shape)) if tempered else None
    return build_model(
        points, response, means, variances, fitted, family, settings, streams, tempering=tempering
    ).problem


def numba_by_colour(problem: Problem, state: State) -> NumbaSampler:
    """It sweeps in the torch back end's order, which a comparison needs."""
    colours = colour(problem.graph)
    padding_last = colours.masked_fill(colours < 0, colours.shape[1])
    return NumbaSampler(problem, state, padding_last.argsort(stable=True))


def _on_given_noise(
    backend: Backend, problem: Problem, chains: int, moves: Sequence[int]
) -> list[dict[str, Any]]:
    """The draws and the state after each move."""
    sampler = backend(problem, initial_state(problem, chains))
    source = NoiseSource(problem, chains)
    scalars = source.scalars(0, len(moves))
    found = []
    for t, move in enumerate(moves):
        block = sampler.step(move, source.iteration(t, scalars[t], keep=True))
        found.append(block._asdict() | {"state": copied(sampler.state())._asdict()})
    return found


def _on_own_noise(backend: Backend, problem: Problem, chains: int) -> dict[str, Any]:
    sampler = backend(problem, initial_state(problem, chains))
    return sampler.start(ALL_MOVES[1:3], True, InTurn())()._asdict()


def compare_on(
    backend: Backend, problem: Problem, chains: int = 2, moves: Sequence[int] = ALL_MOVES
) -> None:
    """Raise ``AssertionError`` unless it agrees with the torch back end after each move."""
    found = [_on_given_noise(each, problem, chains, moves) for each in (backend, TorchSampler)]
    torch.testing.assert_close(found[0], found[1], **TOLERANCE)


def _iterations(backend: Backend, problem: Problem, chains: int) -> list[dict[str, Any]]:
    """They launch every kernel that problems of this variant do."""
    given = _on_given_noise(backend, problem, chains, ALL_MOVES)
    return [*given, _on_own_noise(backend, problem, chains)]


def triton_sampler() -> type[Sampler]:
    from torch_brs.synthesis.backends.triton_backend import TritonSampler  # late: it needs Triton

    return TritonSampler


def _small_case(device: torch.device, variant: Variant) -> Arguments:
    """A CPU interprets the kernels, which is slow."""
    family, learners, at_means, tempered, in_parts = variant
    rows = layout.ROWS_PER_PART + 4 if in_parts else 12 if device.type == "cpu" else 300
    return small_problem(family, device, rows, learners, at_means, tempered), 2


KERNEL = Kernel(
    "sampler",
    lambda problem, chains: _iterations(triton_sampler(), problem, chains),
    partial(_iterations, TorchSampler),
    _small_case,
    TOLERANCE,
    lambda problem, _: (Variant.of(problem),),
)
