"""Building an NNGP. ``torch_brs.nngp.factors`` and ``schedule`` define what is computed."""

import triton.language as tl

from brs_kernels.gpu.common import Tile, kernel

MOST_MEMBERS = tl.constexpr(16)
#: A word has a bit for each of so many colours.
COLOURS = tl.constexpr(32)
ENTRIES = tl.constexpr(64)


@kernel
def matern_factors(
    out: Tile,
    members: Tile,
    present: Tile,
    rates: Tile,
    constants: Tile,
    queries: Tile,
    size: Tile,
    dimensions: Tile,
    ranges: Tile,
) -> None:
    """A program solves one query's systems by Gauss-Jordan elimination, in its registers.

    ``constants`` are the polynomial's two coefficients, and the nugget.
    """
    system = tl.program_id(0).to(tl.int64)
    member = tl.arange(0, MOST_MEMBERS)
    i, j = member[:, None], member[None, :]
    squares = tl.zeros((MOST_MEMBERS, MOST_MEMBERS), tl.float64)
    axis = 0
    while axis < dimensions:
        along = tl.load(members + (system * size + member) * dimensions + axis, member < size, 0.0)
        squares += (along[:, None] - along[None, :]) * (along[:, None] - along[None, :])
        axis += 1
    distance = tl.sqrt(squares)
    there = tl.load(present + system * size + member, member < size, 0) != 0
    grid = 0
    while grid < ranges:
        t = distance * tl.load(rates + system // queries * ranges + grid)
        matrix = (1 + t * (tl.load(constants) + t * tl.load(constants + 1))) * tl.exp(-t)
        matrix = tl.where(there[:, None] & there[None, :], matrix, 0.0)
        matrix = tl.where(i == j, 1 + tl.load(constants + 2), matrix)
        k = 0
        while k < size - 1:
            row = tl.sum(tl.where(i == k, matrix, 0.0), 0)
            column = tl.sum(tl.where(j == k, matrix, 0.0), 1)
            row /= tl.sum(tl.where(member == k, row, 0.0), 0)
            matrix = tl.where(i == k, row[None, :], matrix - column[:, None] * row[None, :])
            k += 1
        last = tl.sum(tl.where(j == size - 1, matrix, 0.0), 1)
        root = tl.sqrt(tl.sum(tl.where(member == size - 1, last, 0.0), 0))
        at = out + (system * size + member) * ranges + grid
        tl.store(at, tl.where(member == size - 1, root, last).to(tl.float32), member < size)
        grid += 1


@kernel
def colour(
    colours: Tile,
    used: Tile,
    column_entry: Tile,
    column_start: Tile,
    site_count: Tile,
    sites: Tile,
    width: Tile,
) -> None:
    """A program colours one graph, a site after another, with barriers between them.

    ``colours`` come as −1. ``used`` is scratch, with a word for each site's family. A site that
    finds all of a word's colours taken waits for the next pass.
    """
    graph = tl.program_id(0).to(tl.int64)
    colours += graph * sites
    used += graph * sites
    column_entry += graph * sites * width
    column_start += graph * (sites + 1)
    count = tl.load(site_count + graph)
    bit = tl.arange(0, COLOURS)
    lane = tl.arange(0, ENTRIES)
    left = count
    first_colour = 0
    while left > 0:
        start = 0
        while start < count:
            tl.store(used + start + lane, 0, start + lane < count)
            start += ENTRIES
        site = 0
        while site < count:
            tl.debug_barrier()
            if tl.load(colours + site) < 0:
                first, last = tl.load(column_start + site), tl.load(column_start + site + 1)
                taken = tl.zeros((COLOURS,), tl.int32)
                at = first
                while at < last:
                    family = tl.load(column_entry + at + lane, at + lane < last, 0) // width
                    words = tl.load(used + family, at + lane < last, 0)
                    taken |= tl.max((words[:, None] >> bit[None, :]) & 1, 0)
                    at += ENTRIES
                free = tl.min(tl.where(taken == 0, bit, COLOURS), 0)
                if free < COLOURS:
                    at = first
                    while at < last:
                        family = tl.load(column_entry + at + lane, at + lane < last, 0) // width
                        words = tl.load(used + family, at + lane < last, 0)
                        tl.debug_barrier()
                        tl.store(used + family, words | (1 << free), at + lane < last)
                        at += ENTRIES
                    tl.store(colours + site, first_colour + free)
                    left -= 1
            site += 1
        tl.debug_barrier()
        first_colour += COLOURS
