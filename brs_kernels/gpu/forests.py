"""Grow or read all of a fit's trees in one launch. ``torch_brs.learners.boosting`` defines it.

In growing, a program owns one fit. Its phases pass their results through memory, with a barrier
between them.
"""

import triton
import triton.language as tl

from brs_kernels.cpu import trees as rules
from brs_kernels.gpu.common import Tile, kernel
from brs_kernels.gpu.trees import MOST_BINS, ROWS, best_split, descended, fit_and_rows

LEAST_GAIN = tl.constexpr(rules.LEAST_GAIN)
LEAST_SHARE = tl.constexpr(rules.LEAST_SHARE)
ROOT_SHARE = tl.constexpr(rules.ROOT_SHARE)
#: Adding this to a float64, and taking it off again, rounds to the trees' resolution.
ROUNDER = tl.constexpr(1.5 * 2**52 * rules.RESOLUTION)
#: With fewer warps, a thread's share of the tiles spills from its registers.
WARPS = 8


@triton.jit
def _sigmoid(eta: Tile) -> Tile:
    return 1 / (1 + tl.exp(-eta))


@triton.jit
def _fill_histogram(
    histogram: Tile,
    score: Tile,
    y: Tile,
    weight: Tile,
    codes: Tile,
    feature: Tile,
    goes_right: Tile,
    rows: Tile,
    features: Tile,
    bins: Tile,
    bernoulli: Tile,
    level: Tile,
    kept_features: Tile,
    kept_bins: Tile,
) -> None:
    """As (3, node, kept feature, kept bin), for the nodes of one ``level`` of a tree."""
    nodes = 1 << level
    stride = nodes * kept_features * kept_bins
    tl.debug_barrier()
    start = 0
    while start < 3 * stride:
        cell = start + tl.arange(0, ROWS)
        tl.store(histogram + cell, tl.zeros((ROWS,), tl.float64), cell < 3 * stride)
        start += ROWS
    tl.debug_barrier()
    start = 0
    while start < rows:
        row = start + tl.arange(0, ROWS)
        own_weight = tl.load(weight + row, row < rows, 0.0)
        real = own_weight > 0
        eta = tl.load(score + row, real, 0.0)
        residual = tl.load(y + row, real, 0.0) - tl.where(bernoulli != 0, _sigmoid(eta), eta)
        curvature = tl.where(bernoulli != 0, _sigmoid(eta) * _sigmoid(-eta), 1.0)
        gradient = (own_weight * residual + ROUNDER) - ROUNDER
        curvature = (own_weight * curvature + ROUNDER) - ROUNDER
        own_codes = codes + row * features
        root = tl.zeros((ROWS,), tl.int64)
        node = descended(root, own_codes, real, feature, goes_right, bins, level) - (nodes - 1)
        j = 0
        while j < kept_features:
            code = tl.minimum(tl.load(own_codes + j, real, 0).to(tl.int64), kept_bins - 1)
            at = histogram + (node * kept_features + j) * kept_bins + code
            tl.atomic_add(at, gradient, real, sem="relaxed")
            tl.atomic_add(at + stride, curvature, real, sem="relaxed")
            tl.atomic_add(at + 2 * stride, real.to(tl.float64), real, sem="relaxed")
            j += 1
        start += ROWS
    tl.debug_barrier()


@triton.jit
def _add_tree(
    score: Tile,
    y: Tile,
    watched: Tile,
    codes: Tile,
    feature: Tile,
    goes_right: Tile,
    value: Tile,
    rows: Tile,
    features: Tile,
    bins: Tile,
    bernoulli: Tile,
    depth: Tile,
) -> tuple[Tile, Tile]:
    """To the ``score``. It returns the loss of the ``watched`` rows, and their weight."""
    losses = tl.zeros((ROWS,), tl.float64)
    weights = tl.zeros((ROWS,), tl.float64)
    start = 0
    while start < rows:
        row = start + tl.arange(0, ROWS)
        real = row < rows
        root = tl.zeros((ROWS,), tl.int64)
        node = descended(root, codes + row * features, real, feature, goes_right, bins, depth)
        eta = tl.load(score + row, real, 0.0) + tl.load(
            value + node - ((1 << depth) - 1), real, 0.0
        )
        tl.debug_barrier()
        tl.store(score + row, eta, real)
        response = tl.load(y + row, real, 0.0)
        logistic = tl.maximum(eta, 0.0) + tl.log(1 + tl.exp(-tl.abs(eta))) - response * eta
        loss = tl.where(bernoulli != 0, logistic, (eta - response) * (eta - response) / 2)
        weight = tl.load(watched + row, real, 0.0)
        losses += weight * loss
        weights += weight
        start += ROWS
    return tl.sum(losses, 0), tl.sum(weights, 0)


