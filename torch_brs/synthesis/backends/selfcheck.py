"""Compare a fused back end with the torch one, on a small case and the same noise."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch

from brs_kernels import layout
from torch_brs._support.streams import Stream
from torch_brs.nngp.schedule import colour
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.model import Settings, build_model
from torch_brs.synthesis.state import Problem, Sampler, State, initial_state

ALL_MOVES = (layout.NO_MOVE, layout.LEVEL, layout.RESCALE, layout.RERANGE)


class Variant(NamedTuple):
    """All that decides which compiled kernels a problem runs. Its sizes do not."""

    family: str
    learners: int
    at_means: bool  #: whether targets are evaluated without a draw from the learners
    tempered: bool

    @classmethod
    def of(cls, problem: Problem) -> Variant:
        family = "bernoulli" if problem.bernoulli else "gaussian"
        return cls(
            family, len(problem.level_mean) - 1, problem.targets.sd is None, problem.tempered
        )


#: Those of a default fit with a continuous outcome.
DEFAULT_VARIANTS = Variant("bernoulli", 3, True, False), Variant("gaussian", 3, True, True)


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


def compare_on(
    backend: Callable[[Problem, State], Sampler],
    problem: Problem,
    chains: int = 2,
    moves: tuple[int, ...] = ALL_MOVES,
) -> None:
    """Raise ``AssertionError`` unless the two agree after each move."""
    start = initial_state(problem, chains)
    reference = TorchSampler(problem, start)
    fused = backend(problem, State._make(t.clone() for t in start))
    scalars = reference.source.scalars(0, len(moves))
    for t, move in enumerate(moves):
        noise = reference.source.iteration(t, scalars[t], keep=True)
        expected = reference.step(move, noise)._asdict() | {"state": reference.state()._asdict()}
        actual = fused.step(move, noise)._asdict() | {"state": fused.state()._asdict()}
        torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


def compare_from_seed(backend: Callable[[Problem, State], Sampler], problem: Problem) -> None:
    """The same, for a back end that makes the torch one's noise itself."""
    start = initial_state(problem, 2)
    moves = ALL_MOVES[1:3]
    with ThreadPoolExecutor(1) as pool:
        blocks = [
            kind(problem, start).start(moves, True, pool)() for kind in (backend, TorchSampler)
        ]
    torch.testing.assert_close(*blocks, rtol=1e-3, atol=1e-3)


def compare(
    backend: Callable[[Problem, State], Sampler],
    device: torch.device,
    variant: Variant,
    rows: int = 300,
) -> None:
    """Try every kernel that problems of this variant run."""
    problem = small_problem(device=device, rows=rows, **variant._asdict())
    compare_on(backend, problem)
    compare_from_seed(backend, problem)
