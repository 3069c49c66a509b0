"""Grow and evaluate boosted trees, in tensor code for any device.

``fused`` does the same on a CPU, and ``triton_forests`` on a GPU.

Trees grow a level at a time: gradients are summed into a histogram by node, feature and bin, and
each node takes its best split. Node k has the children 2k + 1 and 2k + 2.

Gradients are rounded to a binary grid, so that float64 adds them exactly. The order of the sums
then cannot change which of two equal splits is taken, on any device or in any batch.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels.cpu.trees import (
    LEAST_GAIN,
    LEAST_SHARE,
    RESOLUTION,
    ROOT_SHARE,
)
from torch_brs._support import progress
from torch_brs._support.tensors import quantise, settled, take
from torch_brs.learners.boosting import histograms
from torch_brs.learners.boosting.descent import Tree, descend
from torch_brs.learners.boosting.splits import best_splits
from torch_brs.learners.regression import curvature, loss


class Sample(NamedTuple):
    codes: Tensor  #: (replicate, row, feature)
    y: Tensor  #: (replicate, row)
    weight: Tensor  #: (replicate, fit, row), and 0 where a fit does not learn
    watched: Tensor  #: likewise, for the rows that decide when to stop
    family: str
    bins: int
    numeric: int  #: how many features are ordered. The others are categories
    offset: Tensor | None = None  #: (replicate, fit, row): a prediction that the trees add to

    def in_order(self, order: Tensor) -> Sample:
        """With its rows in this ``order``, (replicate, row)."""

        def by_fit(values: Tensor) -> Tensor:
            return values.gather(-1, order.unsqueeze(1).expand_as(values))

        return self._replace(
            codes=take(self.codes, order),
            y=take(self.y, order),
            weight=by_fit(self.weight),
            watched=by_fit(self.watched),
            offset=None if self.offset is None else by_fit(self.offset),
        )


class Rules(NamedTuple):
    """Tensors are (replicate, fit)."""

    rate: float
    patience: int  #: a fit stops after so many trees without a gain on its watched rows
    stride: int  #: a tree learns from one row in so many, so they must be in random order
    trees: Tensor
    depth: Tensor
    least_leaf: Tensor  #: in rows
    ridge: Tensor


class Forest(NamedTuple):
    """Tensors begin with (replicate, fit)."""

    start: Tensor  #: the prediction before any tree
    size: Tensor  #: how many of the trees count
    feature: Tensor  #: (…, tree, node)
    goes_right: Tensor  #: (…, tree, node, bin)
    value: Tensor  #: (…, tree, leaf)

    @classmethod
    def planted(cls, sample: Sample, rules: Rules) -> Forest:
        """One whose trees are still to grow."""
        left = sample.y.unsqueeze(1) - (0 if sample.offset is None else sample.offset)
        mean = (sample.weight * left).sum(-1) / sample.weight.sum(-1)
        start = quantise(mean if sample.family == "gaussian" else mean.logit(1e-6), RESOLUTION)
        leaves = 2 ** int(rules.depth.max())
        nodes = (*start.shape, int(rules.trees.max()), leaves - 1)
        return cls(
            start=start,
            size=torch.zeros_like(start, dtype=torch.long),
            feature=start.new_zeros(nodes, dtype=torch.long),
            goes_right=start.new_zeros(*nodes, sample.bins, dtype=torch.bool),
            value=start.new_zeros(*nodes[:-1], leaves),
        )

    def first_score(self, sample: Sample) -> Tensor:
        start = self.start.unsqueeze(-1).expand_as(sample.weight)
        return start if sample.offset is None else start + sample.offset

    @property
    def depth(self) -> int:
        return self.value.shape[-1].bit_length() - 1

    def tree(self, number: int) -> Tree:
        return Tree(self.feature, self.goes_right, number)

    def output(self, tree: int, codes: Tensor) -> Tensor:
        node = self.size.new_zeros(*self.size.shape, codes.shape[1])
        node = descend(self.tree(tree), node, codes, self.depth)
        return self.value[:, :, tree].gather(-1, node - self.feature.shape[-1])


def _grow_tree(forest: Forest, tree: int, sample: Sample, rules: Rules, score: Tensor) -> None:
    rows = slice(tree % rules.stride, None, rules.stride)
    codes = sample.codes[:, rows]
    weight = sample.weight[..., rows]
    eta = score[..., rows]
    residual = sample.y[:, None, rows] - (eta if sample.family == "gaussian" else eta.sigmoid())
    terms = weight * residual, weight * curvature(eta, sample.family), (weight > 0).to(weight)
    terms_by_row = quantise(torch.stack(terms), RESOLUTION)
    node = torch.zeros_like(weight, dtype=torch.long)
    needed: Tensor | float = LEAST_GAIN
    for level in range(forest.depth):
        first = 2**level - 1
        sums = histograms.histogram(terms_by_row, node - first, codes, first + 1, sample.bins)
        gain, feature, goes_right = best_splits(sums, sample.numeric, rules.ridge, rules.least_leaf)
        splits = (gain > needed) & (level < rules.depth).unsqueeze(-1)
        nodes = slice(first, 2 * first + 1)
        torch.mul(feature, splits, out=forest.feature[:, :, tree, nodes])
        torch.mul(goes_right, splits.unsqueeze(-1), out=forest.goes_right[:, :, tree, nodes])
        if not level:
            needed = ROOT_SHARE * gain.clamp_min(LEAST_GAIN)
        node = descend(forest.tree(tree), node, codes, 1)
    leaf = (node - forest.feature.shape[-1]).expand_as(terms_by_row)
    sums = weight.new_zeros(3, *forest.value[:, :, tree].shape).scatter_add_(-1, leaf, terms_by_row)
    forest.value[:, :, tree] = rules.rate * sums[0] / (sums[1] + rules.ridge.unsqueeze(-1))


def grow(sample: Sample, rules: Rules) -> Forest:
    """Each fit grows its trees until it runs out of patience, or all if it watches no rows."""
    forest = Forest.planted(sample, rules)
    score = forest.first_score(sample)
    unwatched = sample.watched.sum(-1) == 0
    least = torch.full_like(forest.start, torch.inf)
    waited = torch.zeros_like(forest.size)
    growing = rules.trees > 0
    for tree in progress.steps(range(forest.value.shape[2])):
        _grow_tree(forest, tree, sample, rules, score)
        score = score + forest.output(tree, sample.codes)
        found = (sample.watched * loss(score, sample.y.unsqueeze(1), sample.family)).sum(-1)
        better = unwatched | (found < least * (1 - LEAST_SHARE) - LEAST_GAIN)
        least = torch.where(better, found, least)
        waited = (waited + 1) * ~better
        forest.size.add_(growing)
        growing = growing & (tree + 1 < rules.trees) & (waited < rules.patience)
        if settled(~growing, tree):
            break
    return forest


def evaluate(forest: Forest, codes: Tensor) -> Tensor:
    """(replicate, fit, row)."""
    score = forest.start.unsqueeze(-1).repeat(1, 1, codes.shape[1])
    for tree in range(int(forest.size.max())):
        score.addcmul_(forest.output(tree, codes), (tree < forest.size).unsqueeze(-1))
    return score
