"""How the CPU kernels are compiled."""

from typing import Any

from numba import njit

#: A kernel that Python calls. It is compiled on first use and cached on disk.
entry: Any = njit(cache=True, nogil=True, error_model="numpy")

#: A step inside a kernel. It allocates nothing, so it goes without reference counting.
step: Any = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)

#: A small function of vectors, always inlined.
inline: Any = njit(
    error_model="numpy",
    _nrt=False,
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

#: The shape tag of a full vector.
WIDE = (0,) * 16
