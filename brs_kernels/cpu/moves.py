"""The mixing moves for one task. ``torch_brs.synthesis.moves`` defines what they compute."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from brs_kernels import layout
from brs_kernels.cpu import simd
from brs_kernels.cpu.gibbs import CHUNK, fill, fold, lookup, propose_ranges
from brs_kernels.cpu.jit import inline, step
from brs_kernels.cpu.records import Columns, Data, State, Tags, Work
from brs_kernels.cpu.simd import element, load, load_spread, permute, store
from brs_kernels.cpu.sweep import CACHED


@inline
def _prefetch_columns(k: int, graph: Columns, state: State, work: Work, tags: Tags) -> None:
    """The solve visits sites in no order in memory: ask for what later steps will need."""
    site = element(graph.order, k + 12)
    simd.prefetch(graph.start, site)
    simd.prefetch(graph.length, site)
    simd.prefetch(graph.run, site)
    site = element(graph.order, k + 6)
    simd.prefetch(state.weights, site * len(tags.lanes))
    simd.prefetch(work.direction, site * len(tags.lanes))
    for turn in range(element(graph.length, site)):
        entry = element(graph.start, site) + turn * element(graph.run, site)
        simd.prefetch(graph.row, entry)
        simd.prefetch(graph.value, entry * graph.ranges)
        simd.prefetch(graph.value, entry * graph.ranges + 15)
    site = element(graph.order, k + 2)
    for turn in range(element(graph.length, site)):
        entry = element(graph.start, site) + turn * element(graph.run, site)
        simd.prefetch(state.innovation, element(graph.row, entry) + len(tags.lanes))


@step
def _rerange_direction(graph: Columns, state: State, work: Work, tags: Tags) -> None:
    """Solve L′w′ = Lw by forward substitution, and keep w′ − w."""
    lanes = len(tags.lanes)
    innovation = state.innovation
    sites = graph.order.size
    proposal = load(work.proposal, 0, tags.lanes)
    zero = simd.splat(0.0, tags.lanes)
    for k in range(sites):
        if innovation.size > CACHED and k + 12 < sites:
            _prefetch_columns(k, graph, state, work, tags)
        site = element(graph.order, k)
        first = element(graph.start, site)
        own = 2 * site * lanes
        rest = load(innovation, own, tags.lanes) - load(innovation, own + lanes, tags.lanes)
        value = rest / lookup(graph.value, first, graph.ranges, proposal)
        store(innovation, own + lanes, zero)
        store(work.direction, site * lanes, value - load(state.weights, site * lanes, tags.lanes))
        entry = first
        stride = element(graph.run, site)
        for _ in range(1, element(graph.length, site)):
            entry += stride
            at = element(graph.row, entry) + lanes
            factor = lookup(graph.value, entry, graph.ranges, proposal)
            store(innovation, at, load(innovation, at, tags.lanes) + factor * value)
    for twin in range(graph.twin_site.size):
        value = load(work.direction, graph.twin_site[twin] * lanes, tags.lanes)
        store(work.direction, (graph.order.size + twin) * lanes, value)


@step
def _gram(direction: ndarray, data: Data, state: State, work: Work, tags: Tags) -> None:
    """With h = f·d: row k of the sums is Σ ω h_k h, and the next row is Σ ω (u − η) h."""
    flat = tags.flat
    fields = tags.fields
    width = len(tags.flat)
    for k in range(len(fields) + 1):
        fill(work.sums[k], 0.0)
    for begin in range(0, direction.size, CHUNK):
        fill(work.vectors, 0.0)
        score = simd.splat(0.0, flat)
        for at in range(begin, min(begin + CHUNK, direction.size), width):
            slot = at // len(fields)
            column = load(state.latent, at, flat) * load(direction, at, flat)
            weighted = column / load_spread(work.variance, slot, flat, fields)
            working = load_spread(work.working, slot, flat, fields)
            score += weighted * (working - load_spread(state.eta, slot, flat, fields))
            for k in range(len(fields)):
                product = weighted * permute(column, load(work.member, k * width, flat))
                store(work.vectors, k * width, load(work.vectors, k * width, flat) + product)
        for k in range(data.fields):
            fold(work.sums, k, load(work.vectors, k * width, flat), work.vectors, tags)
        fold(work.sums, len(fields), score, work.vectors, tags)


@step
def _metropolis(
    move: int,
    base: int,
    graph: Columns,
    data: Data,
    state: State,
    scalars: ndarray,
    work: Work,
    tags: Tags,
) -> None:
    """Choose how far to go along each field's direction in turn, for the chain at lane ``base``."""
    score = work.sums[len(tags.fields)]
    for field in range(data.fields):
        lane = base + field
        slope = score[lane]
        curvature = work.sums[field, lane]
        amount = 0.0
        if move == layout.RESCALE:
            held = graph.level_precision[state.range_index[lane]] * work.average[lane] ** 2
            rate = (data.prior[layout.FIELD_SCALE] + held / 2) / state.field_variance[lane]
            for k in range(len(layout.RESCALE_STEPS)):
                jump = layout.RESCALE_STEPS[k] * scalars[layout.MOVE_NORMAL + k, lane]
                new = (1 + amount) * math.exp(jump) - 1
                gain = (new - amount) * (slope - curvature * (new + amount) / 2)
                gain -= (2 * data.prior[layout.FIELD_SHAPE] + 1) * jump
                gain -= rate * (1 / (1 + new) ** 2 - 1 / (1 + amount) ** 2)
                if math.log(scalars[layout.MOVE_UNIFORM + k, lane]) < gain:
                    amount = new
            state.field_variance[lane] *= (1 + amount) ** 2
        elif math.log(scalars[layout.MOVE_UNIFORM + 1, lane]) < slope - curvature / 2:
            state.range_index[lane] = work.proposal[lane]
            amount = 1.0
        work.amount[lane] = amount
        for other in range(base, base + data.fields):
            score[other] -= amount * work.sums[field, other]


