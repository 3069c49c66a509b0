"""Where values lie among sorted edges, by counting in vectors: first blocks of edges, then one."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import WIDE, entry
from brs_kernels.cpu.simd import bit_count, lanes_below, load

BLOCK = len(WIDE)


def search_table(edges: ndarray) -> ndarray:
    """From (…, edge), with at most BLOCK² of them: each block's last edge, and then the edges."""
    table = np.full((*edges.shape[:-1], (BLOCK + 2) * BLOCK), np.inf)
    table[..., BLOCK : BLOCK + edges.shape[-1]] = edges
    table[..., :BLOCK] = table[..., 2 * BLOCK - 1 : -BLOCK : BLOCK]
    return table


@entry
def locate(x: ndarray, table: ndarray, interpolate: bool, out: ndarray) -> None:
    """``x`` and ``out`` are (row, feature). ``torch_brs.learners.locating`` defines the result."""
    for row in range(len(x)):
        for feature in range(len(table)):
            own, value = table[feature], x[row, feature]
            below = BLOCK * bit_count(lanes_below(load(own, 0, WIDE), value))
            below += bit_count(lanes_below(load(own, BLOCK + below, WIDE), value))
            if interpolate and below:
                low, high = own[BLOCK + below - 1], own[BLOCK + below]
                out[row, feature] = below - 1 + (value - low) / (high - low)
            else:
                out[row, feature] = below
