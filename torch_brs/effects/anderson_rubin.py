"""The slopes that several instruments allow, however weak they are (Anderson and Rubin, 1949).

With the instruments' moments g(θ) = a − θ·b and their covariance V(θ), those are the θ at which
gᵀV⁻¹g is below a quantile of χ². This is the robust form of Stock and Wright (2000).
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

from torch_brs.effects.effect import tails

#: The whole line is searched at so many angles, whose tangents are the slopes.
ANGLES = 181


def anderson_rubin_set(moments: np.ndarray, level: float) -> list[tuple[float, float]]:
    """From draws (…, 2, instrument) of a and b. The intervals may be unbounded, or none."""
    tails(level)
    a, b = moments.reshape(-1, *moments.shape[-2:]).swapaxes(0, 1)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((b / b.std(0).clip(1e-300)).T)))
    whitening = (vectors / b.std(0).clip(1e-300)[:, None])[:, values > 1e-8] / np.sqrt(
        values[values > 1e-8]
    )
    a, b = a @ whitening, b @ whitening
    # Angles are taken around two-stage least squares, in units of its standard error.
    centre = a.mean(0) @ b.mean(0) / max(b.mean(0) @ b.mean(0), 1.0)
    unit = max(np.sqrt((a - centre * b).var(0).mean() / max(b.mean(0) @ b.mean(0), 1.0)), 1e-300)
    both = np.hstack([(a - centre * b) / unit, b])
    mean = both.mean(0).reshape(2, -1)
    covariance = np.cov(both.T).reshape(2, mean.shape[1], 2, -1)
    critical = chi2.ppf(level, mean.shape[1])

    @cache
    def excess(angle: float) -> float:
        turn = np.array([math.cos(angle), -math.sin(angle)])
        g = turn @ mean
        return (
            float(g @ np.linalg.solve(np.einsum("i,iajb,j->ab", turn, covariance, turn), g))
            - critical
        )

    angles = np.linspace(-math.pi / 2, math.pi / 2, ANGLES)
    best = int(np.argmin(list(map(excess, angles))))
    nearby = angles[[max(best - 1, 0), min(best + 1, ANGLES - 1)]]
    angles = np.sort(np.append(angles, minimize_scalar(excess, bounds=nearby).x))
    is_inside = np.array(list(map(excess, angles))) <= 0
    crossings = [brentq(excess, *angles[k : k + 2]) for k in np.flatnonzero(np.diff(is_inside))]
    ends = [float(centre + unit * math.tan(each)) for each in crossings]
    ends = [-math.inf] * bool(is_inside[0]) + ends + [math.inf] * bool(is_inside[-1])
    return list(zip(ends[::2], ends[1::2]))
