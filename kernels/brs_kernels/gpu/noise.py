"""Noise, word for word that of ``torch_brs.philox``, and the likelihood's working form."""

import triton
import triton.language as tl

from brs_kernels import layout
from brs_kernels.gpu.common import Tile, whose

PG_TERMS = tl.constexpr(layout.PG_TERMS)


@triton.jit
def _uniform(word: Tile) -> Tile:
    return ((word >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-07


@triton.jit(do_not_specialize=["step"])
def fill(
    out: Tile, key: Tile, rows: Tile, groups: Tile, chains: Tile, step: Tile, purpose: Tile,
    NORMAL: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Fill (replicate, rows, chain, 4·groups) with normals or exponentials."""
    program = tl.program_id(0).to(tl.int64)
    seed = tl.load(key + 2 * program) | (tl.load(key + 2 * program + 1) << 32)
    begin = tl.program_id(1) * BLOCK
    while begin < rows * groups:
        flat = begin + tl.arange(0, BLOCK)
        row, group = flat // groups, flat % groups
        a, b, c, d = tl.philox(seed, row, group, 0 * flat + step, 0 * flat + purpose)
        p, q, r, s = _uniform(a), _uniform(b), _uniform(c), _uniform(d)
        if NORMAL:
            first, second = tl.sqrt(-2 * tl.log(p)), tl.sqrt(-2 * tl.log(r))
            p, q = first * tl.cos(6.283185307179586 * q), first * tl.sin(6.283185307179586 * q)
            r, s = second * tl.cos(6.283185307179586 * s), second * tl.sin(6.283185307179586 * s)
        else:
            p, q, r, s = -tl.log(p), -tl.log(q), -tl.log(r), -tl.log(s)
        slot = (program // chains * rows + row) * chains + program % chains
        at, mask = out + 4 * (slot * groups + group), row < rows
        tl.store(at, p, mask)
        tl.store(at + 1, q, mask)
        tl.store(at + 2, r, mask)
        tl.store(at + 3, s, mask)
        begin += tl.num_programs(1) * BLOCK


@triton.jit
def augment(
    response: Tile, eta: Tile, noise_variance: Tile, normal: Tile, exponential: Tile, working: Tile,
    variance: Tile, units: Tile, chains: Tile, fields: Tile, normals: Tile, BERNOULLI: tl.constexpr,
    FIELDS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Set the working response u and its variance 1/ω."""
    program, replicate, chain, _, _ = whose(chains, fields, FIELDS)
    begin = tl.program_id(1) * BLOCK
    while begin < units:
        unit = begin + tl.arange(0, BLOCK)
        mask, slot = unit < units, (replicate * units + unit) * chains + chain
        y = tl.load(response + replicate * units + unit, mask, 0.0)
        if BERNOULLI:
            c, term = tl.abs(tl.load(eta + slot, mask, 0.0)), tl.arange(0, PG_TERMS)
            order, square = term.to(tl.float32)[None, :] + 0.5, c * c
            weight = 1 / (19.739208802178716 * order * order + square[:, None] / 2)
            draws = tl.load(
                exponential + slot[:, None] * PG_TERMS + term[None, :], mask[:, None], 1.0
            )
            decay = tl.exp(-c)
            near_zero = 0.25 + square * (-1 / 48 + square * (1 / 480 - square * (17 / 80640)))
            mean = tl.where(
                c < 0.4, near_zero, (1 - decay) / ((1 + decay) * 2 * tl.maximum(c, 0.4))
            )
            spread = 1 / (9 * tl.sqrt(576 + square / 4))
            tail = tl.load(normal + slot * normals + 2 * fields + 2, mask, 0.0)
            root = 1 - spread + tl.sqrt(spread) * tail
            noise = 1 / (
                tl.sum(weight * draws, 1) + (mean - tl.sum(weight, 1)) * root * root * root
            )
            y = (y - 0.5) * noise
        else:
            noise = tl.load(noise_variance + program) + 0 * y
        tl.store(working + slot, y, mask)
        tl.store(variance + slot, noise, mask)
        begin += tl.num_programs(1) * BLOCK
