"""Learn the covariance's hyperparameters from random blocks of rows, for all replicates at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.tensors import as_indices, quantise, take
from torch_brs.learners.folds import Rows, training_rows
from torch_brs.learners.gp.covariance import Covariance, Embedded, same_cluster
from torch_brs.learners.gp.curvature import Points, curve_slopes
from torch_brs.learners.protocol import Task

#: A row with this much noise tells nothing, which lets data sets of unequal size share a batch.
IGNORED = 1e30
EARLY_SHARE = 0.6
#: Adam's decay rates for the gradient and for its square, and its floor on their size.
BETA_1 = 0.7
BETA_2 = 0.9
FLOOR = 1e-2


def _blocks(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless random blocks of places in ``rows``, drawn in proportion to the weights.

    With clusters, each row comes with one of its cluster, so that a block shows what they share.
    """
    count = len(rows.places)
    probability = None
    if rows.weight is not None:
        probability = rows.weight / rows.weight.sum()
        size = min(size, math.ceil(1 / np.square(probability).sum()))
    if rows.cluster is None or size >= count:
        while True:
            yield rng.choice(count, min(size, count), replace=False, p=probability)
    # Lay the rows along a line by cluster, each as wide as its weight.
    order = np.argsort(rows.cluster, kind="stable")
    ends = np.arange(1.0, count + 1) if rows.weight is None else rows.weight[order].cumsum()
    width = np.bincount(rows.cluster, rows.weight)
    start = width.cumsum() - width
    while True:
        first = rng.choice(count, -(-size // 2), replace=False, p=probability)
        cluster = rows.cluster[first]
        marks = start[cluster] + width[cluster] * rng.random(len(first))
        yield np.union1d(first, order[np.searchsorted(ends[:-1], marks)])


def draw_blocks(task: Task, steps: int, size: int) -> list[Tensor]:
    """For each step, (replicate, place): rows that some fit learns from, then −1 as padding.

    The first half of the steps are far from the answer, and smaller blocks show them the way.
    Yes/no responses say too little for that.
    """
    blocks = np.full((steps, len(task.y), min(size + 1, task.y.shape[1])), -1)
    early_steps = steps // 2 if task.family == "gaussian" else 0
    seen = training_rows(replace(task, train=task.train.any(1, keepdim=True)))
    for r, ((rows,), stream) in enumerate(zip(seen, task.streams)):
        rng = stream.child("blocks").generator()
        early = islice(_blocks(rows, math.ceil(EARLY_SHARE * size), rng), early_steps)
        for step, places in zip(range(steps), chain(early, _blocks(rows, size, rng))):
            blocks[step, r, : len(places)] = rows.places[places]
    widths = (blocks >= 0).sum(-1).max(-1)
    on_device = as_indices(blocks, task.y.shape[1], task.y.device)
    return [block[:, :width] for block, width in zip(on_device, widths.tolist())]


def _inverse(cholesky: Tensor) -> Tensor:
    """Of root·rootᵀ. On a GPU, ``cholesky_inverse`` would make the host wait."""
    if cholesky.device.type == "cpu":
        return torch.cholesky_inverse(cholesky, out=cholesky).mT
    eye = torch.eye(cholesky.shape[-1], device=cholesky.device, dtype=cholesky.dtype)
    inverse_cholesky = torch.linalg.solve_triangular(cholesky, eye, upper=False)
    return inverse_cholesky.mT @ inverse_cholesky


def surrogate(
    kernel: Covariance, x: Tensor, y: Tensor, cluster: Tensor | None, absent: Tensor
) -> Tensor:
    """A number whose gradient is that of −log p(y | x), which is tr(W·∂K), W = ½(K⁻¹ − ααᵀ).

    Matrices of rows × rows stay outside autograd, which here sees only thin ones.
    """
    rows = kernel.embed(x)
    noise = kernel.noise(x)
    with torch.no_grad():
        terms = [Points(each.place.detach(), each.arm) for each in rows.terms]
        fixed = Embedded(terms, rows.trend.detach())
        inverse = _inverse(kernel.cholesky(fixed, noise.masked_fill(absent, IGNORED), cluster))
        alpha = inverse @ y.unsqueeze(-1)
        weight = inverse.baddbmm_(alpha, alpha.mT, beta=0.5, alpha=-0.5)
        on_trend = 2 * (weight @ fixed.trend)
        on_terms = [curve_slopes(*term, weight) for term in zip(terms, kernel.scales())]
    total = (on_trend * rows.trend).sum() + (weight.diagonal(dim1=1, dim2=2) * noise).sum()
    variances = kernel.variances.unbind(1)
    for points, own, (on_place, on_variances) in zip(rows.terms, variances, on_terms):
        total = total + (on_place * points.place).sum() + (on_variances * own).sum()
    if cluster is not None:
        shared = (weight * same_cluster(cluster)).sum((1, 2), keepdim=True)
        total = total + (shared * kernel.cluster_variance).sum()
    return total


def learn_covariance(
    start: Covariance, x: Tensor, y: Tensor, cluster: Tensor | None, blocks: list[Tensor]
) -> Covariance:
    """Adam on the exact marginal likelihood of one of the ``blocks`` at each step.

    The cost does not depend on the number of rows. Adam is written out, because loading
    ``torch.optim`` takes longer than a fit.
    """
    values = start.parameters.flat()
    average = torch.zeros_like(values)
    average_square = torch.zeros_like(values)
    for step in progress.steps(range(len(blocks))):
        index = blocks[step].clamp_min(0)
        block = take(x, index), take(y, index), None if cluster is None else take(cluster, index)
        with torch.enable_grad():
            free = values.detach().requires_grad_()
            kernel = replace(start, parameters=start.parameters.shaped(free))
            loss = surrogate(kernel, *block, blocks[step] < 0) + kernel.penalty()
            (gradient,) = torch.autograd.grad(loss, free)
        average.lerp_(gradient, 1 - BETA_1)
        average_square.lerp_(gradient.square(), 1 - BETA_2)
        size = (average_square / (1 - BETA_2 ** (step + 1))).sqrt() + FLOOR
        rate = 0.3 * min(1.0, 2.2 * (1 - step / len(blocks)))
        values = values - rate / (1 - BETA_1 ** (step + 1)) * average / size
    if not values.isfinite().all():
        raise torch.linalg.LinAlgError("its covariance matrix is not positive definite")
    return replace(start, parameters=start.parameters.shaped(quantise(values, 2.0**-8)))
