"""Set a synthesis up: standardise, build the graph, and choose where draws are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from brs_kernels.layout import MAX_LEARNERS
from torch_brs._support.checks import one_of, whole_number
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import first_true, moments, quantise, take
from torch_brs.nngp.factors import Correlation
from torch_brs.nngp.graph import Graph, build_graph, condition
from torch_brs.synthesis.anchor import ANCHORED_PRIOR, Anchor
from torch_brs.synthesis.moves import schedule
from torch_brs.synthesis.priors import Prior
from torch_brs.synthesis.state import Problem, Targets

FAMILIES = ("gaussian", "bernoulli")
BACKENDS = ("auto", "numba", "torch", "triton")
#: The sweep's over-relaxation when the mixing moves are on.
OVER_RELAXED = 1.8
#: A smaller exponent would put a unit's working variance beyond float32.
LEAST_TEMPERING = 1e-6


@dataclass(frozen=True)
class Settings:
    """The model's and the sampler's options, checked."""

    prior: Prior = field(default_factory=Prior)
    neighbors: int = 10
    chains: int = 4
    warmup: int = 500
    draws: int = 500
    kernel: Any = "exponential"
    backend: str = "auto"
    mixing_moves: bool = True
    #: Evaluate a fitted unit as any other: around the learners' means, with weights from its
    #: neighbours. Its own weights and latent f have absorbed a part of its residual, which would
    #: undo the double robustness. A plain Gaussian η gets a fresh draw from each learner.
    at_means: bool = False
    #: Give a Gaussian response the model and the prior of ``anchor``.
    anchored: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior):
            raise ValueError(f"prior must be a Prior, such as Prior.paper(); got {self.prior!r}.")
        whole_number("neighbors", self.neighbors, 1)
        whole_number("chains", self.chains, 1)
        whole_number("warmup", self.warmup, 0)
        whole_number("draws", self.draws, 1)
        one_of("backend", self.backend, BACKENDS)
        Correlation(self.kernel, torch.device("cpu"))


class Deferred(NamedTuple):
    """The rows of a synthesis that predicts them only after sampling, as (replicate, row, …)."""

    points: Tensor
    alone: Tensor  #: whether it is fitted, and has its site to itself
    mean: Tensor  #: by field
    sd: Tensor | None


@dataclass(frozen=True)
class Model:
    """A problem, and the way back from its η to the outcome's units: centre + scale·η."""

    problem: Problem
    centre: Tensor  #: (replicate,); 0 with an anchor
    scale: Tensor  #: (replicate,)
    moves: tuple[int, ...]  #: the sampler's cycle
    deferred: Deferred | None = None
    anchor: Anchor | None = None
    offset: Tensor | None = None  #: (replicate, row): the anchor's blend, which is then added
    latent_sd: Tensor | None = None  #: (replicate, row, field): the learners', if η leaves it out

    def plain_weights(self, beta: Tensor) -> Tensor:
        return beta if self.anchor is None else self.anchor.plain_weights(beta)

    def in_units_(self, eta: Tensor) -> Tensor:
        """Convert η (replicate, chain, draw, row) in place."""
        shift = self.centre.unsqueeze(1) if self.offset is None else self.offset
        return eta.mul_(self.scale.float().view(-1, 1, 1, 1)).add_(shift.float()[:, None, None])


def with_intercept(values: Tensor, intercept: float) -> Tensor:
    return torch.nn.functional.pad(values, (1, 0), value=intercept).float()


def _alone_at_its_site(graph: Graph, rows: Tensor) -> Tensor:
    """Which of the caller's rows, shaped like ``rows``, are fitted and have no twin."""
    real = graph.unit_real.long()
    units_at_site = torch.zeros_like(real).scatter_add_(1, graph.unit_site, real)
    alone = graph.unit_real & (units_at_site.gather(1, graph.unit_site) == 1)
    return torch.zeros_like(rows).scatter_(1, graph.unit, alone)


def _targets(
    graph: Graph,
    points: Tensor,
    wanted: Tensor,
    mean: Tensor,
    sd: Tensor | None,
    kernel: Correlation,
    from_neighbors: bool,
) -> Targets:
    place, real = first_true(wanted)
    skip = take(_alone_at_its_site(graph, wanted), place) if from_neighbors else None
    m = graph.columns.shape[-1] - 1
    near, weight = condition(
        graph.points, graph.site_real, graph.ranges, take(points, place), m, kernel, skip
    )
    return Targets(
        place, real, near, weight, take(mean, place), sd if sd is None else take(sd, place)
    )


