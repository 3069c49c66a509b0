"""Expansions of standardised covariates (replicate, row, feature) into regression terms.

A basis is fixed from the covariates of all rows; it never sees an outcome.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.tensors import first_true, moments
from torch_brs.learners.regression import inverse_root


def distinct_values(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's sorted distinct values (replicate, feature, value), and how many there are."""
    ordered = x.mT.sort(-1).values.flatten(0, 1)
    first = torch.nn.functional.pad(ordered.diff() > 0, (1, 0), value=True)
    values = ordered.gather(1, first_true(first)[0])
    return values.unflatten(0, (len(x), -1)), first.sum(-1).view(len(x), -1)


@dataclass(frozen=True)
class Squares:
    """The standardised square of each feature that takes more than two values."""

    varied: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, x: Tensor) -> Squares:
        return cls((distinct_values(x)[1] > 2).unsqueeze(1), *moments(x.square()))

    def __call__(self, x: Tensor) -> Tensor:
        terms = (x.square() - self.centre) / self.scale * self.varied
        return terms[..., self.varied.flatten(0, 1).any(0)]


@dataclass(frozen=True)
class Splines:
    """The curved part of a natural cubic spline in each feature with at least four values.

    Knots are at quantiles of the distinct values. The basis is scaled so that a function's
    roughness ∫f″² is the sum of its squared coefficients, and it is linear beyond the end knots.
    """

    knots: Tensor  #: (replicate, feature, knot)
    transform: Tensor  #: (replicate, feature, knot, knot − 2); zero for other features
    curved: Tensor  #: (feature,) whether any replicate has a spline in it

    @classmethod
    def fit(cls, x: Tensor, count: int) -> Splines:
        values, sizes = distinct_values(x)
        grid = torch.linspace(0, 1, count, device=x.device, dtype=x.dtype)
        position = grid * (sizes - 1).unsqueeze(-1)
        low, high = (values.gather(-1, p.long()) for p in (position.floor(), position.ceil()))
        curved = sizes >= 4
        knots = torch.where(curved.unsqueeze(-1), low + (high - low) * position.frac(), grid)
        gap = knots.diff()
        eye = torch.eye(count, device=x.device, dtype=x.dtype)
        # Second divided differences of (x − knot)₊³/6 have hat functions as second derivatives.
        differences = (eye.diff() / gap.unsqueeze(-2)).diff()
        beside = torch.diag_embed(gap[..., 1:-1] / 6, 1)
        overlap = torch.diag_embed((gap[..., :-1] + gap[..., 1:]) / 3) + beside + beside.mT
        root = torch.linalg.cholesky(overlap)
        transform = torch.linalg.solve_triangular(root, differences.mT, upper=False).mT
        return cls(knots, transform * curved[..., None, None], curved.any(0))

    def __call__(self, x: Tensor) -> Tensor:
        """(replicate, feature, row, knot − 2)."""
        return (x.mT.unsqueeze(-1) - self.knots.unsqueeze(2)).clamp_min(0) ** 3 / 6 @ self.transform


@dataclass(frozen=True)
class SplineGroups:
    """For each feature, orthonormal terms that span it and its spline, for the group lasso."""

    splines: Splines
    centre: Tensor
    whitening: Tensor

    @staticmethod
    def _raw(splines: Splines, x: Tensor) -> Tensor:
        return torch.cat([x.mT.unsqueeze(-1), splines(x)], -1)

    @classmethod
    def fit(cls, x: Tensor, size: int) -> SplineGroups:
        splines = Splines.fit(x, size + 1)
        raw = cls._raw(splines, x)
        centre = raw.mean(2, keepdim=True)
        return cls(splines, centre, inverse_root((raw - centre).mT @ (raw - centre) / x.shape[1]))

    def __call__(self, x: Tensor) -> Tensor:
        terms = (self._raw(self.splines, x) - self.centre) @ self.whitening
        return terms.transpose(1, 2).flatten(2)


def roughness_penalty(x: Tensor, curves: Tensor, weight: Tensor, df: float) -> Tensor:
    """The penalty (replicate, fit, feature) that gives each term ``df`` degrees of freedom alone.

    The straight line counts as one of them, and the intercept does not, as in R's ``gam``.
    """
    line = torch.stack([torch.ones_like(x.mT), x.mT], -1)
    both = torch.cat([line, curves], -1)
    spectra = []
    for w in weight.unbind(1):
        moment = (both * w[:, None, :, None]).mT @ both
        shared = inverse_root(moment[..., :2, :2]).mT @ moment[..., :2, 2:]
        spectra.append(torch.linalg.eigvalsh(moment[..., 2:, 2:] - shared.mT @ shared).clamp_min(0))
    spectrum = torch.stack(spectra, 1)
    high = spectrum[..., -1:].clamp_min(1e-6).log() + 15
    low = high - 30
    for _ in range(50):
        middle = (low + high) / 2
        too_rough = (spectrum / (spectrum + middle.exp())).sum(-1, keepdim=True) > df - 1
        low = torch.where(too_rough, middle, low)
        high = torch.where(too_rough, high, middle)
    return high.exp().squeeze(-1)
