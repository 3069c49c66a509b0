"""The two inner loops of building an NNGP, which tensor code does at memory speed."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import entry

#: Systems that are solved side by side: few enough to stay in the first-level cache.
SIDE_BY_SIDE = 32


@entry
def scan(coordinates: ndarray, queries: ndarray, limit: ndarray, found: ndarray) -> None:
    """Each query's nearest among the first ``limit`` points. ``coordinates`` is (q, point)."""
    m = found.shape[1]
    squares = np.empty(coordinates.shape[1])
    best = np.empty(m)
    for i in range(len(queries)):
        for p in range(limit[i]):
            squares[p] = 0.0
        for axis in range(len(coordinates)):
            along = coordinates[axis]
            own = queries[i, axis]
            for p in range(limit[i]):
                squares[p] += (along[p] - own) ** 2
        for k in range(m):
            best[k] = np.inf
        worst = np.inf
        for p in range(limit[i]):
            if squares[p] < worst:
                k = m - 1
                while k > 0 and best[k - 1] > squares[p]:
                    best[k] = best[k - 1]
                    found[i, k] = found[i, k - 1]
                    k -= 1
                best[k] = squares[p]
                found[i, k] = p
                worst = best[m - 1]


@entry
def regress(values: ndarray, diagonal: float, out: ndarray) -> None:
    """Regress the last of m + 1 variables on the others, in each system.

    ``values`` (pair, system) holds the upper triangles by rows; ``out`` (m + 1, system) gets the
    weights and then the residual standard deviation.
    """
    m = len(out) - 1
    matrix = np.zeros((m + 1, m + 1, SIDE_BY_SIDE))
    ratio = np.empty(SIDE_BY_SIDE)
    for begin in range(0, values.shape[1], SIDE_BY_SIDE):
        count = min(SIDE_BY_SIDE, values.shape[1] - begin)
        pair = 0
        for i in range(m + 1):
            for s in range(count):
                matrix[i, i, s] = diagonal
            for j in range(i + 1, m + 1):
                source = values[pair, begin:]
                for s in range(count):
                    matrix[i, j, s] = source[s]
                pair += 1
        for k in range(m):
            for i in range(k + 1, m + 1):
                for s in range(count):
                    ratio[s] = matrix[k, i, s] / matrix[k, k, s]
                for j in range(i, m + 1):
                    target = matrix[i, j]
                    source = matrix[k, j]
                    for s in range(count):
                        target[s] -= ratio[s] * source[s]
                for s in range(count):
                    matrix[k, i, s] = ratio[s]
        for k in range(m - 1, -1, -1):
            for i in range(k):
                target = matrix[i, m]
                weight = matrix[i, k]
                source = matrix[k, m]
                for s in range(count):
                    target[s] -= weight[s] * source[s]
            for s in range(count):
                out[k, begin + s] = matrix[k, m, s]
        for s in range(count):
            out[m, begin + s] = np.sqrt(matrix[m, m, s])
