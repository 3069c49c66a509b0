"""Noise, word for word that of ``torch_brs._support.philox``, and the likelihood's working form."""

import triton
import triton.language as tl

from brs_kernels import layout
from brs_kernels.gpu.common import Tile, kernel, whose

PG_TERMS = tl.constexpr(layout.PG_TERMS)
WORDS = tl.constexpr(256)


@triton.jit
def _uniform(word: Tile) -> Tile:
    return ((word >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-07


@triton.jit
def _store_four(out: Tile, group: Tile, p: Tile, q: Tile, r: Tile, s: Tile, mask: Tile) -> None:
    """As one vector. ``out`` is newly allocated, and so aligned."""
    column = tl.arange(0, 4)[None, :]
    first = tl.where(column == 0, p[:, None], q[:, None])
    values = tl.where(column < 2, first, tl.where(column == 2, r[:, None], s[:, None]))
    tl.store(tl.multiple_of(out + 4 * group[:, None] + column, [4, 16]), values, mask[:, None])


@kernel
def fill(
    out: Tile,
    key: Tile,
    rows: Tile,
    groups: Tile,
    chains: Tile,
    step: Tile,
    purpose: Tile,
    NORMAL: tl.constexpr,
) -> None:
    """Fill (replicate, rows, chain, 4·groups) with normals or exponentials."""
    program = tl.program_id(0).to(tl.int64)
    seed = tl.load(key + 2 * program) | (tl.load(key + 2 * program + 1) << 32)
    begin = tl.program_id(1) * WORDS
    while begin < rows * groups:
        flat = begin + tl.arange(0, WORDS)
        row = flat // groups
        group = flat % groups
        a, b, c, d = tl.philox(seed, row, group, 0 * flat + step, 0 * flat + purpose)
        p = _uniform(a)
        q = _uniform(b)
        r = _uniform(c)
        s = _uniform(d)
        if NORMAL:
            first = tl.sqrt(-2 * tl.log(p))
            second = tl.sqrt(-2 * tl.log(r))
            p = first * tl.cos(6.283185307179586 * q)
            q = first * tl.sin(6.283185307179586 * q)
            r = second * tl.cos(6.283185307179586 * s)
            s = second * tl.sin(6.283185307179586 * s)
        else:
            p = -tl.log(p)
            q = -tl.log(q)
            r = -tl.log(r)
            s = -tl.log(s)
        slot = (program // chains * rows + row) * chains + program % chains
        _store_four(out, slot * groups + group, p, q, r, s, row < rows)
        begin += tl.num_programs(1) * WORDS


@kernel
def uniforms(
    out: Tile,
    key: Tile,
    row_numbers: Tile,
    steps: Tile,
    rows: Tile,
    groups: Tile,
    chains: Tile,
    purpose: Tile,
) -> None:
    """Fill (replicate, rows, chain, 4·groups). A program takes WORDS groups of one chain."""
    blocks = tl.cdiv(rows.to(tl.int64) * groups, WORDS)
    program = tl.program_id(0).to(tl.int64)
    chain = program // blocks
    seed = tl.load(key + 2 * chain) | (tl.load(key + 2 * chain + 1) << 32)
    flat = program % blocks * WORDS + tl.arange(0, WORDS)
    row, group = flat // groups, (flat % groups).to(tl.int32)
    real = row < rows
    number = tl.load(row_numbers + row, real, 0).to(tl.int32)
    step = tl.load(steps + row, real, 0).to(tl.int32)
    a, b, c, d = tl.philox(seed, number, group, step, 0 * group + purpose)
    place = ((chain // chains * rows + row) * chains + chain % chains) * groups + group
    _store_four(out, place, _uniform(a), _uniform(b), _uniform(c), _uniform(d), real)


@triton.jit
def _polya_gamma(
    tempering: Tile, tilt: Tile, draws: Tile, normal: Tile, TEMPERED: tl.constexpr
) -> Tile:
    """As in ``torch_brs.synthesis.polya_gamma``. ``draws`` are exponentials, (unit, term)."""
    c = tl.abs(tilt)
    term = tl.arange(0, PG_TERMS)[None, :]
    order = term.to(tl.float32) + 0.5
    square = c * c
    weight = 1 / (19.739208802178716 * order * order + square[:, None] / 2)
    decay = tl.exp(-c)
    near_zero = 0.25 + square * (-1 / 48 + square * (1 / 480 - square * (17 / 80640)))
    mean = tl.where(c < 0.4, near_zero, (1 - decay) / ((1 + decay) * 2 * tl.maximum(c, 0.4)))
    tail_mean = mean - tl.sum(weight, 1)
    tail_shape = tl.sqrt(576 + square / 4)
    if TEMPERED:
        variance = tl.sum(weight * weight, 1) + tail_mean * tail_mean / tail_shape
        half = normal * normal * variance / (2 * tempering * mean * mean)
        ratio = 1 + half + tl.sqrt(half * (2 + half))
        uniform = tl.exp(-tl.sum(tl.where(term == 0, draws, 0.0), 1))
        value = tempering * mean * tl.where(uniform * (1 + ratio) < 1, ratio, 1 / ratio)
    else:
        spread = 1 / (9 * tail_shape)
        root = 1 - spread + tl.sqrt(spread) * normal
        value = tl.sum(weight * draws, 1) + tail_mean * root * root * root
    return value


@kernel
def augment(
    response: Tile,
    tempering: Tile,
    eta: Tile,
    noise_variance: Tile,
    normal: Tile,
    exponential: Tile,
    working: Tile,
    variance: Tile,
    units: Tile,
    chains: Tile,
    fields: Tile,
    normals: Tile,
    BERNOULLI: tl.constexpr,
    TEMPERED: tl.constexpr,
    FIELDS: tl.constexpr,
) -> None:
    """Set the working response u and its variance 1/ω."""
    program, replicate, chain, _, _ = whose(chains, fields, FIELDS)
    begin = tl.program_id(1) * WORDS
    while begin < units:
        unit = begin + tl.arange(0, WORDS)
        mask = unit < units
        slot = (replicate * units + unit) * chains + chain
        y = tl.load(response + replicate * units + unit, mask, 0.0)
        exponent = tl.load(tempering + replicate * units + unit, mask, 1.0)
        if BERNOULLI:
            terms = slot[:, None] * PG_TERMS + tl.arange(0, PG_TERMS)[None, :]
            draws = tl.load(tl.multiple_of(exponential + terms, [4, 16]), mask[:, None], 1.0)
            tail = tl.load(normal + slot * normals + 2 * fields + 2, mask, 0.0)
            noise = 1 / _polya_gamma(
                exponent, tl.load(eta + slot, mask, 0.0), draws, tail, TEMPERED
            )
            y = exponent * (y - 0.5) * noise
        else:
            noise = tl.load(noise_variance + program) / exponent
        tl.store(working + slot, y, mask)
        tl.store(variance + slot, noise, mask)
        begin += tl.num_programs(1) * WORDS
