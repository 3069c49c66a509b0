"""The mixture of covariates along which the residuals wave most: the peak of their periodogram.

With u the weighted residuals, S(w) = Σ u·exp(i·w·x). If x is standard normal and the residuals have
a wave at w*, then log |S| is −|w − w*|²/2 near it. So its gradient is the whole step to the peak.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, quantise, take

#: There are so many starts for each covariate. After each step, the half with less power is
#: dropped.
STARTS_PER_COVARIATE = 24
MOST_STARTS = 512
#: The best one then takes so many steps on all the rows.
LAST_STEPS = 4
#: The starts' frequencies lie between these, in radians for each SD.
FREQUENCIES = 1.0, 4.0
#: Values are held within so many SDs, as a far-out row's phase is noise.
MOST_SDS = 5.0
#: Keeps the whitening of collinear covariates finite.
RIDGE = 0.01
#: Loadings are rounded to this, so that rows that are alike get the very same coordinate.
RESOLUTION = 2.0**-16


@cache
def _starts(width: int) -> np.ndarray:
    count = min(MOST_STARTS, STARTS_PER_COVARIATE * width)
    normal = Stream(0).child("starts").generator().standard_normal((count, width))
    frequency = np.linspace(*FREQUENCIES, len(normal))[:, None]
    return frequency * normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _step(w: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The next ``w`` (replicate, start, covariate), and the power at this one."""
    phase = w @ x.mT
    terms = torch.cat([u.unsqueeze(2) * x, u.unsqueeze(2)], 2)
    cosines, sines = phase.cos() @ terms, phase.sin_() @ terms
    real, imaginary = cosines[..., -1:], sines[..., -1:]
    power = real.square() + imaginary.square()
    gradient = (imaginary * cosines[..., :-1] - real * sines[..., :-1]) / power.clamp_min(1e-300)
    # Along w the peak is sharper than that of a pure wave, and a whole step would overshoot.
    along = w * (gradient * w).sum(-1, True) / w.square().sum(-1, True).clamp_min(1e-300)
    step = gradient - along / 2
    return w + step / step.norm(dim=-1, keepdim=True).clamp_min(1), power.squeeze(-1)


def strongest_direction(x: Tensor, u: Tensor, first_rows: int) -> Tensor:
    """The loadings (replicate, covariate) of ``x`` (replicate, row, covariate).

    The starts compete on so many of the first rows.
    """
    centre, scale = moments(x)
    x = ((x - centre) / scale).clamp_(-MOST_SDS, MOST_SDS)
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    root = torch.linalg.cholesky_ex(x.mT @ x / x.shape[1] + RIDGE * eye).L
    whitening = torch.linalg.solve_triangular(root, eye.expand_as(root), upper=False)
    x = x @ whitening.mT
    w = x.new_tensor(_starts(x.shape[-1])).expand(len(x), -1, -1)
    while w.shape[1] > 1:
        w, power = _step(w, x[:, :first_rows], u[:, :first_rows])
        w = take(w, power.topk(w.shape[1] // 2, 1).indices)
    for _ in range(LAST_STEPS):
        w, _ = _step(w, x, u)
    loadings = (w @ whitening / scale).squeeze(1)
    return quantise(loadings / loadings.norm(dim=1, keepdim=True).clamp_min(1e-300), RESOLUTION)
