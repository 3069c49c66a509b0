"""Kernels with one program a chain, which turn partial sums into new parameters, in float64."""

import triton
import triton.language as tl

from brs_kernels import layout
from brs_kernels.gpu.common import (
    LEVEL,
    MOVE_UNIFORM,
    RANGE_SIDE,
    RESCALE,
    Tile,
    kernel,
    neighbouring_range,
    pick,
    scalar,
    whose,
)

FIELD_SHAPE = tl.constexpr(layout.FIELD_SHAPE)
FIELD_SCALE = tl.constexpr(layout.FIELD_SCALE)
NOISE_SCALE = tl.constexpr(layout.NOISE_SCALE)
LEVEL_VARIANCE = tl.constexpr(layout.LEVEL_VARIANCE)
MOVE_NORMAL = tl.constexpr(layout.MOVE_NORMAL)
RANGE_ACCEPT = tl.constexpr(layout.RANGE_ACCEPT)
FIELD_GAMMA = tl.constexpr(layout.FIELD_GAMMA)
NOISE_GAMMA = tl.constexpr(layout.NOISE_GAMMA)
TRACE_ROWS = tl.constexpr(layout.TRACE_ROWS)
GRAM_GUARD = tl.constexpr(layout.GRAM_GUARD)
STEPS = tl.constexpr(len(layout.RESCALE_STEPS))


@triton.jit
def _total(partial: Tile, program: Tile, parts: Tile, offset: Tile, FIELDS: tl.constexpr) -> Tile:
    at = partial + program * parts * (FIELDS + 1) * FIELDS + offset
    total = tl.load(at)
    part = 1
    while part < parts:
        total += tl.load(at + part * (FIELDS + 1) * FIELDS)
        part += 1
    return total


@kernel
def choose_ranges(
    range_index: Tile,
    field_variance: Tile,
    average: Tile,
    partial: Tile,
    scalars: Tile,
    log_det: Tile,
    level_precision: Tile,
    site_count: Tile,
    constants: Tile,
    parts: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    FIELDS: tl.constexpr,
) -> None:
    """Accept or refuse each range, draw τ², and note each field's average for the move."""
    program, replicate, _, field, real = whose(chains, fields, FIELDS)
    own = program * fields + field
    table = replicate * ranges
    index = tl.load(range_index + own, real, 0)
    proposal = neighbouring_range(
        index, scalar(scalars, program, RANGE_SIDE, fields, field), ranges
    )
    shape = tl.load(constants + FIELD_SHAPE) + tl.load(site_count + replicate).to(tl.float64) / 2
    prior = tl.load(constants + FIELD_SCALE)
    scale = prior + _total(partial, program, parts, field, FIELDS) / 2
    new_scale = prior + _total(partial, program, parts, 2 * FIELDS + field, FIELDS) / 2
    gain = tl.load(log_det + table + proposal) - tl.load(log_det + table + index)
    gain -= shape * tl.log(new_scale / scale)
    accept = tl.log(scalar(scalars, program, RANGE_ACCEPT, fields, field)) < gain
    index = tl.where(accept, proposal, index)
    scale = tl.where(accept, new_scale, scale)
    pull = _total(partial, program, parts, tl.where(accept, 3, 1) * FIELDS + field, FIELDS)
    tl.debug_barrier()
    tl.store(range_index + own, index, real)
    tl.store(
        field_variance + own, scale / scalar(scalars, program, FIELD_GAMMA, fields, field), real
    )
    tl.store(average + own, pull / tl.load(level_precision + table + index), real)


@triton.jit
def _joint_draw(precision: Tile, linear: Tile, normal: Tile, field: Tile, fields: Tile) -> Tile:
    """A draw from N(precision⁻¹·linear, precision⁻¹), by Cholesky factorisation."""
    root = precision * 0
    white = linear * 0
    j = 0
    while j < fields:
        column = tl.sum(tl.where(field[None, :] == j, precision, 0), 1)
        column = tl.where(field >= j, column, 0) / tl.sqrt(pick(column, field, j))
        value = pick(linear, field, j) / pick(column, field, j)
        root = tl.where(field[None, :] == j, column[:, None], root)
        precision -= column[:, None] * column[None, :]
        linear -= column * value
        white = tl.where(field == j, value + normal, white)
        j += 1
    draw = white * 0
    while j > 0:
        j -= 1
        column = tl.sum(tl.where(field[None, :] == j, root, 0), 1)
        value = (pick(white, field, j) - tl.sum(column * draw, 0)) / pick(column, field, j)
        draw = tl.where(field == j, value, draw)
    return draw


