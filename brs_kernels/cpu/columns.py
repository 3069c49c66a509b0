"""Lay one data set's graph out for the sweep."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from brs_kernels.cpu.jit import entry
from brs_kernels.cpu.records import AHEAD, MAX_RANGES

#: Sites that are swept together, and whose innovations therefore stay in the cache together.
REGION = 2048


def aligned(size: int, dtype: type = np.float32) -> ndarray:
    """Zeros that start on a cache line."""
    raw: ndarray = np.zeros(size + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + size]


def range_table(values: ndarray) -> ndarray:
    """Flatten (…, range), with room for a whole vector to be loaded at the last row."""
    table = aligned(values.size + MAX_RANGES)
    table[: values.size] = values.ravel()
    return table


def sweep_order(points: ndarray, columns: ndarray, exists: ndarray) -> ndarray:
    """The sites region by region, and within a region by the length of their column.

    Any order is a valid sweep. In this one the processor predicts
    the length of each inner loop.
    """
    length = np.bincount(columns[exists], minlength=len(points))
    region = np.zeros(len(points), np.int64)
    if len(points) > REGION:
        region[KDTree(points).indices] = np.arange(len(points)) // REGION
    return np.lexsort((length, region))


def _transpose(columns: ndarray, exists: ndarray) -> tuple[ndarray, ndarray]:
    """The entries of L, numbered by rows and sorted into columns, and where each column starts.

    The diagonal leads each column.
    """
    row_start = np.concatenate([[0], exists.sum(1).cumsum()])
    by_rows = np.flatnonzero(exists), columns[exists], row_start
    matrix = csr_array(by_rows, shape=(len(columns), len(columns))).tocsc()
    return matrix.data, matrix.indptr.astype(np.int64)


@entry
def _form_runs(
    order: ndarray,
    start: ndarray,
    row: ndarray,
    alone: ndarray,
    size: int,
    reach: int,
    taken: ndarray,
    run: ndarray,
) -> None:
    """Cut ``order`` into runs, swapping in sites from up to ``reach`` places ahead to fill one."""
    at = 0
    while at < len(order):
        count = 0
        for candidate in range(at, min(at + size + reach, len(order))):
            site = order[candidate]
            free = not alone[site]
            for e in range(start[site], start[site + 1]):
                free = free and taken[row[e]] != at
            if free:
                for e in range(start[site], start[site + 1]):
                    taken[row[e]] = at
                order[candidate] = order[at + count]
                order[at + count] = site
                count += 1
            if not count or count == size or not (free or reach):
                break
        count = size if count == size else 1
        for k in range(count):
            run[at + k] = count
        at += count


def _place(lengths: ndarray, run: ndarray) -> tuple[ndarray, ndarray]:
    """Where each column starts once its run is interleaved, and its padded length."""
    runs_before = np.cumsum(1 / run) - 1 / run  # exact, as a run's size is a power of two
    within = (runs_before % 1 * run).astype(np.int64)
    first = np.flatnonzero(within == 0)
    padded = np.repeat(np.maximum.reduceat(lengths, first), run[first])
    start = np.cumsum(padded) - padded - within * padded + within
    return start.astype(np.uint32), padded.astype(np.uint32)


def by_columns(
    columns: ndarray,
    exists: ndarray,
    factor: ndarray,
    alone: ndarray,
    order: ndarray,
    lanes: int,
    reorder: bool,
) -> tuple[ndarray, dict[str, ndarray]]:
    """Transpose L from rows (site, m + 1, range). ``alone`` marks the sites with repeated rows.

    Returns the final sweep order, and the parts of ``Columns`` that describe L.
    """
    entries, source = _transpose(columns, exists)
    lengths = np.diff(source)
    order = order.copy()
    ranges = factor.shape[2]
    rows = entries // columns.shape[1]
    run = np.ones(len(order), np.uint32)
    if lanes < 16:
        taken = np.full(len(order), -1)
        _form_runs(order, source, rows, alone, 16 // lanes, 16 * reorder, taken, run)
    start, length = _place(lengths[order], run)
    size = int(length.sum())
    position = np.argsort(order).astype(np.uint32)
    row = np.zeros(size + AHEAD, np.uint32)
    value = aligned(size * ranges + MAX_RANGES)
    norm = np.empty((len(order), ranges), np.float32)
    for first in range(0, len(order), REGION):  # a few columns at a time, to spare memory
        sites = slice(first, first + REGION)
        edges = source[first : first + REGION + 1]
        block = slice(edges[0], edges[-1])
        own = np.repeat(position[sites], lengths[sites])
        turn = np.arange(edges[0], edges[-1]) - np.repeat(edges[:-1], lengths[sites])
        destination = start[own] + turn * run[own]
        row[destination] = position[rows[block]] * np.uint32(2 * lanes)
        values = factor.reshape(-1, ranges).take(entries[block], axis=0)
        value[: size * ranges].reshape(size, ranges)[destination] = values
        norm[position[sites]] = np.add.reduceat(np.square(values), edges[:-1] - edges[0])
    parts = {"start": start, "length": length, "row": row, "value": value}
    return order, parts | {"run": run, "order": position, "norm": range_table(norm)}
