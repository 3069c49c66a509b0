"""Train and evaluate one small network. ``torch_brs.learners.fast_mlp.network`` defines it.

Arrays are float32 and flat. A layer's values are (row, unit), and its weights (input, output).

Training magnifies rounding, so every sum is taken in an order that is the same on all processors.
A record's arrays are named before a loop, or each store would make the loop look them up again.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import LANES, REGISTER, WIDE, entry, inline, step
from brs_kernels.cpu.reference import reference
from brs_kernels.cpu.simd import (
    absolute,
    first_lane,
    group_sum,
    load,
    prefetch,
    splat,
    store,
    unzip,
    where_below,
)

#: A covariate is embedded as so many values.
CHANNELS = 4
#: Each hidden layer has so many units. The embedded row is padded to a multiple of it.
WIDTH = 32
LAYERS = 3
#: The activation is x times a smooth step from −1/GATE to 1/GATE, which is nearly the GELU.
GATE = 0.45
#: The tensors of weights, in their order. From LAYER on, each layer has a matrix and a bias.
SCALE, RISE, FACTOR, LEVEL, SKIP, OUTPUT, OUTPUT_BIAS, LAYER = range(8)
#: Adam's decay rates for the gradient and for its square, and its floor on their size.
BETA_1 = 0.9
BETA_2 = 0.95
FLOOR = 1e-8
#: Smaller weights and moments become 0, before they reach the slow subnormal numbers.
LEAST_WEIGHT = 1e-7
LEAST_MOMENT = 1e-15
_ENTRY = (0,) * CHANNELS


class Network(NamedTuple):
    weights: ndarray
    begins: ndarray  #: (tensor + 1,): where each begins. Zeros pad each to whole vectors
    sizes: ndarray  #: (tensor,), without those
    base: ndarray  #: (knot, channel): the fixed part of the embeddings
    free: ndarray  #: (knot,): 1 if it has a value of its own, as a category's level does
    first_knot: ndarray  #: (covariate + 1,)
    numbers: int  #: so many of the first covariates have curves


class Work(NamedTuple):
    unscaled: ndarray  #: (knot + 1, channel)
    table: ndarray  #: the same, times each covariate's scales
    values: ndarray  #: the embedded rows, and then each layer's values
    slopes: ndarray  #: of the activations, in the same places
    eta: ndarray  #: (row,)


class Training(NamedTuple):
    gradient: ndarray  #: like the weights
    average: ndarray
    average_square: ndarray  #: (tensor,)
    rates: ndarray
    decays: ndarray
    on_table: ndarray  #: the gradients in ``Work``'s arrays
    on_values: ndarray
    transposed: ndarray  #: room for the largest matrix, twice


class Steps(NamedTuple):
    rows: ndarray  #: (step, row)
    y: ndarray  #: likewise
    weight: ndarray
    share: ndarray  #: (step,), of the full learning rate
    penalty: ndarray
    done: int  #: how many steps came before
    bernoulli: bool


@inline
def _inputs(network: Network) -> int:
    return network.begins[SKIP + 1] - network.begins[SKIP]


@step
def _multiply(
    out: ndarray, left: ndarray, right: ndarray, strides: tuple[int, ...], shape: tuple[int, ...]
) -> None:
    """``shape`` is (rows, depth, columns). Tiles of 4 rows by 2 vectors stay in the registers.

    The ``strides`` go down and across ``left``, down ``right``, and down ``out``.
    """
    rows, depth, columns = shape
    down, across, right_down, out_down = strides
    for row in range(0, rows, 4):
        for column in range(0, columns, 2 * LANES):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0, REGISTER)
            for k in range(depth):
                low = load(right, k * right_down + column, REGISTER)
                high = load(right, k * right_down + column + LANES, REGISTER)
                at = row * down + k * across
                a = left[np.uintp(at)]
                b = left[np.uintp(at + down)]
                c = left[np.uintp(at + 2 * down)]
                d = left[np.uintp(at + 3 * down)]
                a0, a1, b0, b1 = a0 + a * low, a1 + a * high, b0 + b * low, b1 + b * high
                c0, c1, d0, d1 = c0 + c * low, c1 + c * high, d0 + d * low, d1 + d * high
            at = row * out_down + column
            store(out, at, a0)
            store(out, at + LANES, a1)
            store(out, at + out_down, b0)
            store(out, at + out_down + LANES, b1)
            store(out, at + 2 * out_down, c0)
            store(out, at + 2 * out_down + LANES, c1)
            store(out, at + 3 * out_down, d0)
            store(out, at + 3 * out_down + LANES, d1)


@step
def _transpose(matrix: ndarray, rows: int, room: ndarray) -> None:
    """Into the first half of ``room``. Each pass moves a bit of the column ahead of the row."""
    size = rows * WIDTH
    source = matrix
    for bit in range(5):
        first = bit % 2 * (len(room) // 2)
        for at in range(0, size // 2, 16):
            even, odd = unzip(load(source, 2 * at, WIDE), load(source, 2 * at + 16, WIDE))
            store(room, first + at, even)
            store(room, first + size // 2 + at, odd)
        source = room[first:]


@step
def _tabulate(network: Network, work: Work) -> None:
    weights, base, free = network.weights, network.base, network.free
    unscaled, table = work.unscaled, work.table
    rises, factors, levels = network.begins[RISE], network.begins[FACTOR], network.begins[LEVEL]
    for j in range(len(network.first_knot) - 1):
        first, last = network.first_knot[j], network.first_knot[j + 1]
        curved = j < network.numbers
        curve = total = splat(0.0, _ENTRY)
        for at in range(first * CHANNELS, last * CHANNELS, CHANNELS):
            if curved:
                curve += load(weights, rises + at, _ENTRY) * load(weights, factors + at, _ENTRY)
                total += curve
            store(unscaled, at, curve)
        mean = total * (1 / (last - first))
        scale = load(weights, network.begins[SCALE] + j * CHANNELS, _ENTRY)
        for knot in range(first, last):
            at = knot * CHANNELS
            value = load(unscaled, at, _ENTRY) - mean + load(base, at, _ENTRY)
            value += free[np.uintp(knot)] * load(weights, levels + at, _ENTRY)
            store(unscaled, at, value)
            store(table, at, value * scale)


@inline
def _sum(vector: Any) -> np.float32:
    return first_lane(group_sum(vector, WIDE))


@step
def _embed(network: Network, positions: ndarray, rows: ndarray, work: Work) -> None:
    first_knot, table, values = network.first_knot, work.table, work.values
    covariates = positions.shape[1]
    inputs = _inputs(network)
    for row in range(len(rows)):
        ahead = rows[min(row + 8, len(rows) - 1)] * covariates
        for j in range(0, covariates + 15, 16):
            prefetch(positions, ahead + min(j, covariates - 1))
        own = positions[rows[row]]
        for j in range(covariates):
            knot = np.int32(own[j])
            at = (first_knot[j] + knot) * CHANNELS
            below = load(table, at, _ENTRY)
            rise = load(table, at + CHANNELS, _ENTRY) - below
            store(values, row * inputs + j * CHANNELS, below + (own[j] - np.float32(knot)) * rise)


@step
def _forward(network: Network, size: int, work: Work) -> None:
    weights, begins = network.weights, network.begins
    values, slopes, eta = work.values, work.slopes, work.eta
    inputs = _inputs(network)
    here = 0
    for layer in range(LAYERS):
        width = WIDTH if layer else inputs
        there = here + size * width
        matrix = weights[begins[LAYER + 2 * layer] :]
        shape = size, WIDTH if layer else network.sizes[SCALE], np.intp(WIDTH)
        strides = width, np.intp(1), shape[2], shape[2]
        _multiply(values[there:], values[here:], matrix, strides, shape)
        bias = begins[LAYER + 2 * layer + 1]
        for at in range(0, size * WIDTH, 16):
            x = load(values, there + at, WIDE) + load(weights, bias + (at & WIDTH - 1), WIDE)
            t = x * GATE
            t = where_below(t, -1.0, -1.0, where_below(t, 1.0, t, 1.0))
            gate = 0.5 + t * (0.75 - 0.25 * t * t)
            store(values, there + at, x * gate)
            store(slopes, there + at, gate + 0.75 * t * (1.0 - t * t))
        here = there
    output, skip, bias = begins[OUTPUT], begins[SKIP], begins[OUTPUT_BIAS]
    for row in range(size):
        total = splat(0.0, WIDE)
        for unit in range(0, WIDTH, 16):
            total += load(values, here + row * WIDTH + unit, WIDE) * load(
                weights, output + unit, WIDE
            )
        for unit in range(0, inputs, 16):
            total += load(values, row * inputs + unit, WIDE) * load(weights, skip + unit, WIDE)
        eta[row] = weights[bias] + _sum(total)


@step
def _back_through_layers(network: Network, size: int, work: Work, training: Training) -> None:
    """From the gradient in η, which ``work.eta`` holds, to that in the embedded rows."""
    weights, begins, gradient = network.weights, network.begins, training.gradient
    values, slopes, on_eta, on_values = work.values, work.slopes, work.eta, training.on_values
    inputs = _inputs(network)
    units, one = np.intp(WIDTH), np.intp(1)
    there = size * (inputs + (LAYERS - 1) * WIDTH)
    for unit in range(0, WIDTH, 16):
        total = splat(0.0, WIDE)
        output = load(weights, begins[OUTPUT] + unit, WIDE)
        for row in range(size):
            at = there + row * WIDTH + unit
            total += on_eta[row] * load(values, at, WIDE)
            store(on_values, at, on_eta[row] * output)
        store(gradient, begins[OUTPUT] + unit, total)
    for layer in range(LAYERS - 1, -1, -1):
        width = WIDTH if layer else inputs
        here = there - size * width
        for unit in range(0, WIDTH, 16):
            total = splat(0.0, WIDE)
            for at in range(there + unit, there + size * WIDTH, WIDTH):
                slope = load(on_values, at, WIDE) * load(slopes, at, WIDE)
                store(on_values, at, slope)
                total += slope
            store(gradient, begins[LAYER + 2 * layer + 1] + unit, total)
        matrix = begins[LAYER + 2 * layer]
        used = WIDTH if layer else network.sizes[SCALE]
        later = on_values[there:]
        strides = one, width, units, units
        _multiply(gradient[matrix:], values[here:], later, strides, (used, size, units))
        _transpose(weights[matrix:], used, training.transposed)
        back = units, one, used, width
        _multiply(on_values[here:], later, training.transposed, back, (size, units, used))
        there = here


@step
def _back_to_table(
    network: Network, positions: ndarray, rows: ndarray, work: Work, training: Training
) -> None:
    first_knot, values, on_eta = network.first_knot, work.values, work.eta
    on_table, on_values = training.on_table, training.on_values
    inputs = _inputs(network)
    skip = network.begins[SKIP]
    for unit in range(0, network.sizes[SCALE], 16):
        total = splat(0.0, WIDE)
        weight = load(network.weights, skip + unit, WIDE)
        for row in range(len(rows)):
            at = row * inputs + unit
            total += on_eta[row] * load(values, at, WIDE)
            store(on_values, at, load(on_values, at, WIDE) + on_eta[row] * weight)
        store(training.gradient, skip + unit, total)
    for at in range(len(on_table)):
        on_table[at] = 0
    for row in range(len(rows)):
        own = positions[rows[row]]
        for j in range(len(own)):
            knot = np.int32(own[j])
            at = (first_knot[j] + knot) * CHANNELS
            whole = load(on_values, row * inputs + j * CHANNELS, _ENTRY)
            above = (own[j] - np.float32(knot)) * whole
            store(on_table, at, load(on_table, at, _ENTRY) + (whole - above))
            store(on_table, at + CHANNELS, load(on_table, at + CHANNELS, _ENTRY) + above)


@step
def _back_through_table(network: Network, work: Work, training: Training) -> None:
    weights, free, unscaled = network.weights, network.free, work.unscaled
    gradient, on_table = training.gradient, training.on_table
    rises, factors, levels = network.begins[RISE], network.begins[FACTOR], network.begins[LEVEL]
    for j in range(len(network.first_knot) - 1):
        first, last = network.first_knot[j], network.first_knot[j + 1]
        curved = j < network.numbers
        on_scale = total = beyond = splat(0.0, _ENTRY)
        for at in range(first * CHANNELS, last * CHANNELS, CHANNELS):
            own = load(on_table, at, _ENTRY)
            on_scale += own * load(unscaled, at, _ENTRY)
            total += own
        store(gradient, network.begins[SCALE] + j * CHANNELS, on_scale)
        mean = total * (1 / (last - first))
        scale = load(weights, network.begins[SCALE] + j * CHANNELS, _ENTRY)
        for knot in range(last - 1, first - 1, -1):
            at = knot * CHANNELS
            own = load(on_table, at, _ENTRY)
            store(gradient, levels + at, own * scale * free[np.uintp(knot)])
            if curved:
                beyond += (own - mean) * scale
                store(gradient, rises + at, beyond * load(weights, factors + at, _ENTRY))
                store(gradient, factors + at, beyond * load(weights, rises + at, _ENTRY))


@step
def _update(network: Network, training: Training, share: float, penalty: float, done: int) -> None:
    weights, gradient, average = network.weights, training.gradient, training.average
    share_of_moment, share_of_square = 1 - BETA_1 ** float(done), 1 - BETA_2 ** float(done)
    for tensor in range(len(network.sizes)):
        first, last = network.begins[tensor], network.begins[tensor + 1]
        decay = np.float32(penalty * training.decays[tensor])
        squares = splat(0.0, WIDE)
        for at in range(first, last, 16):
            slope = load(gradient, at, WIDE) + decay * load(weights, at, WIDE)
            squares += slope * slope
            moment = load(average, at, WIDE)
            moment += (1 - BETA_1) * (slope - moment)
            store(average, at, where_below(absolute(moment), LEAST_MOMENT, 0.0, moment))
        change = _sum(squares) / max(1, network.sizes[tensor]) - training.average_square[tensor]
        training.average_square[tensor] += (1 - BETA_2) * change
        size = math.sqrt(training.average_square[tensor] / share_of_square) + FLOOR
        rate = training.rates[tensor] * share / share_of_moment
        step_size = np.float32(rate / max(size, rate * decay))
        for at in range(first, last, 16):
            weight = load(weights, at, WIDE) - step_size * load(average, at, WIDE)
            store(weights, at, where_below(absolute(weight), LEAST_WEIGHT, 0.0, weight))


@entry
def train(
    network: Network, positions: ndarray, steps: Steps, work: Work, training: Training
) -> None:
    network, work, training = reference(network), reference(work), reference(training)
    for number in range(len(steps.rows)):
        rows = steps.rows[number]
        _tabulate(network, work)
        _embed(network, positions, rows, work)
        _forward(network, len(rows), work)
        total = 0.0
        for row in range(len(rows)):
            mean = 1 / (1 + math.exp(-work.eta[row])) if steps.bernoulli else work.eta[row]
            work.eta[row] = steps.weight[number, row] * (mean - steps.y[number, row])
            total += work.eta[row]
        training.gradient[network.begins[OUTPUT_BIAS]] = total
        _back_through_layers(network, len(rows), work, training)
        _back_to_table(network, positions, rows, work, training)
        _back_through_table(network, work, training)
        done = steps.done + number + 1
        _update(network, training, steps.share[number], steps.penalty[number], done)


@entry
def evaluate(network: Network, positions: ndarray, rows: ndarray, work: Work, eta: ndarray) -> None:
    """``rows`` and ``eta`` are (block, row)."""
    network, work = reference(network), reference(work)
    _tabulate(network, work)
    for block in range(len(rows)):
        _embed(network, positions, rows[block], work)
        _forward(network, rows.shape[1], work)
        for row in range(rows.shape[1]):
            eta[block, row] = work.eta[row]
