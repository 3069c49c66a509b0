"""Functions of single covariates whose products explain a residual.

Gradient descent seldom finds an interaction that has no main effects, such as a product of two
waves or a table of two codes. Principal Hessian directions (Li, 1992) do. Here each covariate is
expanded in cosines of its rank, and each pair's matrix of residual·cosine·cosine is decomposed.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from brs_kernels.cpu.network import CHANNELS
from torch_brs._support.tensors import quantise, settled

COSINES = 12
#: Noise gives an m × m matrix of z-scores a squared singular value of about 4m, and seldom 6m.
THRESHOLD = 6.5 * COSINES
#: Only so many covariates are paired: those that the first network used most.
MOST_COVARIATES = 21
#: The SD of a function that is found. It must outweigh a random start.
AMPLITUDE = 1.5
#: Steps of the power method for each function.
ITERATIONS = 12


def _cosines(knot: Tensor, span: Tensor) -> Tensor:
    """(…, cosine) at each ``knot`` of a covariate that has ``span`` of them."""
    frequency = torch.arange(1, COSINES + 1, device=knot.device, dtype=torch.float32)
    return (math.pi * ((knot + 0.5) / span).unsqueeze(-1) * frequency).cos()


def _z_scores(basis: Tensor, residual: Tensor) -> Tensor:
    """From (copy, covariate, row, cosine) to (copy, covariate, covariate, cosine, cosine)."""
    covariates = basis.shape[1]
    flat = basis.transpose(1, 2).flatten(2)
    weighted = flat * residual.unsqueeze(-1)
    # The floor keeps a product that few rows have from looking certain.
    floor = 0.01 * residual.square().sum(1).view(-1, 1, 1) + 1e-20
    scores = flat.mT @ weighted / (flat.square_().mT @ weighted.square() + floor).sqrt()
    by_pair = scores.view(-1, covariates, COSINES, covariates, COSINES).transpose(2, 3)
    return by_pair * (1 - torch.eye(covariates, device=basis.device).to(basis))[..., None, None]


def _leading(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue (…, 1, 1) and its vector (…, 1). On a GPU, ``eigh`` would wait."""
    longest = matrix.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    vector = matrix.take_along_dim(longest, -1)
    for _ in range(ITERATIONS):
        vector = matrix @ torch.nn.functional.normalize(vector, dim=-2)
    value = torch.linalg.vector_norm(vector, dim=-2, keepdim=True)
    return value, vector / value.clamp_min(1e-20)


def _directions(scores: Tensor) -> Tensor:
    """(copy, covariate, cosine, channel − 1): the strongest in any pair, or 0 for lack of any."""
    found = scores.new_zeros(*scores.shape[:2], COSINES, CHANNELS - 1)
    for channel in range(CHANNELS - 1):
        values, vectors = _leading(scores @ scores.mT)
        value, partner = values.max(2, keepdim=True)
        if settled(value <= THRESHOLD, channel):
            break
        vector = vectors.take_along_dim(partner, 2) * (value > THRESHOLD)
        scores = scores - vector @ (vector.mT @ scores)
        found[..., channel] = vector[:, :, 0, :, 0]
    return found


def interacting_functions(
    positions: Tensor, residual: Tensor, spans: Tensor, use: Tensor, first_knot: Tensor, knots: int
) -> Tensor:
    """Their values, (copy, knot, channel − 1), which are 0 for a covariate that has none.

    ``positions`` is (copy, row, covariate), and ``residual`` (copy, row) times the rows' weights.
    ``spans`` and ``use`` are (copy, covariate).
    """
    chosen = use.argsort(dim=1, descending=True, stable=True)[:, :MOST_COVARIATES]
    positions = positions.take_along_dim(chosen.unsqueeze(1), 2).mT
    basis = _cosines(positions, spans.gather(1, chosen).unsqueeze(-1))
    mean = basis.mean(2, keepdim=True)
    basis -= mean
    eye = torch.eye(COSINES, device=basis.device).to(basis)
    cholesky = torch.linalg.cholesky_ex(basis.mT @ basis / basis.shape[2] + 1e-3 * eye).L
    whitening = torch.linalg.solve_triangular(cholesky, eye, upper=False).mT
    coefficients = whitening @ _directions(_z_scores(basis @ whitening, residual))
    of_chosen = torch.cat([coefficients, mean @ coefficients], 2)
    of_all = of_chosen.new_zeros(*spans.shape, *of_chosen.shape[2:])
    of_all.scatter_(1, chosen[..., None, None].expand_as(of_chosen), of_chosen)

    owner = torch.repeat_interleave(first_knot.diff(), output_size=knots)
    knot = torch.arange(knots, device=owner.device) - first_knot[owner]
    at_knots = of_all[:, owner]
    values = _cosines(knot.float(), spans[:, owner]).unsqueeze(2) @ at_knots[:, :, :-1]
    reached = (knot < spans[:, owner]).unsqueeze(-1)
    return quantise(AMPLITUDE * (values.squeeze(2) - at_knots[:, :, -1]) * reached, 2.0**-6)
