"""Draws from the usual distributions, each made from a fixed number of uniforms.

So no draw depends on what else is in its batch. Parameters and results have one shape.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import gammaincc, ndtri

FLOAT = torch.float64
#: Each call gives fresh uniforms, in the parameters' shape.
Uniforms = Callable[[], Tensor]
#: Each proposal of a gamma is accepted 19 times in 20 or more, so all fail less than once in 10⁹.
PROPOSALS = 7
#: A Poisson's quantile lies within 2 to this power of its Cornish-Fisher approximation.
BISECTIONS = 3


def log_gamma(shape: Tensor, uniforms: Uniforms) -> Tensor:
    """The logarithm of a gamma of rate 1, by Marsaglia and Tsang's (2000) method for shape + 1."""
    d = shape + 2 / 3
    log_v = torch.zeros_like(d)
    for _ in range(PROPOSALS):
        x = ndtri(uniforms())
        proposal = 3 * (1 + x / (9 * d).sqrt()).log()
        is_accepted = uniforms().log() < x.square() / 2 + d * (1 - proposal.exp() + proposal)
        log_v = torch.where(is_accepted, proposal, log_v)
    return d.log() + log_v + uniforms().log() / shape


def beta(a: Tensor, b: Tensor, uniforms: Uniforms) -> Tensor:
    return (log_gamma(a, uniforms) - log_gamma(b, uniforms)).sigmoid()


def poisson(rate: Tensor, uniforms: Uniforms) -> Tensor:
    """The quantile at a uniform, by bisection. P(X ≤ k) is the upper incomplete gamma of k + 1."""
    u = uniforms()
    z = ndtri(u)
    count = (rate + rate.sqrt() * z + (z.square() - 1) / 6).round() - 2**BISECTIONS
    count = count.clamp_min(0)
    for power in range(BISECTIONS, -1, -1):
        count = count + 2**power * (gammaincc(count + 2**power, rate) < u)
    return count


def binomial(trials: Tensor, probability: Tensor, uniforms: Uniforms) -> Tensor:
    """How many of so many uniforms lie below the ``probability``.

    Their median is a beta, and settles one half of them at each step.
    """
    count = torch.zeros_like(trials)
    for _ in range(int(trials.max()).bit_length()):
        rank = (trials / 2).floor() + 1
        median = beta(rank, (trials + 1 - rank).clamp_min(1), uniforms)
        is_below = (median < probability) & (trials > 0)
        count = count + rank * is_below
        trials = torch.where(is_below, trials - rank, rank - 1)
        rescaled_above = (probability - median) / (1 - median)
        probability = torch.where(is_below, rescaled_above, probability / median)
    return count
