"""The splines' terms, their best knots, and their backward elimination.

``torch_brs.learners.splines`` defines them.
"""

import triton
import triton.language as tl

from brs_kernels.cpu import splines as kinds
from brs_kernels.gpu.common import Tile, kernel

MOST_TERMS = tl.constexpr(256)
ROWS = tl.constexpr(8)
BLOCK = tl.constexpr(512)
BLANK = tl.constexpr(kinds.BLANK)
ABOVE = tl.constexpr(kinds.ABOVE)
RISING = tl.constexpr(kinds.RISING)
FALLING = tl.constexpr(kinds.FALLING)
GUARD = tl.constexpr(kinds.GUARD)
LEAST_FOR_STEP = tl.constexpr(kinds.LEAST_FOR_STEP)
LEAST_FOR_HINGE = tl.constexpr(kinds.LEAST_FOR_HINGE)
#: Rows are summed into so many cells of (row, bin) at a time.
CELLS = tl.constexpr(1024)


@kernel
def columns(
    out: Tile,
    x: Tile,
    scale: Tile,
    feature: Tile,
    kinds: Tile,
    knot: Tile,
    terms: Tile,
    rows: Tile,
    features: Tile,
    factors: Tile,
) -> None:
    """A program writes BLOCK rows of one fit's term."""
    blocks = tl.cdiv(rows, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    term = program // blocks
    fit = term // terms
    row = program % blocks * BLOCK + tl.arange(0, BLOCK)
    product = tl.load(scale + fit * rows + row, row < rows, 0.0)
    at = term * factors
    while at < (term + 1) * factors:
        kind = tl.load(kinds + at)
        values = tl.load(x + (fit * features + tl.load(feature + at)) * rows + row, row < rows, 0.0)
        distance = values - tl.load(knot + at)
        beyond = tl.maximum(tl.where((kind == ABOVE) | (kind == RISING), distance, -distance), 0.0)
        product *= tl.where(kind >= RISING, beyond, ((beyond > 0) | (kind == BLANK)).to(tl.float64))
        at += 1
    tl.store(out + term * rows + row, product, row < rows)


@triton.jit
def _above(by_bin: Tile) -> Tile:
    return tl.cumsum(by_bin, 0, reverse=True)


@triton.jit
def _gain(target: Tile, parent: Tile, own: Tile, cross: Tile, square: Tile) -> Tile:
    """Of a factor, from its products with the target, with the parent and with itself."""
    slope = parent / (square + GUARD)
    shared = target - slope * cross
    return shared * shared / (own - slope * parent + GUARD)


@triton.jit
def _store_best(gains: Tile, chosen: Tile, gain: Tile, allowed: Tile, code: Tile) -> None:
    gain = tl.where(allowed, gain, 0.0)
    best = tl.max(gain, 0)
    tl.store(gains, best)
    tl.store(chosen, tl.max(tl.where((gain == best) & (gain > 0), code, 0), 0))


@kernel
def best_knots(
    gains: Tile,
    chosen: Tile,
    codes: Tile,
    knots: Tile,
    centres: Tile,
    parents: Tile,
    targets: Tile,
    places: Tile,
    features: Tile,
    rows: Tile,
    BINS: tl.constexpr,
) -> None:
    """A program takes one feature at one place of one fit, and writes a step's and two hinges'."""
    program = tl.program_id(0).to(tl.int64)
    place = program // features
    feature = place // places * features + program % features
    code = tl.arange(0, BINS)
    crosses = tl.zeros((CELLS // BINS, BINS), tl.float64)
    squares = tl.zeros((CELLS // BINS, BINS), tl.float64)
    counts = tl.zeros((CELLS // BINS, BINS), tl.int32)
    start = 0
    while start < rows:
        row = start + tl.arange(0, CELLS // BINS)[:, None]
        parent = tl.load(parents + place * rows + row, row < rows, 0.0)
        target = tl.load(targets + place * rows + row, row < rows, 0.0)
        inside = tl.load(codes + feature * rows + row, row < rows, 0).to(tl.int32) == code[None, :]
        crosses += tl.where(inside, parent * target, 0.0)
        squares += tl.where(inside, parent * parent, 0.0)
        counts += (inside & (parent != 0)).to(tl.int32)
        start += CELLS // BINS
    cross, square, count = tl.sum(crosses, 0), tl.sum(squares, 0), tl.sum(counts, 0)
    all_cross, all_square = tl.sum(cross, 0), tl.sum(square, 0)
    rows_above = _above(count)
    rows_below = tl.sum(count, 0) - rows_above
    first = program * (FALLING + 1)

    gain = _gain(_above(cross), _above(square), _above(square), all_cross, all_square)
    allowed = (count > 0) & (tl.minimum(rows_above, rows_below) >= LEAST_FOR_STEP)
    _store_best(gains + first + ABOVE, chosen + first + ABOVE, gain, allowed, code)

    knot, x = tl.load(knots + feature * BINS + code), tl.load(centres + feature * BINS + code)
    for kind in tl.static_range(RISING, FALLING + 1):
        # The sums below a knot are the totals less those above. A gain does not see their sign.
        below = kind - RISING
        target = _above(cross) - below * all_cross
        target_x = _above(cross * x) - below * tl.sum(cross * x, 0)
        mass = _above(square) - below * all_square
        mass_x = _above(square * x) - below * tl.sum(square * x, 0)
        mass_xx = _above(square * x * x) - below * tl.sum(square * x * x, 0)
        own = (1 - 2 * below) * (mass_xx - 2 * knot * mass_x + knot * knot * mass)
        gain = _gain(target_x - knot * target, mass_x - knot * mass, own, all_cross, all_square)
        allowed = (count > 0) & (below * rows_below + (1 - below) * rows_above >= LEAST_FOR_HINGE)
        _store_best(gains + first + kind, chosen + first + kind, gain, allowed, code)


@kernel
def prune(
    covariance: Tile, coefficients: Tile, presence: Tile, costs: Tile, terms: Tile, most: Tile
) -> None:
    """A program owns one fit. Barriers part its reading of ``covariance`` from its writing."""
    first = tl.program_id(0).to(tl.int64) * terms
    covariance += first * terms
    term = tl.arange(0, MOST_TERMS)
    real = term < terms
    coefficient = tl.load(coefficients + first + term, real, 0.0)
    present = tl.load(presence + first + term, real, 0) != 0
    cost = tl.load(costs + first + term, real, 1.0)
    going = terms > 0
    while going:
        variance = tl.load(covariance + term * (terms + 1), real, 1.0)
        may_go = present & (term > 0)
        wald_ratio = coefficient * coefficient / tl.where(may_go, variance, 1.0) / cost
        wald_ratio = tl.where(may_go, wald_ratio, float("inf"))
        least, weakest = tl.min(wald_ratio, 0, return_indices=True)
        going = (weakest > 0) & ((least < 1) | (tl.sum(present.to(tl.int32), 0) > most))
        if going:
            dropped = tl.load(covariance + weakest * terms + term, real, 0.0)
            own = tl.load(covariance + weakest * (terms + 1))
            coefficient -= dropped / own * tl.sum(tl.where(term == weakest, coefficient, 0.0), 0)
            present &= term != weakest
            start = 0
            while start < terms:
                row = start + tl.arange(0, ROWS)
                others = (row < terms) & (row != weakest)
                slope = tl.load(covariance + weakest * terms + row, others, 0.0) / own
                at = covariance + row[:, None] * terms + term[None, :]
                inside = others[:, None] & real[None, :]
                values = tl.load(at, inside, 0.0) - slope[:, None] * dropped[None, :]
                tl.debug_barrier()
                tl.store(at, values, inside)
                start += ROWS
            tl.debug_barrier()
    tl.debug_barrier()
    tl.store(coefficients + first + term, coefficient, real)
    tl.store(presence + first + term, present, real)
