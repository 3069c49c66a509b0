"""The Gaussian-process learner's curved terms. ``torch_brs.learners.gp.curvature`` defines them.

Places are (replicate, row, feature) in float64. A program writes only its own tile or rows.
"""

import triton
import triton.language as tl

from brs_kernels.gpu.common import Tile, kernel

TILE = tl.constexpr(32)


@triton.jit
def _pairs(
    left: Tile, right: Tile, i: Tile, j: Tile, in_left: Tile, in_right: Tile, features: Tile
) -> tuple[Tile, Tile]:
    """Inner products, and √5 times the distances. ``i`` and ``j`` count through all replicates."""
    inner = tl.zeros((TILE, TILE), tl.float64)
    squares = tl.zeros((TILE, TILE), tl.float64)
    k = 0
    while k < features:
        own = tl.load(left + i * features + k, in_left, 0.0)[:, None]
        other = tl.load(right + j * features + k, in_right, 0.0)[None, :]
        inner += own * other
        squares += (own - other) * (own - other)
        k += 1
    return inner, tl.sqrt(5 * squares)


@triton.jit
def _factor(scales: Tile, own_arm: Tile, other_arm: Tile) -> Tile:
    same = own_arm[:, None] == other_arm[None, :]
    return tl.where(same, tl.load(scales + 2), tl.load(scales + 3))


@kernel
def add_curves(
    matrix: Tile,
    left: Tile,
    left_arm: Tile,
    right: Tile,
    right_arm: Tile,
    scales: Tile,
    rows: Tile,
    columns: Tile,
    features: Tile,
) -> None:
    """The grid has a program for each replicate and tile of ``matrix``."""
    across, down = tl.cdiv(columns, TILE), tl.cdiv(rows, TILE)
    program = tl.program_id(0).to(tl.int64)
    replicate = program // across // down
    row = program // across % down * TILE + tl.arange(0, TILE)
    column = program % across * TILE + tl.arange(0, TILE)
    i, j = replicate * rows + row, replicate * columns + column
    in_left, in_right = row < rows, column < columns
    inner, reach = _pairs(left, right, i, j, in_left, in_right, features)
    scales += 4 * replicate
    factor = _factor(scales, tl.load(left_arm + i, in_left), tl.load(right_arm + j, in_right))
    correlation = (1 + reach + reach * reach / 3) * tl.exp(-reach)
    value = factor * (tl.load(scales) * correlation + tl.load(scales + 1) * inner * inner)
    at = matrix + i[:, None] * columns + column[None, :]
    real = in_left[:, None] & in_right[None, :]
    value += tl.load(at, real, 0.0)
    tl.debug_barrier()
    tl.store(at, value, real)


@kernel
def curve_slopes(
    weight: Tile,
    place: Tile,
    arm: Tile,
    scales: Tile,
    on_others: Tile,
    by_row: Tile,
    rows: Tile,
    features: Tile,
) -> None:
    """For a symmetric ``weight``, with a program for each replicate and TILE rows.

    Half the derivative in row i's place is Σ_j on_others[i, j]·place[j] − by_row[i, 0]·place[i].
    The sums of ``by_row``'s other two columns are the derivatives in the first two scales.
    """
    down = tl.cdiv(rows, TILE)
    program = tl.program_id(0).to(tl.int64)
    replicate = program // down
    row = program % down * TILE + tl.arange(0, TILE)
    i = replicate * rows + row
    scales += 4 * replicate
    on_own = tl.zeros((TILE,), tl.float64)
    on_smooth = tl.zeros((TILE,), tl.float64)
    on_square = tl.zeros((TILE,), tl.float64)
    start = 0
    while start < rows:
        column = start + tl.arange(0, TILE)
        j = replicate * rows + column
        inner, reach = _pairs(place, place, i, j, row < rows, column < rows, features)
        at = i[:, None] * rows + column[None, :]
        real = (row < rows)[:, None] & (column < rows)[None, :]
        factor = _factor(scales, tl.load(arm + i, row < rows), tl.load(arm + j, column < rows))
        share = factor * tl.load(weight + at, real, 0.0)
        decay = share * tl.exp(-reach)
        pull = tl.load(scales) * 5 * (1 + reach) * decay / 3
        tl.store(on_others + at, pull + 2 * tl.load(scales + 1) * share * inner, real)
        on_own += tl.sum(pull, 1)
        on_smooth += tl.sum((1 + reach + reach * reach / 3) * decay, 1)
        on_square += tl.sum(share * inner * inner, 1)
        start += TILE
    tl.store(by_row + 3 * i, on_own, row < rows)
    tl.store(by_row + 3 * i + 1, on_smooth, row < rows)
    tl.store(by_row + 3 * i + 2, on_square, row < rows)
