"""The inner loops of building an NNGP and reading from it. Arrays are those of one data set."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from brs_kernels.cpu import simd
from brs_kernels.cpu.exponential import FAR, exp_minus
from brs_kernels.cpu.gibbs import lookup
from brs_kernels.cpu.jit import WIDE, entry, inline, step
from brs_kernels.cpu.simd import load, store

#: Systems that are solved side by side, one in each lane of a vector.
LANES = len(WIDE)
#: A search for neighbours measures so many points at a time.
SCAN_STEP = 2 * LANES


@inline
def _rough_squares(coordinates: ndarray, query: ndarray, limit: int, squares: ndarray) -> None:
    """Then come the least of them in each lane of two vectors."""
    width = coordinates.shape[1]
    padded = -(-limit // SCAN_STEP) * SCAN_STEP
    low = high = simd.splat(math.inf, WIDE)
    for at in range(0, padded, SCAN_STEP):
        first = second = simd.splat(0.0, WIDE)
        for axis in range(len(coordinates)):
            own = np.float32(query[axis])
            gap = load(coordinates, axis * width + at, WIDE) - own
            next_gap = load(coordinates, axis * width + at + LANES, WIDE) - own
            first, second = first + gap * gap, second + next_gap * next_gap
        store(squares, at, first)
        store(squares, at + LANES, second)
        if at + SCAN_STEP > limit:
            for beyond in range(limit, padded):
                squares[beyond] = math.inf
            first, second = load(squares, at, WIDE), load(squares, at + LANES, WIDE)
        low = simd.where_below(first, low, first, low)
        high = simd.where_below(second, high, second, high)
    store(squares, width, low)
    store(squares, width + LANES, high)


@inline
def _mth_least(values: ndarray, m: int) -> float:
    """Of two vectors, or infinity if they are too few."""
    low, high = load(values, 0, WIDE), load(values, LANES, WIDE)
    low_rank = high_rank = simd.splat(0.0, WIDE)
    for k in range(SCAN_STEP):
        low_rank = simd.where_below(low, values[k], low_rank, low_rank + 1.0)
        high_rank = simd.where_below(high, values[k], high_rank, high_rank + 1.0)
    store(values, 0, simd.where_below(low_rank, m, math.inf, low))
    store(values, LANES, simd.where_below(high_rank, m, math.inf, high))
    least = math.inf
    for k in range(SCAN_STEP):
        least = values[k] if values[k] < least else least
    return least


@entry
def scan(
    points: ndarray,
    coordinates: ndarray,
    queries: ndarray,
    limit: ndarray,
    slack: float,
    squares: ndarray,
    best: ndarray,
    found: ndarray,
) -> None:
    """Each query's nearest among the first ``limit`` of the ``points`` (point, q).

    ``coordinates`` has them as (q, point) in float32, padded to a multiple of SCAN_STEP. Distances
    by those are within ``slack``, and leave few points to be measured exactly. ``best`` (m,) and
    ``squares``, with SCAN_STEP more than a row of coordinates, are scratch space.
    """
    m = len(best)
    for i in range(len(queries)):
        _rough_squares(coordinates, queries[i], limit[i], squares)
        reach = math.sqrt(_mth_least(squares[coordinates.shape[1] :], m)) + 2 * slack
        for k in range(m):
            best[k] = math.inf
        for at in range(0, limit[i], LANES):
            near = simd.lanes_below(load(squares, at, WIDE), reach * reach)
            while near:
                point = at + simd.lowest_bit(near)
                near &= near - 1
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[point, axis] - queries[i, axis]) ** 2
                k = m - 1
                if square < best[k]:
                    while k > 0 and best[k - 1] > square:
                        best[k] = best[k - 1]
                        found[i, k] = found[i, k - 1]
                        k -= 1
                    best[k] = square
                    found[i, k] = point


@inline
def _at(i: int, j: int, size: int) -> int:
    return (i * size + j) * LANES


@inline
def _matern(distance: Any, linear: float, quadratic: float) -> Any:
    polynomial = 1.0 + distance * (linear + distance * quadratic)
    cut = simd.where_below(distance, FAR, distance, FAR)
    return simd.where_below(distance, FAR, polynomial * exp_minus(cut), 0.0)


@step
def _regress(matrix: ndarray, size: int) -> None:
    """Regress the last variable on the others. The last column becomes B, and then F."""
    last = size - 1
    for k in range(last):
        inverse = 1.0 / load(matrix, _at(k, k, size), WIDE)
        for i in range(k + 1, size):
            ratio = load(matrix, _at(k, i, size), WIDE) * inverse
            for j in range(i, size):
                change = ratio * load(matrix, _at(k, j, size), WIDE)
                store(matrix, _at(i, j, size), load(matrix, _at(i, j, size), WIDE) - change)
            store(matrix, _at(k, i, size), ratio)
    for k in range(last - 1, 0, -1):
        weight = load(matrix, _at(k, last, size), WIDE)
        for i in range(k):
            change = weight * load(matrix, _at(i, k, size), WIDE)
            store(matrix, _at(i, last, size), load(matrix, _at(i, last, size), WIDE) - change)


@step
def _measure(members: ndarray, present: ndarray, lane: int, distances: ndarray) -> None:
    """The squared distances within one system. An absent member is infinitely far."""
    size = len(members)
    for i in range(size):
        for j in range(i + 1, size):
            square = 0.0 if present[i] and present[j] else math.inf
            for axis in range(members.shape[1]):
                gap = members[i, axis] - members[j, axis]
                square += gap * gap
            distances[_at(i, j, size) + lane] = square


@entry
def matern_factors(
    members: ndarray,
    present: ndarray,
    rates: ndarray,
    linear: float,
    quadratic: float,
    nugget: float,
    scratch: ndarray,
    out: ndarray,
) -> None:
    """B and √F of the last of each system's ``members`` (system, m + 1, q), given the others.

    At distance d the correlation is (1 + linear·t + quadratic·t²)·exp(−t), where t is d times one
    of the ``rates``. ``out`` is (system, m + 1, rate), and ``scratch`` (2, (m + 1)²·LANES).
    """
    size = members.shape[1]
    distances = scratch[0]
    matrix = scratch[1]
    for first in range(0, len(out), LANES):
        count = min(LANES, len(out) - first)
        for lane in range(count):
            _measure(members[first + lane], present[first + lane], lane, distances)
        for at in range(0, len(distances), LANES):
            store(distances, at, simd.sqrt(load(distances, at, WIDE)))
        for g in range(len(rates)):
            for i in range(size):
                for lane in range(LANES):
                    matrix[_at(i, i, size) + lane] = 1 + nugget
                for at in range(_at(i, i + 1, size), _at(i, size, size), LANES):
                    scaled = load(distances, at, WIDE) * rates[g]
                    store(matrix, at, _matern(scaled, linear, quadratic))
            _regress(matrix, size)
            for lane in range(count):
                for k in range(size):
                    value = matrix[_at(k, size - 1, size) + lane]
                    out[first + lane, k, g] = value if k < size - 1 else math.sqrt(value)


@entry
def interpolate_fields(
    fields: ndarray, neighbors: ndarray, table: ndarray, ranges: int, index: ndarray, out: ndarray
) -> None:
    """Σ_k table[query, k, index[lane]]·fields[neighbour k, lane], as ``out`` (query, lane).

    The lanes fill whole vectors, and ``table`` is a ``range_table`` of (query, m + 1, range).
    """
    width = out.shape[1]
    m = neighbors.shape[1]
    for query in range(len(out)):
        for lane in range(0, width, LANES):
            chosen = load(index, lane, WIDE)
            total = simd.splat(0.0, WIDE)
            for k in range(m):
                known = load(fields, neighbors[query, k] * width + lane, WIDE)
                total += lookup(table, query * (m + 1) + k, ranges, chosen) * known
            store(out, query * width + lane, total)