@step
def _level(
    base: int, graph: Columns, data: Data, state: State, scalars: ndarray, work: Work, tags: Tags
) -> None:
    """Draw the total shift of all fields jointly, then split each between w and β̄."""
    count = data.fields
    padded = len(tags.fields)
    root = work.matrix
    shift = work.matrix[padded]
    own_mean = work.matrix[padded + 1]
    level_variance = data.prior[layout.LEVEL_VARIANCE]
    for j in range(count):
        lane = base + j
        precision = graph.level_precision[state.range_index[lane]]
        own_mean[j] = -work.average[lane]
        variance = state.field_variance[lane] / precision + level_variance
        value = work.sums[padded, lane]
        value += (own_mean[j] + data.level_mean[lane] - state.level[lane]) / variance
        for k in range(j + 1):
            entry = work.sums[k, lane]
            if k == j:
                entry = entry * (1 + layout.GRAM_GUARD) + 1 / variance
            for i in range(k):
                entry -= root[j, i] * root[k, i]
            root[j, k] = math.sqrt(entry) if k == j else entry / root[k, k]
        for k in range(j):
            value -= root[j, k] * shift[k]
        shift[j] = value / root[j, j]
    for j in range(count - 1, -1, -1):
        lane = base + j
        value = shift[j] + scalars[layout.MOVE_NORMAL, lane]
        for k in range(j + 1, count):
            value -= root[k, j] * shift[k]
        shift[j] = value / root[j, j]
        own_variance = state.field_variance[lane] / graph.level_precision[state.range_index[lane]]
        share = level_variance / (own_variance + level_variance)
        gap = data.level_mean[lane] - state.level[lane]
        change = gap + share * (shift[j] - own_mean[j] - gap)
        change += math.sqrt(share * own_variance) * scalars[layout.MOVE_NORMAL + 1, lane]
        state.level[lane] += change
        work.amount[lane] = shift[j] - change


@step
def _find_averages(graph: Columns, state: State, work: Work, tags: Tags) -> None:
    """Put each field's average, 1ᵀLᵀL·w / 1ᵀLᵀL·1, in ``work.average``."""
    lanes = len(tags.lanes)
    pull = work.sums[0]
    index = load(state.range_index, 0, tags.lanes)
    fill(pull, 0.0)
    for begin in range(0, graph.order.size, CHUNK):
        total = simd.splat(0.0, tags.lanes)
        for site in range(begin, min(begin + CHUNK, graph.order.size)):
            value = load(state.innovation, 2 * site * lanes, tags.lanes)
            total += lookup(graph.row_sum, site, graph.ranges, index) * value
        store(work.amount, 0, total)
        for lane in range(lanes):
            pull[lane] += work.amount[lane]
    for lane in range(lanes):
        work.average[lane] = pull[lane] / graph.level_precision[state.range_index[lane]]


@inline
def _coefficients(move: int, work: Work, tags: Tags) -> Any:
    """The rescaling and the level move both go along d = slope·w + offset."""
    if move == layout.RESCALE:
        return 1.0, 0.0 - load(work.average, 0, tags.lanes)
    return 0.0, simd.splat(1.0, tags.lanes)


@step
def _affine_direction(move: int, state: State, work: Work, tags: Tags) -> None:
    slope, offset = _coefficients(move, work, tags)
    for at in range(0, state.weights.size, len(tags.flat)):
        value = slope * load(state.weights, at, tags.flat) + simd.tile(offset, tags.flat)
        store(work.direction, at, value)


@step
def _shift_innovations(move: int, graph: Columns, state: State, work: Work, tags: Tags) -> None:
    amount = load(work.amount, 0, tags.lanes)
    index = load(state.range_index, 0, tags.lanes)
    slope, offset = _coefficients(move, work, tags)
    for site in range(graph.order.size):
        value = load(state.innovation, site * len(tags.pair), tags.lanes)
        change = slope * value + offset * lookup(graph.row_sum, site, graph.ranges, index)
        store(state.innovation, site * len(tags.pair), value + amount * change)


@step
def apply_move(
    move: int, graph: Columns, data: Data, state: State, scalars: ndarray, work: Work, tags: Tags
) -> None:
    """Make one move and bring the innovations and η in step."""
    flat = tags.flat
    fields = tags.fields
    direction = work.direction
    if move == layout.RERANGE:
        propose_ranges(scalars[layout.MOVE_UNIFORM], graph.ranges, state, work)
        _rerange_direction(graph, state, work, tags)
    else:
        _find_averages(graph, state, work, tags)
        _affine_direction(move, state, work, tags)
    _gram(direction, data, state, work, tags)
    fill(work.amount, 0.0)
    for base in range(0, len(tags.lanes), len(fields)):
        if move == layout.LEVEL:
            _level(base, graph, data, state, scalars, work, tags)
        else:
            _metropolis(move, base, graph, data, state, scalars, work, tags)
    if move != layout.RERANGE:
        _shift_innovations(move, graph, state, work, tags)
    amount = simd.tile(load(work.amount, 0, tags.lanes), flat)
    level = simd.tile(load(state.level, 0, tags.lanes), flat)
    for at in range(0, direction.size, len(flat)):
        slot = at // len(fields)
        value = load(state.weights, at, flat) + amount * load(direction, at, flat)
        value *= load_spread(data.real, slot, flat, fields)
        store(state.weights, at, value)
        eta = simd.group_sum((level + value) * load(state.latent, at, flat), fields)
        store(state.eta, slot, simd.firsts(eta, fields))
