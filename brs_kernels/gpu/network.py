"""Train small networks, many steps a launch. ``torch_brs.learners.fast_mlp.network`` defines it.

A program owns one copy of the network, and shares nothing that is written. Its phases pass their
results through memory, with a barrier between them. There are no atomics.
"""

import torch
import triton
import triton.language as tl

from brs_kernels.cpu import network as layout
from brs_kernels.gpu.common import Tile, kernel

CHANNELS = tl.constexpr(layout.CHANNELS)
WIDTH = tl.constexpr(layout.WIDTH)
GATE = tl.constexpr(layout.GATE)
SCALE = tl.constexpr(layout.SCALE)
RISE = tl.constexpr(layout.RISE)
FACTOR = tl.constexpr(layout.FACTOR)
LEVEL = tl.constexpr(layout.LEVEL)
SKIP = tl.constexpr(layout.SKIP)
OUTPUT = tl.constexpr(layout.OUTPUT)
OUTPUT_BIAS = tl.constexpr(layout.OUTPUT_BIAS)
LAYER = tl.constexpr(layout.LAYER)
TENSORS = tl.constexpr(layout.LAYER + 2 * layout.LAYERS)
BETA_1 = tl.constexpr(layout.BETA_1)
BETA_2 = tl.constexpr(layout.BETA_2)
FLOOR = tl.constexpr(layout.FLOOR)
LEAST_WEIGHT = tl.constexpr(layout.LEAST_WEIGHT)
LEAST_MOMENT = tl.constexpr(layout.LEAST_MOMENT)
#: A minibatch is taken so many rows at a time, and has a multiple of them. More would spill from
#: the registers.
ROWS = tl.constexpr(16)
#: The channels are padded to the least width that a matrix product takes.
PADDED = tl.constexpr(16)
BLOCK = tl.constexpr(512)
#: With fewer warps a thread's share of the tiles spills from its registers.
WARPS = 8
#: Three products on the tensor cores are about as exact as one in float32. ROCm has no such mode.
PRECISION = tl.constexpr("ieee" if torch.version.hip else "tf32x3")


@triton.jit
def _times(left: Tile, right: Tile) -> Tile:
    return tl.dot(left, right, input_precision=PRECISION)


@triton.jit
def _add(pointer: Tile, value: Tile, mask: Tile, keep: Tile) -> None:
    """To what is there, if that is to be kept."""
    old = tl.load(pointer, mask & keep, 0.0)
    tl.debug_barrier()
    tl.store(pointer, old + value, mask)


@triton.jit
def _entries(first: Tile, last: Tile, KNOTS: tl.constexpr) -> tuple[Tile, ...]:
    """Some knots from ``first`` on, their entries' offsets (knot, channel), and which are real."""
    knot = first + tl.arange(0, KNOTS)[:, None]
    channel = tl.arange(0, PADDED)[None, :]
    return knot, knot * CHANNELS + channel, (knot < last) & (channel < CHANNELS)


@triton.jit
def _unscaled(
    weights: Tile,
    begins: Tile,
    base: Tile,
    free: Tile,
    first: Tile,
    last: Tile,
    curved: Tile,
    KNOTS: tl.constexpr,
) -> Tile:
    """(knot, channel). A curved covariate has exactly KNOTS knots."""
    knot, at, real = _entries(first, last, KNOTS)
    rise = tl.load(weights + tl.load(begins + RISE) + at, real & curved, 0.0)
    factor = tl.load(weights + tl.load(begins + FACTOR) + at, real & curved, 0.0)
    curve = tl.cumsum(rise * factor, 0)
    level = tl.load(weights + tl.load(begins + LEVEL) + at, real, 0.0)
    fixed = tl.load(base + at, real, 0.0) - tl.sum(curve, 0)[None, :] / KNOTS
    return curve + fixed + tl.load(free + knot, knot < last, 0.0) * level


