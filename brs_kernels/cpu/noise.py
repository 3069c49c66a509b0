"""Cheap noise: sixteen xoshiro128++ generators side by side, and polynomial transforms.

A generator's state is 64 uint32 words. Every array that is filled has a multiple of 32 elements.
"""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from brs_kernels.cpu import simd
from brs_kernels.cpu.jit import WIDE, entry, inline, step
from brs_kernels.cpu.simd import load, store
from brs_kernels.layout import PG_TERMS

STATE_WORDS = 64
_LN2 = math.log(2)
_ROOT_HALF_BITS = 0x3F3504F3


@inline
def _read(state: ndarray) -> Any:
    return load(state, 0, WIDE), load(state, 16, WIDE), load(state, 32, WIDE), load(state, 48, WIDE)


@inline
def _write(state: ndarray, words: Any) -> None:
    store(state, 0, words[0])
    store(state, 16, words[1])
    store(state, 32, words[2])
    store(state, 48, words[3])


@inline
def _next(words: Any) -> Any:
    a, b, c, d = words
    total = a + d
    bits = ((total << 7) | (total >> 25)) + a
    c = c ^ a
    d = d ^ b
    return bits, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


@inline
def _minus_log_uniform(bits: Any) -> Any:
    """−log U for U in (0, 1], to float32 accuracy: U = 2^e·m with m near 1, and a series in m."""
    word = simd.as_bits(simd.to_float(bits >> 1) + 0.5) + (0x3F800000 - _ROOT_HALF_BITS)
    mantissa = simd.as_float((word & 0x007FFFFF) + _ROOT_HALF_BITS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = 2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    return (158.0 - simd.to_float(word >> 23)) * _LN2 - ratio * series


@inline
def _exp(x: Any) -> Any:
    """exp(x) for −80 < x ≤ 0."""
    tempering = simd.floor(x * (1 / _LN2) + 0.5)
    r = x - tempering * _LN2
    series = 1.0 + r * (
        1.0 + r * (0.5 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))))
    )
    return series * simd.as_float(simd.to_integer(tempering + 127.0) << 23)


@step
def fill_normal(state: ndarray, out: ndarray) -> None:
    """Box-Muller. The angle covers half a turn, and a spare bit signs the cosine."""
    words = _read(state)
    for at in range(0, out.size, 32):
        first, words = _next(words)
        second, words = _next(words)
        radius = simd.sqrt(2.0 * _minus_log_uniform(first))
        angle = simd.to_float(second) * (math.pi / 2**32)
        s = angle * angle
        sine = 1.0 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880 - s * 2.5e-8))))
        cosine = 1.0 + s * (-0.5 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * 2.7e-7))))
        store(out, at, radius * angle * sine)
        store(out, at + 16, simd.as_float(simd.as_bits(radius * cosine) ^ (second << 31)))
    _write(state, words)


@step
def fill_exponential(state: ndarray, out: ndarray) -> None:
    words = _read(state)
    for at in range(0, out.size, 16):
        bits, words = _next(words)
        store(out, at, _minus_log_uniform(bits))
    _write(state, words)


@inline
def _polya_gamma_mean(c: Any) -> Any:
    """tanh(c/2)/2c, for c of 0 or more."""
    square = c * c
    decay = _exp(0.0 - simd.where_below(c, 60.0, c, 60.0))
    near_zero = 0.25 + square * (-1 / 48 + square * (1 / 480 - square * (17 / 80640)))
    return simd.where_below(c, 0.4, near_zero, (1.0 - decay) / ((1.0 + decay) * 2.0 * c))


@step
def polya_gamma(tilt: ndarray, exponential: ndarray, normal: ndarray, out: ndarray) -> None:
    """PG(1, tilt) from noise shaped (PG_TERMS, size) and (size,): eight terms and a gamma tail."""
    for at in range(0, out.size, 16):
        c = simd.absolute(load(tilt, at, WIDE))
        square = c * c
        head = head_mean = simd.splat(0.0, WIDE)
        for k in range(PG_TERMS):
            weight = 1.0 / (2 * math.pi**2 * (k + 0.5) ** 2 + 0.5 * square)
            head += weight * load(exponential, k * out.size + at, WIDE)
            head_mean += weight
        spread = 1.0 / simd.sqrt(81 * 576.0 + (81 / 4) * square)
        root = 1.0 - spread + simd.sqrt(spread) * load(normal, at, WIDE)
        store(out, at, head + (_polya_gamma_mean(c) - head_mean) * root * root * root)


@step
def tempered_polya_gamma(
    tempering: ndarray, tilt: ndarray, exponential: ndarray, normal: ndarray, out: ndarray
) -> None:
    """PG(power, tilt) as the inverse Gaussian with its mean and variance, from the same noise."""
    for at in range(0, out.size, 16):
        c = simd.absolute(load(tilt, at, WIDE))
        square = c * c
        mean = tail_mean = _polya_gamma_mean(c)
        variance = simd.splat(0.0, WIDE)
        for k in range(PG_TERMS):
            weight = 1.0 / (2 * math.pi**2 * (k + 0.5) ** 2 + 0.5 * square)
            tail_mean = tail_mean - weight
            variance += weight * weight
        variance += tail_mean * tail_mean / simd.sqrt(576.0 + 0.25 * square)
        total = load(tempering, at, WIDE) * mean
        error = load(normal, at, WIDE)
        half = error * error * variance / (2.0 * total * mean)
        ratio = 1.0 + half + simd.sqrt(half * (2.0 + half))
        uniform = _exp(0.0 - load(exponential, at, WIDE))
        store(out, at, total * simd.where_below(uniform * (1.0 + ratio), 1.0, ratio, 1.0 / ratio))


@entry
def exponentials(state: ndarray, out: ndarray) -> None:
    """Fill ``out[i]`` from generator ``state[i]``."""
    for i in range(len(state)):
        fill_exponential(state[i], out[i])


@entry
def normals(state: ndarray, out: ndarray) -> None:
    """Fill ``out[i]`` from generator ``state[i]``."""
    for i in range(len(state)):
        fill_normal(state[i], out[i])
