"""The sweep over the sites' weights, for one task.

A *run* is one site, or as many sites as fill a vector if none of them has repeated rows and their
columns of L share no row. Its sites are independent given the rest, so they move together.
"""

from __future__ import annotations

from typing import Any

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
    error = load_spread(noise.weights_error, slot, width, tags.fields) * simd.sqrt(variance)
    working = load_spread(work.working, slot, width, tags.fields)
    return loading, variance, working - error - group_sum(loading * value, tags.fields)


@step
def _absorb_twins(
    site: int, value: Any, prior: Any, graph: Columns, state: State, noise: Noise, work: Work,
    tags: Tags,
) -> Any:  # fmt: skip
    """Condition a prior draw on each of a site's units in turn.

    The covariance is kept as S·Sᵀ (Potter's square-root form), which float32 cannot make
    indefinite however many units share the site. Row k of ``work.vectors`` is column k of S.
    """
    lanes, fields = len(tags.lanes), len(tags.fields)
    root, level = work.vectors, load(state.level, 0, tags.lanes)
    store(work.amount, 0, simd.sqrt(prior))
    for k in range(fields):
        for lane in range(lanes):
            root[k * lanes + lane] = work.amount[lane] if lane % fields == k else 0.0
    for twin in range(graph.twin_start[site] - 1, graph.twin_start[site + 1]):
        unit = site if twin < graph.twin_start[site] else twin
        loading, variance, surprise = _surprise(unit, level + value, state, noise, work, tags, tags.lanes)
        gain, total = simd.splat(0.0, tags.lanes), variance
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
    for twin in range(graph.twin_start[site], graph.twin_start[site + 1]):
        store(state.weights, twin * lanes, value)
    return value


@inline
def _prior_draw(site: int, state: State, noise: Noise, work: Work, tags: Tags, width: Any) -> Any:
    """A draw of the run's weights given the other sites alone, and its variance."""
    at, inverse = site * len(tags.lanes), 1.0 / load(work.run, len(tags.flat), width)
    variance = simd.tile(load(state.field_variance, 0, tags.lanes), width) * inverse
    mean = load(state.weights, at, width) - load(work.run, 0, width) * inverse
    return mean + simd.sqrt(variance) * load(noise.weights, at, width), variance


@inline
def _keep(site: int, value: Any, state: State, work: Work, tags: Tags, width: Any) -> None:
    store(work.run, 0, value - load(state.weights, site * len(tags.lanes), width))
    store(state.weights, site * len(tags.lanes), value)


@inline
def _draw_run(site: int, state: State, noise: Noise, work: Work, tags: Tags, width: Any) -> None:
    value, prior = _prior_draw(site, state, noise, work, tags, width)
    level = simd.tile(load(state.level, 0, tags.lanes), width)
    loading, variance, surprise = _surprise(site, level + value, state, noise, work, tags, width)
    gain = prior * loading
    value += gain * surprise / (variance + group_sum(gain * loading, tags.fields))
    _keep(site, value, state, work, tags, width)


@step
def draw_weights(graph: Columns, state: State, noise: Noise, work: Work, tags: Tags) -> None:
    """Update every site's weights, keeping L·w in step.

    The same pass builds L′·w for the ranges in ``work.proposal``, at almost no cost, because a
    site's weights are final once it has moved.
    """
    lanes, pair, innovation = len(tags.lanes), len(tags.pair), state.innovation
    index = load(state.range_index, 0, tags.lanes)
    both = simd.join(index, load(work.proposal, 0, tags.lanes))
    distant, site = innovation.size > CACHED, 0
    while site < graph.order.size:
        count, origin = element(graph.run, site), element(graph.start, site)
        if distant:
            for entry in range(origin, element(graph.start, site + count)):
                for line in range(0, pair, 16):
                    simd.prefetch(innovation, element(graph.row, entry + AHEAD) + line)
        for k in range(count):
            pull = simd.splat(0.0, tags.lanes)
            for entry in range(element(graph.start, site + k), element(graph.start, site + k + 1)):
                factor = lookup(graph.value, entry, graph.ranges, both)
                store(work.factors, (entry - origin) * pair, factor)
                pull += simd.lower_half(factor) * load(innovation, element(graph.row, entry), tags.lanes)
            store(work.run, k * lanes, pull)
            norm = lookup(graph.norm, site + k, graph.ranges, index)
            store(work.run, len(tags.flat) + k * lanes, norm)
        if graph.twin_start[site] < graph.twin_start[site + 1]:
            value, prior = _prior_draw(site, state, noise, work, tags, tags.lanes)
            value = _absorb_twins(site, value, prior, graph, state, noise, work, tags)
            _keep(site, value, state, work, tags, tags.lanes)
        elif count * lanes == len(tags.flat):
            _draw_run(site, state, noise, work, tags, tags.flat)
        else:
            _draw_run(site, state, noise, work, tags, tags.lanes)
        for k in range(count):
            new = load(state.weights, (site + k) * lanes, tags.lanes)
            change = simd.join(load(work.run, k * lanes, tags.lanes), new)
            for entry in range(element(graph.start, site + k), element(graph.start, site + k + 1)):
                at, factor = element(graph.row, entry), load(work.factors, (entry - origin) * pair, tags.pair)
                store(innovation, at, load(innovation, at, tags.pair) + factor * change)
        site += count


@step
def rebuild_innovations(graph: Columns, state: State, tags: Tags) -> None:
    """Compute L·w afresh, so that rounding errors do not pile up."""
    index = load(state.range_index, 0, tags.lanes)
    fill(state.innovation, 0.0)
    for site in range(graph.order.size):
        value = load(state.weights, site * len(tags.lanes), tags.lanes)
        for entry in range(element(graph.start, site), element(graph.start, site + 1)):
            at, factor = element(graph.row, entry), lookup(graph.value, entry, graph.ranges, index)
            store(state.innovation, at, load(state.innovation, at, tags.lanes) + factor * value)