@triton.jit
def _embedded(
    table: Tile, positions: Tile, first_knot: Tile, rows: Tile, column: Tile, covariates: Tile
) -> Tile:
    """(row, column), for some of the covariates' channels."""
    covariate = column // CHANNELS
    real = (covariate < covariates)[None, :] & (rows >= 0)[:, None]
    position = tl.load(positions + rows[:, None] * covariates + covariate[None, :], real, 0.0)
    knot = position.to(tl.int32)
    first = tl.load(first_knot + covariate, covariate < covariates, 0)
    at = (first[None, :] + knot) * CHANNELS + (column % CHANNELS)[None, :]
    below = tl.load(table + at, real, 0.0)
    return below + (position - knot) * (tl.load(table + at + CHANNELS, real, 0.0) - below)


@triton.jit
def _activate(x: Tile, bias: Tile) -> tuple[Tile, Tile]:
    """A layer's values and their slopes. ``bias`` points to its biases."""
    x += tl.load(bias + tl.arange(0, WIDTH))[None, :]
    t = tl.minimum(tl.maximum(x * GATE, -1.0), 1.0)
    gate = 0.5 + t * (0.75 - 0.25 * t * t)
    return x * gate, gate + 0.75 * t * (1.0 - t * t)


@triton.jit
def _back_through_layer(
    weights: Tile, gradient: Tile, begins: Tile, inputs: Tile, on_sums: Tile, keep: Tile
) -> Tile:
    """The gradient in a square layer's ``inputs``. ``begins`` points to where its matrix does."""
    unit = tl.arange(0, WIDTH)
    at = tl.load(begins) + unit[:, None] * WIDTH + unit[None, :]
    _add(gradient + at, _times(tl.trans(inputs), on_sums), at >= 0, keep)
    _add(gradient + tl.load(begins + 1) + unit, tl.sum(on_sums, 0), unit >= 0, keep)
    return _times(on_sums, tl.trans(tl.load(weights + at)))


@triton.jit
def _through_layers(
    weights: Tile,
    gradient: Tile,
    begins: Tile,
    table: Tile,
    positions: Tile,
    first_knot: Tile,
    covariates: Tile,
    rows: Tile,
    y: Tile,
    weight: Tile,
    bernoulli: Tile,
    on_embedded: Tile,
    keep: Tile,
) -> None:
    """Forward and back for ROWS rows. The gradient in their embeddings goes to ``on_embedded``."""
    unit = tl.arange(0, WIDTH)
    square = unit[:, None] * WIDTH + unit[None, :]
    columns = covariates * CHANNELS
    first_matrix, skips = tl.load(begins + LAYER), tl.load(begins + SKIP)
    sums = tl.zeros((ROWS, WIDTH), tl.float32)
    eta = tl.zeros((ROWS,), tl.float32) + tl.load(weights + tl.load(begins + OUTPUT_BIAS))
    start = 0
    while start < columns:
        real = start + unit < columns
        embedded = _embedded(table, positions, first_knot, rows, start + unit, covariates)
        matrix = tl.load(weights + first_matrix + start * WIDTH + square, real[:, None], 0.0)
        sums += _times(embedded, matrix)
        eta += tl.sum(embedded * tl.load(weights + skips + start + unit, real, 0.0)[None, :], 1)
        start += WIDTH
    first, first_slope = _activate(sums, weights + tl.load(begins + LAYER + 1))
    sums = _times(first, tl.load(weights + tl.load(begins + LAYER + 2) + square))
    second, second_slope = _activate(sums, weights + tl.load(begins + LAYER + 3))
    sums = _times(second, tl.load(weights + tl.load(begins + LAYER + 4) + square))
    third, third_slope = _activate(sums, weights + tl.load(begins + LAYER + 5))
    output = tl.load(weights + tl.load(begins + OUTPUT) + unit)[None, :]
    eta += tl.sum(third * output, 1)

    on_eta = (weight * (tl.where(bernoulli != 0, tl.sigmoid(eta), eta) - y))[:, None]
    _add(gradient + tl.load(begins + OUTPUT_BIAS) + unit, tl.sum(on_eta), unit == 0, keep)
    _add(gradient + tl.load(begins + OUTPUT) + unit, tl.sum(on_eta * third, 0), unit >= 0, keep)
    sums = on_eta * output * third_slope
    sums = _back_through_layer(weights, gradient, begins + LAYER + 4, second, sums, keep)
    sums = _back_through_layer(
        weights, gradient, begins + LAYER + 2, first, sums * second_slope, keep
    )
    sums *= first_slope
    _add(gradient + tl.load(begins + LAYER + 1) + unit, tl.sum(sums, 0), unit >= 0, keep)
    start = 0
    while start < columns:
        real = start + unit < columns
        at = first_matrix + start * WIDTH + square
        embedded = _embedded(table, positions, first_knot, rows, start + unit, covariates)
        _add(gradient + at, _times(tl.trans(embedded), sums), real[:, None], keep)
        _add(gradient + skips + start + unit, tl.sum(on_eta * embedded, 0), real, keep)
        slope = _times(sums, tl.trans(tl.load(weights + at, real[:, None], 0.0)))
        slope += on_eta * tl.load(weights + skips + start + unit, real, 0.0)[None, :]
        place = tl.arange(0, ROWS)[:, None] * columns + (start + unit)[None, :]
        tl.store(on_embedded + place, slope, real[None, :])
        start += WIDTH


