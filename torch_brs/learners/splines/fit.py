"""Adaptive splines for each of a task's fits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support import philox
from torch_brs._support.tensors import map_tensors, quantise, take
from torch_brs._support.threads import in_parallel
from torch_brs.learners.boosting.bins import edges_of
from torch_brs.learners.folds import random_order
from torch_brs.learners.gp.posterior import rows_of
from torch_brs.learners.locating import bin_numbers
from torch_brs.learners.protocol import Task
from torch_brs.learners.splines.knots import BIN_COUNTS, Grid
from torch_brs.learners.splines.nominees import MOST_FEATURES, Model, Sample
from torch_brs.learners.splines.search import Limits, search
from torch_brs.learners.splines.terms import FACTORS, Terms, columns
from torch_brs.learners.tails import Compression

#: Beyond so many rows there are more knots to choose from, and more terms.
FEW_ROWS = 2000
#: A fit learns from at most so many random rows.
MOST_ROWS = 2**14
#: On a CPU, fits run together until they have so many rows between them.
ROWS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Splines:
    """Tensors begin with the replicate and the fit, flattened."""

    tails: Compression
    terms: Terms
    coefficient: Tensor
    #: (…, feature, 1): the span of the training rows, beyond which the function is flat.
    low: Tensor
    high: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """From (replicate, row, feature) to (replicate, fit, row)."""
        fits = len(self.low) // len(x)
        values = []
        for block in self.tails(x).mT.split(ROWS_AT_ONCE // 8, -1):
            within = block.repeat_interleave(fits, 0).clamp(self.low, self.high)
            ones = torch.ones_like(within[:, 0])
            values.append(self.coefficient.unsqueeze(1) @ columns(self.terms, within, ones))
        return torch.cat(values, -1).view(len(x), fits, -1)


def _limits(rows: int) -> Limits:
    if rows <= FEW_ROWS:
        return Limits(rounds=9, terms=48, places=40, nominees=16)
    return Limits(rounds=12, terms=120, places=64, nominees=20)


def _bins(rows: int) -> int:
    return BIN_COUNTS[rows > FEW_ROWS]


def _grid(x: Tensor, bins: int) -> Grid:
    """Of ``x`` (replicate, feature, row)."""
    edges = edges_of(x.mT, bins)
    codes = bin_numbers(x.mT, edges).mT
    count, total = x.new_zeros(2, *edges.shape[:2], bins)
    for code, values in zip(codes.split(MOST_ROWS, -1), x.split(MOST_ROWS, -1)):
        count.scatter_add_(-1, code.long(), torch.ones_like(values))
        total.scatter_add_(-1, code.long(), quantise(values))
    knots = torch.cat([x.amin(-1, True), edges], -1)
    return Grid(codes, knots, total / count.clamp_min(1))


def _sample(task: Task, x: Tensor) -> Sample:
    fits, rows = task.train.shape[1:]
    order = random_order(task, "splines")
    places, real = (part[..., :MOST_ROWS] for part in rows_of(task.train_weight > 0, order))
    places = torch.where(real, places, places[..., :1])  # padding must not widen the span
    codes, *by_feature = _grid(x.mT, _bins(rows))
    knots, centres = (part.repeat_interleave(fits, 0) for part in by_feature)

    def by_fit(values: Tensor) -> Tensor:
        return take(values, places).flatten(0, 1)

    return Sample(
        x=by_fit(x).mT.contiguous(),
        y=by_fit(task.y),
        root_weight=(task.train_weight.gather(-1, places) * real).flatten(0, 1).sqrt(),
        grid=Grid(by_fit(codes.mT).mT, knots, centres),
    )


def bytes_needed(rows: int, features: int, fits: int, fused: bool) -> float:
    """About the peak for one data set."""
    limits = _limits(rows)
    used = min(rows, MOST_ROWS)
    columns_in_a_round = limits.terms + limits.places + 7 * limits.nominees
    searching = (
        used * columns_in_a_round * (min(fits, 1 + ROWS_AT_ONCE // used) if fused else 4 * fits)
    )
    scanning = 0 if fused else 30 * fits * _bins(rows) * (limits.places * MOST_FEATURES + features)
    return 8 * (features * (3 * rows + 2 * fits * used) + searching + scanning)


def fit_splines(task: Task, is_brief: bool = False) -> Splines:
    """A search that ``is_brief`` has two thirds of the rounds, and tries half the places."""
    tails = Compression.fit(task.x.values)
    sample = _sample(task, tails(task.x.values))
    limits = _limits(task.y.shape[1])
    if is_brief:
        limits = limits._replace(rounds=2 * limits.rounds // 3, places=limits.places // 2)
    shape = task.train.shape[1], limits.rounds, FACTORS * limits.terms
    uniforms = philox.random(task.streams, "parents", math.prod(shape), sample.y.device)
    uniforms = uniforms.double().reshape(-1, *shape[1:])
    fits, rows = sample.y.shape
    step = math.ceil(ROWS_AT_ONCE / rows) if uniforms.device.type == "cpu" else fits
    models: dict[int, Model] = {}

    def search_some(first: int) -> None:
        some = slice(first, first + step)
        models[first] = search(map_tensors(lambda part: part[some], sample), limits, uniforms[some])

    in_parallel(search_some, [(first,) for first in range(0, fits, step)], fits > step)
    found = [models[first] for first in sorted(models)]
    return Splines(
        tails=tails,
        terms=Terms._make(map(torch.cat, zip(*(model.terms for model in found)))),
        coefficient=torch.cat([model.coefficient for model in found]),
        low=sample.x.amin(-1, True),
        high=sample.x.amax(-1, True),
    )
