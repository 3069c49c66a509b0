"""Kernels that treat every site, unit or target alike."""

import triton
import triton.language as tl

from brs_kernels.gpu.common import (
    RANGE_SIDE,
    RERANGE,
    RESCALE,
    Tile,
    cells,
    first_cells,
    kernel,
    lanes,
    neighbouring_range,
    row_product,
    scalar,
    whose,
)


@kernel
def range_sums(
    weights: Tile,
    range_index: Tile,
    scalars: Tile,
    factor: Tile,
    columns: Tile,
    row_sum: Tile,
    partial: Tile,
    sites: Tile,
    width: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Partial sums of s² and (L·1)·s: rows 0 and 1 at the current ranges, 2 and 3 as proposed."""
    program, replicate, chain, column, _ = whose(chains, fields, FIELDS)
    place, field, used, length = lanes(fields, BLOCK * FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, field)
    index = tl.load(range_index + program * fields + field)
    out = partial + (program * tl.num_programs(1) + tl.program_id(1)) * (FIELDS + 1) * FIELDS
    is_of = field[:, None] == column[None, :]
    for side in range(2):
        squares = tl.zeros(field.shape, tl.float64)
        pull = tl.zeros(field.shape, tl.float64)
        begin = tl.program_id(1) * length
        while begin < sites:
            mask = used & (begin + place < sites)
            row = replicate * sites + begin + place
            value = row_product(
                weights + origin,
                step,
                factor + index,
                ranges,
                columns,
                row,
                mask,
                width,
                width,
                width,
            )
            squares += value * value
            pull += value * tl.load(row_sum + row * ranges + index, mask, 0.0)
            begin += tl.num_programs(1) * length
        at = out + 2 * side * FIELDS + column
        tl.store(at, tl.sum(tl.where(is_of, squares[:, None], 0.0), 0))
        tl.store(at + FIELDS, tl.sum(tl.where(is_of, pull[:, None], 0.0), 0))
        index = neighbouring_range(
            index, scalar(scalars, program, RANGE_SIDE, fields, field), ranges
        )


@triton.jit
def _direction(move: Tile, value: Tile, average: Tile, solution: Tile, mask: Tile) -> Tile:
    """The move's direction where the weights are ``value``."""
    if move == RERANGE:
        direction = tl.load(solution, mask, 0.0) - value
    elif move == RESCALE:
        direction = value - average
    else:
        direction = 0 * value + 1
    return tl.where(mask, direction, 0.0)


@kernel
def draw_latent(
    weights: Tile,
    latent: Tile,
    level: Tile,
    mean: Tile,
    sd: Tile,
    working: Tile,
    variance: Tile,
    normal: Tile,
    unit_site: Tile,
    solution: Tile,
    average: Tile,
    partial: Tile,
    sites: Tile,
    units: Tile,
    chains: Tile,
    fields: Tile,
    normals: Tile,
    move: Tile,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Draw f, and take partial sums of the move's Gram matrix and, in the last row, its score."""
    program, replicate, chain, field, real = whose(chains, fields, FIELDS)
    beta = tl.load(level + program * fields + field, real, 0.0)[None, :]
    centre = tl.load(average + program * fields + field, real, 0.0).to(tl.float32)
    gram = tl.zeros([FIELDS, FIELDS], tl.float64)
    score = tl.zeros([FIELDS], tl.float64)
    begin = tl.program_id(1) * BLOCK
    while begin < units:
        unit = begin + tl.arange(0, BLOCK)
        here = unit < units
        row = replicate * units + unit
        mask = here[:, None] & real[None, :]
        slot = row * chains + chain
        cell = cells(
            replicate, sites, tl.load(unit_site + row, here, 0), chains, chain, fields, field
        )
        value = tl.load(weights + cell, mask, 0.0)
        given = row[:, None] * fields + field[None, :]
        spread = tl.load(sd + given, mask, 0.0)
        loading = beta + value
        epsilon = tl.load(normal + slot[:, None] * normals + fields + field[None, :], mask, 0.0)
        draw = tl.load(mean + given, mask, 0.0) + spread * epsilon
        gain = spread * spread * loading
        u = tl.load(working + slot, here, 0.0)
        noise = tl.load(variance + slot, here, 1.0)
        error = tl.load(normal + slot * normals + 2 * fields + 1, here, 0.0) * tl.sqrt(noise)
        share = (u - error - tl.sum(loading * draw, 1)) / (noise + tl.sum(gain * loading, 1))
        draw += gain * share[:, None]
        tl.store(latent + slot[:, None] * fields + field[None, :], draw, mask)
        column = draw * _direction(move, value, centre[None, :], solution + cell, mask)
        weighted = column / noise[:, None]
        score += tl.sum(weighted * (u - tl.sum(loading * draw, 1))[:, None], 0)
        gram += tl.sum(weighted[:, :, None] * column[:, None, :], 0)
        begin += tl.num_programs(1) * BLOCK
    out = partial + (program * tl.num_programs(1) + tl.program_id(1)) * (FIELDS + 1) * FIELDS
    tl.store(out + field[:, None] * FIELDS + field[None, :], gram)
    tl.store(out + FIELDS * FIELDS + field, score)


@kernel
def apply_move(
    weights: Tile,
    solution: Tile,
    average: Tile,
    amount: Tile,
    site_count: Tile,
    sites: Tile,
    chains: Tile,
    fields: Tile,
    move: Tile,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program, replicate, chain, _, _ = whose(chains, fields, FIELDS)
    place, field, used, length = lanes(fields, BLOCK * FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, field)
    centre = tl.load(average + program * fields + field).to(tl.float32)
    size = tl.load(amount + program * fields + field)
    begin = tl.program_id(1) * length
    end = tl.load(site_count + replicate)
    while begin < end:
        mask = used & (begin + place < end)
        cell = origin + (begin + place).to(tl.int64) * step
        value = tl.load(weights + cell, mask, 0.0)
        value += size * _direction(move, value, centre, solution + cell, mask)
        tl.debug_barrier()
        tl.store(weights + cell, value, mask)
        begin += tl.num_programs(1) * length


@kernel
def refresh(
    weights: Tile,
    innovation: Tile,
    latent: Tile,
    eta: Tile,
    level: Tile,
    range_index: Tile,
    response: Tile,
    tempering: Tile,
    factor: Tile,
    columns: Tile,
    unit_site: Tile,
    unit_place: Tile,
    partial: Tile,
    out: Tile,
    draw: Tile,
    draws: Tile,
    rows: Tile,
    sites: Tile,
    units: Tile,
    width: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Recompute L·w and η, sum squared residuals, and write η out if it is kept."""
    program, replicate, chain, field, real = whose(chains, fields, FIELDS)
    site, own, used, length = lanes(fields, BLOCK * FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, own)
    table = factor + tl.load(range_index + program * fields + own)
    first = tl.program_id(1) * length
    while first < sites:
        present = used & (first + site < sites)
        at_site = replicate * sites + first + site
        value = row_product(
            weights + origin, step, table, ranges, columns, at_site, present, width, width, width
        )
        tl.store(innovation + origin + (first + site).to(tl.int64) * step, value, present)
        first += tl.num_programs(1) * length
    beta = tl.load(level + program * fields + field, real, 0.0)[None, :]
    squares = tl.zeros([BLOCK], tl.float64)
    begin = tl.program_id(1) * BLOCK
    while begin < units:
        number = begin + tl.arange(0, BLOCK)
        here = number < units
        row = replicate * units + number
        mask = here[:, None] & real[None, :]
        slot = row * chains + chain
        cell = cells(
            replicate, sites, tl.load(unit_site + row, here, 0), chains, chain, fields, field
        )
        loading = tl.load(latent + slot[:, None] * fields + field[None, :], mask, 0.0)
        fitted = tl.sum(loading * (beta + tl.load(weights + cell, mask, 0.0)), 1)
        tl.store(eta + slot, fitted, here)
        residual = tl.load(response + row, here, 0.0) - fitted
        squares += tl.load(tempering + row, here, 1.0) * residual * residual
        if draws > 0:
            place = tl.load(unit_place + row, here, -1)
            tl.store(out + (program * draws + draw) * rows + place, fitted, place >= 0)
        begin += tl.num_programs(1) * BLOCK
    at = (program * tl.num_programs(1) + tl.program_id(1)) * (FIELDS + 1) * FIELDS
    tl.store(partial + at, tl.sum(squares, 0))


@kernel
def predict(
    weights: Tile,
    level: Tile,
    field_variance: Tile,
    range_index: Tile,
    target_neighbors: Tile,
    target_weight: Tile,
    target_mean: Tile,
    target_sd: Tile,
    target_place: Tile,
    target_normal: Tile,
    out: Tile,
    draw: Tile,
    draws: Tile,
    rows: Tile,
    targets: Tile,
    sites: Tile,
    width: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    target_normals: Tile,
    LATENT: tl.constexpr,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write η at the targets."""
    program, replicate, chain, field, real = whose(chains, fields, FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, field)
    own = program * fields + field
    index = tl.load(range_index + own, real, 0)
    beta = tl.load(level + own, real, 0.0)[None, :]
    tau = tl.sqrt(tl.load(field_variance + own, real, 0.0))[None, :]
    begin = tl.program_id(1) * BLOCK
    while begin < targets:
        target = begin + tl.arange(0, BLOCK)
        here = target < targets
        row = replicate * targets + target
        mask = here[:, None] & real[None, :]
        value = beta + row_product(
            weights + origin[None, :],
            step,
            target_weight + index[None, :],
            ranges,
            target_neighbors,
            row[:, None],
            mask,
            width - 1,
            width,
            width - 1,
        )
        last = target_weight + ((row[:, None] + 1) * width - 1) * ranges + index[None, :]
        epsilon = target_normal + cells(
            replicate, targets, target, chains, chain, target_normals, field
        )
        value += tau * tl.load(last, mask, 0.0) * tl.load(epsilon, mask, 0.0)
        given = row[:, None] * fields + field[None, :]
        loading = tl.load(target_mean + given, mask, 0.0)
        if LATENT:
            loading += tl.load(target_sd + given, mask, 0.0) * tl.load(epsilon + fields, mask, 0.0)
        place = tl.load(target_place + row, here, -1)
        tl.store(
            out + (program * draws + draw) * rows + place, tl.sum(value * loading, 1), place >= 0
        )
        begin += tl.num_programs(1) * BLOCK
