"""Run by test_backends.py for another processor: the one vector operation written per target."""

import numpy as np
from numba import njit

from brs_kernels.cpu.gibbs import lookup
from brs_kernels.cpu.simd import load, store


@njit
def look(table, index, out, lanes):
    store(out, 0, lookup(table, 1, 10, load(index, 0, lanes)))


for width in (4, 8, 16, 32):
    table, out = np.arange(40, dtype=np.float32), np.zeros(width, np.float32)
    index = np.random.default_rng(width).integers(16, size=width).astype(np.uint32)
    look(table, index, out, (0,) * width)
    np.testing.assert_array_equal(out, 10 + index)
print("ok")
