"""The regression weights B and conditional variances F of a point given its neighbours."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from brs_kernels.cpu.graph import regress
from torch_brs._support.checks import one_of
from torch_brs._support.tensors import take

#: Added to the diagonal of every correlation matrix, for points that nearly coincide.
NUGGET = 1e-6
MATERN_ORDERS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}


class Correlation:
    """A gpytorch kernel, evaluated on points divided by the range."""

    def __init__(self, kernel: Any, device: torch.device) -> None:
        from gpytorch.kernels import Kernel, MaternKernel

        self.isotropic = not isinstance(kernel, Kernel)
        if self.isotropic:
            order = MATERN_ORDERS[one_of("kernel, if not a gpytorch one,", kernel, MATERN_ORDERS)]
            kernel = MaternKernel(nu=order).double()
            kernel.lengthscale = 1.0
        self.kernel = copy.deepcopy(kernel).to(device, torch.float64)

    @torch.no_grad()
    def __call__(self, points: Tensor, ranges: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Correlations (pair, system, range) within ``points`` (system, point, q)."""
        if self.isotropic:
            gram = points @ points.mT  # exact, because the points lie on a binary grid
            norms = gram.diagonal(dim1=1, dim2=2)
            squares = (norms[:, first] + norms[:, second] - 2 * gram[:, first, second]).T
            scaled = squares.clamp_min(0).sqrt().contiguous().unsqueeze(-1) / ranges
            origin = scaled.new_zeros(1, 1)
            column = scaled.view(-1, 1)
            return self.kernel.forward(origin, column, diag=True).view(scaled.shape)
        matrix = self.kernel(points.unsqueeze(1) / ranges[..., None, None]).to_dense()
        sd = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        return (matrix[..., first, second] / (sd[..., first] * sd[..., second])).permute(2, 0, 1)


def regress_anywhere(values: Tensor, size: int) -> Tensor:
    """Regress the last of ``size`` variables on the others, by elimination.

    ``values`` is (pair, system): the upper triangle of each correlation matrix, by rows. The batch
    comes last, so each operation is a long vector one; LAPACK is slower on such small systems.
    Returns (size, system): B, then √F.
    """
    matrix = values.new_full((size, size, values.shape[1]), 1 + NUGGET)
    matrix[tuple(torch.triu_indices(size, size, 1, device=values.device))] = values
    for k in range(size - 1):
        ratio = matrix[k, k + 1 :] / matrix[k, k]
        for row in range(k + 1, size):
            matrix[row, row:] -= ratio[row - k - 1 :] * matrix[k, row]
        matrix[k, k + 1 :] = ratio
    result = matrix[:, -1]
    for k in range(size - 2, 0, -1):
        result[:k] -= matrix[:k, k] * result[k]
    result[-1].sqrt_()
    return result


def regress_on_cpu(values: Tensor, size: int) -> Tensor:
    out = values.new_empty(size, values.shape[1])
    regress(values.contiguous().numpy(), 1 + NUGGET, out.numpy())
    return out


def conditional_factors(
    points: Tensor,
    queries: Tensor,
    neighbors: Tensor,
    exists: Tensor,
    ranges: Tensor,
    correlation: Correlation,
) -> Tensor:
    """B = C(i,N) C(N,N)⁻¹ and √F = √(1 − B C(N,i)), worked out in float64.

    Returns float32 (replicate, query, m + 1, range): B for each neighbour, then √F.
    """
    count, size, m = neighbors.shape
    grid = ranges.shape[1]
    device = points.device
    out = torch.empty(count * size, m + 1, grid, device=device, dtype=torch.float32)
    first, second = torch.triu_indices(m + 1, m + 1, 1, device=device)
    solve, budget = (regress_on_cpu, 2**18) if device.type == "cpu" else (regress_anywhere, 2**25)
    width = points.shape[-1] * (1 if correlation.isotropic else grid)
    step = max(1, budget // ((m + 1) * max((m + 1) * grid, width)))
    queries, neighbors, exists = (t.flatten(0, 1) for t in (queries, neighbors, exists))
    for start in range(0, len(out), step):
        block = slice(start, start + step)
        owner = torch.arange(start, min(start + step, len(out)), device=device) // size
        near = points[owner.unsqueeze(1), neighbors[block]]
        values = correlation(
            torch.cat([near, queries[block, None]], 1), ranges[owner], first, second
        )
        if not exists[block].all():
            present = torch.nn.functional.pad(exists[block], (0, 1), value=True).T
            values = values * (present[first] & present[second]).unsqueeze(-1)
        out[block] = solve(values.flatten(1), m + 1).view(m + 1, -1, grid).permute(1, 0, 2)
    if not out.sum(dtype=torch.float32).isfinite():
        raise ValueError(
            "The kernel's correlation matrices are not positive definite. Use another kernel."
        )
    return out.view(count, size, m + 1, grid)


def interpolate(field: Tensor, neighbors: Tensor, weight: Tensor) -> Tensor:
    """Σ_k weight_k · field[neighbour k].

    ``field`` is (replicate, site, …), ``neighbors`` (replicate, query, m) and ``weight``
    (replicate, query, m, …).
    """
    return (take(field, neighbors) * weight).sum(2)


def at_ranges(table: Tensor, index: Tensor) -> Tensor:
    """Look up ``index`` (replicate, chain, field) in ``table`` (replicate, …, range).

    Returns (replicate, …, chain, field).
    """
    flat = index.reshape(len(index), *[1] * (table.dim() - 2), -1).expand(*table.shape[:-1], -1)
    return table.gather(-1, flat).view(*table.shape[:-1], *index.shape[1:])
