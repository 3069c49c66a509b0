"""The histograms of boosted trees. ``torch_brs.learners.boosting.trees`` defines them.

These are the only atomics in the package. The terms lie on a binary grid, so float64 adds them
exactly, and their order cannot matter.
"""

import triton.language as tl

from brs_kernels.gpu.common import Tile, kernel

ROWS = tl.constexpr(256)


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
    blocks = tl.cdiv(rows, ROWS)
    program = tl.program_id(0).to(tl.int64)
    fit = program // blocks
    row = program % blocks * ROWS + tl.arange(0, ROWS)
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
