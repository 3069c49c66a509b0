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
from torch_brs._support.tensors import as_indices, quantise
from torch_brs.learners.folds import Rows, training_rows
from torch_brs.learners.gp.covariance import Covariance
from torch_brs.learners.gp.gradient import Block, of_the_likelihood, of_the_prior
from torch_brs.learners.protocol import Task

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
    compressed = start.compressed(x)
    replicate = torch.arange(len(x), device=x.device).unsqueeze(1)
    for step in progress.steps(range(len(blocks))):
        rows = replicate, blocks[step].clamp_min(0)
        clusters = None if cluster is None else cluster[rows]
        block = Block(x[rows], compressed[rows], y[rows], clusters, blocks[step] < 0)
        kernel = replace(start, parameters=start.parameters.shaped(values))
        gradient = of_the_likelihood(kernel, block).flat() + of_the_prior(kernel.parameters).flat()
        average.lerp_(gradient, 1 - BETA_1)
        average_square.lerp_(gradient.square(), 1 - BETA_2)
        size = (average_square / (1 - BETA_2 ** (step + 1))).sqrt() + FLOOR
        rate = 0.3 * min(1.0, 2.2 * (1 - step / len(blocks)))
        values = values - rate / (1 - BETA_1 ** (step + 1)) * average / size
    if not values.isfinite().all():
        raise torch.linalg.LinAlgError("its covariance matrix is not positive definite")
    return replace(start, parameters=start.parameters.shaped(quantise(values, 2.0**-8)))
