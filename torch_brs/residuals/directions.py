"""The mixture of covariates along which the residuals wave most: the peak of their periodogram.

With u the weighted residuals, S(w) = Σ u·exp(i·w·x). If x is standard normal and the residuals have
a wave at w*, then log |S| is −|w − w*|²/2 near it. So its gradient is the whole step to the peak.

Steps along a score need its direction more exactly than a wave shows it. So a peak is sharpened by
fitting the single-index model u = g(w·x), with ever narrower kernels for g.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, quantise, take

#: There are so many starts for each covariate, and at most one for so many rows, as few rows show
#: only a low wave. After each step, the half with less power is dropped.
STARTS_PER_COVARIATE, ROWS_PER_START = 24, 4
MOST_STARTS = 512
#: The best one then takes so many steps on all the rows.
LAST_STEPS = 4
#: The starts' frequencies lie between these, in radians for each SD.
FREQUENCIES = 1.0, 4.0
#: Values are held within so many SDs, as a far-out row's phase is noise.
MOST_SDS = 5.0
#: Keeps the whitening of collinear covariates finite.
RIDGE = 0.01
#: In SDs of the index, g's kernels begin with the first bandwidth, and shrink by the second factor
#: for as long as they hold about so many rows.
WIDEST, NARROWING, ROWS_IN_A_KERNEL = 0.25, 0.85, 100
MOST_NARROWINGS = 20
MOST_SHARPENED = 2**16
#: g is worked out at so many points for each bandwidth, out to so many SDs.
POINTS_PER_BANDWIDTH, REACH = 2, 3.0
#: Loadings are rounded to this, so that rows that are alike get the very same coordinate.
RESOLUTION = 2.0**-16


@cache
def _starts(count: int, width: int) -> np.ndarray:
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


def _peak(x: Tensor, u: Tensor, first_rows: int) -> Tensor:
    """(replicate, 1, covariate). The starts compete on so many of the first rows."""
    rows, width = x.shape[1:]
    count = min(MOST_STARTS, STARTS_PER_COVARIATE * width, math.ceil(rows / ROWS_PER_START))
    w = x.new_tensor(_starts(count, width)).expand(len(x), -1, -1)
    while w.shape[1] > 1:
        w, power = _step(w, x[:, :first_rows], u[:, :first_rows])
        w = take(w, power.topk(w.shape[1] // 2, 1).indices)
    for _ in range(LAST_STEPS):
        w, _ = _step(w, x, u)
    return w


def _smooth(index: Tensor, u: Tensor, bandwidth: float) -> tuple[Tensor, Tensor]:
    """A kernel regression of ``u`` on each ``index`` (replicate, start, row), and its slope."""
    spacing = bandwidth / POINTS_PER_BANDWIDTH
    points = math.ceil(2 * REACH / spacing) + 2
    place = (index.clamp(-REACH, REACH) + REACH) / spacing
    below, share = place.long(), place.frac()
    terms = torch.stack([u, (u != 0).to(u)]).unsqueeze(2)
    sums = index.new_zeros(2, *index.shape[:2], points)
    for offset, part in enumerate((1 - share, share)):
        sums.scatter_add_(3, (below + offset).expand(2, -1, -1, -1), terms * part)
    lags = 3 * POINTS_PER_BANDWIDTH
    lag = torch.arange(-lags, lags + 1, device=u.device, dtype=u.dtype) / POINTS_PER_BANDWIDTH
    total, rows = pad(sums, (lags, lags)).unfold(3, len(lag), 1) @ (-lag.square() / 2).exp()
    g = total / (rows + ROWS_IN_A_KERNEL / 10)
    low, high = g.gather(2, below), g.gather(2, below + 1)
    return low.lerp(high, share), (high - low) / spacing


def _sharpened(w: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """By a Gauss-Newton step for each bandwidth. Across w, x has a variance of 1 at any index."""
    w = normalize(w, dim=-1)
    for step in range(MOST_NARROWINGS):
        bandwidth = WIDEST * NARROWING**step
        if bandwidth * x.shape[1] < ROWS_IN_A_KERNEL:
            break
        g, slope = _smooth(w @ x.mT, u, bandwidth)
        gradient = ((u.unsqueeze(1) - g) * slope) @ x
        across = gradient - w * (gradient * w).sum(-1, True)
        w = normalize(w + across / slope.square().sum(-1, True).clamp_min(1e-300), dim=-1)
    return w


def strongest_directions(x: Tensor, u: Tensor, first_rows: int, hint: Tensor | None) -> Tensor:
    """Loadings (replicate, candidate, covariate) of ``x`` (replicate, row, covariate).

    They are the peak's, as it is and sharpened, and those of any ``hint`` likewise. The starts
    compete on so many of the first rows.
    """
    centre, scale = moments(x)
    x = ((x - centre) / scale).clamp_(-MOST_SDS, MOST_SDS)
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    root = torch.linalg.cholesky_ex(x.mT @ x / x.shape[1] + RIDGE * eye).L
    whitening = torch.linalg.solve_triangular(root, eye.expand_as(root), upper=False)
    x = x @ whitening.mT
    w = _peak(x, u, first_rows)
    w = w if hint is None else torch.cat([w, hint * scale @ root], 1)
    w = torch.cat([w, _sharpened(w, x[:, :MOST_SHARPENED], u[:, :MOST_SHARPENED])], 1)
    return quantise(normalize(w @ whitening / scale, dim=-1), RESOLUTION)
