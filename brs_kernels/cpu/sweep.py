"""The sweep over the sites' weights, for one task.

A *run* is one site, or as many sites as fill a vector if none of them has repeated rows and their
columns of L share no row. Its sites are independent given the rest, so they move together.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from brs_kernels.cpu import simd
from brs_kernels.cpu.gibbs import fill, lookup
from brs_kernels.cpu.jit import inline, step
from brs_kernels.cpu.records import AHEAD, Columns, Noise, State, Tags, Work
from brs_kernels.cpu.simd import element, group_sum, load, load_spread, store

#: Up to this many floats of innovations stay in the cache without being asked for.
CACHED = 2**17


@inline
def _surprise(
    unit: int, value: Any, state: State, noise: Noise, work: Work, tags: Tags, width: Any
) -> Any:
    """From ``unit`` on: the loading f, the variance 1/ω, and u − f·value − e/√ω."""
    slot = unit * (len(tags.lanes) // len(tags.fields))
    loading = load(state.latent, unit * len(tags.lanes), width)
    variance = load_spread(work.variance, slot, width, tags.fields)
    error = load_spread(noise.weights_error, slot, width, tags.fields) * work.relaxation[1]
    error *= simd.sqrt(variance)
    working = load_spread(work.working, slot, width, tags.fields)
    return loading, variance, working - error - group_sum(loading * value, tags.fields)


@step
def _absorb_twins(
    site: int,
    value: Any,
    prior: Any,
    graph: Columns,
    state: State,
    noise: Noise,
    work: Work,
    tags: Tags,
) -> Any:
    """Condition a prior draw on each of a site's units in turn.

    The covariance is kept as S·Sᵀ (Potter's square-root form), which float32 cannot make
    indefinite however many units share the site. Row k of ``work.vectors`` is column k of S.
    """
    lanes = len(tags.lanes)
    fields = len(tags.fields)
    root = work.vectors
    level = load(state.level, 0, tags.lanes)
    store(work.amount, 0, simd.sqrt(prior))
    for k in range(fields):
        for lane in range(lanes):
            root[k * lanes + lane] = work.amount[lane] if lane % fields == k else 0.0
    first = element(graph.twin_start, site)
    last = element(graph.twin_start, site + 1)
    for twin in range(first - 1, last):
        unit = site if twin < first else twin
        loading, variance, surprise = _surprise(
            unit, level + value, state, noise, work, tags, tags.lanes
        )
        gain = simd.splat(0.0, tags.lanes)
        total = variance
        for k in range(fields):
            column = load(root, k * lanes, tags.lanes)
            projection = group_sum(column * loading, tags.fields)
            gain += column * projection
            total += projection * projection
        value += gain * surprise / total
        shrink = gain / (total + simd.sqrt(total * variance))
        for k in range(fields):
            column = load(root, k * lanes, tags.lanes)
            store(root, k * lanes, column - shrink * group_sum(column * loading, tags.fields))
    return value


@inline
def _pull(
    entry: int, used: int, both: Any, graph: Columns, state: State, work: Work, tags: Tags
) -> Any:
    """One term of l·s. The entry's two factors are put aside for the way back."""
    factor = lookup(graph.value, entry, graph.ranges, both)
    store(work.factors, used * len(tags.pair), factor)
    return simd.lower_half(factor) * load(state.innovation, element(graph.row, entry), tags.lanes)


@inline
def _side_by_side(a: Any, b: Any, c: Any, d: Any, width: Any) -> Any:
    """As many of four sites' vectors as fill ``width``."""
    return simd.tile(simd.join(simd.join(a, b), simd.join(c, d)), width)


@inline
def _gather(
    site: int, both: Any, graph: Columns, state: State, work: Work, tags: Tags, width: Any
) -> Any:
    """l·s for each site of the run. The compiler knows their number: 1, 2 or 4."""
    count = len(width) // len(tags.lanes)
    first = element(graph.start, site)
    a = b = c = d = simd.splat(0.0, tags.lanes)
    for turn in range(element(graph.length, site)):
        used = turn * count
        a += _pull(first + used, used, both, graph, state, work, tags)
        if count > 1:
            b += _pull(first + used + 1, used + 1, both, graph, state, work, tags)
        if count > 2:
            c += _pull(first + used + 2, used + 2, both, graph, state, work, tags)
            d += _pull(first + used + 3, used + 3, both, graph, state, work, tags)
    return _side_by_side(a, b, c, d, width)


@inline
def _norms(site: int, index: Any, graph: Columns, tags: Tags, width: Any) -> Any:
    """|l|² for each site of the run."""
    count = len(width) // len(tags.lanes)
    a = b = c = d = lookup(graph.norm, site, graph.ranges, index)
    if count > 1:
        b = lookup(graph.norm, site + 1, graph.ranges, index)
    if count > 2:
        c = lookup(graph.norm, site + 2, graph.ranges, index)
        d = lookup(graph.norm, site + 3, graph.ranges, index)
    return _side_by_side(a, b, c, d, width)


@inline
def _scatter(
    site: int, change: Any, graph: Columns, state: State, work: Work, tags: Tags, width: Any
) -> None:
    """Add l·change to L·w, and l′·w to L′·w, with one operation for each entry."""
    lanes = len(tags.lanes)
    pair = len(tags.pair)
    count = len(width) // len(tags.lanes)
    store(work.run, 0, change)
    for k in range(count):
        own = load(work.run, k * lanes, tags.lanes)
        new = load(state.weights, (site + k) * lanes, tags.lanes)
        store(work.run, len(width) + k * pair, simd.join(own, new))
    first = element(graph.start, site)
    changes = load(work.run, len(width), tags.pair)
    for turn in range(element(graph.length, site)):
        for k in range(count):
            if count > 1:
                changes = load(work.run, len(width) + k * pair, tags.pair)
            row = element(graph.row, first + turn * count + k)
            factor = load(work.factors, (turn * count + k) * pair, tags.pair)
            store(state.innovation, row, load(state.innovation, row, tags.pair) + factor * changes)


@inline
def _draw_run(
    site: int,
    both: Any,
    graph: Columns,
    state: State,
    noise: Noise,
    work: Work,
    tags: Tags,
    width: Any,
) -> None:
    """Move the sites that fill ``width``."""
    single = len(width) == len(tags.lanes)
    at = site * len(tags.lanes)
    pull = _gather(site, both, graph, state, work, tags, width)
    inverse = 1.0 / _norms(site, simd.lower_half(both), graph, tags, width)
    prior = simd.tile(load(state.field_variance, 0, tags.lanes), width) * inverse
    old = load(state.weights, at, width)
    sd = simd.sqrt(prior) * work.relaxation[1]
    value = old - pull * inverse + sd * load(noise.weights, at, width)
    if single and element(graph.twin_start, site) < element(graph.twin_start, site + 1):
        own = simd.tile(value, tags.lanes)
        spread = simd.tile(prior, tags.lanes)
        value = simd.tile(_absorb_twins(site, own, spread, graph, state, noise, work, tags), width)
    else:
        beta = simd.tile(load(state.level, 0, tags.lanes), width) + value
        loading, variance, surprise = _surprise(site, beta, state, noise, work, tags, width)
        gain = prior * loading
        value += gain * surprise / (variance + group_sum(gain * loading, tags.fields))
    value = old + (value - old) * work.relaxation[0]
    store(state.weights, at, value)
    if single:
        for twin in range(element(graph.twin_start, site), element(graph.twin_start, site + 1)):
            store(state.weights, twin * len(tags.lanes), value)
    _scatter(site, value - old, graph, state, work, tags, width)


@step
def draw_weights(graph: Columns, state: State, noise: Noise, work: Work, tags: Tags) -> None:
    """Update every site's weights, keeping L·w in step.

    The same pass builds L′·w for the ranges in ``work.proposal``, at almost no cost, because a
    site's weights are final once it has moved.
    """
    both = simd.join(load(state.range_index, 0, tags.lanes), load(work.proposal, 0, tags.lanes))
    distant = state.innovation.size > CACHED
    site = np.intp(0)  # for a plain 0, Numba would compile every step below a second time
    while site < graph.order.size:
        count = element(graph.run, site)
        if distant:
            first = element(graph.start, site) + AHEAD
            for entry in range(first, first + count * element(graph.length, site)):
                for line in range(0, len(tags.pair), 16):
                    simd.prefetch(state.innovation, element(graph.row, entry) + line)
        if len(tags.flat) > len(tags.lanes) and count > 1:
            _draw_run(site, both, graph, state, noise, work, tags, tags.flat)
        else:
            _draw_run(site, both, graph, state, noise, work, tags, tags.lanes)
        site += count


@step
def rebuild_innovations(graph: Columns, state: State, tags: Tags) -> None:
    """Compute L·w afresh, so that rounding errors do not pile up."""
    index = load(state.range_index, 0, tags.lanes)
    fill(state.innovation, 0.0)
    for site in range(graph.order.size):
        value = load(state.weights, site * len(tags.lanes), tags.lanes)
        for turn in range(element(graph.length, site)):
            entry = element(graph.start, site) + turn * element(graph.run, site)
            at = element(graph.row, entry)
            factor = lookup(graph.value, entry, graph.ranges, index)
            store(state.innovation, at, load(state.innovation, at, tags.lanes) + factor * value)
