"""Addressing that all the kernels share."""

import inspect
from typing import Any, TypeAlias

import triton
import triton.language as tl

from brs_kernels import layout

#: Every run-time value of a kernel: a pointer, a number or a block of them.
Tile: TypeAlias = tl.tensor

# A kernel may read a global only if it is a constexpr.
NO_MOVE = tl.constexpr(layout.NO_MOVE)
RESCALE = tl.constexpr(layout.RESCALE)
LEVEL = tl.constexpr(layout.LEVEL)
RERANGE = tl.constexpr(layout.RERANGE)
SCALAR_ROWS = tl.constexpr(layout.SCALAR_ROWS)
MOVE_UNIFORM = tl.constexpr(layout.MOVE_UNIFORM)
RANGE_SIDE = tl.constexpr(layout.RANGE_SIDE)


def kernel(function: Any) -> Any:
    """A kernel that Python launches. Only its constexpr arguments select a compiled variant.

    Triton would also compile apart for a size of 1 or a multiple of 16, and the check at first use
    could then not try the very code that a fit runs. Within another kernel it stays a call, since
    inlined stages would hold each other's addresses in registers, and spill.
    """
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(do_not_specialize=names, noinline=True)(function)


@triton.jit
def whose(chains: Tile, fields: Tile, FIELDS: tl.constexpr) -> tuple[Tile, ...]:
    """This program's number, replicate and chain; its field numbers; which of those are real."""
    program = tl.program_id(0).to(tl.int64)
    field = tl.arange(0, FIELDS)
    return program, program // chains, program % chains, field, field < fields


@triton.jit
def lanes(fields: Tile, LANES: tl.constexpr) -> tuple[Tile, ...]:
    """Lay sites and their fields end to end, so that a pass over single fields needs no padding.

    Each lane's site within the tile and its field, which lanes are used, and the sites in a tile.
    """
    lane = tl.arange(0, LANES)
    length = LANES // fields
    return lane // fields, lane % fields, lane < length * fields, length


@triton.jit
def cells(
    replicate: Tile,
    rows: Tile,
    row: Tile,
    chains: Tile,
    chain: Tile,
    width: Tile,
    column: Tile,
) -> Tile:
    """Offsets (row, column) into a tensor shaped (replicate, rows, chain, width)."""
    return ((replicate * rows + row[:, None]) * chains + chain) * width + column[None, :]


@triton.jit
def scalar(scalars: Tile, program: Tile, row: Tile, fields: Tile, field: Tile) -> Tile:
    """One row of this iteration's scalar noise."""
    at = (program * SCALAR_ROWS + row) * fields + field
    return tl.load(scalars + at, field < fields, 1.0)


@triton.jit
def neighbouring_range(index: Tile, side: Tile, ranges: Tile) -> Tile:
    return tl.minimum(tl.maximum(index + tl.where(side < 0.5, 1, -1), 0), ranges - 1)


@triton.jit
def pick(vector: Tile, field: Tile, j: Tile) -> Tile:
    return tl.sum(tl.where(field == j, vector, 0), 0)


@triton.jit
def first_cells(
    replicate: Tile, sites: Tile, chains: Tile, chain: Tile, fields: Tile, field: Tile
) -> tuple[Tile, ...]:
    """In a tensor (replicate, site, chain, field): site 0's offsets, and the step to the next."""
    return (replicate * sites * chains + chain) * fields + field, chains * fields


@triton.jit
def row_product(
    values: Tile,
    step: Tile,
    table: Tile,
    ranges: Tile,
    columns: Tile,
    row: Tile,
    mask: Tile,
    count: Tile,
    width: Tile,
    stride: Tile,
) -> Tile:
    """Σ table[row, k]·values[columns[row, k]] over the first ``count`` entries of each row.

    ``values`` and ``table`` point to the field's value at site 0, and to the table's first entry
    at its range. ``row`` counts through the whole batch. These broadcast to the ``mask``. The table
    has ``width`` entries a row, and ``columns`` has ``stride``.
    """
    total = tl.zeros(mask.shape, tl.float32)
    start = row + tl.zeros(mask.shape, tl.int64)
    k = 0
    while k < count:
        column = tl.load(columns + start * stride + k, mask, 0).to(tl.int64)
        weight = tl.load(table + (start * width + k) * ranges, mask, 0.0)
        total += weight * tl.load(values + column * step, mask & (weight != 0), 0.0)
        k += 1
    return total
