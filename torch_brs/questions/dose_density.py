"""The generalised propensity score f(a | x), as the stabilised weight f(a) / f(a | x).

That ratio is the same on any monotone scale, so it is found on that of the dose's normal score u,
where u = g(E[a | x]) + s(x)·ε. g is a smooth curve, and ε has a kernel density.

Tensors are (replicate, row).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import EXTREME_PROPENSITY, HEAVY_SHARE, MOST_SCALE_RATIO
from torch_brs._support.tensors import moments
from torch_brs.questions import Data
from torch_brs.questions.ranks import normal_scores, shares_below

#: The normal scores at which sums over the rows are taken.
SCORES = np.linspace(-3.2, 3.2, 33)
#: The standardised errors at which their density is tabulated.
ERRORS = np.linspace(-12, 12, 961)
#: A dose is rare for a row below this share of its marginal density, as a propensity is for arms.
RARE = 2 * EXTREME_PROPENSITY


class Weights(NamedTuple):
    weight: Tensor  #: each row's, at its own dose, with a mean of 1 at each dose
    mean_square: Tensor  #: of the weights at each of ``SCORES``
    rare_share: Tensor  #: of the rows, for which each of ``SCORES`` is rare


def interpolated(at: Tensor, grid: np.ndarray, table: Tensor) -> Tensor:
    """Linearly between the even steps of the ``grid``, and flat beyond it."""
    place = ((at - grid[0]) / (grid[1] - grid[0])).clamp(0, len(grid) - 1)
    below = place.long().clamp_max(len(grid) - 2)
    return table.gather(1, below).lerp(table.gather(1, below + 1), place - below)


def jittered_scores(data: Data, dose: Tensor, inside: Tensor) -> Tensor:
    """Normal scores among the rows ``inside``. Ties are broken at random, to give a density."""
    below, upto = shares_below(dose, data.weight * inside)
    uniform = data.random("ties", lambda rng: rng.random(data.rows))
    return normal_scores(below.lerp(upto, uniform.gather(1, (inside.cumsum(1) - 1).clamp_min(0))))


def expected_scores(data: Data, score: Tensor, mean_dose: Tensor, inside: Tensor) -> Tensor:
    """g at every row, fitted to the ``score`` of those ``inside``."""
    rank = normal_scores(torch.stack(shares_below(mean_dose, data.weight)).mean(0))
    centre, scale = moments(mean_dose)
    linear = ((mean_dose - centre) / scale).clamp(-4, 4)
    basis = torch.stack([*(rank**power for power in range(4)), linear], 2)
    root = (data.weight * inside).sqrt().unsqueeze(2)
    coefficients = torch.linalg.pinv(basis * root, rtol=1e-8) @ (score.unsqueeze(2) * root)
    return (basis @ coefficients).squeeze(2)


def _error_density(error: Tensor, weight: Tensor, size: Tensor) -> Tensor:
    """At ``ERRORS``. The errors are first shrunk by as much as the kernel will spread them."""
    bandwidth = 1.5 * size**-0.2  # wider than Silverman's, since it is divided by
    shrinking = (1 + bandwidth.square()).rsqrt()
    spacing = ERRORS[1] - ERRORS[0]
    place = ((error * shrinking - ERRORS[0]) / spacing).round().clamp(0, len(ERRORS) - 1).long()
    counts = weight.new_zeros(len(weight), len(ERRORS)).scatter_add_(1, place, weight)
    # A normal kernel, reflected at the ends, is a product of Fourier transforms.
    frequency = torch.arange(len(ERRORS) + 1, device=weight.device).double() / (2 * len(ERRORS))
    kernel = (-2 * (math.pi * frequency * bandwidth * shrinking / spacing).square()).exp()
    smooth = torch.fft.irfft(torch.fft.rfft(torch.cat([counts, counts.flip(1)], 1)) * kernel)
    smooth = smooth[:, : len(ERRORS)].clamp_min(0)
    heavy = weight.new_tensor(1 / (np.pi * (1 + ERRORS**2)))
    return (1 - HEAVY_SHARE) * smooth / (smooth.sum(1, True) * spacing) + HEAVY_SHARE * heavy


def stabilised_weights(
    data: Data, score: Tensor, location: Tensor, scale: Tensor, probability: Tensor, inside: Tensor
) -> Weights:
    """The rows ``inside`` have a ``score``, and each row is among them with this ``probability``.

    No weight is above 1 / clip before it is normalised.
    """
    typical = data.mean(scale)
    scale = scale.clamp(typical / MOST_SCALE_RATIO, typical * MOST_SCALE_RATIO)
    scale = scale * data.mean(((score - location) / scale).square(), inside).sqrt()
    error = (score - location) / scale
    density = _error_density(error, data.weight * inside, data.effective_size(inside))

    def conditional(at: Tensor | float) -> Tensor:
        return probability * interpolated((at - location) / scale, ERRORS, density) / scale

    sums = []
    for at in SCORES:
        own = conditional(at)
        marginal = data.mean(own)
        ratio = own / marginal
        capped = 1 / ratio.maximum(data.clip)
        terms = torch.stack([own, ratio * capped, ratio * capped.square(), ratio < RARE], 1)
        sums.append(data.mean(terms))
    marginal, mean, square, rare = torch.cat(sums, 2).unbind(1)
    ratio = conditional(score) / interpolated(score, SCORES, marginal.log()).exp()
    weight = inside / ratio.maximum(data.clip) / interpolated(score, SCORES, mean)
    return Weights(weight, square / mean.square(), rare)
