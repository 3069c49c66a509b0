"""The paper's Gibbs steps for one task. ``torch_brs.synthesis.steps`` defines what they compute."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from brs_kernels import layout
from brs_kernels.cpu import simd
from brs_kernels.cpu.jit import WIDE, inline, step
from brs_kernels.cpu.noise import polya_gamma, tempered_polya_gamma
from brs_kernels.cpu.records import Columns, Data, Noise, State, Tags, Targets, Work
from brs_kernels.cpu.simd import group_sum, load, load_spread, permute, store

#: float32 sums are moved into float64 after this many elements.
CHUNK = 4096


@inline
def lookup(table: ndarray, row: int, ranges: int, index: Any) -> Any:
    """Each lane's value in a (row, range) table."""
    return permute(load(table, row * ranges, WIDE), index)


@step
def fold(sums: ndarray, row: int, value: Any, scratch: ndarray, tags: Tags) -> None:
    """Add a flat vector into a row of float64 sums by lane."""
    store(scratch, 0, value)
    for at in range(len(tags.flat)):
        sums[row, at % len(tags.lanes)] += scratch[at]


@step
def fill(out: ndarray, value: float) -> None:
    for at in range(out.size):
        out[at] = value


@step
def augment(data: Data, state: State, noise: Noise, work: Work, tags: Tags) -> None:
    """Set the working response and its variance."""
    chains = len(tags.lanes) // len(tags.fields)
    if data.bernoulli:
        if data.tempering.size:
            tempered_polya_gamma(
                data.tempering, state.eta, noise.exponential, noise.tail, work.variance
            )
        else:
            polya_gamma(state.eta, noise.exponential, noise.tail, work.variance)
        for at in range(0, work.variance.size, 16):
            variance = 1.0 / load(work.variance, at, WIDE)
            store(work.variance, at, variance)
            working = (load(data.response, at, WIDE) - 0.5) * variance
            if data.tempering.size:
                working *= load(data.tempering, at, WIDE)
            store(work.working, at, working)
    else:
        for slot in range(16):
            work.variance[slot] = state.noise_variance[slot % chains]
        variance = load(work.variance, 0, WIDE)
        for at in range(0, work.variance.size, 16):
            store(work.variance, at, variance)
            store(work.working, at, load(data.response, at, WIDE))
        for at in range(0, data.tempering.size, 16):
            store(work.variance, at, variance / load(data.tempering, at, WIDE))


@step
def draw_latent(data: Data, state: State, noise: Noise, work: Work, tags: Tags) -> None:
    """Draw the latent predictions, and refresh η."""
    flat = tags.flat
    fields = tags.fields
    level = simd.tile(load(state.level, 0, tags.lanes), flat)
    for at in range(0, state.latent.size, len(flat)):
        slot = at // len(fields)
        loading = level + load(state.weights, at, flat)
        sd = load(data.sd, at, flat)
        value = load(data.mean, at, flat) + sd * load(noise.latent, at, flat)
        gain = sd * sd * loading
        variance = load_spread(work.variance, slot, flat, fields)
        error = load_spread(noise.latent_error, slot, flat, fields) * simd.sqrt(variance)
        guess = group_sum(loading * value, fields)
        explained = group_sum(gain * loading, fields)
        surprise = load_spread(work.working, slot, flat, fields) - error - guess
        share = surprise / (variance + explained)
        store(state.latent, at, value + gain * share)
        store(state.eta, slot, simd.firsts(guess + explained * share, fields))


@step
def propose_ranges(sides: ndarray, ranges: int, state: State, work: Work) -> None:
    """One step up or down the grid; off its ends, stay."""
    for lane in range(work.proposal.size):
        index = int(state.range_index[lane]) + (1 if sides[lane] < 0.5 else -1)
        work.proposal[lane] = min(max(index, 0), ranges - 1)