@triton.jit
def _on_table(
    positions: Tile, rows: Tile, on_embedded: Tile, covariates: Tile, size: Tile, knot: Tile
) -> Tile:
    """The gradient in one covariate's entries, (knot, channel), as a product with its tent basis.

    ``positions`` and ``on_embedded`` point to that covariate in their first row.
    """
    channel = tl.arange(0, PADDED)[None, :]
    total = tl.zeros((knot.shape[0], PADDED), tl.float32)
    start = 0
    while start < size:
        place = start + tl.arange(0, ROWS)
        position = tl.load(positions + tl.load(rows + place) * covariates)
        tent = tl.maximum(1.0 - tl.abs(position[None, :] - knot), 0.0)
        at = place[:, None] * covariates * CHANNELS + channel
        total += _times(tent, tl.load(on_embedded + at, channel < CHANNELS, 0.0))
        start += ROWS
    return total


@triton.jit
def _back_through_table(
    weights: Tile,
    gradient: Tile,
    begins: Tile,
    free: Tile,
    on_unscaled: Tile,
    first: Tile,
    last: Tile,
    curved: Tile,
    KNOTS: tl.constexpr,
) -> None:
    knot, at, real = _entries(first, last, KNOTS)
    own = tl.load(free + knot, knot < last, 0.0)
    tl.store(gradient + tl.load(begins + LEVEL) + at, on_unscaled * own, real)
    centred = on_unscaled - tl.sum(on_unscaled, 0)[None, :] / KNOTS
    beyond = tl.cumsum(centred, 0, reverse=True)
    rises, factors = tl.load(begins + RISE) + at, tl.load(begins + FACTOR) + at
    real = real & curved
    tl.store(gradient + rises, beyond * tl.load(weights + factors, real, 0.0), real)
    tl.store(gradient + factors, beyond * tl.load(weights + rises, real, 0.0), real)


@triton.jit
def _update(
    weights: Tile,
    gradient: Tile,
    average: Tile,
    average_square: Tile,
    first: Tile,
    last: Tile,
    rate: Tile,
    decay: Tile,
    share_of_square: Tile,
) -> None:
    """Adam's step for the tensor from ``first`` to ``last``."""
    squares = tl.zeros((BLOCK,), tl.float32)
    start = first
    while start < last:
        at = start + tl.arange(0, BLOCK)
        slope = tl.load(gradient + at, at < last, 0.0) + decay * tl.load(
            weights + at, at < last, 0.0
        )
        squares += slope * slope
        start += BLOCK
    square = tl.load(average_square)
    square += (1 - BETA_2) * (tl.sum(squares, 0) / tl.maximum(last - first, 1) - square)
    tl.debug_barrier()
    tl.store(average_square, square)
    step_size = rate / tl.maximum(tl.sqrt(square / share_of_square) + FLOOR, rate * decay)
    start = first
    while start < last:
        at = start + tl.arange(0, BLOCK)
        weight, moment = (
            tl.load(weights + at, at < last, 0.0),
            tl.load(average + at, at < last, 0.0),
        )
        moment += (1 - BETA_1) * (tl.load(gradient + at, at < last, 0.0) + decay * weight - moment)
        moment = tl.where(tl.abs(moment) < LEAST_MOMENT, 0.0, moment)
        weight -= step_size * moment
        tl.debug_barrier()
        tl.store(average + at, moment, at < last)
        tl.store(weights + at, tl.where(tl.abs(weight) < LEAST_WEIGHT, 0.0, weight), at < last)
        start += BLOCK