def _capped(sd: Tensor, mean: Tensor, response: Tensor, weight: Tensor) -> Tensor:
    """A learner's SD, but no more than its own root mean squared error on the fitted rows.

    Beyond that it is extrapolating, and one such row under a large inverse weight would set the
    width of the whole interval.
    """
    squares = (mean - response.unsqueeze(-1)).double().square() * weight.unsqueeze(-1)
    return sd.minimum(
        quantise((squares.sum(1, True) / weight.sum(1).view(-1, 1, 1)).sqrt()).float()
    )


def build_model(
    points: Tensor,
    y: Tensor,
    mean: Tensor,
    var: Tensor,
    mask: Tensor,
    family: str,
    settings: Settings,
    streams: Sequence[Stream],
    standardize: bool = True,
    tempering: Tensor | None = None,
    count: Tensor | None = None,
    defer: bool = False,
) -> Model:
    """Fit the rows where ``mask`` holds, and predict the others.

    ``points`` is (replicate, row, q), ``y`` and ``mask`` (replicate, row), and ``mean`` and
    ``var`` (replicate, row, learner). Floats are float64.

    Each row's likelihood is raised to its ``tempering``. A row that stands for ``count`` people is
    predicted as their average. Both are (replicate, row), and 1 if absent.

    With ``defer``, the sampler sees the fitted rows alone, and ``extension`` predicts all later.
    """
    bernoulli = family == "bernoulli"
    anchored = settings.anchored and not bernoulli
    prior = ANCHORED_PRIOR if anchored else settings.prior
    whole_number("The number of learners", mean.shape[-1], 1, MAX_LEARNERS)
    level_mean = mean.new_tensor(prior._weight_means(mean.shape[-1])).float()
    y = torch.where(mask, y, 0.0)
    tempered = tempering is not None
    tempering = torch.ones_like(y) if tempering is None else tempering.clamp_min(LEAST_TEMPERING)
    centre = y.new_zeros(len(y), 1)
    scale = y.new_ones(len(y), 1)
    anchor = None
    offset = None
    if anchored:
        anchor = Anchor.fit(y, mean, tempering * mask)
        offset = anchor.blend(mean).squeeze(-1)
        scale = anchor.unit.squeeze(-1)
        y = (y - offset) * mask
        if settings.at_means:
            offset = offset - anchor.own_pull(y, count)
        mean, var = anchor.departures(mean, var)
    elif standardize and not bernoulli:
        centre, scale = moments(y, tempering * mask)
    mean = with_intercept(quantise((mean - centre.unsqueeze(-1)) / scale.unsqueeze(-1)), 1.0)
    sd = with_intercept(quantise(var.sqrt() / scale.unsqueeze(-1)), 0.0)
    kernel = Correlation(settings.kernel, points.device)
    graph = build_graph(
        points, mask, streams, settings.neighbors, prior.ranges, kernel, prior.relative_ranges
    )
    response = quantise((y - centre) / scale).float()
    if settings.at_means:
        wanted = torch.ones_like(mask)
        spread = None if bernoulli else _capped(sd, mean, response, tempering * mask)
    else:
        wanted = ~mask
        spread = sd
    if count is not None:
        # People's latent predictions average out. One shared among them, with huge weights on it,
        # would let the sampler tell a cell's people with the event from those without.
        people = count.float().unsqueeze(-1)
        sd = sd * (people == 1)
        spread = None if spread is None else spread * people.rsqrt()
    latent_sd = spread if anchored else None
    spread = None if anchored else spread
    deferred = Deferred(points, _alone_at_its_site(graph, mask), mean, spread) if defer else None
    wanted = torch.zeros_like(mask) if defer else wanted
    targets = _targets(graph, points, wanted, mean, spread, kernel, settings.at_means)
    real = graph.unit_real
    problem = Problem(
        graph=graph,
        response=take(response, graph.unit) * real,
        tempering=torch.where(real, take(tempering, graph.unit), 1.0).float(),
        tempered=tempered,
        mean=take(mean, graph.unit) * real.unsqueeze(-1),
        sd=take(sd, graph.unit) * real.unsqueeze(-1),
        level_mean=level_mean,
        bernoulli=bernoulli,
        prior=prior,
        over_relaxation=OVER_RELAXED if settings.mixing_moves else 1.0,
        targets=targets,
        rows=mask.shape[1],
        streams=streams,
    )
    if defer:
        in_order = torch.arange(real.shape[1], device=real.device).expand_as(real)
        problem = replace(problem, graph=replace(graph, unit=in_order), rows=real.shape[1])
    moves = schedule(settings.prior, settings.mixing_moves)
    centre, scale = centre.squeeze(1), scale.squeeze(1)
    return Model(problem, centre, scale, moves, deferred, anchor, offset, latent_sd)
