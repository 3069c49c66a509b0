"""A Gaussian process's smooth of the residuals, in cells of nearby rows.

Within a cell the posterior mean is exact, so the detail that it resolves keeps growing with the
data while its cost stays linear.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_brs._support.tensors import take
from torch_brs._support.threads import over_blocks
from torch_brs.learners.gp.covariance import Covariance, Embedded
from torch_brs.learners.gp.training import IGNORED
from torch_brs.learners.protocol import Task

#: The most rows in a cell. Large ones depend less on where they are cut, but cost more.
LARGE_CELL = 1250
SMALL_CELL = 400
#: Beyond so many rows the cells are small.
MANY_ROWS = 5000
#: The noise is taken to be this share of what it is: here bias matters more than variance.
NOISE = 0.3


def cells_of(points: Tensor, most: int) -> Tensor:
    """Halve the rows along their widest coordinate until each cell has at ``most`` so many.

    Returns their numbers (replicate, cell, place). Those beyond the last row are padding.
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


def smooth(kernel: Covariance, task: Task, points: Tensor, residual: Tensor) -> Tensor:
    """The posterior mean of the ``residual``'s signal in each arm, (replicate, arm, row).

    ``task`` is the pooled outcome's, and cells are formed among the ``points``.
    """
    replicates, rows = residual.shape
    cells = cells_of(points, LARGE_CELL if rows <= MANY_ROWS else SMALL_CELL)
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
        own = cell % rows
        x = take(task.x.values, own)
        weight = take(task.row_weight, own) * (cell < rows)
        noise = torch.where(weight > 0, NOISE * kernel.noise(x) / weight, IGNORED)
        anchors = embed(x)
        cluster = None if task.cluster is None else take(task.cluster, own)
        root = kernel.root(anchors, noise, cluster)
        white = torch.linalg.solve_triangular(root, take(residual, own).unsqueeze(-1), upper=False)
        coefficient = torch.linalg.solve_triangular(root.mT, white, upper=True)
        for arm in range(arms):
            x[..., kernel.features :] = indicators[arm]
            mean = kernel.between(embed(x), anchors) @ coefficient
            found[:, arm].scatter_(1, cell, mean.squeeze(-1))

    over_blocks(fill, cells.unbind(1), residual.device)
    return found[..., :rows]
