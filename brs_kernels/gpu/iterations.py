"""Whole iterations in one launch, for data sets so small that a chain needs one program."""

import torch
import triton.language as tl

from brs_kernels import layout
from brs_kernels.gpu import choices, noise, passes, sweeps
from brs_kernels.gpu.common import NO_MOVE, RERANGE, SCALAR_ROWS, Tile, kernel
from brs_kernels.gpu.noise import PG_TERMS

UNIT_STREAM = tl.constexpr(layout.UNIT_STREAM)
PG_STREAM = tl.constexpr(layout.PG_STREAM)
TARGET_STREAM = tl.constexpr(layout.TARGET_STREAM)
#: The moves of so many iterations fit into one 32-bit argument, at two bits each.
MOST = 15
#: Left to itself, CUDA's assembler would spill a few registers. ROCm has no such option.
OPTIONS = {} if torch.version.hip else {"maxnreg": 192}


# fmt: off
@kernel
def iterate(
    moves: Tile, count: Tile, makes_noise: Tile, step: Tile, draw: Tile, key: Tile, chains: Tile,
    response: Tile, tempering: Tile, eta: Tile, noise_variance: Tile, normal: Tile,
    exponential: Tile, working: Tile, variance: Tile, units: Tile, fields: Tile, normals: Tile,
    weights: Tile, innovation: Tile, latent: Tile, level: Tile, field_variance: Tile,
    range_index: Tile, factor: Tile, colour_order: Tile, colour_start: Tile, column_entry: Tile,
    column_start: Tile, unit_order: Tile, unit_start: Tile, constants: Tile, colours: Tile,
    sites: Tile, width: Tile, ranges: Tile, scalars: Tile, columns: Tile, row_sum: Tile,
    partial: Tile, average: Tile, log_det: Tile, level_precision: Tile, site_count: Tile,
    parts: Tile, solution: Tile, generation_order: Tile, generation_start: Tile, generations: Tile,
    mean: Tile, sd: Tile, unit_site: Tile, amount: Tile, level_mean: Tile, steps: Tile,
    unit_place: Tile, out: Tile, draws: Tile, rows: Tile, trace: Tile, target_neighbors: Tile,
    target_weight: Tile, target_mean: Tile, target_sd: Tile, target_place: Tile,
    target_normal: Tile, targets: Tile, target_normals: Tile, BLOCK: tl.constexpr,
    BERNOULLI: tl.constexpr, TEMPERED: tl.constexpr, FIELDS: tl.constexpr, SITES: tl.constexpr,
    LATENT: tl.constexpr,
) -> None:
    """Run ``count`` iterations from that ``step``. Each stage is a kernel of its own elsewhere."""
    done = 0
    while done < count:
        move = (moves >> (2 * done)) & 3
        if makes_noise != 0:
            noise.fill(
                normal, key, units, normals // 4, chains, step + done, UNIT_STREAM, True,
            )
            if BERNOULLI:
                noise.fill(
                    exponential, key, units, PG_TERMS // 4, chains, step + done, PG_STREAM, False,
                )
            if draws > 0:
                noise.fill(
                    target_normal, key, targets, target_normals // 4, chains, step + done,
                    TARGET_STREAM, True,
                )
        tl.debug_barrier()
        noise.augment(
            response, tempering, eta, noise_variance, normal, exponential, working, variance, units,
            chains, fields, normals, BERNOULLI, TEMPERED, FIELDS,
        )
        tl.debug_barrier()
        sweeps.sweep(
            weights, innovation, latent, level, field_variance, range_index, working, variance,
            normal, factor, colour_order, colour_start, column_entry, column_start, unit_order,
            unit_start, constants, 0 * colours, colours, colours, sites, units, width, chains,
            fields, ranges, normals, FIELDS, SITES,
        )
        passes.range_sums(
            weights, range_index, scalars, factor, columns, row_sum, partial, sites, width, chains,
            fields, ranges, FIELDS, BLOCK,
        )
        tl.debug_barrier()
        choices.choose_ranges(
            range_index, field_variance, average, partial, scalars, log_det, level_precision,
            site_count, constants, parts, chains, fields, ranges, FIELDS,
        )
        tl.debug_barrier()
        if move == RERANGE:
            sweeps.solve(
                weights, solution, range_index, scalars, factor, columns, generation_order,
                generation_start, generations, sites, width, chains, fields, ranges, FIELDS, BLOCK,
            )
        passes.draw_latent(
            weights, latent, level, mean, sd, working, variance, normal, unit_site, solution,
            average, partial, sites, units, chains, fields, normals, move, FIELDS, BLOCK,
        )
        tl.debug_barrier()
        if move != NO_MOVE:
            choices.choose_move(
                range_index, field_variance, level, average, amount, partial, scalars,
                level_precision, level_mean, constants, steps, parts, chains, fields, ranges, move,
                FIELDS,
            )
            tl.debug_barrier()
            passes.apply_move(
                weights, solution, average, amount, site_count, sites, chains, fields, move, FIELDS,
                BLOCK,
            )
            tl.debug_barrier()
        passes.refresh(
            weights, innovation, latent, eta, level, range_index, response, tempering, factor,
            columns, unit_site, unit_place, partial, out, draw + done, draws, rows, sites, units,
            width, chains, fields, ranges, FIELDS, BLOCK,
        )
        tl.debug_barrier()
        choices.finish(
            noise_variance, level, field_variance, range_index, partial, scalars, constants, trace,
            draw + done, draws, parts, chains, fields, BERNOULLI, FIELDS,
        )
        if draws > 0:
            passes.predict(
                weights, level, field_variance, range_index, target_neighbors, target_weight,
                target_mean, target_sd, target_place, target_normal, out, draw + done, draws, rows,
                targets, sites, width, chains, fields, ranges, target_normals, LATENT, FIELDS,
                BLOCK,
            )
        tl.debug_barrier()
        scalars += tl.num_programs(0).to(tl.int64) * SCALAR_ROWS * fields
        done += 1
# fmt: on
