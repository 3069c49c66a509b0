"""Where values lie among sorted edges, by a binary search that has no branch to mispredict."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import entry


@entry
def locate(x: ndarray, edges: ndarray, interpolate: bool, out: ndarray) -> None:
    """``x`` and ``out`` are (row, feature), and ``edges`` (feature, edge).

    ``torch_brs.learners.locating`` defines what is computed.
    """
    for row in range(len(x)):
        for feature in range(len(edges)):
            own, value = edges[feature], x[row, feature]
            below = np.uintp(0)
            size = np.uintp(len(own))
            while size > 1:
                half = size >> np.uintp(1)
                below += half * np.uintp(own[below + half] < value)
                size -= half
            if interpolate:
                low, high = own[below], own[min(np.intp(below) + 1, len(own) - 1)]
                part = (value - low) / (high - low) if low < value <= high else 0.0
                out[row, feature] = below + part
            else:
                out[row, feature] = np.intp(below) + (own[below] < value)
