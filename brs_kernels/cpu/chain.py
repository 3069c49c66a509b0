"""Whole iterations for one task, in a single call."""

from __future__ import annotations

from numpy import ndarray

from brs_kernels import layout
from brs_kernels.cpu import gibbs
from brs_kernels.cpu.jit import entry
from brs_kernels.cpu.moves import apply_move
from brs_kernels.cpu.noise import fill_exponential, fill_normal
from brs_kernels.cpu.records import Columns, Data, Noise, State, Tags, Targets, Work
from brs_kernels.cpu.reference import reference
from brs_kernels.cpu.sweep import draw_weights, rebuild_innovations

#: The innovations are computed afresh once in so many iterations.
REBUILD = 32


@entry
def advance(
    graph: Columns,
    data: Data,
    targets: Targets,
    state: State,
    noise: Noise,
    work: Work,
    tags: Tags,
    generator: ndarray,
    done: int,
    moves: ndarray,
    scalars: ndarray,
    eta: ndarray,
    trace: ndarray,
) -> None:
    """Run an iteration for each of ``moves``, with ``scalars`` shaped (iteration, row, lane).

    ``done`` counts earlier iterations. An empty ``generator`` means that ``noise`` is given. The
    outputs are ``eta`` (chain, iteration, place), in which a target overwrites a fitted unit, and
    ``trace`` (chain, iteration, row, field); they are empty during warm-up.
    """
    graph = reference(graph)
    data = reference(data)
    targets = reference(targets)
    state = reference(state)
    noise = reference(noise)
    work = reference(work)
    tags = reference(tags)
    fields = len(tags.fields)
    chains = len(tags.lanes) // fields
    over_relaxation = data.prior[layout.OVER_RELAXATION]
    work.relaxation[0] = over_relaxation
    work.relaxation[1] = (2 / over_relaxation - 1) ** 0.5
    for t in range(len(moves)):
        if generator.size:
            fill_normal(generator, noise.normal)
            fill_exponential(generator, noise.exponential)
        gibbs.augment(data, state, noise, work, tags)
        if (done + t + 1) % REBUILD == 0:
            rebuild_innovations(graph, state, tags)
        gibbs.propose_ranges(scalars[t, layout.RANGE_SIDE], graph.ranges, state, work)
        draw_weights(graph, state, noise, work, tags)
        gibbs.draw_ranges(graph, data, state, scalars[t], work, tags)
        gibbs.draw_latent(data, state, noise, work, tags)
        if moves[t] != layout.NO_MOVE:
            apply_move(moves[t], graph, data, state, scalars[t], work, tags)
        if not data.bernoulli:
            gibbs.draw_noise_variance(data, state, scalars[t], work, tags)
        if not trace.size:
            continue
        for chain in range(len(trace)):
            out = eta[chain, t]
            row = trace[chain, t]
            for unit in range(data.destination.size):
                out[data.destination[unit]] = state.eta[unit * chains + chain]
            for field in range(data.fields):
                lane = chain * fields + field
                row[layout.TRACE_LEVEL, field] = state.level[lane]
                row[layout.TRACE_FIELD_VARIANCE, field] = state.field_variance[lane]
                row[layout.TRACE_RANGE, field] = state.range_index[lane]
                row[layout.TRACE_NOISE_VARIANCE, field] = state.noise_variance[chain]
        if generator.size:
            fill_normal(generator, noise.targets)
        gibbs.predict(targets, graph.ranges, state, noise, eta, t, work, tags)
