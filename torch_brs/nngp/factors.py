"""The regression weights B and conditional variances F of a point given its neighbours."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from brs_kernels.cpu import graph as kernels
from brs_kernels.cpu.columns import range_table
from torch_brs._support.checks import one_of
from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import take
from torch_brs._support.threads import in_parallel, shares

#: Added to the diagonal of every correlation matrix, for points that nearly coincide.
NUGGET = 1e-6
#: gpytorch's Matérn kernels are (1 + a·t + b·t²)·exp(−t), where t is c times the distance.
MATERN = {
    "exponential": (0.0, 0.0, 1.0),
    "matern32": (1.0, 0.0, math.sqrt(3)),
    "matern52": (1.0, 1 / 3, math.sqrt(5)),
}
#: Threads pay beyond so many queries.
MANY_QUERIES = 2000
#: A system of so many neighbours fits in the Triton kernel's tile.
MOST_FOR_TRITON = 15


def _is_gpytorchs(kernel: Any) -> bool:
    import gpytorch  # late, as it is slow to load

    return isinstance(kernel, gpytorch.kernels.Kernel)


class Correlation:
    """A Matérn kernel by name, or any of gpytorch's, evaluated on points divided by the range."""

    def __init__(self, kernel: Any, device: torch.device) -> None:
        self.matern: tuple[float, float, float] | None = None
        if not isinstance(kernel, str) and _is_gpytorchs(kernel):
            self.kernel = copy.deepcopy(kernel).to(device, torch.float64)
        else:
            self.matern = MATERN[one_of("kernel, if not a gpytorch one,", kernel, MATERN)]

    @torch.no_grad()
    def __call__(self, points: Tensor, ranges: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Correlations (pair, system, range) within ``points`` (system, point, q)."""
        if self.matern:
            linear, quadratic, rate = self.matern
            gram = points @ points.mT  # exact, because the points lie on a binary grid
            norms = gram.diagonal(dim1=1, dim2=2)
            squares = (norms[:, first] + norms[:, second] - 2 * gram[:, first, second]).T
            scaled = squares.clamp_min(0).sqrt().unsqueeze(-1) * (rate / ranges)
            return (1 + scaled * (linear + quadratic * scaled)) * (-scaled).exp()
        matrix = self.kernel(points.unsqueeze(1) / ranges[..., None, None]).to_dense()
        sd = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        return (matrix[..., first, second] / (sd[..., first] * sd[..., second])).permute(2, 0, 1)


def _regress(values: Tensor, size: int) -> Tensor:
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


def factors_anywhere(
    members: Tensor, present: Tensor, ranges: Tensor, correlation: Correlation, out: Tensor
) -> None:
    """B and √F of the last of the ``members`` (replicate, query, m + 1, q), given those present."""
    size = members.shape[2]
    first, second = torch.triu_indices(size, size, 1, device=members.device)
    by_system = ranges.repeat_interleave(members.shape[1], 0)
    values = correlation(members.flatten(0, 1), by_system, first, second)
    present = present.flatten(0, 1).T
    values = values * (present[first] & present[second]).unsqueeze(-1)
    solved = _regress(values.flatten(1), size).view(size, *members.shape[:2], -1)
    out.copy_(solved.permute(1, 2, 0, 3))


def factors_on_cpu(
    members: Tensor, present: Tensor, ranges: Tensor, correlation: Correlation, out: Tensor
) -> None:
    assert correlation.matern
    *polynomial, rate = correlation.matern
    points, flags, rates, result = (t.numpy() for t in (members, present, rate / ranges, out))

    def solve(r: int, rows: slice) -> None:
        scratch = np.zeros((2, points.shape[2] ** 2 * kernels.LANES))
        systems = points[r, rows], flags[r, rows], np.ascontiguousarray(rates[r])
        kernels.matern_factors(*systems, *polynomial, NUGGET, scratch, result[r, rows])

    in_parallel(solve, shares(*members.shape[:2]), len(points) * points.shape[1] > MANY_QUERIES)


def _factors_by_triton(
    members: Tensor, present: Tensor, ranges: Tensor, correlation: Correlation, out: Tensor
) -> None:
    from brs_kernels.gpu import graph

    assert correlation.matern
    *polynomial, rate = correlation.matern
    found = output(out, *out.shape)
    given = members, present, rate / ranges, ranges.new_tensor([*polynomial, NUGGET])
    sizes = *members.shape[1:], ranges.shape[1]
    launch(graph.matern_factors, len(members) * members.shape[1], found, *given, *sizes)
    out.copy_(found)


def _small_case(device: torch.device) -> Arguments:
    rng = Stream(0).generator()
    arrays = (
        rng.integers(99, size=(2, 2, 4, 3)) / 64,
        rng.random((2, 2, 4)) < 0.8,
        rng.random((2, 2)),
    )
    members, present, ranges = (torch.as_tensor(each, device=device) for each in arrays)
    out = members.new_zeros(2, 2, 4, 2, dtype=torch.float32)
    return members, present, ranges + 1, Correlation("matern52", device), out


def _solved(solve: Callable[..., None], *arguments: Any) -> Tensor:
    solve(*arguments)
    return arguments[-1]


KERNEL = Kernel("NNGP factors", _factors_by_triton, factors_anywhere, _small_case, trial=_solved)


def _solver(
    correlation: Correlation, neighbors: int, device: torch.device
) -> tuple[Callable[..., None], bool]:
    """The function, and whether it is fused, so that it needs less memory."""
    if correlation.matern is None:
        return factors_anywhere, False
    if device.type == "cpu":
        return factors_on_cpu, True
    if neighbors > MOST_FOR_TRITON:
        return factors_anywhere, False
    return partial(KERNEL.run, device), KERNEL.is_trusted(device)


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
    out = points.new_empty(count, size, m + 1, grid, dtype=torch.float32)
    on_cpu = points.device.type == "cpu"
    solve, fused = _solver(correlation, m, points.device)
    width = points.shape[-1] if fused else grid * max(m + 1, points.shape[-1])
    step = max(1, (2**21 if on_cpu else 2**24) // (count * (m + 1) * width))
    for start in range(0, size, step):
        block = slice(start, start + step)
        members = torch.cat([take(points, neighbors[:, block]), queries[:, block, None]], 2)
        present = pad(exists[:, block], (0, 1), value=True)
        solve(members.contiguous(), present.contiguous(), ranges, correlation, out[:, block])
    if not out.sum(dtype=torch.float32).isfinite():
        raise ValueError(
            "The kernel's correlation matrices are not positive definite. Use another kernel."
        )
    return out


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


def interpolate_at_ranges(field: Tensor, neighbors: Tensor, table: Tensor, index: Tensor) -> Tensor:
    """``interpolate`` with the B of ``table`` at the ranges ``index`` (replicate, draw, field)."""
    if field.device.type != "cpu":
        return interpolate(field, neighbors, at_ranges(table[:, :, :-1], index))
    lanes = index[0].numel()
    spare = (0, -lanes % kernels.LANES)
    known = field.flatten(2) if not spare[1] else pad(field.flatten(2), spare)
    out = field.new_empty(*neighbors.shape[:2], known.shape[-1])
    parts = known, neighbors, pad(index.flatten(1).int(), spare), out
    values, near, chosen, result = (part.contiguous().numpy() for part in parts)
    weights = table.numpy()

    def add_up(r: int, rows: slice) -> None:
        own = near[r, rows], range_table(weights[r, rows]), weights.shape[-1]
        kernels.interpolate_fields(values[r], *own, chosen[r].view(np.uint32), result[r, rows])

    in_parallel(add_up, shares(*neighbors.shape[:2]), out.numel() > 100 * MANY_QUERIES)
    return out[..., :lanes].unflatten(-1, index.shape[1:])
