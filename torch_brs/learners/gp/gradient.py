"""The gradient of minus the log posterior in the covariance's parameters, in closed form.

That of −log p(y | x) is tr(W·∂K), with W = ½(K⁻¹ − ααᵀ) and α = K⁻¹y (Rasmussen and Williams,
2006, equation 5.9). Most parameters are the logarithms of factors, so that a derivative in one is
the sum of the values that it scales, each times the derivative in that value.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs.learners.gp.covariance import LEAST_NOISE, Covariance, Parameters, same_cluster
from torch_brs.learners.gp.curvature import curve_slopes

#: A row with this much noise tells nothing, which lets data sets of unequal size share a batch.
IGNORED = 1e30


class Block(NamedTuple):
    """Some rows. Tensors are (replicate, row, …)."""

    x: Tensor
    compressed: Tensor  #: by ``Covariance.compressed``
    y: Tensor
    cluster: Tensor | None
    absent: Tensor


def _inverse(cholesky: Tensor) -> Tensor:
    """Of root·rootᵀ. On a GPU, ``cholesky_inverse`` would make the host wait."""
    if cholesky.device.type == "cpu":
        return torch.cholesky_inverse(cholesky, out=cholesky).mT
    eye = torch.eye(cholesky.shape[-1], device=cholesky.device, dtype=cholesky.dtype)
    inverse_cholesky = torch.linalg.solve_triangular(cholesky, eye, upper=False)
    return inverse_cholesky.mT @ inverse_cholesky


def of_the_likelihood(kernel: Covariance, block: Block) -> Parameters:
    own, features = kernel.parameters, kernel.features
    rows = kernel.embed(block.x, block.compressed)
    noise = kernel.noise(block.x, block.compressed)
    inverse = _inverse(
        kernel.cholesky(rows, noise.masked_fill(block.absent, IGNORED), block.cluster)
    )
    alpha = inverse @ block.y.unsqueeze(-1)
    weight = inverse.baddbmm_(alpha, alpha.mT, beta=0.5, alpha=-0.5)

    slopes = [curve_slopes(*term, weight) for term in zip(rows.terms, kernel.scales())]
    by_place = torch.stack([on * each.place for (on, _), each in zip(slopes, rows.terms)], 1)
    by_sd = 2 * kernel.variances * torch.stack([on for _, on in slopes], 1)
    by_arm = (2 * (weight @ rows.trend) * rows.trend).unflatten(2, (kernel.arms, -1))[..., 1:]
    by_term = [by_arm[:, :, 0], by_arm[:, :, 1:].sum(2)][: len(rows.terms)]
    by_line, by_raw_line = torch.stack(by_term, 1).tensor_split([features], -1)
    by_warp = (by_place + by_line).sum(1) * kernel.warp_slope(block.compressed)
    by_noise = (weight.diagonal(dim1=1, dim2=2) * (noise - LEAST_NOISE)).unsqueeze(1)

    in_slope = by_line.sum(2)
    gradient = own.shaped(torch.zeros_like(own.flat()))._replace(
        log_inverse_length_scale=by_place.sum(2),
        log_slope=in_slope,
        log_sd=torch.stack([by_sd[..., 0], in_slope.sum(2), by_sd[..., 1]], -1),
        skew=by_warp.sum(1, True),
        log_noise_sd=2 * by_noise.sum(2, True),
    )
    if kernel.tails is not None:
        gradient = gradient._replace(log_raw_slope=by_raw_line.sum(2))
    if kernel.uneven is not None:
        gradient = gradient._replace(noise_slope=by_noise @ kernel.noise_design(block.compressed))
    if block.cluster is not None:
        shared = (weight * same_cluster(block.cluster)).sum((1, 2), keepdim=True)
        gradient = gradient._replace(log_cluster_sd=2 * kernel.cluster_variance * shared)
    return gradient


def of_the_prior(own: Parameters) -> Parameters:
    """Exponential priors on the scales send those of idle features towards zero. The warps and the
    noise's slopes have normal ones, and the SDs none.
    """
    return own._replace(
        **{
            k: getattr(own, k).exp()
            for k in ("log_inverse_length_scale", "log_slope", "log_raw_slope")
        },
        **{k: 0 * getattr(own, k) for k in ("log_sd", "log_noise_sd", "log_cluster_sd")},
    )
