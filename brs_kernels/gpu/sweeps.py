"""The two kernels that walk through the graph in order."""

import triton
import triton.language as tl

from brs_kernels import layout
from brs_kernels.gpu.common import (
    MOVE_UNIFORM,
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

OVER_RELAXATION = tl.constexpr(layout.OVER_RELAXATION)
#: How many entries of each column are read at once.
DEPTH = tl.constexpr(8)


@triton.jit
def _column_tile(
    table: Tile,
    ranges: Tile,
    entries: Tile,
    width: Tile,
    origin: Tile,
    step: Tile,
    first: Tile,
    length: Tile,
    done: Tile,
    real: Tile,
) -> tuple[Tile, ...]:
    """(site, entry, field): the next entries of L, where their innovations are, and a mask.

    ``table`` and ``entries`` point to this data set's own, the former at each field's range.
    """
    turn = done + tl.arange(0, DEPTH)[None, :]
    present = turn < length[:, None]
    entry = tl.load(entries + first[:, None] + turn, present, 0).to(tl.int64)[:, :, None]
    mask = present[:, :, None] & real[None, None, :]
    value = tl.load(table[None, None, :] + entry * ranges, mask, 0.0)
    return value, origin[None, None, :] + entry // width * step, mask


@kernel
def sweep(
    weights: Tile,
    innovation: Tile,
    latent: Tile,
    level: Tile,
    field_variance: Tile,
    range_index: Tile,
    working: Tile,
    variance: Tile,
    normal: Tile,
    factor: Tile,
    colour_order: Tile,
    colour_start: Tile,
    column_entry: Tile,
    column_start: Tile,
    unit_order: Tile,
    unit_start: Tile,
    constants: Tile,
    first_colour: Tile,
    last_colour: Tile,
    colours: Tile,
    sites: Tile,
    units: Tile,
    width: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    normals: Tile,
    FIELDS: tl.constexpr,
    SITES: tl.constexpr,
) -> None:
    """Update the weights of the sites whose colour lies in the given span."""
    program, replicate, chain, field, real = whose(chains, fields, FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, field)
    own = program * fields + field
    index = tl.load(range_index + own, real, 0)
    tau = tl.load(field_variance + own, real, 0.0)
    table = factor + replicate * sites * width * ranges + index
    entries = column_entry + replicate * sites * width
    beta = tl.load(level + own, real, 0.0)[None, :]
    over_relaxation = tl.load(constants + OVER_RELAXATION).to(tl.float32)
    shrink = tl.sqrt(2 / over_relaxation - 1)
    colour = first_colour
    while colour < last_colour:
        bounds = colour_start + replicate * (colours + 1) + colour
        begin = tl.load(bounds) + tl.program_id(1) * SITES
        end = tl.load(bounds + 1)
        while begin < end:
            place = begin + tl.arange(0, SITES)
            here = place < end
            site = tl.load(colour_order + replicate * sites + place, here, 0)
            mask = here[:, None] & real[None, :]
            edge = replicate * (sites + 1) + site
            first = tl.load(column_start + edge, here, 0)
            length = tl.load(column_start + edge + 1, here, 0) - first
            longest = tl.max(length, 0)
            done = 0
            pull = tl.zeros(mask.shape, tl.float32)
            norm = tl.zeros(mask.shape, tl.float32)
            while done < longest:
                value, at, present = _column_tile(
                    table, ranges, entries, width, origin, step, first, length, done, real
                )
                pull += tl.sum(value * tl.load(innovation + at, present, 0.0), 1)
                norm += tl.sum(value * value, 1)
                done += DEPTH
            norm = tl.where(mask, norm, 1.0)
            cell = cells(replicate, sites, site, chains, chain, fields, field)
            old = tl.load(weights + cell, mask, 0.0)
            sd = tl.sqrt(tau[None, :] / norm)
            epsilon = normal + cells(replicate, units, site, chains, chain, normals, field)
            draw = old - pull / norm + shrink * sd * tl.load(epsilon, mask, 0.0)

            # Condition on each of the site's units, with the covariance as root·rootᵀ.
            root = tl.where(field[None, :, None] == field[None, None, :], sd[:, :, None], 0.0)
            start = tl.load(unit_start + edge, here, 0)
            count = tl.load(unit_start + edge + 1, here, 0) - start
            k = 0
            most = tl.max(count, 0)
            while k < most:
                seen = k < count
                unit = tl.load(unit_order + replicate * units + start + k, seen, 0)
                slot = (replicate * units + unit) * chains + chain
                loads = latent + slot[:, None] * fields + field[None, :]
                loading = tl.load(loads, seen[:, None] & real[None, :], 0.0)
                noise = tl.load(variance + slot, seen, 1.0)
                error = tl.load(normal + slot * normals + 2 * fields, seen, 0.0) * tl.sqrt(noise)
                surprise = tl.load(working + slot, seen, 0.0) - shrink * error
                surprise -= tl.sum(loading * (beta + draw), 1)
                projection = tl.sum(root * loading[:, :, None], 1)
                gain = tl.sum(root * projection[:, None, :], 2)
                total = noise + tl.sum(projection * projection, 1)
                draw += gain * (surprise / total)[:, None]
                gain = gain / (total + tl.sqrt(total * noise))[:, None]
                root -= gain[:, :, None] * projection[:, None, :]
                k += 1

            change = over_relaxation * (draw - old)
            tl.debug_barrier()
            tl.store(weights + cell, old + change, mask)
            done = 0
            while done < longest:
                value, at, present = _column_tile(
                    table, ranges, entries, width, origin, step, first, length, done, real
                )
                moved = tl.load(innovation + at, present, 0.0) + value * change[:, None, :]
                tl.debug_barrier()
                tl.store(innovation + at, moved, present)
                done += DEPTH
            begin += tl.num_programs(1) * SITES
        tl.debug_barrier()
        colour += 1


@kernel
def solve(
    weights: Tile,
    solution: Tile,
    range_index: Tile,
    scalars: Tile,
    factor: Tile,
    columns: Tile,
    generation_order: Tile,
    generation_start: Tile,
    generations: Tile,
    sites: Tile,
    width: Tile,
    chains: Tile,
    fields: Tile,
    ranges: Tile,
    FIELDS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Solve L′·solution = L·w for the ranges that the move proposes, a generation at a time."""
    program, replicate, chain, _, _ = whose(chains, fields, FIELDS)
    place, field, used, length = lanes(fields, BLOCK * FIELDS)
    origin, step = first_cells(replicate, sites, chains, chain, fields, field)
    index = tl.load(range_index + program * fields + field)
    proposal = neighbouring_range(
        index, scalar(scalars, program, MOVE_UNIFORM, fields, field), ranges
    )
    now, proposed = factor + index, factor + proposal
    generation = 0
    while generation < generations:
        bounds = generation_start + replicate * (generations + 1) + generation
        begin = tl.load(bounds)
        end = tl.load(bounds + 1)
        while begin < end:
            mask = used & (begin + place < end)
            site = tl.load(generation_order + replicate * sites + begin + place, mask, 0)
            row = replicate * sites + site
            rest = row_product(
                weights + origin, step, now, ranges, columns, row, mask, width, width, width
            )
            rest -= row_product(
                solution + origin,
                step,
                proposed,
                ranges,
                columns,
                row,
                mask,
                width - 1,
                width,
                width,
            )
            last = tl.load(proposed + ((row + 1) * width - 1) * ranges, mask, 1.0)
            tl.store(solution + origin + site.to(tl.int64) * step, rest / last, mask)
            begin += length
        tl.debug_barrier()
        generation += 1