@kernel
def grow(
    score: Tile,
    histogram: Tile,
    size: Tile,
    feature: Tile,
    goes_right: Tile,
    value: Tile,
    codes: Tile,
    y: Tile,
    weight: Tile,
    watched: Tile,
    most_trees: Tile,
    depths: Tile,
    least_leaves: Tile,
    ridges: Tile,
    rates: Tile,
    fits: Tile,
    rows: Tile,
    features: Tile,
    bins: Tile,
    numeric: Tile,
    trees: Tile,
    depth: Tile,
    patience: Tile,
    bernoulli: Tile,
) -> None:
    """``score`` comes as the prediction before any tree. ``histogram`` is room to work in."""
    fit = tl.program_id(0).to(tl.int64)
    leaves = 1 << depth
    score += fit * rows
    weight += fit * rows
    watched += fit * rows
    y += fit // fits * rows
    codes += fit // fits * rows * features
    histogram += fit * 3 * leaves * features * bins
    ridge, least_leaf = tl.load(ridges + fit), tl.load(least_leaves + fit)
    code = tl.arange(0, MOST_BINS)
    least_loss = ridge * 0 + float("inf")
    waited = 0
    tree = 0
    while (tree < tl.load(most_trees + fit)) & (waited < patience):
        own_feature = feature + (fit * trees + tree) * (leaves - 1)
        own_right = goes_right + (fit * trees + tree) * (leaves - 1) * bins
        own_value = value + (fit * trees + tree) * leaves
        needed = ridge * 0 + LEAST_GAIN
        level = 0
        while level <= depth:
            nodes = 1 << level
            # The leaves need only their totals.
            kept_features = tl.where(level < depth, features, 1)
            kept_bins = tl.where(level < depth, bins, 1)
            _fill_histogram(
                histogram,
                score,
                y,
                weight,
                codes,
                own_feature,
                own_right,
                rows,
                features,
                bins,
                bernoulli,
                level,
                kept_features,
                kept_bins,
            )
            node = 0
            while (node < nodes) & (level < tl.load(depths + fit)):
                sums, stride = histogram + node * features * bins, nodes * features * bins
                gain, best, right = best_split(
                    sums, stride, ridge, least_leaf, features, bins, numeric
                )
                if gain > needed:
                    tl.store(own_feature + nodes - 1 + node, best)
                    tl.store(own_right + (nodes - 1 + node) * bins + code, right, code < bins)
                needed = tl.where(level == 0, ROOT_SHARE * tl.maximum(gain, LEAST_GAIN), needed)
                node += 1
            level += 1
        is_leaf = code < leaves
        gradient = tl.load(histogram + code, is_leaf, 0.0)
        curvature = tl.load(histogram + leaves + code, is_leaf, 0.0)
        tl.store(own_value + code, tl.load(rates + fit) * gradient / (curvature + ridge), is_leaf)
        tl.debug_barrier()
        loss, watched_weight = _add_tree(
            score,
            y,
            watched,
            codes,
            own_feature,
            own_right,
            own_value,
            rows,
            features,
            bins,
            bernoulli,
            depth,
        )
        better = (watched_weight == 0) | (loss < least_loss * (1 - LEAST_SHARE) - LEAST_GAIN)
        least_loss = tl.where(better, loss, least_loss)
        waited = tl.where(better, 0, waited + 1)
        tree += 1
    tl.store(size + fit, tree)


@kernel
def evaluate(
    score: Tile,
    start: Tile,
    size: Tile,
    feature: Tile,
    goes_right: Tile,
    value: Tile,
    codes: Tile,
    fits: Tile,
    rows: Tile,
    features: Tile,
    bins: Tile,
    trees: Tile,
    depth: Tile,
) -> None:
    """A program writes the ``score`` of ROWS rows of one fit."""
    fit, row = fit_and_rows(rows)
    real = row < rows
    own_codes = codes + (fit // fits * rows + row) * features
    inner_nodes = (1 << depth) - 1
    root = tl.zeros((ROWS,), tl.int64)
    total = tl.zeros((ROWS,), tl.float64) + tl.load(start + fit)
    tree = fit * trees
    while tree < fit * trees + tl.load(size + fit):
        at = tree * inner_nodes
        node = descended(root, own_codes, real, feature + at, goes_right + at * bins, bins, depth)
        total += tl.load(value + tree * (inner_nodes + 1) + node - inner_nodes, real, 0.0)
        tree += 1
    tl.store(score + fit * rows + row, total, real)
