"""The histograms and splits of boosted trees. ``torch_brs.learners.boosting`` defines them.

Histograms of trees have the only atomics in the package. The terms lie on a binary grid, so float64
adds them exactly, and their order cannot matter.
"""

import triton
import triton.language as tl

from brs_kernels.cpu import trees as rules
from brs_kernels.gpu.common import Tile, kernel

ROWS = tl.constexpr(256)
MOST_BINS = tl.constexpr(256)
CATEGORY_SHARE = tl.constexpr(rules.CATEGORY_SHARE)
LEVEL_SMOOTHING = tl.constexpr(rules.LEVEL_SMOOTHING)


@triton.jit
def fit_and_rows(rows: Tile) -> tuple[Tile, Tile]:
    """This program's fit, and its block of ROWS of the ``rows``, which may reach beyond them."""
    blocks = tl.cdiv(rows, ROWS)
    program = tl.program_id(0).to(tl.int64)
    return program // blocks, program % blocks * ROWS + tl.arange(0, ROWS)


@kernel
def add_to_histogram(
    histogram: Tile,
    terms: Tile,
    node: Tile,
    codes: Tile,
    all_fits: Tile,
    fits: Tile,
    rows: Tile,
    nodes: Tile,
    features: Tile,
    bins: Tile,
) -> None:
    """A program takes ROWS rows of one fit.

    ``histogram`` is (3, replicate, fit, node, feature, bin), ``terms`` (3, replicate, fit, row),
    ``node`` (replicate, fit, row) and ``codes`` (replicate, row, feature).
    """
    fit, row = fit_and_rows(rows)
    real = tl.load(terms + (fit + all_fits + all_fits) * rows + row, row < rows, 0.0) > 0
    own = tl.load(node + fit * rows + row, real, 0)
    for term in tl.static_range(3):
        value = tl.load(terms + (fit + term * all_fits) * rows + row, real, 0.0)
        first = ((fit + term * all_fits) * nodes + own) * features
        feature = 0
        while feature < features:
            code = tl.load(codes + (fit // fits * rows + row) * features + feature, real, 0)
            at = (first + feature) * bins + code.to(tl.int64)
            tl.atomic_add(histogram + at, value, real, sem="relaxed")
            feature += 1


@triton.jit
def _up_to_each_level(sums: Tile, stride: Tile, bins: Tile, smoothing: Tile) -> tuple[Tile, ...]:
    """A category's running sums in order of mean gradient, at each level, and the level's place."""
    code = tl.arange(0, MOST_BINS)
    key = tl.load(sums + code, code < bins, 0.0)
    key /= tl.load(sums + stride + code, code < bins, 0.0) + smoothing
    gradient = tl.zeros((MOST_BINS,), tl.float64)
    curvature = tl.zeros((MOST_BINS,), tl.float64)
    rows = tl.zeros((MOST_BINS,), tl.float64)
    place = tl.zeros((MOST_BINS,), tl.int32) - 1
    other = 0
    while other < bins:
        its_gradient, its_curvature = tl.load(sums + other), tl.load(sums + stride + other)
        its_key = its_gradient / (its_curvature + smoothing)
        earlier = (its_key < key) | ((its_key == key) & (other <= code))
        gradient += tl.where(earlier, its_gradient, 0.0)
        curvature += tl.where(earlier, its_curvature, 0.0)
        rows += tl.where(earlier, tl.load(sums + 2 * stride + other), 0.0)
        place += earlier.to(tl.int32)
        other += 1
    return gradient, curvature, rows, place


@triton.jit
def best_split(
    histogram: Tile,
    stride: Tile,
    ridge: Tile,
    least: Tile,
    features: Tile,
    bins: Tile,
    numeric: Tile,
) -> tuple[Tile, Tile, Tile]:
    """Its gain, its feature and the bins that go right, from one node's (feature, bin).

    The curvatures and the rows each lie a ``stride`` further on.
    """
    code = tl.arange(0, MOST_BINS)
    real = code < bins
    best = ridge * 0 - 1
    best_feature = 0
    right = code < 0
    feature = 0
    while feature < features:
        sums = histogram + feature * bins
        by_bin = tl.load(sums + code, real, 0.0)
        curvatures = tl.load(sums + stride + code, real, 0.0)
        counts = tl.load(sums + 2 * stride + code, real, 0.0)
        if feature < numeric:
            left, left_curvature = tl.cumsum(by_bin, 0), tl.cumsum(curvatures, 0)
            left_rows, place = tl.cumsum(counts, 0), code
        else:
            smoothing = LEVEL_SMOOTHING * tl.maximum(ridge, 1.0)
            left, left_curvature, left_rows, place = _up_to_each_level(
                sums, stride, bins, smoothing
            )
        gradient, curvature = tl.sum(by_bin, 0), tl.sum(curvatures, 0)
        gain = left * left / (left_curvature + ridge)
        gain += (gradient - left) * (gradient - left) / (curvature - left_curvature + ridge)
        gain -= gradient * gradient / (curvature + ridge)
        gain *= tl.where(feature < numeric, 1.0, CATEGORY_SHARE)
        gain = tl.where((left_rows < least) | (tl.sum(counts, 0) - left_rows < least), 0.0, gain)
        most = tl.max(tl.where(real, gain, -1.0), 0)
        last_left = tl.min(tl.where(real & (gain == most), place, MOST_BINS), 0)
        better = most > best
        right = tl.where(better, place > last_left, right)
        best_feature = tl.where(better, feature, best_feature)
        best = tl.maximum(best, most)
        feature += 1
    return best, best_feature, right


@kernel
def best_splits(
    histogram: Tile,
    ridges: Tile,
    least_leaves: Tile,
    gains: Tile,
    chosen: Tile,
    goes_right: Tile,
    nodes: Tile,
    features: Tile,
    bins: Tile,
    numeric: Tile,
) -> None:
    """A program takes one node of one fit, and writes only its own entries of the last three."""
    node = tl.program_id(0).to(tl.int64)
    stride = tl.num_programs(0).to(tl.int64) * features * bins
    ridge, least = tl.load(ridges + node // nodes), tl.load(least_leaves + node // nodes)
    sums = histogram + node * features * bins
    gain, feature, right = best_split(sums, stride, ridge, least, features, bins, numeric)
    code = tl.arange(0, MOST_BINS)
    tl.store(gains + node, gain)
    tl.store(chosen + node, feature)
    tl.store(goes_right + node * bins + code, right, code < bins)


@triton.jit
def descended(
    node: Tile, codes: Tile, real: Tile, feature: Tile, goes_right: Tile, bins: Tile, levels: Tile
) -> Tile:
    """So many ``levels`` further down one tree. ``codes`` points to those of each row."""
    level = 0
    while level < levels:
        code = tl.load(codes + tl.load(feature + node, real, 0), real, 0).to(tl.int64)
        node = 2 * node + 1 + (tl.load(goes_right + node * bins + code, real, 0) != 0).to(tl.int64)
        level += 1
    return node


@kernel
def descend(
    nodes: Tile,
    codes: Tile,
    feature: Tile,
    goes_right: Tile,
    fits: Tile,
    rows: Tile,
    features: Tile,
    trees: Tile,
    inner_nodes: Tile,
    bins: Tile,
    tree: Tile,
    levels: Tile,
) -> None:
    """Move ROWS rows of one fit down so many ``levels`` of a ``tree``, in place."""
    fit, row = fit_and_rows(rows)
    real = row < rows
    node = tl.load(nodes + fit * rows + row, real, 0)
    own_codes = codes + (fit // fits * rows + row) * features
    at = (fit * trees + tree) * inner_nodes
    node = descended(node, own_codes, real, feature + at, goes_right + at * bins, bins, levels)
    tl.debug_barrier()
    tl.store(nodes + fit * rows + row, node, real)