@kernel
def train(
    weights: Tile,
    gradient: Tile,
    average: Tile,
    average_square: Tile,
    rates: Tile,
    decays: Tile,
    begins: Tile,
    base: Tile,
    free: Tile,
    table: Tile,
    on_embedded: Tile,
    positions: Tile,
    first_knot: Tile,
    rows: Tile,
    y: Tile,
    weight: Tile,
    schedule: Tile,
    penalty: Tile,
    covariates: Tile,
    numbers: Tile,
    steps: Tile,
    size: Tile,
    bernoulli: Tile,
    KNOTS: tl.constexpr,
) -> None:
    """``steps`` minibatches of ``size`` rows. ``gradient`` and ``table`` come as zeros.

    ``schedule`` (step, 2) has the share of the learning rate over Adam's first correction for bias,
    and then its second correction.
    """
    copy = tl.program_id(0).to(tl.int64)
    count, knots = tl.load(begins + TENSORS), tl.load(first_knot + covariates)
    weights += copy * count
    gradient += copy * count
    average += copy * count
    average_square += copy * TENSORS
    base += copy * knots * CHANNELS
    free += copy * knots
    table += copy * (knots + 1) * CHANNELS
    on_embedded += copy * size * covariates * CHANNELS
    channel = tl.arange(0, PADDED)
    scales = tl.load(begins + SCALE) + channel
    step = 0
    while step < steps:
        minibatch = (copy * steps + step) * size
        j = 0
        while j < covariates:
            first, last = tl.load(first_knot + j), tl.load(first_knot + j + 1)
            scale = tl.load(weights + scales + j * CHANNELS, channel < CHANNELS, 0.0)[None, :]
            while first < last:
                _, at, real = _entries(first, last, KNOTS)
                value = _unscaled(weights, begins, base, free, first, last, j < numbers, KNOTS)
                tl.store(table + at, value * scale, real)
                first += KNOTS
            j += 1
        start = 0
        while start < size:
            tl.debug_barrier()
            place = minibatch + start + tl.arange(0, ROWS)
            _through_layers(
                weights,
                gradient,
                begins,
                table,
                positions,
                first_knot,
                covariates,
                tl.load(rows + place),
                tl.load(y + place),
                tl.load(weight + place),
                bernoulli,
                on_embedded + start * covariates * CHANNELS,
                start > 0,
            )
            start += ROWS
        tl.debug_barrier()
        j = 0
        while j < covariates:
            own_first, last = tl.load(first_knot + j), tl.load(first_knot + j + 1)
            scale = tl.load(weights + scales + j * CHANNELS, channel < CHANNELS, 0.0)[None, :]
            on_scale = tl.zeros((PADDED,), tl.float32)
            first = own_first
            while first < last:
                knot = (first - own_first + tl.arange(0, KNOTS))[:, None].to(tl.float32)
                own = on_embedded + j * CHANNELS
                slope = _on_table(positions + j, rows + minibatch, own, covariates, size, knot)
                value = _unscaled(weights, begins, base, free, first, last, j < numbers, KNOTS)
                on_scale += tl.sum(slope * value, 0)
                _back_through_table(
                    weights, gradient, begins, free, slope * scale, first, last, j < numbers, KNOTS
                )
                first += KNOTS
            tl.store(gradient + scales + j * CHANNELS, on_scale, channel < CHANNELS)
            j += 1
        tl.debug_barrier()
        tensor = 0
        while tensor < TENSORS:
            _update(
                weights,
                gradient,
                average,
                average_square + tensor,
                tl.load(begins + tensor),
                tl.load(begins + tensor + 1),
                tl.load(rates + tensor) * tl.load(schedule + 2 * step),
                tl.load(decays + tensor) * tl.load(penalty + copy * steps + step),
                tl.load(schedule + 2 * step + 1),
            )
            tensor += 1
        tl.debug_barrier()
        step += 1
