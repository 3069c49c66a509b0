"""A Gaussian process's smooth of the residuals, in cells of nearby rows.

Within a cell the posterior mean is exact, so the detail that it resolves keeps growing with the
data while its cost stays linear.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import permutations, row_keys, take
from torch_brs._support.threads import over_blocks
from torch_brs.data.evidence import cluster_sums
from torch_brs.learners.gp.covariance import Covariance, Embedded
from torch_brs.learners.gp.training import IGNORED
from torch_brs.learners.protocol import Task

#: The most rows in a cell. Large ones depend less on where they are cut, but cost more.
CELL = 500


def cells_of(points: Tensor, most: int) -> Tensor:
    """Halve the rows along their widest coordinate until each cell has at ``most`` so many.

    Returns their numbers (replicate, cell, place). Those beyond the last row are padding. Ties are
    broken by position, so the rows' order must have nothing to do with their outcomes.
    """
    replicates, rows, _ = points.shape
    halvings = max(0, math.ceil(math.log2(rows / most)))
    size = math.ceil(rows / 2**halvings) * 2**halvings
    cells = torch.arange(size, device=points.device).expand(replicates, 1, size)
    for _ in range(halvings):
        inside = take(points, cells % rows)
        widest = inside.var(2, keepdim=True).float().argmax(-1, True)
        along = inside.gather(-1, widest.expand(*cells.shape, 1)).squeeze(-1)
        cells = cells.gather(-1, along.float().argsort(dim=-1, stable=True))
        cells = cells.view(replicates, 2 * cells.shape[1], -1)
    return cells


class _Rows(NamedTuple):
    """Tensors begin with (replicate, row)."""

    x: Tensor
    points: Tensor
    residual: Tensor
    weight: Tensor
    cluster: Tensor | None

    def take(self, rows: Tensor) -> _Rows:
        return _Rows._make(None if part is None else take(part, rows) for part in self)


def _shuffled(data: _Rows, task: Task, features: int) -> tuple[_Rows, Tensor]:
    """The rows in a new order, and each one's place in that.

    Rows of the same covariates come together, so that cells seldom part them, and in random order.
    """
    order = permutations(task.streams, "cells", data.x.shape[1], data.x.device)
    key = row_keys(take(data.x[..., :features], order))
    order = order.gather(1, key.argsort(dim=1, stable=True))
    return data.take(order), order.argsort(1)


def _merged(data: _Rows) -> tuple[_Rows, Tensor]:
    """A row for each arm at each value of the covariates, and each given row's place among those.

    A cell that held a counted row without the rows of its other outcomes would take that for a
    signal. The replicates of a table of counts all have the same covariates.
    """
    distinct, place = data.x[0].unique(dim=0, return_inverse=True)
    rows = torch.arange(len(place), device=place.device)
    first = torch.zeros_like(rows[: len(distinct)])
    first.scatter_reduce_(0, place, rows, "amin", include_self=False)
    place = place.expand(len(data.x), -1)
    weight, total = (
        cluster_sums(each, place)[:, : len(distinct)]
        for each in (data.weight, data.weight * data.residual)
    )
    merged = data.take(first.expand(len(data.x), -1))
    return merged._replace(residual=total / weight.clamp_min(1e-300), weight=weight), place


def smooth(kernel: Covariance, task: Task, points: Tensor, residual: Tensor) -> Tensor:
    """The posterior mean of the ``residual``'s signal in each arm, (replicate, arm, row).

    ``task`` is the pooled outcome's, and cells are formed among the ``points``.
    """
    data = _Rows(task.x.values, points, residual, task.row_weight, task.cluster)
    data, place = (
        _shuffled(data, task, kernel.features) if task.subsample is None else _merged(data)
    )
    found = _smooth_in_cells(kernel, data)
    return found.gather(-1, place.unsqueeze(1).expand(-1, kernel.arms, -1))


def _smooth_in_cells(kernel: Covariance, data: _Rows) -> Tensor:
    residual = data.residual
    replicates, rows = residual.shape
    cells = cells_of(data.points, CELL)
    arms = kernel.arms
    indicators = torch.eye(arms, device=residual.device, dtype=residual.dtype)[:, 1:]
    found = residual.new_empty(replicates, arms, cells[0].numel())

    def embed(x: Tensor) -> Embedded:
        embedded = kernel.embed(x)
        if cells.shape[1] == 1:
            return embedded
        # All the rows have settled the trend, and each cell's own would only add noise.
        return embedded._replace(trend=embedded.trend[..., :0])

    def fill(cell: Tensor) -> None:
        x, _, own, weight, cluster = data.take(cell % rows)
        weight = weight * (cell < rows)
        noise = torch.where(weight > 0, kernel.noise(x) / weight, IGNORED)
        anchors = embed(x)
        cholesky = kernel.cholesky(anchors, noise, cluster)
        white = torch.linalg.solve_triangular(cholesky, own.unsqueeze(-1), upper=False)
        coefficient = torch.linalg.solve_triangular(cholesky.mT, white, upper=True)
        for arm in range(arms):
            x[..., kernel.features :] = indicators[arm]
            mean = kernel.between(embed(x), anchors) @ coefficient
            found[:, arm].scatter_(1, cell, mean.squeeze(-1))

    over_blocks(fill, cells.unbind(1), residual.device)
    return found[..., :rows]
