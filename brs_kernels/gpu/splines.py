"""The splines' terms, and their backward elimination. ``torch_brs.learners.splines`` has both."""

import triton.language as tl

from brs_kernels.cpu import splines as kinds
from brs_kernels.gpu.common import Tile, kernel

MOST_TERMS = tl.constexpr(256)
ROWS = tl.constexpr(8)
BLOCK = tl.constexpr(512)
BLANK = tl.constexpr(kinds.BLANK)
ABOVE = tl.constexpr(kinds.ABOVE)
RISING = tl.constexpr(kinds.RISING)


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
