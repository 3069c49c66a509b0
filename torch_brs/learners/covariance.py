"""The Gaussian-process learner's covariance, and how its hyperparameters are learned."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor, nn

from torch_brs.tensors import snap


class Parts(NamedTuple):
    """Thin matrices: K = Matérn(point)∘smooth·smoothᵀ + (point·pointᵀ)²∘square·squareᵀ + trend·trendᵀ."""

    point: Tensor
    smooth: Tensor
    square: Tensor
    trend: Tensor


class Covariance(nn.Module):
    """A Matérn-5/2 kernel with a length scale for each feature, plus linear and quadratic trends.

    With a treatment t = ±½ in the last column, each part is there once for the average of the
    arms and once, times t·t′ and with its own variance, for their difference.
    """

    def __init__(self, features: int, treatment: bool) -> None:
        super().__init__()
        self.matern = MaternKernel(nu=2.5)
        self.matern.lengthscale = 1.0
        self.matern.requires_grad_(False)
        start = -0.5 * math.log(features - treatment)
        self.log_relevance = nn.Parameter(torch.full((features - treatment,), start - 0.3))
        self.log_slope = nn.Parameter(torch.full((features - treatment,), start - 0.7))
        #: The Matérn, linear and quadratic parts, for the average and for the difference.
        self.log_sd = nn.Parameter(torch.tensor([[-0.4, 0.0, -1.5], [-1.0, -0.7, -2.0]]))
        self.log_noise_sd = nn.Parameter(torch.tensor(-0.7))

    @property
    def noise(self) -> Tensor:
        return (2 * self.log_noise_sd).exp() + 1e-5

    def _parts(self, x: Tensor) -> Parts:
        width = len(self.log_relevance)
        arms = torch.nn.functional.pad(x[:, width:] - 0.5, (1, 0), value=1.0)
        smooth, linear, square = (arms * sd for sd in self.log_sd[: arms.shape[1]].exp().T)
        slopes = linear.unsqueeze(-1) * (x[:, :width] * self.log_slope.exp()).unsqueeze(1)
        trend = torch.cat([arms, slopes.flatten(1)], 1)
        return Parts(x[:, :width] * self.log_relevance.exp(), smooth, square, trend)

    @torch.no_grad()
    def forward(self, a: Tensor, b: Tensor | None = None) -> Tensor:
        """The matrix between rows of ``a`` and ``b``, or the diagonal for ``a`` alone."""
        left = self._parts(a)
        if b is None:
            point, smooth, square, trend = (part.square().sum(1) for part in left)
            return smooth + square * point.square() + trend
        right = self._parts(b)
        matrix = self.matern.forward(left.point, right.point).mul_(left.smooth @ right.smooth.T)
        matrix.addcmul_((left.point @ right.point.T).square_(), left.square @ right.square.T)
        return matrix.addmm_(left.trend, right.trend.T)

    def surrogate(self, x: Tensor, y: Tensor) -> Tensor:
        """A number whose gradient is that of −log p(y | x), which is tr(W·∂K), W = ½(K⁻¹ − ααᵀ).

        Matrices of rows × rows are differentiated by hand, in place. That is several times
        faster than autograd, which here sees only products with thin matrices.
        """
        point, smooth, square, trend = self._parts(x)
        with torch.no_grad():
            inner, norms = point @ point.T, point.square().sum(1)
            reach = (norms + norms.unsqueeze(1)).sub_(inner, alpha=2).clamp_min_(0).mul_(5).sqrt_()
            decay = reach.neg().exp_()
            steepness = torch.addcmul(decay, decay, reach)  # −6/5 of ∂Matérn/∂distance²
            matern = torch.addcmul(steepness, reach.square_(), decay, value=1 / 3)
            smooth_scale, quadratic = smooth @ smooth.T, (square @ square.T).mul_(inner)
            matrix = (matern * smooth_scale).addcmul_(quadratic, inner).addmm_(trend, trend.T)
            matrix.diagonal().add_(self.noise)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix)).T
            alpha = inverse @ y
            w = inverse.addr_(alpha, alpha, beta=0.5, alpha=-0.5)
            pull = steepness.mul_(smooth_scale).mul_(w)
            on_point = (quadratic.mul_(w).mul_(2)).add_(pull, alpha=5 / 3)
            on_point.diagonal().sub_(pull.sum(1), alpha=5 / 3)
            forms = (on_point, point), (matern.mul_(w), smooth), (inner.square_().mul_(w), square)
        total = torch.stack([(form @ part * part).sum() for form, part in (*forms, (w, trend))])
        return total.sum() + w.trace() * self.noise

    def penalty(self) -> Tensor:
        """Exponential priors on the scales, which send those of idle features towards zero."""
        return self.log_relevance.exp().sum() + self.log_slope.exp().sum()


def learn_covariance(
    x: Tensor, y: Tensor, treatment: bool, steps: int, block: int, rng: np.random.Generator
) -> Covariance:
    """Adam on the exact marginal likelihood of a fresh random block of rows at each step.

    The cost does not depend on the number of rows.
    """
    covariance = Covariance(x.shape[-1], treatment).to(x)
    parameters = [p for p in covariance.parameters() if p.requires_grad]
    optimizer = torch.optim.Adam(parameters, betas=(0.7, 0.9), eps=1e-2)
    block = min(block, len(y))
    with torch.enable_grad():
        for step in range(steps):
            rows = torch.as_tensor(rng.choice(len(y), block, replace=False), device=x.device)
            optimizer.zero_grad()
            (covariance.surrogate(x[rows], y[rows]) + covariance.penalty()).backward()
            optimizer.param_groups[0]["lr"] = 0.3 * min(1.0, 2.2 * (1 - step / steps))
            optimizer.step()
    for parameter in parameters:
        parameter.requires_grad_(False).copy_(snap(parameter, 2.0**-8))
        parameter.grad = None
    return covariance
