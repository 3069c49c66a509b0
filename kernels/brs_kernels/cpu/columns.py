"""Lay one data set's graph out for the sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree

from brs_kernels.cpu.jit import entry
from brs_kernels.cpu.records import AHEAD, MAX_RANGES

#: Sites that are swept together, and whose innovations therefore stay in the cache together.
REGION = 2048


def aligned(size: int, dtype: type = np.float32) -> ndarray:
    """Zeros that start on a cache line."""
    raw = np.zeros(size + 16, dtype)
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


@entry
def _transpose(columns: ndarray, exists: ndarray, start: ndarray) -> ndarray:
    """The entries of L, numbered by rows, sorted into columns; the diagonal leads each."""
    cursor, entries = start.copy(), np.empty(start[-1], np.int64)
    for site in range(len(columns)):
        for k in range(columns.shape[1]):
            if exists[site, k]:
                entries[cursor[columns[site, k]]] = site * columns.shape[1] + k
                cursor[columns[site, k]] += 1
    return entries


@entry
def _form_runs(
    order: ndarray, start: ndarray, row: ndarray, alone: ndarray, size: int, reach: int
) -> ndarray:
    """Cut ``order`` into runs, swapping in sites from up to ``reach`` places ahead to fill one."""
    run, taken, at = np.ones(len(order), np.uint32), np.full(len(order), -1), 0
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
                order[candidate], order[at + count] = order[at + count], site
                count += 1
            if count in (0, size) or not (free or reach):
                break
        run[at] = size if count == size else 1
        at += run[at]
    return run


@entry
def _gather(order: ndarray, start: ndarray, entries: ndarray, factor: ndarray, out: ndarray) -> Any:
    """Copy the columns' values into ``out`` in sweep order; return their entries and norms."""
    ranges, at = factor.shape[1], 0
    ordered, norm = np.empty_like(entries), np.zeros((len(order), ranges), np.float32)
    for k in range(len(order)):
        for e in range(start[order[k]], start[order[k] + 1]):
            ordered[at] = entries[e]
            for g in range(ranges):
                value = factor[entries[e], g]
                out[at * ranges + g] = value
                norm[k, g] += value * value
            at += 1
    return ordered, norm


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
    lengths, order = np.bincount(columns[exists], minlength=len(order)), order.copy()
    start = np.concatenate([[0], np.cumsum(lengths)])
    entries, width = _transpose(columns, exists, start), columns.shape[1]
    run = _form_runs(order, start, entries // width, alone, max(1, 16 // lanes), 16 * reorder)
    value = aligned(len(entries) * factor.shape[2] + MAX_RANGES)
    entries, norm = _gather(order, start, entries, factor.reshape(-1, factor.shape[2]), value)
    position = np.argsort(order)
    return order, {
        "start": np.concatenate([[0], np.cumsum(lengths[order])]).astype(np.uint32),
        "row": np.pad(position[entries // width] * 2 * lanes, (0, AHEAD)).astype(np.uint32),
        "value": value,
        "run": run,
        "order": position.astype(np.uint32),
        "norm": range_table(norm),
    }
