"""The paper's Gibbs steps in batched tensor code: the definition that the fused kernels follow.

Nothing here reads a tensor's value on the host. Shapes are those of ``state``.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels import layout
from torch_brs._support.tensors import add_at_, take
from torch_brs.nngp.factors import at_ranges, interpolate
from torch_brs.synthesis.plan import Colour, Plan
from torch_brs.synthesis.polya_gamma import polya_gamma, tempered_polya_gamma
from torch_brs.synthesis.priors import inverse_gamma
from torch_brs.synthesis.state import Noise, Problem, State


class Likelihood(NamedTuple):
    """Both families as u ~ N(η, 1/ω), each (replicate, unit, chain)."""

    working: Tensor
    variance: Tensor


def augment(problem: Problem, state: State, noise: Noise) -> Likelihood:
    response = problem.response.unsqueeze(-1).expand_as(state.eta)
    tempering = problem.tempering.unsqueeze(-1)
    if not problem.bernoulli:
        return Likelihood(response, state.noise_variance.unsqueeze(1) / tempering)
    if problem.tempered:
        variance = 1 / tempered_polya_gamma(tempering, state.eta, noise.exponential, noise.tail)
    else:
        variance = 1 / polya_gamma(state.eta, noise.exponential, noise.tail)
    return Likelihood(tempering * (response - 0.5) * variance, variance)


def matheron_update(
    draw: Tensor, prior_variance: Tensor, loading: Tensor, u: Tensor, noise: Tensor
) -> Tensor:
    """Matheron's rule: from a prior draw to a posterior one, given u = loading·x + error.

    The error has variance ``noise``, and ``u`` comes already perturbed by a draw of it. The last
    dimension is the field.
    """
    gain = prior_variance * loading
    surprise = u - (loading * draw).sum(-1)
    return draw + gain * (surprise / (noise + (gain * loading).sum(-1))).unsqueeze(-1)


def _matheron_update_shared(
    colour: Colour, draw: Tensor, prior_variance: Tensor, loading: Tensor, u: Tensor, noise: Tensor
) -> Tensor:
    """``matheron_update`` for sites with several units: the precision is diag(γ) + Σ ω f fᵀ."""
    loading, weighted = loading.double(), (loading / noise.unsqueeze(-1)).double()
    precision = torch.diag_embed(1 / prior_variance.double())
    add_at_(precision, colour.unit_site, weighted.unsqueeze(-1) * loading.unsqueeze(-2))
    pull = add_at_((draw / prior_variance).double(), colour.unit_site, weighted * u[..., None])
    return torch.linalg.solve_ex(precision, pull.unsqueeze(-1)).result.squeeze(-1).float()


def draw_weights(
    problem: Problem, plan: Plan, state: State, like: Likelihood, noise: Noise
) -> State:
    """Update every site's weights, a colour at a time.

    With s = L·w and l the site's column of L, the prior given the other sites has
    variance τ²/|l|² and mean w − l·s/|l|². Over-relaxed, the site overshoots its draw,
    whose noise is shrunk so that the full conditional is still preserved (Adler's
    over-relaxation). Smooth parts of a field then travel instead of diffusing.
    """
    factor = at_ranges(problem.graph.factor, state.range_index).flatten(0, 2)
    weights, innovation = (t.flatten(0, 1).clone() for t in (state.weights, state.innovation))
    offset = (state.latent * state.level.unsqueeze(1)).sum(-1)
    shrink = (2 / problem.over_relaxation - 1) ** 0.5
    u = like.working - offset - shrink * noise.weights_error * like.variance.sqrt()
    u, variance, latent, epsilon = (
        t.flatten(0, 1) for t in (u, like.variance, state.latent, shrink * noise.weights)
    )
    for colour in plan.colours:
        column = factor[colour.entry]
        old = weights[colour.site]
        norm = add_at_(torch.zeros_like(old), colour.entry_site, column.square())
        pull = add_at_(torch.zeros_like(old), colour.entry_site, column * innovation[colour.row])
        prior_variance = state.field_variance[colour.replicate] / norm
        draw = old - pull / norm + prior_variance.sqrt() * epsilon[colour.site]
        seen = latent[colour.unit], u[colour.unit], variance[colour.unit]
        if colour.shared:
            new = _matheron_update_shared(colour, draw, prior_variance, *seen)
        else:
            new = matheron_update(draw, prior_variance, *seen)
        new = old + problem.over_relaxation * (new - old)
        weights.index_copy_(0, colour.site, new)
        # No row comes twice in a colour, so this sum has no order to vary.
        innovation.index_add_(0, colour.row, column * (new - old)[colour.entry_site])
    shape = state.weights.shape
    return state._replace(weights=weights.view(shape), innovation=innovation.view(shape))


def unit_weights(problem: Problem, state: State) -> Tensor:
    """β̄ + w at each unit."""
    return state.level.unsqueeze(1) + take(state.weights, problem.graph.unit_site)


def draw_latent(problem: Problem, state: State, like: Likelihood, noise: Noise) -> State:
    loading = unit_weights(problem, state)
    sd = problem.sd.unsqueeze(2)
    draw = problem.mean.unsqueeze(2) + sd * noise.latent
    u = like.working - noise.latent_error * like.variance.sqrt()
    latent = matheron_update(draw, sd.square(), loading, u, like.variance)
    return state._replace(latent=latent, eta=(latent * loading).sum(-1))


def neighbouring_range(problem: Problem, state: State, side: Tensor) -> Tensor:
    """One step up or down the grid; off its ends, stay."""
    proposal = state.range_index + torch.where(side < 0.5, 1, -1)
    return proposal.clamp(0, problem.graph.ranges.shape[1] - 1)


def innovations(problem: Problem, weights: Tensor, range_index: Tensor) -> Tensor:
    """L·w."""
    return interpolate(weights, problem.graph.columns, at_ranges(problem.graph.factor, range_index))


def draw_ranges(problem: Problem, state: State, scalars: Tensor) -> State:
    """Metropolis for each range with τ² integrated out, then τ² given the range."""
    graph = problem.graph
    shape = problem.gamma_shapes()[0].view(-1, 1, 1)

    def evaluate(index: Tensor) -> tuple[Tensor, Tensor]:
        innovation = innovations(problem, state.weights, index)
        squares = innovation.double().square().sum(1)
        return innovation, inverse_gamma(problem.prior.field_variance)[1] + squares / 2

    proposal = neighbouring_range(problem, state, scalars[:, :, layout.RANGE_SIDE])
    innovation, scale = evaluate(state.range_index)
    new_innovation, new_scale = evaluate(proposal)
    gain = at_ranges(graph.log_det, proposal) - at_ranges(graph.log_det, state.range_index)
    accept = scalars[:, :, layout.RANGE_ACCEPT].log() < gain - shape * (new_scale / scale).log()
    variance = torch.where(accept, new_scale, scale) / scalars[:, :, layout.FIELD_GAMMA]
    return state._replace(
        innovation=torch.where(accept.unsqueeze(1), new_innovation, innovation),
        range_index=torch.where(accept, proposal, state.range_index),
        field_variance=variance.float(),
    )


def draw_noise_variance(problem: Problem, state: State, scalars: Tensor) -> State:
    scale = inverse_gamma(problem.prior.noise_variance)[1] + problem.squares(state.eta) / 2
    return state._replace(noise_variance=(scale / scalars[:, :, layout.NOISE_GAMMA, 0]).float())


def predict(problem: Problem, state: State, noise: Noise) -> Tensor:
    """η at the targets, (replicate, target, chain)."""
    targets = problem.targets
    weight = at_ranges(targets.weight, state.range_index)
    sd = weight[:, :, -1] * state.field_variance.sqrt().unsqueeze(1)
    field = interpolate(state.weights, targets.neighbors, weight[:, :, :-1])
    loading = targets.mean.unsqueeze(2)
    if targets.sd is not None:
        loading = loading + targets.sd.unsqueeze(2) * noise.target_latent
    return ((state.level.unsqueeze(1) + field + sd * noise.target_weights) * loading).sum(-1)
