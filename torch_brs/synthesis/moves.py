"""Moves that change a whole field at once, where single-site updates crawl.

Each moves field j along a direction d_j by an amount t_j. With h_j = f_j·d_j the log-likelihood
changes by tᵀ·score − ½ tᵀ·gram·t, so one pass over the units serves any number of proposals.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels import layout
from torch_brs._support.tensors import take
from torch_brs.nngp.factors import at_ranges
from torch_brs.synthesis.plan import Plan
from torch_brs.synthesis.priors import Prior, inverse_gamma
from torch_brs.synthesis.state import Problem, State
from torch_brs.synthesis.steps import Likelihood, innovations, neighbouring_range, unit_weights


class Quadratic(NamedTuple):
    score: Tensor  #: (replicate, chain, field), float64
    gram: Tensor  #: (replicate, chain, field, field), float64


def schedule(prior: Prior, mixing: bool) -> tuple[int, ...]:
    """The cycle of moves, one an iteration. A learned β̄ is only ever drawn by the level move."""
    if mixing:
        return layout.LEVEL, layout.RESCALE, layout.RERANGE
    return (layout.LEVEL,) if prior.weight_variance else (layout.NO_MOVE,)


def _quadratic(problem: Problem, state: State, like: Likelihood, direction: Tensor) -> Quadratic:
    column = (state.latent * take(direction, problem.graph.unit_site)).double()
    weighted = column / like.variance.unsqueeze(-1)
    score = (weighted * (like.working - state.eta).unsqueeze(-1)).sum(1)
    return Quadratic(score, torch.einsum("rucj,ruck->rcjk", weighted, column))


def _shifted(problem: Problem, state: State, direction: Tensor, amount: Tensor) -> State:
    state = state._replace(weights=state.weights + amount.float().unsqueeze(1) * direction)
    return state._replace(
        innovation=innovations(problem, state.weights, state.range_index),
        eta=(state.latent * unit_weights(problem, state)).sum(-1),
    )


def _averages(plan: Plan, state: State) -> tuple[Tensor, Tensor]:
    """With Q = LᵀL: each field's average 1ᵀQw / 1ᵀQ1, and 1ᵀQ1. Under the prior it is
    N(0, τ²/1ᵀQ1), independently of the field's deviations from it.
    """
    precision = at_ranges(plan.level_precision, state.range_index)
    pull = (at_ranges(plan.row_sum, state.range_index) * state.innovation).double().sum(1)
    return pull / precision, precision


def rescale(problem: Problem, plan: Plan, state: State, like: Likelihood, scalars: Tensor) -> State:
    """Multiply τ_j and w_j's deviations from its average by one factor: Metropolis on log τ_j.

    The average stays, because the data often pin it down. It counts as one observation of τ_j.
    """
    average, precision = _averages(plan, state)
    real = problem.graph.site_real[..., None, None]
    direction = (state.weights - average.float().unsqueeze(1)) * real
    score, gram = _quadratic(problem, state, like, direction)
    shape, scale = inverse_gamma(problem.prior.field_variance)
    rates = (scale + precision * average.square() / 2) / state.field_variance
    amounts = []
    for j in range(score.shape[-1]):
        amount = torch.zeros_like(score[..., j])
        rate = rates[..., j]
        for k, size in enumerate(layout.RESCALE_STEPS):
            jump = size * scalars[:, :, layout.MOVE_NORMAL + k, j].double()
            new = (1 + amount) * jump.exp() - 1
            gain = (new - amount) * (score[..., j] - gram[..., j, j] * (new + amount) / 2)
            gain = gain - (2 * shape + 1) * jump - rate * ((1 + new) ** -2 - (1 + amount) ** -2)
            amount = torch.where(
                scalars[:, :, layout.MOVE_UNIFORM + k, j].log() < gain, new, amount
            )
        score = score - amount.unsqueeze(-1) * gram[..., j, :]
        amounts.append(amount)
    amount = torch.stack(amounts, -1)
    state = state._replace(field_variance=(state.field_variance * (1 + amount).square()).float())
    return _shifted(problem, state, direction, amount)


def shift_level(
    problem: Problem, plan: Plan, state: State, like: Likelihood, scalars: Tensor
) -> State:
    """Gibbs for a constant added to each w_j together with a change of each β̄_j.

    The data see only the sum of the two, so the sums are drawn jointly and then split by the prior.
    """
    direction = problem.graph.site_real[..., None, None].float().expand_as(state.weights)
    score, gram = _quadratic(problem, state, like, direction)
    average, precision = _averages(plan, state)
    own_mean = -average
    own_variance = state.field_variance / precision
    gap = problem.level_mean - state.level
    variance = own_variance + problem.prior.weight_variance
    guard = layout.GRAM_GUARD * gram.diagonal(dim1=-2, dim2=-1)
    cholesky = torch.linalg.cholesky_ex(gram + torch.diag_embed(1 / variance + guard)).L
    linear = (score + (own_mean + gap) / variance).unsqueeze(-1)
    white = torch.linalg.solve_triangular(cholesky, linear, upper=False)
    white = white + scalars[:, :, layout.MOVE_NORMAL, :, None]
    total = torch.linalg.solve_triangular(cholesky.mT, white, upper=True).squeeze(-1)
    share = problem.prior.weight_variance / variance
    change = gap + share * (total - own_mean - gap)
    change = change + (share * own_variance).sqrt() * scalars[:, :, layout.MOVE_NORMAL + 1]
    state = state._replace(level=(state.level + change).float())
    return _shifted(problem, state, direction, total - change)


def rerange(problem: Problem, plan: Plan, state: State, like: Likelihood, scalars: Tensor) -> State:
    """Propose a neighbouring range with the innovations held still, so the prior cancels."""
    proposal = neighbouring_range(problem, state, scalars[:, :, layout.MOVE_UNIFORM])
    factor = at_ranges(problem.graph.factor, proposal).flatten(0, 1)
    innovation = state.innovation.flatten(0, 1)
    field = torch.zeros_like(innovation)
    for site, parents in plan.generations:
        row = factor[site]
        inherited = (row[:, :-1] * field[parents]).sum(1)
        field.index_copy_(0, site, (innovation[site] - inherited) / row[:, -1])
    direction = field.view_as(state.weights) - state.weights
    score, gram = _quadratic(problem, state, like, direction)
    accepted = []
    for j in range(score.shape[-1]):
        accept = (
            scalars[:, :, layout.MOVE_UNIFORM + 1, j].log() < score[..., j] - gram[..., j, j] / 2
        )
        score = score - accept.unsqueeze(-1) * gram[..., j, :]
        accepted.append(accept)
    amount = torch.stack(accepted, -1)
    state = state._replace(range_index=torch.where(amount, proposal, state.range_index))
    return _shifted(problem, state, direction, amount)


MOVES = {layout.RESCALE: rescale, layout.LEVEL: shift_level, layout.RERANGE: rerange}
