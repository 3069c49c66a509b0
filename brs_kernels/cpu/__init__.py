"""Numba kernels. They release the GIL, so that callers can thread over them."""