@step
def draw_ranges(
    graph: Columns, data: Data, state: State, scalars: ndarray, work: Work, tags: Tags
) -> None:
    """Metropolis for each range with τ² integrated out, then τ². The sweep has built L′·w."""
    lanes = len(tags.lanes)
    pair = len(tags.pair)
    innovation = state.innovation
    fill(work.sums[0], 0.0)
    fill(work.sums[1], 0.0)
    for begin in range(0, innovation.size, CHUNK):
        total = simd.splat(0.0, tags.pair)
        for at in range(begin, min(begin + CHUNK, innovation.size), pair):
            value = load(innovation, at, tags.pair)
            total += value * value
        store(work.run, 0, total)
        for lane in range(pair):
            work.sums[lane // lanes, lane % lanes] += work.run[lane]
    shape = data.prior[layout.FIELD_SHAPE] + graph.order.size / 2
    for lane in range(lanes):
        work.amount[lane] = 0.0
        if lane % len(tags.fields) >= data.fields:
            continue
        scale = data.prior[layout.FIELD_SCALE] + work.sums[0, lane] / 2
        new_scale = data.prior[layout.FIELD_SCALE] + work.sums[1, lane] / 2
        gain = graph.log_det[work.proposal[lane]] - graph.log_det[state.range_index[lane]]
        if math.log(scalars[layout.RANGE_ACCEPT, lane]) < gain - shape * math.log(
            new_scale / scale
        ):
            state.range_index[lane] = work.proposal[lane]
            scale = new_scale
            work.amount[lane] = 1.0
        state.field_variance[lane] = scale / scalars[layout.FIELD_GAMMA, lane]
    accepted = load(work.amount, 0, tags.lanes)
    zero = simd.splat(0.0, tags.lanes)
    for at in range(0, innovation.size, pair):
        kept = load(innovation, at, tags.lanes)
        new = load(innovation, at + lanes, tags.lanes)
        store(innovation, at, simd.join(simd.where_below(accepted, 0.5, kept, new), zero))


@step
def draw_noise_variance(data: Data, state: State, scalars: ndarray, work: Work, tags: Tags) -> None:
    chains = len(tags.lanes) // len(tags.fields)
    sums = work.sums[0]
    for chain in range(chains):
        sums[chain] = 0.0
    for begin in range(0, state.eta.size, CHUNK):
        total = simd.splat(0.0, WIDE)
        for at in range(begin, min(begin + CHUNK, state.eta.size), 16):
            residual = load(data.response, at, WIDE) - load(state.eta, at, WIDE)
            if data.tempering.size:
                total += load(data.tempering, at, WIDE) * residual * residual
            else:
                total += residual * residual
        store(work.vectors, 0, total)
        for slot in range(16):
            sums[slot % chains] += work.vectors[slot]
    for chain in range(chains):
        gamma = scalars[layout.NOISE_GAMMA, chain * len(tags.fields)]
        state.noise_variance[chain] = (data.prior[layout.NOISE_SCALE] + sums[chain] / 2) / gamma


@step
def predict(
    targets: Targets,
    ranges: int,
    state: State,
    noise: Noise,
    out: ndarray,
    t: int,
    work: Work,
    tags: Tags,
) -> None:
    """Write η at the targets into ``out[:, t]``, which is (chain, iteration, place)."""
    lanes = len(tags.lanes)
    count, neighbors = targets.neighbor.shape
    index = load(state.range_index, 0, tags.lanes)
    field_sd = simd.sqrt(load(state.field_variance, 0, tags.lanes))
    level = load(state.level, 0, tags.lanes)
    for target in range(count):
        row = target * (neighbors + 1)
        at = target * lanes
        sd = field_sd * lookup(targets.weight, row + neighbors, ranges, index)
        value = level + sd * load(noise.targets, at, tags.lanes)
        for k in range(neighbors):
            site = simd.element(targets.neighbor, target * neighbors + k)
            known = load(state.weights, site * lanes, tags.lanes)
            value += lookup(targets.weight, row + k, ranges, index) * known
        loading = load(targets.mean, at, tags.lanes)
        if targets.sd.size:
            error = load(noise.targets, count * lanes + at, tags.lanes)
            loading += load(targets.sd, at, tags.lanes) * error
        store(work.amount, 0, group_sum(value * loading, tags.fields))
        for chain in range(len(out)):
            out[chain, t, targets.destination[target]] = work.amount[chain * len(tags.fields)]
