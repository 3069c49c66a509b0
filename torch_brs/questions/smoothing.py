"""A Bayesian smoothing spline, whose posterior holds the smoothing's bias (Wahba, 1983).

The curve is a quadratic in the dose, which is not penalised, plus cosines whose k-th has the prior
SD τ/k². In a basis that is orthonormal under the data, each coefficient shrinks on its own.

Tensors begin with the replicate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import take
from torch_brs.questions import Data
from torch_brs.questions.ranks import place_in, span, weighted_quantile

POLYNOMIAL_TERMS = 3
MOST_COSINES = 40
#: τ², as a multiple of that which would halve the smoothest coefficient.
PRIOR_VARIANCES = np.geomspace(1e-3, 1e12, 120)


def half_even(dose: Tensor, weight: Tensor, count: int) -> Tensor:
    """Increasing doses from the least to the greatest, halfway between even steps and quantiles."""
    shares = dose.new_tensor(np.linspace(0, 1, count))
    least, greatest = span(dose, weight > 0)
    return (weighted_quantile(dose, weight, shares) + least + shares * (greatest - least)) / 2


def _hermite(nodes: Tensor, values: Tensor, slopes: Tensor, at: Tensor) -> Tensor:
    """Cubics through ``values`` (replicate, node, curve) with these ``slopes``, and flat beyond."""
    at = at.clamp(nodes[:, :1], nodes[:, -1:])
    left = (place_in(nodes, at, right=True) - 1).clamp_max(nodes.shape[1] - 2)
    width = nodes.diff().gather(1, left).unsqueeze(2)
    t = (at - nodes.gather(1, left)).unsqueeze(2) / width
    bend = (1 - t) * take(slopes, left) - t * take(slopes, left + 1)
    return (
        take(values, left).lerp(take(values, left + 1), t * t * (3 - 2 * t))
        + width * t * (1 - t) * bend
    )


def spline_shares(nodes: Tensor, at: Tensor) -> Tensor:
    """(replicate, point, node): each node's share in a natural cubic spline through them all."""
    inverse = 1 / nodes.diff()
    left, right = pad(inverse, (1, 0)), pad(inverse, (0, 1))
    system = (2 * (left + right)).diag_embed() + inverse.diag_embed(1) + inverse.diag_embed(-1)
    values = torch.ones_like(nodes).diag_embed()
    rises = 3 * values.diff(dim=1) * inverse.square().unsqueeze(2)
    slopes = torch.linalg.solve_ex(system, pad(rises, (0, 0, 1, 0)) + pad(rises, (0, 0, 0, 1)))[0]
    return _hermite(nodes, values, slopes, at)


def _position(knots: Tensor, at: Tensor) -> Tensor:
    """From 0 to 1, in even steps at the knots, by Fritsch and Butland's (1984) monotone cubic."""
    width = knots.diff()
    secant = 1 / (width * width.shape[1])
    before, after = width[:, :-1], width[:, 1:]
    inner = (
        3
        * (before + after)
        / ((before + 2 * after) / secant[:, :-1] + (2 * before + after) / secant[:, 1:])
    )
    own, other = [0, -1], [1, -2]
    gap = (secant[:, own] - secant[:, other]) * width[:, own] / (width[:, own] + width[:, other])
    first, last = (secant[:, own] + gap).clamp_min(0).split(1, 1)
    values = knots.new_tensor(np.linspace(0, 1, knots.shape[1])).expand_as(knots)
    return _hermite(knots, values.unsqueeze(2), torch.cat([first, inner, last], 1).unsqueeze(2), at)


def _terms(dose: Tensor, knots: Tensor, cosines: Tensor) -> Tensor:
    """(replicate, dose, term). The cosines wave faster where doses are dense."""
    centred = (dose - knots.mean(1, True)) / (knots[:, -1:] - knots[:, :1])
    powers = [centred**power for power in reversed(range(POLYNOMIAL_TERMS))]
    k = torch.arange(1, int(cosines.max()) + 1, device=dose.device).double()
    waves = (math.pi * k * _position(knots, dose)).cos() / k.square() * (k <= cosines.unsqueeze(2))
    return torch.cat([torch.stack(powers, 2), waves], 2)


