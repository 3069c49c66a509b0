"""What a sampler is given, what it holds, and what it hands back.

Fields are the intercept and then the learners. Floats are float32.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from brs_kernels.layout import TRACE_ROWS
from torch_brs._support.kernels import output
from torch_brs._support.streams import Stream
from torch_brs.nngp.graph import Graph
from torch_brs.synthesis.priors import FIXED_SHAPE, Prior, inverse_gamma


@dataclass(frozen=True)
class Targets:
    """Rows at which each kept draw is evaluated by conditioning on the fitted sites."""

    place: Tensor  #: (replicate, target) among the caller's rows
    real: Tensor  #: (replicate, target)
    neighbors: Tensor  #: (replicate, target, m)
    weight: Tensor  #: (replicate, target, m + 1, range): B, then √F
    mean: Tensor  #: (replicate, target, field)
    sd: Tensor | None  #: the same; ``None`` evaluates at the learners' means


@dataclass(frozen=True)
class Problem:
    """A batch of syntheses. Units are in the graph's order, and zero in its padding."""

    graph: Graph
    response: Tensor  #: (replicate, unit)
    tempering: Tensor  #: (replicate, unit) the exponent of each unit's likelihood; 1 in the padding
    tempered: bool  #: whether any exponent may differ from 1
    mean: Tensor  #: (replicate, unit, field) a
    sd: Tensor  #: (replicate, unit, field) √b
    level_mean: Tensor  #: (field,)
    bernoulli: bool
    prior: Prior
    over_relaxation: float  #: see ``steps.draw_weights``
    targets: Targets
    rows: int  #: how many rows the caller has, fitted or not
    streams: Sequence[Stream]

    def constants(self) -> list[float]:
        """The prior as the fused kernels take it, see ``brs_kernels.layout``."""
        noise_scale = inverse_gamma(self.prior.noise_variance)[1]
        field = inverse_gamma(self.prior.field_variance)
        return [*field, noise_scale, self.prior.weight_variance, self.over_relaxation]

    def gamma_shapes(self) -> tuple[Tensor, Tensor]:
        """The shapes of τ²'s and σ²'s full conditionals, each (replicate,) in float64."""
        sites = self.graph.site_real.sum(1).double()
        units = (self.tempering.double() * self.graph.unit_real).sum(1)
        return (
            inverse_gamma(self.prior.field_variance)[0] + sites / 2,
            inverse_gamma(self.prior.noise_variance)[0] + units / 2,
        )

    def squares(self, eta: Tensor) -> Tensor:
        """Σ power·(y − η)² in float64, (replicate, chain)."""
        residual = (self.response.unsqueeze(-1) - eta).double()
        return (self.tempering.unsqueeze(-1) * residual.square()).sum(1)


class State(NamedTuple):
    weights: Tensor  #: (replicate, site, chain, field) w
    innovation: Tensor  #: (replicate, site, chain, field) L·w = r/√F
    latent: Tensor  #: (replicate, unit, chain, field) f
    eta: Tensor  #: (replicate, unit, chain)
    level: Tensor  #: (replicate, chain, field) β̄
    field_variance: Tensor  #: (replicate, chain, field) τ²
    range_index: Tensor  #: (replicate, chain, field)
    noise_variance: Tensor  #: (replicate, chain) σ²


class Noise(NamedTuple):
    """All the randomness of one iteration: standard normals unless stated."""

    weights: Tensor  #: (replicate, site, chain, field)
    latent: Tensor  #: (replicate, unit, chain, field)
    weights_error: Tensor  #: (replicate, unit, chain)
    latent_error: Tensor  #: (replicate, unit, chain)
    tail: Tensor  #: (replicate, unit, chain), for Pólya-gamma draws
    exponential: Tensor  #: (replicate, unit, chain, term), for Pólya-gamma draws
    target_weights: Tensor  #: (replicate, target, chain, field)
    target_latent: Tensor  #: (replicate, target, chain, field)
    scalars: Tensor  #: (replicate, chain, row, field), see ``brs_kernels.layout``


class Block(NamedTuple):
    """A run of kept draws."""

    eta: Tensor  #: (replicate, chain, draw, row)
    trace: Tensor  #: (replicate, chain, draw, trace row, field), see ``brs_kernels.layout``


class Sampler(Protocol):
    """A back end, bound to a problem and holding its state."""

    def __init__(self, problem: Problem, state: State) -> None: ...

    def start(self, moves: Sequence[int], keep: bool, pool: Executor) -> Callable[[], Block]:
        """Begin an iteration for each move. The result waits for them; it is empty unless kept."""

    def step(self, move: int, noise: Noise) -> Block:
        """One kept iteration on the given noise."""

    def state(self) -> State: ...

    def weights(self) -> Tensor:
        """A copy of ``state().weights`` alone."""


def initial_state(problem: Problem, chains: int) -> State:
    """Flat fields, with variances and ranges scattered so that R-hat can see a stuck chain."""
    count, sites = problem.graph.site_real.shape
    fields = len(problem.level_mean)
    draws = [s.child("start").generator().random((chains, 2, fields)) for s in problem.streams]
    spread, position = problem.mean.new_tensor(np.stack(draws)).unbind(2)
    shape, scale = inverse_gamma(problem.prior.field_variance)
    field_variance = min(scale / shape, 0.1) * torch.exp(3 * spread - 1.5)
    if shape == FIXED_SHAPE:
        field_variance = torch.full_like(spread, scale / shape)
    level = problem.level_mean.expand(count, chains, fields).contiguous()
    latent = problem.mean.unsqueeze(2).expand(-1, -1, chains, -1).contiguous()
    eta = (latent * level.unsqueeze(1)).sum(-1)
    noise_scale = inverse_gamma(problem.prior.noise_variance)[1] + problem.squares(eta) / 2
    grid = problem.graph.ranges.shape[1]
    return State(
        weights=latent.new_zeros(count, sites, chains, fields),
        innovation=latent.new_zeros(count, sites, chains, fields),
        latent=latent,
        eta=eta,
        level=level,
        field_variance=field_variance,
        range_index=(position * grid).long().clamp_max(grid - 1),
        noise_variance=(noise_scale / problem.gamma_shapes()[1].unsqueeze(1)).float(),
    )


def place_rows(problem: Problem, at_units: Tensor, at_targets: Tensor) -> Tensor:
    """Merge values (replicate, unit or target, k) into the caller's rows; a target's wins."""
    graph = problem.graph
    targets = problem.targets
    rows = at_units.new_zeros(len(at_units), problem.rows + 1, at_units.shape[2])
    for place, real, values in (
        (graph.unit, graph.unit_real, at_units),
        (targets.place, targets.real, at_targets),
    ):
        index = place.masked_fill(~real, problem.rows)  # padding lands in a spare row
        rows.scatter_(1, index.unsqueeze(-1).expand_as(values), values)
    return rows[:, :-1]


def empty_block(problem: Problem, chains: int, draws: int) -> Block:
    lead = (len(problem.streams), chains, draws)
    return Block(
        output(problem.mean, *lead, problem.rows),
        output(problem.mean, *lead, TRACE_ROWS, len(problem.level_mean)),
    )