@kernel
def choose_move(
    range_index: Tile,
    field_variance: Tile,
    level: Tile,
    average: Tile,
    amount: Tile,
    partial: Tile,
    scalars: Tile,
    level_precision: Tile,
    level_mean: Tile,
    constants: Tile,
    steps: Tile,
    parts: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    move: Tile,
    FIELDS: tl.constexpr,
) -> None:
    """Decide how far each field goes along its direction."""
    program, replicate, _, field, real = whose(chains, fields, FIELDS)
    own = program * fields + field
    diagonal = field[:, None] == field[None, :]
    gram = _total(partial, program, parts, field[:, None] * FIELDS + field[None, :], FIELDS)
    score = _total(partial, program, parts, FIELDS * FIELDS + field, FIELDS)
    curvature = tl.sum(tl.where(diagonal, gram, 0), 1)
    index = tl.load(range_index + own, real, 0)
    beta = tl.load(level + own, real, 0.0)
    tau = tl.load(field_variance + own, real, 1.0)
    centre = tl.load(average + own, real, 0.0)
    precision = tl.load(level_precision + replicate * ranges + index)
    size = score * 0
    tl.debug_barrier()
    if move == LEVEL:
        gap = tl.load(level_mean + field, real, 0.0) - beta
        variance = tau / precision + tl.load(constants + LEVEL_VARIANCE)
        system = gram + tl.where(diagonal, (1 / variance + GRAM_GUARD * curvature)[:, None], 0)
        normal = scalar(scalars, program, MOVE_NORMAL, fields, field)
        total = _joint_draw(system, score + (gap - centre) / variance, normal, field, fields)
        share = tl.load(constants + LEVEL_VARIANCE) / variance
        change = gap + share * (total + centre - gap)
        change += tl.sqrt(share * tau / precision) * scalar(
            scalars, program, MOVE_NORMAL + 1, fields, field
        )
        tl.store(level + own, beta + change, real)
        size = total - change
    else:
        shape = 2 * tl.load(constants + FIELD_SHAPE) + 1
        rate = (tl.load(constants + FIELD_SCALE) + precision * centre * centre / 2) / tau
        j = 0
        while j < fields:  # every field is worked out, and only field j's result is used
            trial = score * 0
            if move == RESCALE:
                for k in range(STEPS):
                    jump = tl.load(steps + k) * scalar(
                        scalars, program, MOVE_NORMAL + k, fields, field
                    )
                    new = (1 + trial) * tl.exp(jump) - 1
                    gain = (new - trial) * (score - curvature * (new + trial) / 2) - shape * jump
                    gain -= rate * (1 / ((1 + new) * (1 + new)) - 1 / ((1 + trial) * (1 + trial)))
                    uniform = scalar(scalars, program, MOVE_UNIFORM + k, fields, field)
                    trial = tl.where(tl.log(uniform) < gain, new, trial)
            else:
                threshold = tl.log(scalar(scalars, program, MOVE_UNIFORM + 1, fields, field))
                trial = (threshold < score - curvature / 2).to(tl.float64)
            size = tl.where(field == j, trial, size)
            score -= pick(trial, field, j) * tl.sum(tl.where(field[:, None] == j, gram, 0), 0)
            j += 1
        if move == RESCALE:
            tl.store(field_variance + own, tau * (1 + size) * (1 + size), real)
        else:
            side = scalar(scalars, program, MOVE_UNIFORM, fields, field)
            tl.store(range_index + own, neighbouring_range(index, side, ranges), real & (size > 0))
    tl.store(amount + own, size, real)


@kernel
def finish(
    noise_variance: Tile,
    level: Tile,
    field_variance: Tile,
    range_index: Tile,
    partial: Tile,
    scalars: Tile,
    constants: Tile,
    trace: Tile,
    draw: Tile,
    draws: Tile,
    parts: Tile,
    chains: Tile,
    fields: Tile,
    BERNOULLI: tl.constexpr,
    FIELDS: tl.constexpr,
) -> None:
    """Draw σ², and write the trace if the draw is kept."""
    program, _, _, field, real = whose(chains, fields, FIELDS)
    if BERNOULLI:
        noise = tl.load(noise_variance + program)
    else:
        scale = tl.load(constants + NOISE_SCALE) + _total(partial, program, parts, 0, FIELDS) / 2
        gamma = pick(scalar(scalars, program, NOISE_GAMMA, fields, field), field, 0)
        noise = (scale / gamma).to(tl.float32)
        tl.store(noise_variance + program, noise)
    if draws > 0:
        own = program * fields + field
        at = trace + (program * draws + draw) * TRACE_ROWS * fields + field
        tl.store(at, tl.load(level + own, real, 0.0), real)
        tl.store(at + fields, tl.load(field_variance + own, real, 0.0), real)
        tl.store(at + 2 * fields, tl.load(range_index + own, real, 0).to(tl.float32), real)
        tl.store(at + 3 * fields, noise + 0 * field, real)