def _orthonormal(gram: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The map to an orthonormal basis, and the eigenvalues, largest first.

    Both are 0 where those are not above the ``least``.
    """
    values, vectors = (each.flip(-1) for each in torch.linalg.eigh(gram))
    # Libraries differ in an eigenvector's sign, which would change a saved result's draws.
    vectors = vectors * vectors.gather(1, vectors.abs().argmax(1, True)).sign()
    counts = values > least
    return vectors * values.rsqrt().where(counts, 0.0).unsqueeze(1), values * counts


@dataclass(frozen=True)
class Basis:
    knots: Tensor
    cosines: Tensor  #: (replicate, 1): how many
    rotation: Tensor  #: (replicate, term, function): the polynomials come first
    prior: Tensor  #: the relative variance of each of the other functions' coefficients

    @classmethod
    def of(cls, dose: Tensor, weight: Tensor, size: Tensor) -> Basis:
        """Orthonormal under the ``weight``, for an effective sample ``size``."""
        knots = half_even(dose, weight, 7)
        cosines = (2 * size ** (1 / 3)).minimum(size / 20).clamp(1, MOST_COSINES).floor()
        terms = _terms(dose, knots, cosines)
        gram = (terms * (weight / weight.sum(1, True)).unsqueeze(2)).mT @ terms
        plain, waves = torch.ones_like(gram[:, 0]).diag_embed().tensor_split([POLYNOMIAL_TERMS], 2)
        plain = plain @ _orthonormal(plain.mT @ gram @ plain, 1e-13)[0]
        waves = waves - plain @ (plain.mT @ gram @ waves)
        rotation, prior = _orthonormal(waves.mT @ gram @ waves, 1e-10)
        return cls(knots, cosines, torch.cat([plain, waves @ rotation], 2), prior)

    def __call__(self, dose: Tensor) -> Tensor:
        """(replicate, dose, function)."""
        return _terms(dose, self.knots, self.cosines) @ self.rotation

    def _noise(self, data: Data, draws: int) -> tuple[Tensor, Tensor]:
        """A uniform for each draw, and a normal for each of a data set's own functions."""
        counts = iter((self.prior > 0).sum(1).tolist())

        def draw(rng: np.random.Generator) -> np.ndarray:
            found = np.column_stack([rng.random(draws), rng.standard_normal((draws, next(counts)))])
            return np.pad(found, [(0, 0), (0, 1 + self.prior.shape[1] - found.shape[1])])

        noise = data.random("smoothing", draw)
        return noise[..., 0], noise[..., 1:]

    def shrunk(self, coefficients: Tensor, data: Data) -> Tensor:
        """From unpenalised estimates and their draws, (…, 1 + draw, function), to the posterior.

        With the noise v, a coefficient keeps the share ρ = τ²·prior / (τ²·prior + v), and gets the
        variance ρ(1 − ρ)v for what the shrinking may have cut off. τ has a half-Cauchy prior.
        """
        plain, waves = coefficients.tensor_split([POLYNOMIAL_TERMS], 2)
        estimate, draws = waves[:, :1], waves[:, 1:]
        count = (self.prior > 0).sum(1).clamp_min(1).view(-1, 1, 1)
        noise = (draws.var(1, correction=0, keepdim=True).sum(2, True) / count).clamp_min(1e-300)
        variances = waves.new_tensor(PRIOR_VARIANCES)
        relative = self.prior / self.prior[:, :1].clamp_min(1e-300)
        signal = variances.unsqueeze(1) * relative.unsqueeze(1)
        log_posterior = -(signal.log1p() + estimate.square() / noise / (1 + signal)).sum(2) / 2
        probability = (log_posterior + variances.log() / 2 - variances.log1p()).softmax(1)
        shares = signal / (1 + signal)
        uniform, normal = self._noise(data, draws.shape[1])
        chosen = place_in(probability.cumsum(1), uniform, right=True).clamp_max(len(variances) - 1)
        kept = take(shares, chosen)
        cut_off = (kept * (1 - kept) * noise).sqrt() * normal
        shrunk = [probability.unsqueeze(1) @ shares * estimate, kept * draws + cut_off]
        return torch.cat([plain, torch.cat(shrunk, 1)], 2)
