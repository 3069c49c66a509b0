"""``trees.grow`` and ``trees.evaluate`` on a CPU: one fused call for each fit, on threads."""

from __future__ import annotations

from itertools import product

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu import trees as kernels
from brs_kernels.cpu.sparse import common_bins
from torch_brs._support.threads import in_parallel
from torch_brs.learners.boosting.trees import Forest, Rules, Sample

#: Threads pay beyond so many rows, counted over all fits.
MANY_ROWS = 2000
#: So many rows go through the trees together, and stay in the cache.
ROWS_AT_ONCE = 2**15


def grow(sample: Sample, rules: Rules) -> Forest:
    forest = Forest.planted(sample, rules)
    start, size, feature, goes_right, value = (part.numpy() for part in forest)
    first_score = forest.first_score(sample).numpy()
    codes, y, weight, watched = (part.contiguous().numpy() for part in sample[:4])
    trees, depth, least_leaf, ridge = (part.numpy() for part in rules[3:])
    features = codes.shape[2]

    def grow_one(r: int, f: int) -> None:
        fit = r, f
        stride = rules.stride
        turns = [
            turn + stride * np.flatnonzero(weight[fit][turn::stride]) for turn in range(stride)
        ]
        own = np.concatenate([*turns, np.flatnonzero(watched[fit])])
        rows = len(own)
        own_codes = codes[r].take(own, 0)
        data = kernels.Data(
            codes=own_codes,
            columns=np.ascontiguousarray(own_codes.T),
            common=common_bins(own_codes),
            y=y[r, own],
            weight=(weight[fit] + watched[fit])[own],
            starts=np.cumsum([0, *map(len, turns)], dtype=np.int64),
            bernoulli=sample.family == "bernoulli",
        )
        limits = kernels.Limits(
            rate=rules.rate,
            patience=rules.patience,
            trees=int(trees[fit]),
            depth=int(depth[fit]),
            least_leaf=float(least_leaf[fit]),
            ridge=float(ridge[fit]),
            numeric=sample.numeric,
        )
        work = kernels.Work(
            score=first_score[fit][own],
            terms=np.zeros(rows * kernels.TERMS),
            leaf=np.zeros(rows, np.uint8),
            chosen=np.zeros(rows + 1, np.uint32),
            histogram=np.zeros(value.shape[-1] * features * sample.bins * kernels.TERMS),
            place=np.zeros(feature.shape[-1], np.int64),
            key=np.zeros(sample.bins),
            order=np.zeros(sample.bins, np.int64),
        )
        size[fit] = kernels.grow(data, limits, work, feature[fit], goes_right[fit], value[fit])

    in_parallel(grow_one, product(*map(range, start.shape)), weight.size > MANY_ROWS)
    return forest


def evaluate(forest: Forest, codes: Tensor, wanted: Tensor) -> Tensor:
    """Only where ``wanted`` (replicate, fit, row) holds."""
    start, size, feature, goes_right, value = (part.numpy() for part in forest)
    rows = codes.numpy()
    chosen = wanted.contiguous().numpy()
    score = np.repeat(start[..., None], rows.shape[1], -1)

    def evaluate_one(r: int, f: int) -> None:
        trees = [part[r, f, : size[r, f]] for part in (feature, goes_right, value)]
        places = np.flatnonzero(chosen[r, f])
        for block in np.split(places, range(ROWS_AT_ONCE, len(places), ROWS_AT_ONCE)):
            columns = np.ascontiguousarray(rows[r].take(block, 0).T)
            own = score[r, f, block]
            kernels.evaluate(columns, *trees, np.empty(len(block), np.uint8), own)
            score[r, f, block] = own

    in_parallel(evaluate_one, product(*map(range, start.shape)), score.size > 10 * MANY_ROWS)
    return torch.from_numpy(score)
